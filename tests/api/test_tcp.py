"""What is particular to TCP, checked on the sockets and on the wire."""

import contextlib
import os
import resource
import socket
import time

import pytest

from support import EXAMPLES
from support.network import counted, nft, read_all, sh, socket_of, tcp_listener, wait_for_port
from support.taps import T

TCP = socket.IPPROTO_TCP


def both_ends(ctx, properties, **tags):
    listener = ctx.flow(properties).listen(**tags)
    client = ctx.flow(properties).open("127.0.0.1", listener["port"], **tags).connected()
    return client, listener.next_accepted()


@pytest.mark.parametrize(
    ("properties", "level", "option", "value"),
    [
        ({}, TCP, socket.TCP_NODELAY, 1),
        ({}, socket.SOL_SOCKET, socket.SO_KEEPALIVE, 0),
        ({"tcp.noDelay": False}, TCP, socket.TCP_NODELAY, 0),
        ({"connCapacityProfile": "capacity-seeking"}, TCP, socket.TCP_NODELAY, 0),
        ({"keepAlive": True}, socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
        ({"keepAliveTimeout": 4500}, TCP, socket.TCP_KEEPIDLE, 5),
        (
            {"keepAliveTimeout": "9s", "connTimeout": "5s"},
            socket.SOL_SOCKET,
            socket.SO_KEEPALIVE,
            0,
        ),
        ({"connTimeout": "5s"}, TCP, socket.TCP_USER_TIMEOUT, 5000),
        ({"tcp.userTimeoutValue": 700}, TCP, socket.TCP_USER_TIMEOUT, 700),
        (
            {"tcp.userTimeoutValue": 700, "tcp.userTimeoutEnabled": False},
            TCP,
            socket.TCP_USER_TIMEOUT,
            0,
        ),
    ],
)
def test_options_reach_both_sockets(ctx, properties, level, option, value):
    assert [socket_of(flow).getsockopt(level, option) for flow in both_ends(ctx, properties)] == [
        value
    ] * 2


def test_options_change_on_a_live_flow(ctx):
    for flow in both_ends(ctx, {}):
        flow.set({"keepAliveTimeout": "3s", "tcp.noDelay": False}).call("change_timeout", 8)
        assert socket_of(flow).getsockopt(TCP, socket.TCP_USER_TIMEOUT) == 8000
        assert (flow["keepAlive"], flow["tcp.noDelay"], flow["tcp.userTimeoutChangeable"]) == (
            True,
            False,
            False,
        )
        assert not flow.set({"keepAliveTimeout": "disabled"})["keepAlive"]


def socket_behind(peer):
    """The other end of `peer`, found without a word to libtaps."""
    for fd in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):
            sock = socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM)
            if sock.getsockname() == peer.getpeername():
                return sock
            sock.close()


