"""UDP with more than one peer: shared ports, groups, and names with several addresses."""

import itertools
import os
import socket

import pytest

from support.network import replaced, sh, udp
from support.secure import Stack
from support.taps import T, TapsError

UDP = {"transport": "UDP"}


def works(flow, words=b"x"):
    before = len(flow.data)
    return flow.write(words).receive(before + len(words))[before:] == words


def converse(flow, peer, port):
    flow.write(b"ping").connected()
    flow.context.run_for(0.01)
    data, sender = peer.recvfrom(99)
    assert (data, sender[1]) == (b"ping", port)
    before = len(flow.data)
    peer.sendto(b"pong", sender)
    assert flow.receive(before + 4)[before:] == b"pong"


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("more", [{}, {"reusePort": True}, "local_ips"])
@pytest.mark.parametrize("order", ["LFF", "FLF", "FFL"])
def test_flows_and_a_listener_share_a_port_whichever_came_first(ctx, address, more, order):
    more, pairs = {"local_ips": address} if more == "local_ips" else more, []
    for step in order:
        if step == "L":
            listener = ctx.flow(UDP, more).listen(7000)
        else:
            peer, flow = udp(address), ctx.flow(UDP, more, {"localPort": 7000})
            pairs.append((flow.open(address, peer.getsockname()[1]).connected(), peer))
    for flow, peer in pairs:
        converse(flow, peer, 7000)
        assert flow["role"] == "client" and flow["localAddress"] == address
    for count in range(1, 9):
        (stranger := udp(address)).sendto(b"new", (address, 7000))
        assert listener.next_accepted(count).receive(3) == b"new"
        converse(listener.accepted[-1], stranger, 7000)
    listener.close().ended()
    for flow, peer in pairs:
        converse(flow, peer, 7000)


def test_a_shared_port_stays_closed_to_others(ctx):
    flow = ctx.flow(UDP).open("127.0.0.1", 7001).connected()
    port = flow["localPort"]
    ctx.flow(UDP).listen(port)
    with pytest.raises(TapsError, match="in use"):
        ctx.flow(UDP).listen(port)
    with socket.socket(type=socket.SOCK_DGRAM) as other, pytest.raises(OSError, match="in use"):
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        other.bind(("0.0.0.0", port))
    twin = ctx.flow(UDP, {"localPort": port}).open("127.0.0.1", 7001).ended()
    assert f"another flow goes from port {port} to 127.0.0.1:7001" in twin.cause


def test_many_flows_from_a_listeners_port_cost_no_descriptor(ctx):
    ctx.flow(UDP).listen(7000)
    ctx.flow(UDP).open("127.0.0.1", 9).connected()
    before = len(os.listdir("/proc/self/fd"))
    flows = [ctx.flow(UDP, {"localPort": 7000}).open("127.0.0.1", 8000 + n) for n in range(300)]
    assert all(flow.connected() for flow in flows) and len(os.listdir("/proc/self/fd")) <= before
    flows[7].write(b"x")
    ctx.until(lambda: flows[7].soft_errors)
    assert sum(len(flow.soft_errors) for flow in flows) == 1


def test_dtls_flows_share_a_port_with_their_listener(ctx, ca, leaf):
    dtls = Stack("DTLS 1.3", ctx, ca, leaf)
    for port in (7000, 7001, 7002):
        dtls.server(port=port)
    flows = [dtls.echoed({"localPort": 7000}, port=port) for port in (7001, 7002)]
    assert dtls.echoed() and all(works(flow) for flow in flows)


def test_a_flow_on_a_shared_port_keeps_its_own_hop_limit(ctx):
    (peer := udp(port=7001)).setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
    ctx.flow(UDP).listen(7000)
    ctx.flow(UDP, {"localPort": 7000, "hopLimit": 9}).open("127.0.0.1", 7001).write(b"x")
    ctx.run_for(0.02)
    assert peer.recvmsg(9, 64)[1][0][2][0] == 9


@pytest.mark.parametrize("first", ["flow", "listener"])
@pytest.mark.parametrize("everyone", ["239.1.1.1", "ff15::1", "10.1.0.255", "255.255.255.255"])
def test_a_query_to_everyone_is_answered_directly(ctx, host, everyone, first):
    chosen, is_ipv6 = UDP | {"interface": "eth1"}, ":" in everyone
    own = ["::" if is_ipv6 else "0.0.0.0"] + [everyone] * everyone.startswith(("239", "ff"))
    with host:
        service = ctx.echo_server(chosen, {"local_ips": own}, port=7000)
    if first == "flow":
        query = ctx.flow(chosen).open(everyone, 7000).connected()
        listener = ctx.flow(UDP).listen(query["localPort"])
    else:
        listener = ctx.flow(UDP).listen(7001)
        query = ctx.flow(chosen, {"localPort": 7001}).open(everyone, 7000)
    query.write(b"who")
    answer = listener.next_accepted()
    assert answer.receive(3) == b"who" and answer["remotePort"] == 7000
    assert works(answer) and b"".join(flow.data for flow in service.accepted) == b"whox"


