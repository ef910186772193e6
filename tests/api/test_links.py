"""Every reliable stack over a link that misbehaves. LINK_SEEDS asks for more random schedules."""

import os
import random
import time

import pytest

from link import SERVER, Link
from support.network import nft, sh
from support.stacks import STACKS, is_secure
from support.taps import T

RELIABLE = ["tcp", "tls", "mptcp", "quic", "quic-framed", "sctp-udp", "sctp-udp-streams"]
EITHER = {"transport": ["QUIC", "TCP"]}
PIECE = 20_000


@pytest.fixture
def link(own_network):
    # Without this, TCP itself stops where no ICMP message tells of a smaller MTU.
    sh("echo 1 > /proc/sys/net/ipv4/tcp_mtu_probing")
    with Link(rtt=20, rate=50) as running:
        yield running


class Peers:
    """A listener across the link, which echoes, and its clients."""

    def __init__(self, stack, ctx, ca, leaf, *sets, port=7000, host=SERVER):
        self.ctx, self.host, self.port = ctx, host, port
        self.sets = [STACKS[stack][0], {"sctp.udpPort": port + 1000}, *sets]
        self.listener = ctx.flow(*self.sets)
        if is_secure(stack):
            self.listener.identity(leaf.both)
            self.sets.append({"trustAnchors": ca.cert, "serverName": "localhost"})
        self.listener.listen(port).echo = True

    def client(self, *sets):
        return self.ctx.flow(*self.sets, *sets).open(self.host, self.port)


def write(flow, data):
    for start in range(0, len(data), PIECE):
        flow.write(data[start : start + PIECE])
    return flow


def echo(flow, size):
    before, data = len(flow.data), os.urandom(size)
    write(flow, data)
    flow.context.until(lambda: sum(map(len, flow.messages)) >= before + size or flow.closed, 40)
    assert flow.data[before:] == data, flow.cause
    return flow


@pytest.mark.parametrize("when", ["idle", "in bulk"])
@pytest.mark.parametrize(("mtu", "icmp"), [(1400, 1), (1280, 0), (1000, 1), (552, 1)])
@pytest.mark.parametrize("stack", ["tls", "quic", "sctp-udp"])
def test_a_flow_goes_on_when_the_mtu_falls(ctx, ca, leaf, link, stack, mtu, icmp, when):
    flow = echo(Peers(stack, ctx, ca, leaf).client(), 200_000)
    data = os.urandom(600_000)
    write(flow, data)
    if when == "in bulk":
        flow.receive(300_000)
    link.set(icmp=icmp, mtu=mtu)
    ctx.until(lambda: len(flow.data) == 800_000 or flow.closed, 40)
    assert flow.data[200_000:] == data and not flow.soft_errors, flow.cause


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("stack", ["tls", "quic", "sctp-udp"])
def test_a_flow_goes_on_when_its_own_interface_narrows(ctx, ca, leaf, log, stack, address):
    sh("ip link set lo mtu 1500")
    flow = echo(Peers(stack, ctx, ca, leaf, host=address).client(), 100_000)
    sh("ip link set lo mtu 1300")
    echo(flow, 100_000)
    assert not any("one by one" in line for _, line in log)


@pytest.mark.parametrize(("mtu", "icmp"), [(1300, 0), (1300, 1), (800, 0)])
def test_quic_settles_near_a_smaller_mtu_and_grows_again(ctx, ca, leaf, link, mtu, icmp):
    def reaches(length):
        deadline = time.monotonic() + 45
        while any(end["singularTransmissionMsgMaxLen"] + 60 + 28 not in length for end in ends):
            assert time.monotonic() < deadline
            echo(flow, 50_000).messages.clear()
        link.longest_packet()
        echo(flow, 50_000)
        return link.longest_packet() in length

    peers = Peers("quic", ctx, ca, leaf)
    flow = echo(peers.client(), 100_000)
    ends = flow, peers.listener.accepted[0]
    link.set(icmp=icmp, mtu=mtu)
    assert reaches(range(mtu - 16, mtu + 1))
    link.set(mtu=1500)
    assert reaches([1500])


