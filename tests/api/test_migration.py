"""Flows that outlive their path."""

import hashlib
import os

import pytest

from support.network import clear_filters, nft, sh
from support.relay import Relay
from support.secure import Stack
from support.taps import T, TapsError

DATA = os.urandom(6_000_000)
ACTIVE = {"multipath": "active"}
ADDRESSES = pytest.mark.parametrize("address", ["10.9.0.9", "2001:db8:9::9"])


@pytest.fixture
def quic(ctx, ca):
    names = ("127.0.0.1", "10.9.0.9", "2001:db8:9::9")
    return Stack("QUIC", ctx, ca, ca.issue(names))


@pytest.fixture
def far(quic, host, two_links):
    with host:
        return quic.server()


def in_host(host, script):
    with host:
        sh(script)


LOSSES = {
    "link down": lambda host: sh("ip link set eth1 down"),
    "link deleted": lambda host: sh("ip link del eth1"),
    "carrier lost": lambda host: in_host(host, "ip link set eth1 down"),
    "addresses gone": lambda host: sh("ip addr flush dev eth1"),
    "black hole": lambda host: (nft("iifname eth1 drop"), nft("oifname eth1 drop", "output")),
    "one way lost": lambda host: nft("oifname eth1 drop", "output"),
    "the other way lost": lambda host: nft("iifname eth1 drop"),
}


