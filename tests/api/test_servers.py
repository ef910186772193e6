"""Adopting sockets, sharing a port and draining, where tests/c/serving.c cannot reach."""

import ctypes as c
import os
import socket
import ssl
import stat

import pytest

from support import EXAMPLES
from support.network import sh, socket_of, tcp_listener, udp, unix_listener, wait_for
from support.relay import Relay
from support.secure import Stack
from support.taps import P, T, TapsError


def adopt(flow, *sockets):
    fds = [each if isinstance(each, int) else each.detach() for each in sockets]
    return flow.call("adopt", (c.c_int * len(fds))(*fds), len(fds))


def works(flow, words=b"x"):
    before = len(flow.data)
    return flow.write(words).receive(before + len(words))[before:] == words


def tcp_pair():
    with tcp_listener() as listener:
        return socket.create_connection(listener.getsockname(), 10), listener.accept()[0]


def udp_pair():
    near, far = udp(), udp()
    near.connect(far.getsockname())
    far.connect(near.getsockname())
    return near, far


PAIRS = {
    "TCP": tcp_pair,
    "UDP": udp_pair,
    "Unix stream": socket.socketpair,
    "Unix datagrams": lambda: socket.socketpair(type=socket.SOCK_DGRAM),
    "Unix packets": lambda: socket.socketpair(type=socket.SOCK_SEQPACKET),
}


@pytest.mark.parametrize("kind", PAIRS)
def test_a_connected_socket_is_adopted_with_what_waits_in_it(ctx, kind):
    peer, own = PAIRS[kind]()
    peer.send(b"early")
    flow = adopt(ctx.flow(), own).connected()
    assert flow.receive(5) == b"early" and flow["role"] == "server"
    assert flow.write(b"answer").close().ended().status == T.OK
    assert peer.recv(100) == b"answer"


@pytest.mark.parametrize("kind", ["TCP", "Unix stream"])
@pytest.mark.parametrize("role", ["client", "server"])
def test_an_adopted_socket_gets_tls_in_either_role(ctx, ca, leaf, background, kind, role):
    peer, own = PAIRS[kind]()

    def echo():
        if role == "server":
            context = ssl.create_default_context(cafile=ca.cert)
            secured = context.wrap_socket(peer, server_hostname="localhost")
        else:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(leaf.both)
            secured = context.wrap_socket(peer, server_side=True)
        secured.send(secured.recv(100))
        return secured

    other, flow = background(echo), ctx.flow({"security": True})
    if role == "server":
        flow.identity(leaf.both)
    else:
        flow.set({"serverName": "localhost", "trustAnchors": ca.cert})
    assert works(adopt(flow, own)) and flow["role"] == role and other.result().version()


def test_bound_sockets_are_adopted_with_the_clients_that_wait_in_them(stack, ctx):
    own = tcp_listener(port=7000) if stack.name.startswith("TLS") else udp(port=7000)
    client = stack.client()
    ctx.run_for(0.02)
    listener = adopt(stack.unbound(), own)
    assert stack.prove(client) and listener["port"] == 7000


WRONG = {
    "a regular file": lambda: os.open(__file__, os.O_RDONLY),
    "a directory": lambda: os.open("/", os.O_RDONLY),
    "a pipe": lambda: os.pipe()[0],
    "character device": lambda: os.open("/dev/null", os.O_RDONLY),
    "an eventfd": lambda: os.eventfd(0),
    "a netlink socket": lambda: socket.socket(socket.AF_NETLINK, socket.SOCK_RAW).detach(),
    "a Unix datagram socket": lambda: socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).detach(),
    "a TCP socket that is neither bound nor connected": lambda: socket.socket().detach(),
}


@pytest.mark.parametrize("what", WRONG)
def test_a_descriptor_of_the_wrong_kind_is_named_and_stays_the_programs(ctx, what):
    flow, good, wrong = ctx.flow(), tcp_listener(port=7000), WRONG[what]()
    good.settimeout(None)
    with pytest.raises(TapsError, match=f"descriptor {wrong}: it is .*{what}") as failure:
        adopt(flow, good.fileno(), wrong)
    assert failure.value.code == T.BAD_ARGUMENT and os.get_blocking(good.fileno())
    os.close(wrong)
    assert adopt(flow, good)["port"] == 7000


def test_a_descriptor_that_is_closed_or_does_not_fit_the_properties_is_refused(ctx):
    with pytest.raises(TapsError, match="it is not open"):
        adopt(ctx.flow(), 9999)
    with udp() as own, pytest.raises(TapsError, match="a bound UDP socket, but .* ask for TCP"):
        adopt(ctx.flow({"transport": "TCP"}), own.fileno())


@pytest.mark.parametrize("where", ["this process", "other processes"])
def test_a_quic_client_whose_port_changes_stays_with_its_listener(ctx, ca, leaf, spawn, where):
    quic = Stack("QUIC", ctx, ca, leaf)
    for _ in range(3):
        if where == "this process":
            quic.server({"reusePort": True})
        else:
            spawn(EXAMPLES / "echo", 7000, "{transport: 'QUIC', reusePort: true}", leaf.both)
    wait_for(lambda: sh("ss -Hlnu sport = :7000").count("\n") == 6)
    with Relay(7100, 7000) as relay:
        clients = [quic.echoed(port=7100) for _ in range(8)]
        for _ in range(3):
            for old in list(relay.backs.values()):
                relay.routes.pop(old)
            relay.backs.clear()
            assert all(works(client) for client in clients)