def test_quic_packets_grow_again_after_a_rebinding(ctx, ca, leaf, link):
    peers = Peers("quic", ctx, ca, leaf)
    flow = echo(peers.client(), 100_000)
    server = peers.listener.accepted[0]
    before = server["singularTransmissionMsgMaxLen"]
    link.rebind()
    echo(flow, 100_000)
    ctx.until(lambda: "network_status_changed" in server.events)
    for _ in range(10):
        echo(flow, 100_000)
    assert server["singularTransmissionMsgMaxLen"] == before > 1400


def test_a_long_message_gets_through_among_short_ones_that_hide_its_loss(ctx, ca, leaf, link):
    first = echo(Peers("quic", ctx, ca, leaf).client(), 100_000)
    chatter = [echo(first.clone(), 1) for _ in range(5)]
    link.set(mtu=1350)
    first.write(bytes(1400))
    for _ in range(100):
        for flow in chatter:
            flow.write(bytes(1250))
        ctx.run_for(0.01)
    assert len(first.data) == 101_400


@pytest.mark.parametrize("icmp", [0, 1])
def test_quic_datagrams_shrink_with_the_path(ctx, ca, leaf, link, icmp):
    def longest():
        return flow["singularTransmissionMsgMaxLen"]

    flow = echo(Peers("quic-datagrams", ctx, ca, leaf).client(), 100)
    ctx.until(lambda: longest() > 1400)
    echo(flow, longest())
    link.set(icmp=icmp, mtu=1300)
    ctx.until(lambda: ctx.run_for(0.01) or flow.write(bytes(longest())) and longest() < 1300 - 28)
    ctx.run_for(0.5)
    assert longest() >= 1150
    echo(flow, 1150)


def test_random_loss_does_not_shorten_quic_datagrams(ctx, ca, leaf, link):
    flow = echo(Peers("quic-datagrams", ctx, ca, leaf).client(), 100)
    ctx.until(lambda: flow["singularTransmissionMsgMaxLen"] > 1400)
    link.set(loss=5)
    for number in range(1000):
        flow.write(bytes(1300 + number % 100))
        ctx.run_for(0.002)
    assert len(flow.messages) > 800


@pytest.mark.parametrize("stack", ["udp", "dtls", "dtls-1.2"])
def test_long_datagrams_pass_in_fragments_once_the_mtu_has_fallen(ctx, ca, leaf, link, stack):
    flow = echo(Peers(stack, ctx, ca, leaf).client(), 1400)
    link.set(icmp=1, mtu=1300)
    # Each end loses what it sends until ICMP has told it, as a bare socket does.
    for _ in range(4):
        flow.messages.clear()
        flow.write(bytes(1400))
        ctx.run_for(0.05)
        for _ in range(4):
            flow.write(bytes(1400), batch=1)
        ctx.run_for(0.15)
    assert flow.messages == [bytes(1400)] * 5 and flow["singularTransmissionMsgMaxLen"] < 1300


@pytest.mark.parametrize("stack", [stack for stack in RELIABLE if stack != "mptcp"])
def test_duplicates_do_not_time_a_quiet_flow_out(ctx, ca, leaf, link, stack):
    link.set(rtt=100, duplicate=100)
    flow = echo(Peers(stack, ctx, ca, leaf, {"connTimeout": 700}).client(), 100)
    ctx.run_for(1.5)
    echo(flow, 100)


@pytest.mark.parametrize("stack", ["quic", "sctp-udp"])
def test_a_flow_follows_its_client_to_another_port(ctx, ca, leaf, link, stack):
    peers = Peers(stack, ctx, ca, leaf)
    flows = [echo(peers.client(), 100) for _ in range(2)]
    peers.listener.close().ended()
    for flow in flows * 3:
        link.rebind()
        echo(flow, 50_000)
    assert [flow.close().ended().status for flow in flows] == [T.OK] * 2


@pytest.mark.parametrize("in_flight", [0, 2_000_000])
def test_quic_outlasts_an_outage_of_most_of_its_idle_timeout(ctx, ca, leaf, link, in_flight):
    # Only the client pings.
    peers = Peers("quic", ctx, ca, leaf, {"quic.idleTimeout": 4000, "keepAlive": "avoid"})
    flow = echo(peers.client({"keepAlive": "prefer"}), 100_000)
    ctx.run_for(0.1)
    link.set(loss=100)
    write(flow, bytes(in_flight))
    ctx.run_for(3.4)
    link.set(loss=0)
    ctx.run_for(0.8)
    flow.receive(100_000 + in_flight)
    echo(flow, 100)