def transfer(sender, receiver, midway):
    """Sends DATA, and calls `midway` while much of it is in flight."""
    sender.write(DATA).call("shutdown")
    receiver.receive(len(DATA) // 5)
    midway()
    assert len(receiver.data) < len(DATA)
    receiver.context.until(lambda: receiver.final or receiver.closed, 20)
    assert hashlib.sha256(receiver.data).digest() == hashlib.sha256(DATA).digest()
    assert (sender.ended().status, receiver.ended().status) == (T.OK, T.OK), sender.cause


@ADDRESSES
@pytest.mark.parametrize("is_upload", [True, False], ids=["upload", "download"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_quic_transfer_survives_the_loss_of_its_link(quic, far, host, address, is_upload, loss):
    far.echo = False
    client = quic.client(ACTIVE, host=address).connected()
    assert (client["interface"], client["multipath"]) == ("eth1", "active")
    server = far.next_accepted()
    assert server["multipath"] == "passive"
    ends = (client, server) if is_upload else (server, client)
    transfer(*ends, lambda: LOSSES[loss](host))
    assert "network_status_changed" in client.events


def test_the_new_path_may_have_a_smaller_mtu(quic, far, host):
    far.echo = False
    sh("ip link set eth2 mtu 1280")
    in_host(host, "ip link set eth2 mtu 1280")
    client = quic.client(ACTIVE, host="10.9.0.9").connected()
    transfer(far.next_accepted(), client, lambda: sh("ip link set eth1 down"))


def test_a_download_survives_nat_rebinding(quic):
    (listener := quic.server()).echo = False
    with Relay(7100, 7000, delay=0.002) as relay:
        client = quic.client(port=7100).connected()

        def rebind():
            for old in relay.backs.values():
                relay.routes.pop(old)
            relay.backs.clear()

        transfer(listener.next_accepted(), client, rebind)


def test_without_multipath_the_flow_stays(quic, far):
    flow = quic.echoed({"connTimeout": 1000}, host="10.9.0.9")
    assert flow["multipath"] == "disabled"
    nft("iifname eth1 drop")
    assert flow.write(b"x").ended().status == T.TIMED_OUT


def test_a_server_may_refuse_migration(quic):
    quic.server({"multipath": "disabled"})
    assert quic.echoed(ACTIVE)["multipath"] == "disabled"


def is_on(flow, interface):
    flow.context.until(lambda: flow["interface"] == interface)
    size = len(flow.data) + 50_000
    return len(flow.write(bytes(50_000)).receive(size)) == size


def test_a_group_follows_its_preferred_interface_time_and_again(quic, far):
    def route(verb):
        sh(f"ip route {verb} 10.9.0.9 via 10.2.0.2 metric 2")

    route("del")
    first = quic.echoed(ACTIVE, {"interface": {"eth2": "prefer"}}, host="10.9.0.9")
    clone = first.clone().connected()
    for _ in range(10):
        route("add")
        assert is_on(first, "eth2") and is_on(clone, "eth2")
        route("del")
        assert is_on(clone, "eth1") and is_on(first, "eth1")
    assert first.close().ended().status == clone.close().ended().status == T.OK


def test_it_waits_for_a_path_when_there_is_none(quic, far):
    flow = quic.echoed(ACTIVE, host="10.9.0.9")
    sh("ip link set eth1 down; ip link set eth2 down")
    flow.write(b"more")
    quic.ctx.run_for(0.3)
    sh("ip link set eth2 up; ip route add 10.9.0.9 via 10.2.0.2")
    assert flow.receive(8) == b"pingmore"


def test_it_does_not_move_to_what_is_prohibited_or_dropped(quic, far, policy):
    policy({"match": {"interface": "eth2", "_class": "x"}, "drop": True})
    wishes = [{"interface": {"eth2": "prohibit"}}, {"_class": "x"}]
    flows = [quic.echoed(ACTIVE, wish, {"connTimeout": 1500}, host="10.9.0.9") for wish in wishes]
    sh("ip link set eth1 down")
    assert [flow.write(b"x").ended().status for flow in flows] == [T.TIMED_OUT] * 2


def test_a_silent_peer_is_no_reason_to_move(quic, far, host):
    flow = quic.echoed(ACTIVE, host="10.9.0.9")
    with host:
        nft("udp dport 7000 drop")
    flow.write(b"more")
    quic.ctx.run_for(0.6)
    assert flow["interface"] == "eth1"
    with host:
        clear_filters()
    assert flow.receive(8) == b"pingmore" and flow.close().ended().status == T.OK


@pytest.mark.parametrize(("wish", "ends_on"), [("interactive", 7000), ("handover", 7100)])
def test_interactive_goes_for_the_shorter_round_trip(quic, wish, ends_on):
    quic.server()
    with Relay(7100, 7000, delay=0.05):
        others = {"multipathPolicy": wish, "remoteEndpoints": "127.0.0.1:7000", "raceDelay": "5s"}
        flow = quic.echoed(ACTIVE, others, port=7100)
        quic.ctx.run_for(0.5)
        assert (flow["remotePort"], flow["multipathPolicy"]) == (ends_on, wish)
        assert flow.write(b"more").receive(8) == b"pingmore"


def test_endpoints_are_added_to_and_removed_from_a_quic_flow(quic):
    listener = quic.server()
    flow = quic.echoed(ACTIVE)
    for side, name, new in (
        (T.SIDE_LOCAL, "local", "127.0.0.5"),
        (T.SIDE_REMOTE, "remote", "127.0.0.6"),
    ):
        old = flow[f"{name}Address"]
        with pytest.raises(TapsError, match="no other path would be left"):
            flow.remove(side, old)
        flow.add(side, new).remove(side, old)
        quic.ctx.until(lambda: flow[f"{name}Addresses"] == [new])  # noqa: B023
        assert is_on(flow, "lo")
    server = listener.accepted[0]
    assert (server["remoteAddress"], server["localAddress"]) == ("127.0.0.5", "127.0.0.6")
    for side, endpoint, cause in [
        (T.SIDE_LOCAL, "192.0.2.1", "no interface"),
        (T.SIDE_REMOTE, "::1", "another address family"),
        (T.SIDE_REMOTE, "a.test", "must be an IP address"),
        (3, "127.0.0.1", "TAPS_SIDE_LOCAL or TAPS_SIDE_REMOTE"),
    ]:
        with pytest.raises(TapsError, match=cause):
            flow.add(side, endpoint)


@pytest.mark.parametrize("transport", ["TCP", "MPTCP", "UDP", "SCTP/UDP"])
def test_a_flow_that_cannot_change_its_endpoints_says_so(ctx, transport):
    listener = ctx.echo_server({"transport": transport}, port=7000)
    flow = ctx.flow({"transport": transport}, ACTIVE).open("127.0.0.1", 7000).connected()
    flow.add(T.SIDE_REMOTE, "127.0.0.1").remove(T.SIDE_LOCAL, "127.0.0.9")
    for edit, endpoint in ((flow.add, "127.0.0.9"), (flow.remove, "127.0.0.1")):
        with pytest.raises(TapsError, match="can change their endpoints") as error:
            edit(T.SIDE_LOCAL, endpoint)
        assert error.value.code == T.UNABLE
    with pytest.raises(TapsError, match="a listener's endpoints are fixed"):
        listener.add(T.SIDE_LOCAL, "127.0.0.9")


def test_before_opening_endpoints_go_into_the_lists(ctx):
    ctx.echo_server({"local_ips": "127.0.0.7"}, port=7000)
    flow = (
        ctx.flow()
        .add(T.SIDE_REMOTE, "127.0.0.7")
        .add(T.SIDE_REMOTE, "127.0.0.7")
        .add(T.SIDE_LOCAL, "::1")
    )
    flow.add(T.SIDE_LOCAL, "127.0.0.8").remove(T.SIDE_LOCAL, "[::1]")
    assert (flow["remoteEndpoints"], flow["local_ips"]) == (["127.0.0.7"], ["127.0.0.8"])
    flow.open("127.0.0.1", 7000).connected()
    assert (flow["localAddress"], flow["remoteAddress"]) == ("127.0.0.8", "127.0.0.7")


@pytest.fixture
def mptcp(ctx, host, two_links):
    """Returns a listener, with the host set up for a second subflow."""
    sh("ip mptcp endpoint add 10.2.0.1 dev eth2 subflow")
    with host:
        return ctx.flow(ACTIVE).listen(7000)


@pytest.mark.parametrize("is_upload", [True, False], ids=["upload", "download"])
@pytest.mark.parametrize("loss", ["link down", "black hole"])
def test_an_mptcp_transfer_survives_the_loss_of_its_link(ctx, mptcp, host, is_upload, loss):
    client = ctx.flow(ACTIVE).open("10.9.0.9", 7000).connected()
    server = mptcp.next_accepted()
    client.write(b"!")
    ctx.until(lambda: server.data and client["localAddresses"] == ["10.1.0.1", "10.2.0.1"])
    server.messages.clear()
    assert (client["transport"], server["remoteAddresses"]) == ("MPTCP", client["localAddresses"])
    ends = (client, server) if is_upload else (server, client)
    ends[0].set({"maxSendRate": 200_000_000})
    transfer(*ends, lambda: LOSSES[loss](host))


def test_mptcp_reads_back_what_was_achieved(ctx, mptcp):
    flow = ctx.flow(ACTIVE, {"multipathPolicy": "aggregate"}).open("10.9.0.9", 7000).connected()
    assert (flow["multipathPolicy"], flow["advertisesAltaddr"]) == ("handover", False)
    ctx.until(lambda: flow.write(bytes(1 << 20))["multipathPolicy"] == "aggregate")


def test_mptcp_is_not_used_where_it_would_advertise_against_the_wish(ctx):
    sh("ip addr add 10.7.0.1/32 dev lo; ip mptcp endpoint add 10.7.0.1 signal")
    listener = ctx.echo_server(ACTIVE, port=7000)
    quiet = ctx.flow(ACTIVE, {"advertisesAltaddr": False}).open("127.0.0.1", 7000).connected()
    assert quiet["transport"] == "TCP" and "would advertise" in str(quiet["explanation"])
    loud = ctx.flow(ACTIVE, {"advertisesAltaddr": True}).open("127.0.0.1", 7000).write(b"x")
    assert loud.receive(1) == b"x" and loud["transport"] == "MPTCP"
    ctx.until(lambda: listener.accepted[1]["advertisesAltaddr"])


@pytest.mark.parametrize(("wish", "first"), [("handover", "QUIC"), ("aggregate", "TLS/MPTCP")])
def test_aggregating_puts_mptcp_before_quic(ctx, wish, first):
    flow = ctx.flow(ACTIVE, {"security": True, "multipathPolicy": wish})
    assert flow["explanation"]["eligible"][0] == first
