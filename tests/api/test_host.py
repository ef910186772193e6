"""Where the kernel does not do what one would assume."""

import os
import socket

import pytest

from support.network import add_address, nft, sh, tcp_listener, udp
from support.stacks import STACKS, is_secure
from support.taps import T, TapsError

UDP, TCP = {"transport": "UDP"}, {"transport": "TCP"}


def link_local(device):
    return sh(f"ip -6 -br addr show dev {device} scope link").split()[2].split("/")[0]


@pytest.mark.parametrize("chosen", [TCP, UDP])
def test_a_listener_on_one_interface_has_no_link_local_address_of_another(ctx, host, chosen):
    host.link("eth2", 2)
    inside = chosen | {"interface": "eth1"}
    ctx.flow(inside, {"useTemporaryLocalAddress": "prohibit"}).listen(7000)
    assert "%eth1" in (bound := sh("ss -Hlntu sport = :7000")) and "%eth2" not in bound
    with pytest.raises(TapsError, match="whose interface the properties do not allow"):
        ctx.flow(inside, {"local_ips": link_local("eth2") + "%eth2"}).listen(7001)


@pytest.mark.parametrize("stack", ["udp", "dtls", "quic"])
def test_a_link_local_address_answers_a_global_one(ctx, ca, leaf, host, stack):
    listener, trust = ctx.flow(STACKS[stack][0]), {}
    if is_secure(stack):
        listener.identity(leaf.both)
        trust = {"trustAnchors": ca.cert, "serverName": "localhost"}
    listener.listen(7000).echo = True
    target = link_local("eth1") + "%eth1"
    with host:
        flow = ctx.flow(STACKS[stack][0], trust, {"local_ips": "2001:db8:1::2"})
        assert flow.open(target, 7000).write(b"x").receive(1) == b"x", flow.cause


def test_a_diverted_udp_peer_is_answered_from_each_port_that_it_contacted(ctx, host):
    sh("ip route add local 192.0.2.0/24 dev lo")
    nft("ip daddr 192.0.2.0/24 meta l4proto udp tproxy ip to :7000", "prerouting")
    listener = ctx.echo_server(UDP, {"transparentProxy": True}, port=7000)
    with host:
        sh("ip route add default via 10.1.0.1")
        peer = udp("10.1.0.2")
    for count, port in enumerate((53, 54), 1):
        for size in (1, 2):
            peer.sendto(b"x", ("192.0.2.7", port))
            listener.next_accepted(count).receive(size)
            assert peer.recvfrom(9) == (b"x", ("192.0.2.7", port))
        assert listener.accepted[-1]["localPort"] == port


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_udp_client_keeps_a_burst_within_its_limit(ctx, is_paused):
    peer, flow = udp(port=7000), ctx.flow(UDP).open("127.0.0.1", 7000).connected()
    if is_paused:
        flow.pause()
    for number in range(1, 901 if is_paused else 151):
        peer.sendto(bytes(1000), ("127.0.0.1", flow["localPort"]))
        if is_paused and number % 20 == 0:
            ctx.once()
    assert flow["datagramsDropped"] == 0
    assert len(flow.callbacks().receive(number * 1000)) == number * 1000


@pytest.mark.parametrize("role", ["client", "server"])
def test_each_datagram_is_read_or_counted_as_dropped(ctx, role):
    peer, flow = udp(port=7001), ctx.flow(UDP, {"recvQueueLimit": 10_000, "localPort": 7000})
    if role == "client":
        flow.open("127.0.0.1", 7001).connected()
    else:
        peer.sendto(b"", ("127.0.0.1", flow.listen(7000)["port"]))
        flow = flow.next_accepted()
    flow.pause()
    for _ in range(500):
        peer.sendto(bytes(1000), ("127.0.0.1", 7000))
        ctx.once()
    assert (dropped := flow["datagramsDropped"]) > 0
    assert len(flow.callbacks().receive((500 - dropped) * 1000)) == (500 - dropped) * 1000


def test_a_unix_stream_goes_on_behind_a_descriptor(ctx):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("\0name")
        listener.listen()
        flow = ctx.flow().open("@name", 0).connected()
        peer = listener.accept()[0]
    for part in (b"one", b"two", b"three"):
        socket.send_fds(peer, [part], [peer.fileno()])
    assert flow.receive(11) == b"onetwothree"


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_SEQPACKET])
def test_a_unix_client_waits_for_room_in_the_backlog(ctx, kind):
    def connect(*sets):
        wish = {"preserveMsgBoundaries": True} if kind == socket.SOCK_SEQPACKET else {}
        return ctx.flow(wish, *sets).open("@name", 0)

    with socket.socket(socket.AF_UNIX, kind) as listener:
        listener.bind("\0name")
        listener.listen(0)
        connect().connected()
        waiting, hasty = connect(), connect({"initiateTimeout": 100}).ended()
        assert "backlog is full" in hasty.cause and not waiting.events
        with listener.accept()[0]:
            assert waiting.connected()


@pytest.mark.parametrize("wish", [{"reliability": "prohibit"}, {"preserveMsgBoundaries": True}])
@pytest.mark.parametrize("is_abstract", [False, True])
def test_a_unix_datagram_server_gets_everything_and_can_answer(ctx, tmp_path, wish, is_abstract):
    name = "@log" if is_abstract else str(tmp_path / "log")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server:
        server.bind(name.replace("@", "\0"))
        server.settimeout(10)
        flow = ctx.flow(wish).open(name, 0).connected()
        for number in range(2000):
            flow.write(b"%d" % number)
        for number in range(2000):
            ctx.once()
            data, sender = server.recvfrom(99)
            assert data == b"%d" % number
        server.sendto(b"thanks", sender)
        assert flow.receive(6) == b"thanks" and flow.close().ended().status == T.OK


