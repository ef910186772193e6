"""Changes of interfaces, addresses and routes."""

import select

import pytest

from support.network import clear_filters, nft, sh
from support.secure import FRAMED, Pair
from support.taps import lib

CHANGES = {
    "address": "ip addr add 10.7.0.1/32 dev lo",
    "address6": "ip addr add 2001:db8:7::1/128 dev lo nodad",
    "route": "ip route add 10.8.0.0/16 dev lo",
    "route6": "ip route add 2001:db8:8::/48 dev lo",
    "link": "ip link add eth5 type veth peer other; ip link set eth5 up",
}


@pytest.mark.parametrize("stack", FRAMED)
@pytest.mark.parametrize("change", CHANGES)
def test_every_started_flow_hears_of_a_change(ctx, ca, leaf, stack, change):
    pair, unopened = Pair(FRAMED[stack], ctx, ca, leaf), ctx.flow()
    flows = [pair.client().write(b"x").connected(), pair.server(), pair.listener]
    sh(CHANGES[change])
    ctx.until(lambda: all("network_status_changed" in flow.events for flow in flows))
    assert unopened.events == [] and not any(flow.closed for flow in flows)


def test_the_interfaces_are_current_in_the_callback(ctx, host):
    listener = ctx.flow().listen()
    with host:
        sh("ip link set eth1 down")

    def carrier():
        return {each["name"]: each["carrier"] for each in listener["interfaces"]}

    ctx.until(lambda: listener.events and not carrier()["eth1"])
    assert carrier() == {"lo": True, "eth1": False}


def test_a_message_that_changes_nothing_is_not_reported_and_the_context_sleeps(ctx):
    listener = ctx.flow().listen()
    sh("ip link set lo alias renamed; ip link add down0 type veth peer down1")
    ctx.run_for(0.2)
    assert listener.events == []
    assert select.select([lib.taps_get_backend_fd(ctx.ctx)], [], [], 0.2)[0] == []


def test_a_change_empties_the_outcome_cache(ctx):
    listener, both = ctx.echo_server(port=7000), {"remoteEndpoints": "127.0.0.2", "raceDelay": 20}
    nft("ip daddr 127.0.0.3 drop")

    def first_tried():
        flow = ctx.flow(both).open("127.0.0.3", 7000).connected()
        return flow.explanation["candidates"][0]["remote"]

    assert [first_tried(), first_tried()] == ["127.0.0.3:7000", "127.0.0.2:7000"]
    clear_filters()
    sh(CHANGES["route"])
    ctx.until(lambda: listener.events)
    assert first_tried() == "127.0.0.3:7000"


def test_candidates_branch_by_path_before_protocol(ctx, two_links, ca):
    wish = {"multipath": "active", "transport": ["QUIC", "TCP"], "trustAnchors": ca.cert}
    flow = ctx.flow(wish).open("10.9.0.9", 7000).ended()
    tried = [(each["interface"], each["transport"]) for each in flow.explanation["candidates"]]
    assert tried == [("eth1", "QUIC"), ("eth1", "TCP"), ("eth2", "QUIC"), ("eth2", "TCP")]


def test_with_no_wish_only_the_routed_path_is_tried(ctx, two_links):
    assert len(ctx.flow().open("10.9.0.9", 7000).ended().explanation["candidates"]) == 1