def test_each_listener_with_reuse_port_gets_a_broadcast_once(ctx, host):
    listeners = [ctx.flow(UDP, {"reusePort": True}).listen(7000) for _ in range(3)]
    with host:
        (sender := udp("0.0.0.0")).setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    for words in (b"1", b"2"):
        sender.sendto(words, ("10.1.0.255", 7000))
        ctx.run_for(0.05)
    assert [listener.next_accepted().receive(2) for listener in listeners] == [b"12"] * 3


@pytest.mark.parametrize("is_burst", [False, True])
def test_a_full_queue_does_not_multiply_multicast(ctx, host, is_burst):
    chosen = UDP | {"interface": "eth1"}
    sh("tc qdisc add dev eth1 root tbf rate 100kbit burst 3k limit 3k")
    listener = ctx.flow(chosen, {"local_ips": "239.1.1.1"}).listen(7000)
    flow = ctx.flow(chosen).open("239.1.1.1", 7000)
    written = [bytes([number]) * 1000 for number in range(20)]
    for datagram in written:
        (flow if is_burst else flow.connected()).write(datagram)
    listener.next_accepted().receive(20_000)
    ctx.run_for(0.05)
    assert listener.accepted[0].messages == written


@pytest.fixture
def three_addresses(tmp_path):
    (hosts := tmp_path / "hosts").write_text("::1 a.test\n127.0.0.1 a.test\n127.0.0.2 a.test\n")
    with replaced("/etc/hosts", hosts):
        yield


@pytest.mark.parametrize("address", ["::1", "127.0.0.1", "127.0.0.2"])
@pytest.mark.parametrize("more", [{}, {"framer": "length32"}, {"localPort": 7001}])
def test_a_flow_to_a_name_finds_the_address_that_listens(ctx, three_addresses, address, more):
    framing = {"framer": more["framer"]} if "framer" in more else {}
    ctx.echo_server(UDP, framing, {"local_ips": address}, port=7000)
    flow = ctx.flow(UDP, more).open("a.test", 7000).write(b"one").write(b"two")
    assert flow.receive(6) == b"onetwo" and flow["remoteAddress"] == address
    assert not flow.soft_errors
    flow.close().ended()
    assert ctx.flow(UDP).open("a.test", 7000).connected()["remoteAddress"] == address


def test_a_flow_that_closes_at_once_still_finds_it(ctx, three_addresses):
    server = udp("127.0.0.2", 7000)
    assert ctx.flow(UDP).open("a.test", 7000).write(b"x").close().ended().status == T.OK
    assert server.recv(9) == b"x"


def test_a_refusal_by_all_is_reported_and_a_late_server_is_found(ctx, three_addresses):
    flow = ctx.flow(UDP).open("a.test", 7000).write(b"lost")
    ctx.until(lambda: flow.soft_errors)
    assert flow.soft_errors[0][0] == T.REFUSED and flow["remoteAddress"] == "::1"
    ctx.echo_server(UDP, {"local_ips": "127.0.0.2"}, port=7000)
    for _ in itertools.takewhile(lambda _: not flow.data, range(100)):
        flow.write(b"x")
        ctx.run_for(0.1)
    assert set(flow.messages) == {b"x"}


def test_a_flow_that_has_been_answered_stays(ctx, three_addresses):
    flow = ctx.flow(UDP).open("a.test", 7000)
    with udp("::1", 7000) as server:
        converse(flow, server, flow.connected()["localPort"])
    flow.write(b"lost")
    ctx.until(lambda: flow.soft_errors)
    assert flow["remoteAddress"] == "::1"


def test_two_nodes_may_both_speak_first(ctx):
    listener, peer = ctx.flow(UDP).listen(7000), udp(port=7001)
    ctx.once()
    peer.sendto(b"early", ("127.0.0.1", 7000))
    flow = ctx.flow(UDP, {"localPort": 7000}).open("127.0.0.1", 7001).connected()
    assert flow.receive(5) == b"early" and not listener.accepted
    converse(flow, peer, 7000)


def test_a_next_address_that_cannot_be_used_is_named(ctx, three_addresses):
    for address in ("127.0.0.1", "127.0.0.2"):
        ctx.flow(UDP, {"localPort": 7001}).open(address, 7000).connected()
    flow = ctx.flow(UDP, {"localPort": 7001}).open("a.test", 7000).write(b"x")
    ctx.until(lambda: flow.soft_errors)
    assert "another flow goes from port 7001" in flow.soft_errors[0][1]


def test_a_link_local_group_needs_a_zone(ctx):
    with pytest.raises(TapsError, match="needs a zone, as in ff02::123%eth0"):
        ctx.flow(UDP).open("ff02::123", 7000)