def test_a_unix_datagram_listener_holds_logger_back_and_loses_nothing(ctx, spawn, tmp_path):
    wish = {"reliability": "prohibit", "transportAddress": str(path := tmp_path / "log")}
    listener = ctx.flow(wish, {"recvQueueLimit": 2000}).pause().listen()
    (lines := tmp_path / "lines").write_text("".join(f"line {n}\n" for n in range(3000)))
    logger = spawn("logger", "--udp", "--socket", path, "--file", lines)
    flow = listener.next_accepted()
    ctx.run_for(0.1)
    assert logger.poll() is None
    flow.callbacks()
    ctx.until(lambda: len(flow.messages) == 3000)
    assert all(line.endswith(b" line %d" % n) for n, line in enumerate(flow.messages))
    flow.write(b"to nobody")
    ctx.until(lambda: flow.soft_errors)
    assert "no name to answer to" in flow.soft_errors[0][1]
    assert listener.close().ended() and not os.path.exists(path)


@pytest.mark.parametrize("mark", [{"dscp": 46}, {"connCapacityProfile": "scavenger"}])
def test_a_mark_does_not_stop_mptcp_over_ipv6(ctx, mark):
    ctx.echo_server({"transport": "MPTCP"}, mark, port=7000)
    flow = ctx.flow({"transport": "MPTCP"}, mark).open("::1", 7000)
    assert flow.write(b"x").receive(1) == b"x" and flow["transport"] == "MPTCP"


def test_every_mptcp_subflow_is_listed(ctx, host):
    # Older kernels allow 8 beside the first.
    limit = "ip mptcp limits set subflows 16 2>/dev/null || ip mptcp limits set subflows 8"
    with host:
        sh(limit)
        ctx.echo_server({"transport": "MPTCP"}, port=7000)
    sh(limit)
    count = 12 if "subflows 16" in sh("ip mptcp limits") else 7
    for n in range(10, 10 + count):
        sh(f"ip addr add 10.1.0.{n}/24 dev eth1; ip mptcp endpoint add 10.1.0.{n} subflow")
    flow = ctx.flow({"transport": "MPTCP"}).open("10.1.0.2", 7000).write(b"x")
    flow.receive(1)
    ctx.until(lambda: len(flow["localAddresses"]) == count + 1)


def test_with_local_ips_a_port_serves_several_destinations(ctx):
    listeners = [tcp_listener(port=7000 + n) for n in range(12)]
    sh("echo 40000 40003 > /proc/sys/net/ipv4/ip_local_port_range")
    for listener in listeners:
        flow = ctx.flow(TCP, {"local_ips": "127.0.0.1"})
        assert flow.open(*listener.getsockname()).connected()


@pytest.mark.parametrize("rule", ["rule add to 10.99.0.0/16", "-6 rule add to 2001:db8:99::/48"])
def test_a_routing_rule_is_a_change_of_the_network(ctx, rule):
    listener = ctx.flow(TCP).listen(7000)
    ctx.run_for(0.2)
    listener.events.clear()
    sh(f"ip {rule} table 9")
    ctx.until(lambda: listener.events == ["network_status_changed"])


@pytest.mark.parametrize("label", ["eth1:vip", "eth1vip"])
def test_an_address_belongs_to_its_interface_whatever_its_label(ctx, host, label):
    sh(f"ip addr add 10.1.0.9/24 dev eth1 label {label}")
    flow = ctx.flow(UDP, {"interface": "eth1", "local_ips": "10.1.0.9"}).open("10.1.0.2", 7000)
    assert flow.connected()["localAddress"] == "10.1.0.9"


@pytest.mark.parametrize("error", ["admin-prohibited", "no-route", "addr-unreachable"])
def test_conn_timeout_is_a_timeout_whatever_icmpv6_said(ctx, error):
    add_address("2001:db8::2/128")
    with tcp_listener("2001:db8::2", 7000):
        flow = ctx.flow(TCP, {"connTimeout": 500}).open("2001:db8::2", 7000).connected()
        nft(f"tcp dport 7000 reject with icmpv6 {error}")
        assert flow.write(b"x").ended().events[-2:] == ["timeout", "close"]


@pytest.mark.parametrize("chosen", [TCP, UDP, {"security": True}])
def test_the_cause_says_that_ipv6_is_off(ctx, chosen):
    sh("echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6")
    assert "no IPv6 address to connect from" in ctx.flow(chosen).open("::1", 7000).ended().cause


def test_a_unix_datagram_client_follows_a_receiver_that_restarts(ctx):
    def receiver():
        (sock := socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)).bind("\0log")
        sock.settimeout(10)
        return sock

    with receiver():
        flow = ctx.flow({"reliability": "prohibit"}).open("@log", 0).connected()
    for lost in (0, 2):
        for count in range(1, lost + 1):
            flow.write(b"lost")
            ctx.until(lambda count=count: len(flow.soft_errors) == count)
        with receiver() as sock:
            flow.write(b"kept")
            ctx.once()
            assert sock.recv(9) == b"kept"
    assert [code for code, _ in flow.soft_errors] == [T.REFUSED] * 2
