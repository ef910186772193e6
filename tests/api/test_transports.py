"""MPTCP, UDP-Lite, Unix domain sockets and multicast, against plain sockets."""

import socket
import struct

import pytest

from support.network import add_address, read_all, sh, tcp_listener, udp
from support.taps import Flow, T, TapsError, lib

UDP, LITE = {"transport": "UDP"}, {"transport": "UDP-Lite"}


def test_multipath_asks_for_mptcp_which_reports_its_fallback(ctx):
    wish = {"multipath": "active"}
    ctx.echo_server({"multipath": "passive"}, port=7000)
    flow = ctx.flow(wish).open("127.0.0.1", 7000).connected()
    assert (flow["transport"], flow["multipath"]) == ("MPTCP", "active")
    assert ctx.flow().open("127.0.0.1", 7000).write(b"x").receive(1) == b"x"
    with tcp_listener(port=7001):
        flow = ctx.flow(wish).open("127.0.0.1", 7001).connected()
        assert (flow["transport"], flow["multipath"]) == ("TCP", "disabled")


def test_mptcp_that_is_turned_off_is_skipped(ctx):
    sh("echo 0 > /proc/sys/net/mptcp/enabled")
    ctx.echo_server(port=7000)
    flow = ctx.flow({"multipath": "active"}).open("127.0.0.1", 7000).connected()
    assert any("turned off" in each["reason"] for each in flow.explanation["excluded"])


def lite_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_UDPLITE)
    sock.bind(("127.0.0.1", 0))
    return sock


@pytest.mark.kernel("UDP-Lite")
def test_udp_lite_sends_the_coverage_asked_for(ctx):
    wish = {"profile": "unreliable-datagram", "fullChecksumSend": "prohibit", "msgChecksumLen": 4}
    with (
        lite_socket() as peer,
        socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDPLITE) as raw,
    ):
        flow = ctx.flow(wish).open(*peer.getsockname()).connected()
        flow.write(bytes(50)).write(bytes(50), msg_checksum_len=20)
        assert (flow["transport"], flow["fullChecksumSend"]) == ("UDP-Lite", False)
        flow.set({"msgChecksumLen": "full"}).write(bytes(50))
        coverages = [struct.unpack_from("!H", raw.recv(99), 24)[0] for _ in range(3)]
    assert coverages[:2] == [12, 28] and coverages[2] in (0, 58)


@pytest.mark.kernel("UDP-Lite")
@pytest.mark.parametrize(("least", "wanted"), [("full", b"c"), (10, b"bc"), (0, b"abc")])
def test_udp_lite_drops_what_is_covered_too_little(ctx, least, wanted):
    listener = ctx.flow(LITE, {"recvChecksumLen": least}).listen(7000)
    with lite_socket() as peer:
        for letter, coverage in ((b"a", 12), (b"b", 18), (b"c", 0)):
            peer.setsockopt(socket.IPPROTO_UDPLITE, socket.UDPLITE_SEND_CSCOV, coverage)
            peer.sendto(letter * 50, ("127.0.0.1", 7000))
    assert listener.next_accepted().receive(50 * len(wanted))[::50] == wanted


@pytest.mark.kernel("UDP-Lite")
def test_udp_lite_flows_share_a_port_only_with_the_same_coverage(ctx):
    ctx.flow(LITE, {"recvChecksumLen": 10}).listen(7000)
    same, other = (ctx.flow(LITE, {"localPort": 7000, "recvChecksumLen": n}) for n in (10, 20))
    assert same.open("127.0.0.1", 7001).connected()["localPort"] == 7000
    assert "the same recvChecksumLen" in other.open("127.0.0.1", 7002).ended().cause


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_SEQPACKET])
@pytest.mark.parametrize("name", ["@name", "file"])
def test_a_path_as_the_host_means_unix(ctx, tmp_path, kind, name):
    path = name if "@" in name else str(tmp_path / name)
    with socket.socket(socket.AF_UNIX, kind) as listener:
        listener.bind(path.replace("@", "\0"))
        listener.listen()
        wish = {"preserveMsgBoundaries": "require" if kind == socket.SOCK_SEQPACKET else "ignore"}
        flow = ctx.flow(wish).open(path, 0).write(b"request", final=1).connected()
        with listener.accept()[0] as peer:
            ctx.run_for(0.01)
            assert read_all(peer) == b"request" and flow["transport"] == "UNIX"
            peer.send(b"answer")
    assert (flow.ended().data, flow.status) == (b"answer", T.OK)