@pytest.mark.parametrize("gives_up", ["never", "by connTimeout", "by abort"])
def test_the_next_flow_avoids_quic_once_it_has_stalled(ctx, ca, leaf, link, gives_up):
    def connect(*sets):
        trust = {"trustAnchors": ca.cert, "serverName": "localhost"}
        return ctx.flow(trust, *sets).open(SERVER, 7000).connected()

    # On a path this long, QUIC would win even though it starts second.
    link.set(rtt=300)
    ctx.flow().identity(leaf.both).listen(7000).echo = True
    first = echo(connect({"connTimeout": 500} if gives_up == "by connTimeout" else {}), 10)
    link.set(udp=0)
    first.write(b"request")
    ctx.run_for(3)
    if gives_up == "by abort":
        first.call("abort").ended()
    link.set(udp=1)
    second = connect()
    assert (first.closed, second["transport"]) == (gives_up != "never", "TCP")
    assert [each["cached"] for each in second.explanation["candidates"]] == [None, "failed"]
    assert connect({"isolateSession": True})["transport"] == "QUIC"
    if gives_up == "never":
        assert first.receive(17).endswith(b"request")
    nft("tcp dport 7000 reject with tcp reset", "output")
    assert connect()["transport"] == "QUIC"


def test_a_stall_that_ends_is_forgotten(ctx, ca, leaf, link):
    def connect():
        return ctx.flow({"trustAnchors": ca.cert, "serverName": "localhost"}).open(SERVER, 7000)

    ctx.flow().identity(leaf.both).listen(7000).echo = True
    first = echo(connect(), 10)
    link.set(loss=100)
    first.write(b"x")
    ctx.run_for(1)
    link.set(loss=0)
    first.receive(11)
    assert connect().connected()["transport"] == "QUIC"


@pytest.mark.parametrize("ending", ["at once", "a pass later"])
@pytest.mark.parametrize("server", ["echoes", "answers the end"])
def test_a_request_on_its_own_stream_takes_one_round_trip(ctx, ca, leaf, link, server, ending):
    def is_answered():
        for flow in peers.listener.accepted[1:]:
            if flow.final and server == "answers the end" and not flow.closed and flow.can_send():
                flow.write(flow.data).close()
        return request.data == b"request" and (request.final or ending == "a pass later")

    link.set(rtt=400)
    peers = Peers("quic", ctx, ca, leaf, {"allowHalfClose": server == "answers the end"})
    first = echo(peers.client(), 10)
    peers.listener.echo = server == "echoes"
    for is_connected in (False, True):
        ctx.run_for(1)
        request = first.clone()
        request.echo = False
        if is_connected:
            request.connected()
        began = time.monotonic()
        request.write(b"request")
        if ending == "a pass later":
            ctx.run_for(0.005)
        request.call("shutdown")
        ctx.until(is_answered)
        assert round((time.monotonic() - began) / 0.4) == 1


@pytest.mark.parametrize("limit", ["closeTimeout", "idleTimeout"])
def test_waiting_behind_a_more_urgent_stream_is_no_stall(ctx, ca, leaf, link, limit):
    link.set(rate=10)
    peers = Peers("quic", ctx, ca, leaf, {"connScheduler": "priority"})
    urgent = echo(peers.client({"connPriority": 1}), 10)
    peers.listener.accepted[0].echo = peers.listener.echo = False
    patient = urgent.clone({"connPriority": 9}).connected()
    urgent.write(bytes(3_000_000)).set({limit: 600})
    ctx.run_for(0.1)
    patient.write(bytes(200_000))
    if limit == "closeTimeout":
        patient.close()
    assert len(peers.listener.next_accepted(2).receive(200_000)) == 200_000
    assert len(peers.listener.accepted[0].data) > 2_500_000 and not patient.status