@pytest.mark.parametrize("is_queued", [False, True])
@pytest.mark.parametrize("sizes", [[10, 10], [537], ["file"], [10, "file"]], ids=str)
def test_nagle_is_off_before_it_could_hold_anything_back(ctx, tmp_path, sizes, is_queued):
    (path := tmp_path / "file").write_bytes(bytes(100_000))
    with tcp_listener(port=7000) as listener, path.open() as file:
        flow = ctx.flow({"transport": "TCP"}).open("127.0.0.1", 7000)
        flow.callbacks(without=["connected"], extra=["all_written"])
        if not is_queued:
            ctx.run_for(0.05)
        for count, size in enumerate(sizes, 1):
            if size == "file":
                flow.call("write_file", file.fileno(), 0, 100_000)
            else:
                flow.write(bytes(size))
            flow.events.append(count)
            ctx.until(lambda: flow.events[-1] == "all_written")
        with listener.accept()[0] as peer, socket_behind(peer) as own:
            assert own.getsockopt(TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize("way", ["range", "localPort"])
def test_a_context_that_connects_often_still_does_not_reach_itself(ctx, way):
    """After many connections it goes by the kernel's range of ports."""
    sh("echo 40000 40001 > /proc/sys/net/ipv4/ip_local_port_range")
    port, chosen = (40000, {}) if way == "range" else (7000, {"localPort": 7000})
    for _ in range(5):
        others = [ctx.flow({"transport": "TCP"}).open("127.0.0.1", 7001) for _ in range(40)]
        assert all(flow.ended().status for flow in others)
        flows = [ctx.flow({"transport": "TCP"}, chosen).open("127.0.0.1", port) for _ in range(4)]
        assert all("connected" not in flow.settled().events for flow in flows)
        assert T.REFUSED in [flow.ended().status for flow in flows]


@pytest.mark.parametrize("is_read", [True, False])
def test_a_close_that_leaves_input_unread_tells_whether_the_peer_has_read(ctx, is_read):
    nft("tcp sport != 7000 tcp flags rst counter")
    with tcp_listener(port=7000) as listener:
        flow = ctx.flow({"transport": "TCP"}).open("127.0.0.1", 7000).connected()
        flow.write(b"question").close()
        ctx.once()
        with listener.accept()[0] as peer:
            if is_read:
                assert read_all(peer) == b"question"
            peer.sendall(b"an answer that nobody waits for")
    assert (flow.ended().status, counted()) == (0 if is_read else T.REMOTE, 0)


def test_a_new_flow_merges_its_writes_unless_those_before_it_made_only_one(ctx):
    listener = ctx.echo_server({"transport": "TCP"}, port=7000)
    queued = []

    def connect(writes):
        def on(name, *_):
            for _ in range(writes * (name == "connected")):
                flow.write(b"x")
            queued.append(flow["bytesQueued"])
            flow.on = lambda *arguments: type(flow).on(flow, *arguments)

        flow = ctx.flow({"transport": "TCP"}).open("127.0.0.1", 7000)
        flow.on = on
        ctx.until(lambda: listener.accepted and listener.accepted[-1].data == b"x" * writes)
        listener.accepted.clear()

    listener.echo = False
    for writes in [1, 1, 1, 1, 1, 3, 3, 1]:
        connect(writes)
    assert queued == [1, 1, 1, 1, 0, 2, 3, 1]


def test_the_congestion_controller_is_chosen_or_left_to_the_system(ctx):
    with socket.socket() as fresh:
        system = fresh.getsockopt(TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0").decode()
    for asked, used in (("reno", "reno"), ("no-such", system)):
        assert [f["congestionAlgorithm"] for f in both_ends(ctx, {}, cc_algorithm=asked)] == [
            used
        ] * 2


def test_the_priority_tag_sets_the_flow_priority(ctx):
    ends = both_ends(ctx, {}, priority=0.25, stream_count=1207, flow_group=3)
    assert [flow["connPriority"] for flow in ends] == [200, 200]


@pytest.mark.parametrize("transport", ["TCP", "UDP"])
@pytest.mark.parametrize(("address", "family"), [("127.0.0.1", "ip"), ("::1", "ip6")])
@pytest.mark.parametrize("end", ["sport", "dport"])
def test_the_capacity_profile_marks_packets(ctx, transport, address, family, end):
    nft(f"th {end} 7000 {family} dscp != af41 counter")
    properties = {"transport": transport, "connCapacityProfile": "low latency/interactive"}
    ctx.echo_server(properties, port=7000)
    flow = ctx.flow(properties).open(address, 7000)
    assert flow.write(b"x").receive(1) == b"x" and counted() == 0
    for each in (flow, *next(iter(ctx.flows.values())).accepted):
        each.set({"dscp": 8})
    assert flow.write(b"y").receive(2) == b"xy" and counted() > 0


@pytest.mark.parametrize("idle", [False, True])
def test_a_dead_path_gives_on_timeout(ctx, idle):
    client, _ = both_ends(ctx, {"keepAliveTimeout": "1s"} if idle else {})
    nft("meta l4proto tcp drop")
    client.call("change_timeout", 1)
    if not idle:
        client.write(b"lost")
    assert (client.ended().events, client.status) == (
        ["connected", "timeout", "close"],
        T.TIMED_OUT,
    )


def test_close_is_not_ok_until_the_data_is_acknowledged(ctx):
    client, _ = both_ends(ctx, {"closeTimeout": 300})
    nft("meta l4proto tcp drop")
    assert client.write(b"lost").close().ended().status == T.TIMED_OUT
    assert "4 bytes were not delivered" in client.cause


def test_close_ends_well_when_the_peer_has_the_data_but_stays_open(ctx):
    with tcp_listener(port=7000) as listener:
        assert ctx.flow().open("127.0.0.1", 7000).write(b"x").close().ended().status == T.OK
        assert listener.accept()[0].recv(9) == b"x"


def test_urgent_data_does_not_stall_reading(ctx):
    listener = ctx.flow().listen(7000)
    with socket.create_connection(("127.0.0.1", 7000)) as peer:
        peer.send(b"before")
        peer.send(b"!", socket.MSG_OOB)
        peer.send(b"after")
        assert listener.next_accepted().receive(11) == b"beforeafter"


def test_out_of_descriptors_a_listener_rests_and_recovers(spawn):
    def cpu_ticks():
        return sum(map(int, open(f"/proc/{server.pid}/stat").read().split()[13:15]))

    server = spawn(EXAMPLES / "echo", 7000)
    wait_for_port(7000)
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (16, 16))
    peers = [socket.create_connection(("127.0.0.1", 7000), timeout=10) for _ in range(30)]
    before = cpu_ticks()
    time.sleep(1)
    assert cpu_ticks() - before < 10
    for peer in peers:
        peer.send(b"x")
        assert peer.recv(1) == b"x"
        peer.close()