def test_a_unix_listener_replaces_only_an_abandoned_socket_and_removes_its_own(ctx, tmp_path):
    (file := tmp_path / "file").write_text("precious")
    with socket.socket(socket.AF_UNIX) as abandoned:
        abandoned.bind(str(path := tmp_path / "socket"))
    listener = ctx.flow({"transportAddress": str(path)}).listen()
    for taken in (file, path):
        with pytest.raises(TapsError, match="already in use"):
            ctx.flow({"transportAddress": str(taken)}).listen()
    ctx.run_for(0.01)
    assert listener.close().ended().accepted == [] and list(tmp_path.iterdir()) == [file]
    assert str(path) in ctx.flow().open(str(path), 0).ended().cause


def test_unix_races_with_tcp(ctx):
    wish = {"transport": ["UNIX", "TCP"], "transportAddress": "@name"}
    ctx.echo_server(port=7000)
    assert ctx.flow(wish).open("localhost", 7000).connected()["transport"] == "TCP"
    ctx.echo_server(wish, port=7001)
    assert ctx.flow(wish).open("localhost", 7001).connected()["transport"] == "UNIX"


# A group, and two addresses of the other host.
GROUPS = [("232.1.2.3", "10.1.0.2", "10.1.0.3"), ("ff35::1234", "2001:db8:1::2", "2001:db8:1::3")]


@pytest.mark.parametrize("is_specific", [False, True])
@pytest.mark.parametrize(("group", "first", "second"), GROUPS)
def test_multicast_listeners_get_a_flow_for_each_source(
    ctx, host, group, first, second, is_specific
):
    wish = UDP | {"local_ips": group, "interface": "eth1"}
    listeners = [
        ctx.flow(wish, {"multicastSources": [second]} if is_specific else {}).listen(7000)
        for _ in "ab"
    ]
    with host:
        add_address(second, "eth1")
        sh("ip route add 224.0.0.0/4 dev eth1")
        for source in (first, second):
            udp(source).sendto(source.encode(), (group, 7000))
    wanted = [second] if is_specific else [first, second]
    for listener in listeners:
        flows = [listener.next_accepted(n + 1) for n in range(len(wanted))]
        assert [flow.receive(1).decode() for flow in flows] == wanted


@pytest.mark.parametrize("group", ["239.1.2.3", "ff15::1234"])
def test_multicast_is_sent_on_the_interface_with_the_hop_limit(ctx, host, group):
    host.link("eth2", 2)
    with host:
        peer, index = udp(group, 7000), socket.if_nametoindex("eth2")
    if ":" in group:
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", index)
        peer.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        peer.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
    else:
        request = socket.inet_aton(group) + struct.pack("II", 0, index)
        peer.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        peer.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
    ctx.flow(UDP, {"interface": "eth2", "hopLimit": 9}).open(group, 7000).write(b"x").connected()
    data, control, _, _ = peer.recvmsg(9, 64)
    assert (data, control[0][2][0]) == (b"x", 9)


def test_multicast_says_what_it_needs(ctx):
    with pytest.raises(TapsError, match="multicast needs UDP"):
        ctx.flow().open("239.1.2.3", 7000)
    with pytest.raises(TapsError, match="no route"):
        ctx.flow(UDP, {"local_ips": "239.1.2.3"}).listen(7000)


def test_a_copy_of_a_flow_to_a_path_can_go_elsewhere(ctx, tmp_path):
    ctx.echo_server({"transportAddress": str(tmp_path / "a")})
    ctx.echo_server(port=7000)
    flow = ctx.flow().open(str(tmp_path / "a"), 0).connected()
    copy = Flow(ctx, lib.taps_copy_flow(ctx.ctx, flow.handle))
    assert copy.open("127.0.0.1", 7000).connected()["transport"] == "TCP"


@pytest.mark.kernel("UDP-Lite")
def test_requiring_full_checksums_overrides_the_lengths(ctx):
    lite = {"transport": "UDP-Lite", "msgChecksumLen": 4, "recvChecksumLen": 4}
    listener = ctx.flow(lite, {"fullChecksumRecv": "require"}).listen(7000)
    ctx.flow(lite).open("127.0.0.1", 7000).write(b"partly covered")
    ctx.flow(lite, {"fullChecksumSend": "require"}).open("127.0.0.1", 7000).write(b"fully covered")
    listener.next_accepted()
    ctx.run_for(0.05)
    assert [flow.data for flow in listener.accepted if flow.data] == [b"fully covered"]