def test_the_peers_of_a_listener_that_was_killed_go_to_the_other(ctx, spawn):
    properties = {"transport": "UDP", "reusePort": True}
    doomed = spawn(EXAMPLES / "echo", 7000, "{transport: 'UDP', reusePort: true}")
    wait_for(lambda: sh("ss -Hlnu sport = :7000").count("\n") == 2)
    clients = [ctx.flow(properties).open("127.0.0.1", 7000) for _ in range(20)]
    assert all(works(client) for client in clients)
    survivor = ctx.echo_server(properties, port=7000)
    assert all(works(client) for client in clients) and not survivor.accepted
    doomed.kill()
    doomed.wait()
    assert all(works(client) for client in clients) and len(survivor.accepted) == 20


@pytest.mark.parametrize("whom", ["listener", "flow"])
@pytest.mark.parametrize("transport", ["QUIC", "SCTP/UDP"])
def test_a_drained_connection_finishes_its_streams_and_refuses_new_ones(
    ctx, ca, leaf, transport, whom
):
    if transport == "QUIC":
        stack = Stack("QUIC", ctx, ca, leaf)
        serve, connect = stack.server, stack.client
    else:
        chosen = {"transport": transport, "sctp.cloneStreams": True}
        serve, connect = (
            lambda: ctx.echo_server(chosen, port=7000),
            lambda: ctx.flow(chosen).open("127.0.0.1", 7000),
        )
    listener, first = serve(), connect()
    assert works(first) and works(second := first.clone())
    if whom == "listener":
        listener.call("drain").ended()
        listener = serve()
    else:
        listener.accepted[0].call("drain")
    assert first.clone().write(b"late").ended().status == T.REFUSED
    assert works(first) and works(second)
    assert works(again := first.clone()) and again["localPort"] != first["localPort"]


def test_the_hook_sets_an_option_that_the_flow_then_has(ctx):
    def mark(fd, *_):
        with socket.socket(fileno=os.dup(fd)) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 42)

    hook = c.CFUNCTYPE(c.c_int, c.c_int, P, c.c_size_t, c.c_int, P)(ctx.guard(mark))
    with tcp_listener(port=7000):
        flow = ctx.flow().call("set_socket_hook", hook, None).open("127.0.0.1", 7000).connected()
        for each in (flow, flow.clone().connected()):
            assert socket_of(each).getsockopt(socket.SOL_SOCKET, socket.SO_MARK) == 42


def test_a_flow_that_shares_a_port_shows_the_hook_that_socket(ctx):
    ports = []

    @c.CFUNCTYPE(c.c_int, c.c_int, P, c.c_size_t, c.c_int, P)
    def refuse(fd, *_):
        with socket.socket(fileno=os.dup(fd)) as sock:
            ports.append(sock.getsockname()[1])
        return T.UNABLE

    ctx.flow({"transport": "UDP"}).listen(7000)
    flow = ctx.flow({"transport": "UDP", "localPort": 7000}).call("set_socket_hook", refuse, None)
    assert "hook has refused" in flow.open("127.0.0.1", 7001).ended().cause and ports == [7000]


@pytest.mark.parametrize("is_packets", [False, True])
def test_a_unix_listener_sets_its_mode_and_its_flows_know_their_peers(
    ctx, spawn, tmp_path, is_packets
):
    chosen = {"transport": "UNIX", "transportAddress": str(path := tmp_path / "socket")}
    chosen |= {"preserveMsgBoundaries": True} if is_packets else {}
    listener = ctx.flow(chosen, {"unix.mode": "0640"}).listen()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    kind = socket.SOCK_SEQPACKET if is_packets else socket.SOCK_STREAM
    peer = spawn("socat", "-", f"UNIX-CONNECT:{path},type={kind.value}")
    facts = listener.next_accepted().all()
    own = [os.geteuid(), os.getegid(), peer.pid]
    assert [facts[f"unix.peer{name}"] for name in ("Uid", "Gid", "Pid")] == own


@pytest.mark.parametrize("mode", [660, "0999", "rw", "01777"])
def test_a_mode_that_is_not_octal_text_is_refused(ctx, mode):
    with pytest.raises(TapsError, match="unix.mode"):
        ctx.flow({"unix.mode": mode})


def test_an_adopted_unix_listener_sets_its_mode_and_leaves_its_file(ctx, tmp_path):
    adopt(ctx.flow({"unix.mode": "0600"}), unix_listener(path := tmp_path / "s")).close().ended()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_renewal_with_more_names_replaces_the_old_identity(stack, ca):
    renewed = ca.issue(["www.test", "localhost", "127.0.0.1"])
    stack.server().identity(renewed.both)
    assert stack.echoed({"pinnedCertificates": renewed.cert})
