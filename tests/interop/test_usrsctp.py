"""SCTP/UDP against the examples of usrsctp."""

from support.network import wait_for_port
from support.taps import T

TUNNEL = {"transport": "SCTP/UDP"}


def test_its_echo_server(ctx, spawn):
    spawn("/usr/lib/usrsctp/echo_server", 9899, 9900)
    wait_for_port(9899)
    ctx.run_for(0.2)
    sent = [bytes([number]) * 5000 for number in range(20)]
    flow = ctx.flow(TUNNEL).open("127.0.0.1", 7)
    for message in sent:
        flow.write(message)
    flow.receive(100_000)
    assert (flow.messages, flow.close().ended().status) == (sent, T.OK)


def test_its_client(ctx, spawn, background):
    listener = ctx.echo_server(TUNNEL, port=7000)
    client = spawn("/usr/lib/usrsctp/client", "127.0.0.1", 7000, 0, 9900, 9899)
    client.stdin.write(b"hello\n")
    client.stdin.flush()
    server = listener.next_accepted()
    assert server.receive(6) == b"hello\n"
    ctx.run_for(0.1)
    assert b"hello\n" in ctx.wait(background(client.communicate))[0]
    assert server.ended().status == T.OK
