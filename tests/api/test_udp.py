"""What is particular to UDP."""

import pytest

from support.network import add_address, nft, sh, udp
from support.taps import T

UDP = {"transport": "UDP"}
SERVER = ("127.0.0.1", 7000)


def dropped(listener):
    return sum(sock["dropped"] for sock in listener["listening"])


@pytest.mark.parametrize("addresses", [("127.0.0.1", "127.0.0.2"), ("::1", "2001:db8::2")])
def test_replies_come_from_the_address_contacted(ctx, addresses):
    add_address("2001:db8::2/64")
    listener, peer = ctx.echo_server(UDP, port=7000), udp(addresses[0])
    for count, address in enumerate(addresses, 1):
        peer.sendto(b"x", (address, 7000))
        assert listener.next_accepted(count).receive(1) == b"x"
        assert peer.recvfrom(9)[1][0] == address == listener.accepted[-1]["localAddress"]


def test_a_quiet_peer_expires_and_can_return(ctx):
    listener, peer = ctx.flow(UDP).listen(7000), udp()
    peer.sendto(b"1", SERVER)
    first = listener.next_accepted()
    assert first["idleTimeout"] == 60_000
    assert first.set({"idleTimeout": 50}).ended().events == ["connected", "timeout", "close"]
    peer.sendto(b"2", SERVER)
    assert listener.next_accepted(2).receive(1) == b"2"


def test_peers_are_capped(ctx):
    listener, peers = ctx.flow(UDP, {"maxPeers": 3}).listen(7000), [udp() for _ in range(5)]
    for peer in peers:
        peer.sendto(b"x", SERVER)
    ctx.until(lambda: dropped(listener) == 2 and len(listener.accepted) == 3)
    listener.accepted[0].close().ended()
    peers[4].sendto(b"y", SERVER)
    assert listener.next_accepted(4).receive(1) == b"y"


@pytest.mark.parametrize("limit", ["recvQueueLimit", "sharedQueueLimit"])
def test_unread_bytes_are_capped(ctx, limit):
    listener, peer = ctx.flow(UDP, {limit: 10_700}).pause().listen(7000), udp()
    for _ in range(30):
        peer.sendto(bytes(1000), SERVER)
    ctx.until(lambda: dropped(listener) == 20)
    flow = listener.next_accepted().callbacks()
    assert len(flow.receive(10_000)) == 10_000
    peer.sendto(bytes(1000), SERVER)
    assert len(flow.receive(11_000)) == 11_000


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_icmp_errors_are_soft_on_a_client(ctx, address):
    flow = ctx.flow(UDP).open(address, 7000).write(b"lost")
    ctx.until(lambda: flow.soft_errors)
    assert flow.soft_errors[0][0] == T.REFUSED and "connection refused" in flow.soft_errors[0][1]
    flow.write(b"lost too")
    peer = udp(address, 7000)
    flow.write(b"found")
    data, sender = peer.recvfrom(99)
    peer.sendto(data, sender)
    assert flow.receive(5) == b"found" and flow.events == ["connected"]


def test_an_icmp_error_reaches_only_its_own_flow_on_a_shared_socket(ctx):
    listener, gone, alive = ctx.flow(UDP).listen(7000), udp(), udp()
    gone.sendto(b"x", SERVER)
    alive.sendto(b"x", SERVER)
    to_gone, to_alive = listener.next_accepted(1), listener.next_accepted(2)
    gone.close()
    for _ in range(20):
        to_gone.write(b"lost")
        to_alive.write(b"kept")
        assert alive.recv(9) == b"kept"
    alive.sendto(b"y", SERVER)
    assert to_alive.receive(2) == b"xy"
    ctx.until(lambda: to_gone.soft_errors)
    assert not to_alive.soft_errors and not to_gone.closed


def test_soft_errors_can_be_silenced(ctx):
    flow = ctx.flow(UDP, {"softErrorNotify": False}).open(*SERVER).write(b"lost").connected()
    ctx.run_for(0.05)
    assert not flow.soft_errors and not flow["softErrorNotify"]


def test_sizes_follow_the_path(ctx, host):
    flow = ctx.flow(UDP).open("2001:db8:1::2", 7000).connected()
    assert (flow["singularTransmissionMsgMaxLen"], flow["sendMsgMaxLen"]) == (1452, 65527)


def test_a_full_socket_holds_datagrams_back_and_loses_none(ctx, host):
    sh("tc qdisc add dev eth1 root tbf rate 40mbit burst 16k limit 10m")
    with host:
        listener = ctx.flow(UDP).listen(7000)
    flow = ctx.flow(UDP).open("10.1.0.2", 7000).write(b"x")
    accepted = listener.next_accepted()
    for _ in range(1000):
        flow.write(bytes(1000))
    assert flow["bytesQueued"] > 0
    assert len(accepted.receive(1_000_001)) == 1_000_001


def test_a_last_datagram_that_the_kernel_refuses_is_reported(ctx):
    nft("udp dport 7000 drop", "output")
    flow = ctx.flow(UDP).open(*SERVER).write(b"lost").close().ended()
    assert "not permitted" in flow.soft_errors[0][1]
