"""Sharing and limiting capacity. Links are slow enough that the processor is never the limit."""

import time

import pytest

from support.network import nft, sh
from support.secure import FRAMED, Pair
from support.taps import T, lib

RELIABLE = ["tcp", "tls", "quic"]
ADVICE = ["slowdown", "rate_hint"]


def limit_link(mbit):
    sh("ip link set lo mtu 1500 gso_max_segs 1")
    sh(f"tc qdisc replace dev lo root tbf rate {mbit}mbit burst 6000 latency 30ms")


def rates(ctx, flows, seconds):
    """What each of the flows receives, in bits per second."""
    start, before = time.monotonic(), [len(flow.data) for flow in flows]
    ctx.run_for(seconds)
    elapsed = time.monotonic() - start
    return [(len(f.data) - old) * 8 / elapsed for f, old in zip(flows, before, strict=True)]


@pytest.mark.parametrize("name", RELIABLE)
def test_an_urgent_message_overtakes_a_backlog(ctx, ca, leaf, name):
    limit_link(8)
    pair = Pair(FRAMED[name], ctx, ca, leaf)
    flow = pair.client({"msgPriority": 200}).connected()
    for _ in range(500):
        flow.write(bytes(8000))
    before = len(pair.server().receive(200_000))
    flow.write(b"urgent", msg_priority=0)
    ctx.until(lambda: b"urgent" in pair.server().messages)
    assert pair.server().data.index(b"urgent") - before < 250_000


@pytest.mark.parametrize(
    ("scheduler", "wanted"),
    [
        ("weighted fair queueing", [4, 2, 1]),
        ("fair capacity", [1, 1, 1]),
        ("round robin per packet", [1, 1, 1]),
        ("round robin", [1, 1, 1]),
        ("priority", [1, 0, 0]),
    ],
)
def test_shares_follow_the_scheduler(ctx, ca, leaf, scheduler, wanted):
    limit_link(16)
    pair = Pair({"transport": "QUIC", "connScheduler": scheduler}, ctx, ca, leaf)
    first = pair.client().write(b"x").connected()
    clones = [first.clone({"connPriority": priority}) for priority in (10, 20, 40)]
    flows = [
        clone.write(b"x") and pair.listener.next_accepted(n) for n, clone in enumerate(clones, 2)
    ]
    for clone in clones:
        clone.write(bytes(8 << 20))
    ctx.run_for(0.3)
    got = rates(ctx, flows, 1.5)
    shares = [weight / sum(wanted) for weight in wanted]
    assert [rate / sum(got) for rate in got] == pytest.approx(shares, rel=0.1, abs=0.01)


@pytest.mark.parametrize(
    ("name", "cap"),
    [(name, "maxSendRate") for name in FRAMED]
    + [(name, "maxRecvRate") for name in (*RELIABLE, "plain")],
)
def test_a_cap_holds(ctx, ca, leaf, name, cap):
    pair = Pair(FRAMED.get(name, {"transport": "TCP"}) | {cap: 2_000_000}, ctx, ca, leaf)
    flow = pair.client().connected()
    for _ in range(800):
        flow.write(bytes(1000))
    pair.server().receive(20_000)
    assert rates(ctx, [pair.server()], 1.5) == [pytest.approx(2_000_000, rel=0.05)]


@pytest.mark.parametrize("name", RELIABLE)
def test_falling_below_a_minimum_is_reported_once(ctx, ca, leaf, name):
    limit_link(4)
    floors = {"minSendRate": 1_000_000, "minRecvRate": 1_000_000}
    pair = Pair(FRAMED[name], ctx, ca, leaf)
    flow = pair.client({"minSendRate": floors["minSendRate"]}).connected()
    for _ in range(400):
        flow.write(bytes(8000))
    server = pair.server().set({"minRecvRate": floors["minRecvRate"]})
    ctx.run_for(1.2)
    assert flow.soft_errors == server.soft_errors == []
    limit_link(0.4)
    ctx.run_for(3.2)
    for end, floor in zip((flow, server), floors, strict=True):
        assert [(code, floor in cause) for code, cause in end.soft_errors] == [(T.UNABLE, True)]