def test_a_stream_that_the_peer_does_not_read_stalls_beside_a_busy_one(ctx, ca, leaf, link):
    peers = Peers("quic", ctx, ca, leaf, {"closeTimeout": 500, "recvQueueLimit": 100_000})
    busy = echo(peers.client(), 10)
    unread = echo(busy.clone(), 10)
    peers.listener.accepted[1].pause()
    busy.write(bytes(50_000_000))
    assert unread.write(bytes(1_000_000)).close().ended().status == T.TIMED_OUT
    assert busy["bytesQueued"]


@pytest.mark.parametrize("shuts_down", [False, True])
@pytest.mark.parametrize("stack", ["tls", "quic", "sctp-udp-streams"])
def test_an_aborted_flow_never_reads_as_complete_while_short(
    ctx, ca, leaf, link, stack, shuts_down
):
    peers = Peers(stack, ctx, ca, leaf)
    peers.listener.echo = False
    first, chance = peers.client().connected(), random.Random(1)
    link.set(loss=10, reorder=20, rate=20)
    for _ in range(15):
        clones = [first.clone().write(bytes(20_000)) for _ in range(10)]
        for clone in clones * shuts_down:
            clone.call("shutdown")
        ctx.run_for(chance.uniform(0.02, 0.15))
        for clone in clones:
            if not clone.closed:
                clone.call("abort")
        ctx.run_for(0.15)
    link.set(loss=0)
    ctx.run_for(1)
    flows = peers.listener.accepted[1:]
    assert any(flow.status == T.REMOTE for flow in flows)
    assert {len(flow.data) for flow in flows if flow.final} <= ({20_000} if shuts_down else set())


@pytest.mark.parametrize(("limit", "windows"), [(512 << 20, 16), (0, 4), (4 << 20, 8)])
def test_a_window_grows_with_its_path_within_the_contexts_limit(
    ctx, ca, leaf, link, limit, windows
):
    link.set(rtt=400, rate=300)
    peers = Peers("quic", ctx, ca, leaf, {"quic.sharedWindowLimit": limit})
    peers.listener.echo = False
    flow = peers.client({"sendQueueLimit": "unlimited"}).write(bytes(60 << 20))
    server = peers.listener.next_accepted()
    ctx.until(lambda: server.messages.clear() or server["bytesReceived"] > 30 << 20, 60)
    server.pause()
    sent = None
    while sent != (sent := flow["bytesSent"]):
        ctx.run_for(1)
    # Up to a mebibyte more waits at the sender.
    assert windows / 2 <= (sent - server["bytesReceived"]) / (1 << 20) <= windows + 1.1


def test_a_path_that_passes_only_short_packets_ends_quic_and_is_avoided(ctx, ca, leaf):
    peers = Peers("quic", ctx, ca, leaf, EITHER, {"quic.idleTimeout": "5s"}, host="127.0.0.1")
    flow = echo(peers.client(), 100_000)
    nft("meta l4proto udp meta length > 300 drop")
    write(flow, bytes(100_000))
    ctx.until(lambda: flow.closed, 20)
    assert flow.status == T.TIMED_OUT and "carried no data" in flow.cause
    later = echo(peers.client(), 100_000).explanation["candidates"]
    assert [(each["transport"], each["cached"]) for each in later][1:] == [("QUIC", "failed")]


@pytest.mark.parametrize("crowd", [0, 20])
def test_a_quic_fin_that_comes_with_a_second_copy_of_data_is_read(ctx, ca, leaf, crowd):
    peers = Peers("quic", ctx, ca, leaf, host="127.0.0.1")
    flow = echo(peers.client(), 10)
    for _ in range(crowd):
        echo(flow.clone(), 10)
    ctx.run_for(0.1)
    # With no acknowledgement, the client sends its data again, and by then it has ended.
    nft("udp sport 7000 drop")
    server = peers.listener.accepted[0]
    server.echo = False
    flow.write(bytes(400))
    server.receive(410)
    nft("udp dport 7000 meta length < 300 drop")
    flow.call("shutdown")
    ctx.until(lambda: server.final)


def test_a_quic_reset_that_follows_the_fin_is_reported(ctx, ca, leaf):
    peers = Peers("quic", ctx, ca, leaf, host="127.0.0.1")
    first = echo(peers.client(), 10)
    flow = echo(first.clone(), 10)
    server = peers.listener.accepted[1].pause()
    flow.write(bytes(5000)).call("shutdown")
    ctx.run_for(0.1)
    flow.call("abort")
    ctx.run_for(0.1)
    if not server.closed:
        server.callbacks().ended()
    assert server.status == T.REMOTE and not server.final


