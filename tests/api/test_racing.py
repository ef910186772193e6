"""Races between addresses, with dnsmasq and nftables."""

import os

import pytest

from support import TAPSCAT
from support.network import add_address, clear_filters, nft, replaced, sh, tcp_listener
from support.taps import T

DELAY = 250
BOTH = "--host-record=both.test,10.1.0.2,2001:db8:1::2,60"


@pytest.fixture
def server(ctx, host, dnsmasq):
    dnsmasq(BOTH, "--host-record=both.test,2001:db8:1::3,60")
    with host:
        add_address("2001:db8:1::3/64", "eth1")
        return ctx.echo_server(port=7000)


def states(flow):
    started = [c for c in flow.explanation["candidates"] if c["startedMs"] is not None]
    return [("v6" if c["remote"][0] == "[" else "v4", c["state"]) for c in started]


def won_at(flow):
    return next(c["endedMs"] for c in flow.explanation["candidates"] if c["state"] == "won")


def connect(ctx, *sets):
    return ctx.flow({"dnsServers": "127.0.0.1"}, *sets).open("both.test", 7000)


def test_ipv6_goes_first(ctx, server):
    assert states(connect(ctx).connected()) == [("v6", "won")]


def test_dropped_ipv6_costs_one_delay_once(ctx, host, server):
    with host:
        nft("meta nfproto ipv6 tcp dport 7000 drop")
    descriptors = len(os.listdir("/proc/self/fd"))
    first = connect(ctx).write(b"once").connected()
    assert states(first) == [("v6", "cancelled"), ("v4", "won")]
    assert DELAY <= won_at(first) <= first.elapsed * 1000
    assert first.receive(4) == b"once" and [flow.data for flow in server.accepted] == [b"once"]
    assert len(os.listdir("/proc/self/fd")) == descriptors + 2, "the loser is closed"

    assert states(connect(ctx).connected()) == [("v4", "won")]
    assert states(connect(ctx, {"isolateSession": True}).connected())[0] == ("v6", "cancelled")
    # A busy machine may hold up any one try.
    tries = (connect(ctx, {"isolateSession": True}).connected() for _ in range(5))
    assert any(DELAY <= flow.elapsed * 1000 <= DELAY + 50 for flow in tries)


def test_a_failed_path_is_tried_again_when_its_entry_expires(ctx, host, server):
    brief = {"outcomeCacheLifetime": 600, "raceDelay": 20}
    with host:
        nft("meta nfproto ipv6 tcp dport 7000 drop")
    connect(ctx, brief).connected()
    with host:
        clear_filters()
    ctx.run_for(0.3)
    assert states(connect(ctx, brief).connected()) == [("v4", "won")]
    ctx.run_for(0.35)
    assert states(connect(ctx, brief).connected()) == [("v6", "won")]


def test_outcomes_belong_to_a_network_and_isolated_flows_leave_none(ctx, host, server):
    with host:
        nft("meta nfproto ipv6 tcp dport 7000 drop")
    connect(ctx, {"raceDelay": 20, "isolateSession": True}).connected()
    assert states(connect(ctx, {"raceDelay": 20}).connected())[0] == ("v6", "cancelled")
    sh("ip addr flush eth1 scope global; ip addr add 10.1.0.9/24 dev eth1")
    add_address("2001:db8:1::9/64", "eth1")
    assert states(connect(ctx, {"raceDelay": 20}).connected())[0] == ("v6", "cancelled")


def test_a_refusal_costs_no_delay(ctx, host, server):
    with host:
        nft("meta nfproto ipv6 tcp dport 7000 reject with tcp reset")
    flow = connect(ctx, {"raceDelay": "60s"}).connected()
    assert states(flow)[0] == ("v6", "failed") and states(flow)[-1][1] == "won"
    assert flow["remoteAddress"] == "10.1.0.2"


def test_when_all_refuse_it_fails_at_once_with_each_cause(ctx, server):
    server.close().ended()
    flow = connect(ctx, {"raceDelay": "60s"}).ended()
    assert (flow.events, flow.status) == (["error", "close"], T.REFUSED)
    assert flow.cause.startswith("cannot connect to both.test:7000: ")
    for address in ("10.1.0.2", "[2001:db8:1::2]", "[2001:db8:1::3]"):
        assert f"TCP {address}:7000 connection refused" in flow.cause


def test_one_deadline_covers_the_race(ctx, host, server):
    with host:
        nft("tcp dport 7000 drop")
    flow = connect(ctx, {"initiateTimeout": 400, "raceDelay": 50}).ended()
    assert (flow.events, flow.status) == (["timeout", "close"], T.TIMED_OUT)
    assert flow.cause.count("no answer after") == 3 and flow.elapsed >= 0.4
    assert [family for family, _ in states(flow)] == ["v6", "v4", "v6"]


def test_an_address_without_a_route_is_excluded(ctx, dnsmasq):
    dnsmasq("--host-record=both.test,127.0.0.1,2001:db8::1")
    with tcp_listener(port=7000):
        candidates = connect(ctx).connected().explanation["candidates"]
    assert [(c["state"], c["cause"]) for c in candidates] == [
        ("won", None),
        ("excluded", "network is unreachable"),
    ]


def test_a_global_ipv4_address_goes_before_a_unique_local_one(ctx, tmp_path):
    add_address("fd00::1/64")
    add_address("192.0.2.1/24")
    (tmp_path / "hosts").write_text("fd00::1 both.test\n192.0.2.1 both.test\n")
    ctx.echo_server(port=7000)
    with replaced("/etc/hosts", tmp_path / "hosts"):
        assert states(connect(ctx).connected()) == [("v4", "won")]


def test_tapscat_draws_the_race(ctx, host, server, spawn, background):
    with host:
        nft("meta nfproto ipv6 tcp dport 7000 drop")
    tapscat = spawn(TAPSCAT, "--explain", "-p", '{dnsServers: "127.0.0.1"}', "both.test", 7000)
    output, drawing = ctx.wait(background(tapscat.communicate, b"hi"))
    lines = drawing.decode().splitlines()
    assert output == b"hi"
    assert any("excluded: UDP lacks reliability" in line for line in lines)
    assert any(" A both.test" in line and line.endswith("10.1.0.2") for line in lines)
    assert any("TCP [2001" in line and "=====|" in line and "cancelled" in line for line in lines)
    assert any("TCP 10.1.0.2:7000" in line and "*|" in line and "won" in line for line in lines)