def follow(ctx, flow, rate, seconds):
    """Sends at the advised rate. Returns the last one, and the mean of the last two seconds."""
    end = (last := time.monotonic()) + seconds
    owed = total = 0
    while last < end:
        ctx.run_for(0.005)
        rate = flow.advice[-1][1] if flow.advice else rate
        elapsed, last = time.monotonic() - last, time.monotonic()
        owed, total = owed + rate * elapsed / 8, total + rate * elapsed * (last > end - 2)
        while owed >= 1000:
            flow.write(bytes(1000))
            owed -= 1000
    return rate, total / 2


@pytest.mark.parametrize("name", ["tcp", "quic", "quic-datagrams"])
def test_a_sender_that_follows_the_advice_tracks_the_link(ctx, ca, leaf, name):
    limit_link(8)
    flow = Pair(FRAMED[name], ctx, ca, leaf).client().callbacks(extra=ADVICE).connected()
    rate = 4_000_000
    for mbit in (8, 4, 8):
        limit_link(mbit)
        rate, mean = follow(ctx, flow, rate, 5)
        assert 0.6 < mean / (mbit * 1e6) < 1.1 and flow["bytesQueued"] < 500_000, flow.advice
    assert len(flow.advice) < 15 * 5


def test_advice_tracks_a_link_to_another_host(ctx, ca, leaf, host):
    """Off loopback, QUIC has another congestion control."""
    with host:
        pair = Pair(FRAMED["quic"], ctx, ca, leaf)
    sh("ip link set eth1 gso_max_segs 1")
    flow = ctx.flow(pair.properties, {"serverName": "localhost"}).open("10.1.0.2", 7000)
    assert flow.callbacks(extra=ADVICE).connected()["congestionAlgorithm"] == "bbr"
    rate = 4_000_000
    for mbit in (8, 4):
        sh(f"tc qdisc replace dev eth1 root tbf rate {mbit}mbit burst 6000 latency 30ms")
        rate, mean = follow(ctx, flow, rate, 5)
        assert 0.6 < mean / (mbit * 1e6) < 1.1 and flow["bytesQueued"] < 500_000, flow.advice


def test_ecn_marks_slow_a_sender_down(ctx, ca, leaf):
    sh("echo 1 > /proc/sys/net/ipv4/tcp_ecn; echo reno > /proc/sys/net/ipv4/tcp_congestion_control")
    flow = Pair(FRAMED["tcp"], ctx, ca, leaf).client().callbacks(extra=ADVICE).connected()
    follow(ctx, flow, 1_000_000, 0.5)
    assert "slowdown" not in [name for name, _, _ in flow.advice]
    nft("ip ecn ect0 ip ecn set ce")
    follow(ctx, flow, 1_000_000, 1)
    assert ("slowdown", 1) in [(name, ecn) for name, _, ecn in flow.advice]


@pytest.mark.parametrize("name", FRAMED)
def test_an_idle_flow_with_caps_sleeps(ctx, ca, leaf, name):
    pair = Pair(FRAMED[name] | {"maxRecvRate": 800_000, "maxSendRate": 800_000}, ctx, ca, leaf)
    pair.client().write(b"x")
    pair.server().receive(1)
    ctx.run_for(0.3)
    assert not 0 <= lib.taps_get_backend_timeout(ctx.ctx) < 100


def test_waiting_for_its_own_cap_does_not_time_a_close_out(ctx, ca, leaf):
    pair = Pair(FRAMED["tcp"], ctx, ca, leaf)
    flow = pair.client({"maxSendRate": 20_000, "closeTimeout": 200}).connected()
    assert flow.write(bytes(1000)).write(bytes(1000)).close().ended().status == T.OK


def test_advice_recovers_from_a_stall(ctx, ca, leaf):
    pair = Pair(FRAMED["tcp"], ctx, ca, leaf)
    flow = pair.client().callbacks(extra=ADVICE).connected()
    pair.server().pause()
    for _ in range(600):
        flow.write(bytes(10_000))
    ctx.run_for(1.3)
    lowest = min(rate for _, rate, _ in flow.advice)
    pair.server().callbacks().receive(6_000_000)
    assert follow(ctx, flow, lowest, 2.5)[0] > lowest > 0