def causes(peers):
    return {flow.cause for flow in peers.listener.accepted}


def mishap(link, chance, rebinds):
    """QUIC can validate a new address only with 1,228 bytes, and TCP survives no rebinding at all."""
    match chance.choice(["loss", "reorder", "duplicate", "mtu", "rebind", "outage", "rtt", "rate"]):
        case "loss":
            link.set(loss=chance.choice([0, 1, 3, 10]))
        case "reorder":
            link.set(reorder=chance.choice([0, 5, 30]))
        case "duplicate":
            link.set(duplicate=chance.choice([0, 5, 50]))
        case "mtu":
            link.set(
                icmp=chance.randint(0, 1),
                mtu=chance.choice([1500, 1492, 1400, 1280, 1240 if rebinds else 900]),
            )
        case "rebind" if rebinds:
            link.rebind()
        case "outage":
            link.set(loss=100)
            return chance.uniform(0.05, 1.5)
        case "rtt":
            link.set(rtt=chance.choice([2, 20, 80]))
        case "rate":
            link.set(rate=chance.choice([10, 50, 200]))
    return None


@pytest.mark.parametrize("seed", range(int(os.environ.get("LINK_SEEDS", 6))))
def test_data_arrives_whole_or_the_flow_fails_under_random_mishaps(ctx, ca, leaf, seed):
    """All stacks share one schedule, so TLS over TCP is the control for QUIC."""
    sh("echo 1 > /proc/sys/net/ipv4/tcp_mtu_probing")
    chance, sent = random.Random(seed), {}
    # Only a packet from the client shows the server its new port.
    settings = {"keepAliveTimeout": 1000, "allowHalfClose": True, "handshakeTimeout": "30s"}
    with Link(seed, rtt=20, rate=50) as link:
        peers = {
            stack: Peers(stack, ctx, ca, leaf, settings, port=port)
            for port, stack in enumerate(RELIABLE, 7000)
        }
        groups = {stack: [each.client()] for stack, each in peers.items()}
        # No QUIC handshake fits under 1,228 bytes or survives a rebinding; those need the race.
        for flows in groups.values():
            flows[0].connected()
        peers["untuned"] = Peers("quic", ctx, ca, leaf, settings, EITHER, port=7100)
        for _ in range(25):
            if outage := mishap(link, chance, rebinds=seed % 3 > 0):
                ctx.run_for(outage)
                link.set(loss=0)
            if len(groups.setdefault("untuned", [])) < 4 and chance.random() < 0.3:
                groups["untuned"].append(peers["untuned"].client())
            for stack, flows in groups.items():
                if "quic" in stack and flows[0].events == ["connected"] and len(flows) < 8:
                    flows.append(flows[0].clone())
                for flow in chance.sample(flows, min(2, len(flows))):
                    data = chance.randbytes(chance.choice([1, 1400, 5000, 60_000]))
                    if not flow.closed and (not flow.events or flow.can_send()):
                        sent[flow] = sent.get(flow, b"") + data
                        write(flow, data)
            ctx.run_for(chance.uniform(0, 0.2))
        # The last MTU stays.
        link.set(loss=chance.choice([0, 2]), icmp=1)
        deadline = time.monotonic() + 40
        while waiting := [flow for flow in sent if not flow.closed and flow.data != sent[flow]]:
            for flow in waiting * (time.monotonic() > deadline):
                # How long the kernel backs off is not ours to judge.
                assert "TCP" in flow["transport"], (len(flow.data), flow.all())
                flow.call("abort")
            ctx.run_for(0.1)
        for flow in sent:
            assert sent[flow].startswith(flow.data)
            if not flow.closed:
                flow.close()
        ctx.until(lambda: all(flow.closed for flow in sent), 40)
    for stack, flows in groups.items():
        for flow in set(flows) & set(sent):
            is_whole = flow.data == sent[flow]
            assert is_whole or flow.status != T.OK and not flow.final, stack
            if ("quic" in stack or stack == "untuned") and groups["tls"][0].status == T.OK:
                assert is_whole and flow.status == T.OK, (stack, flow.cause, causes(peers[stack]))
