"""QUIC's streams and connections."""

import json
import os
import random
import socket
import struct
import time

import pytest

from support.network import counted, nft, sh, socket_of, udp
from support.relay import Relay
from support.secure import Stack
from support.taps import Context, T, TapsError


@pytest.fixture
def quic(ctx, ca, leaf):
    return Stack("QUIC", ctx, ca, leaf)


def quiet_server(quic, *sets):
    listener = quic.server(*sets)
    listener.echo = False
    return listener


def test_one_port_serves_quic_first_and_tls_when_udp_is_dropped(ctx, ca, leaf):
    ctx.flow().identity(leaf.both).listen(7000)

    def connect(*sets):
        flow = ctx.flow({"trustAnchors": ca.cert}, *sets).open("127.0.0.1", 7000).connected()
        return flow, [(c["stack"], c["state"]) for c in flow.explanation["candidates"]]

    assert connect()[1] == [("QUIC", "won"), ("TLS/TCP", "untried")]
    nft("udp dport 7000 drop")
    flow, tried = connect()
    assert tried == [("QUIC", "cancelled"), ("TLS/TCP", "won")] and flow.elapsed >= 0.25
    # A busy machine may hold up any one try.
    assert any(0.25 <= connect({"isolateSession": True})[0].elapsed <= 0.3 for _ in range(5))
    assert connect()[1] == [("TLS/TCP", "won"), ("QUIC", "untried")]


def test_naming_quic_requires_security(ctx):
    assert ctx.flow({"transport": ["QUIC", "TCP"]})["security"] == "require"
    with pytest.raises(TapsError, match="QUIC is always secure"):
        ctx.flow({"transport": "QUIC", "security": False}).open("127.0.0.1", 7000)


@pytest.mark.parametrize("speakers", ["client", "server", "both"])
def test_either_end_may_speak_first(quic, speakers):
    listener = quiet_server(quic)
    client = quic.client().connected()
    server = listener.next_accepted()
    turns = {
        "client": [[client], [server]],
        "server": [[server], [client]],
        "both": [[client, server]],
    }
    for flows in turns[speakers] * 2:
        for flow in flows:
            flow.write(b"s" if flow is server else b"c")
        quic.ctx.run_for(0.02)
    assert (client.data, server.data) == (b"ss", b"cc")
    assert client.close().ended().status == server.ended().status == T.OK and server.final
    assert len(listener.accepted) == 1 and client.accepted == []


def test_a_server_adds_a_stream_also_after_its_listener_has_closed(quic):
    listener = quiet_server(quic)
    client = quic.client().connected()
    server = listener.next_accepted()
    listener.close().ended()
    server.clone().write(b"push")
    pushed = client.next_accepted()
    assert (
        pushed.receive(4) == b"push" and pushed.group() == [client, pushed] and client.data == b""
    )
    client.clone().write(b"more")
    assert listener.next_accepted(2).receive(4) == b"more"


def test_a_stream_that_comes_when_the_server_has_none_left_joins_the_group(quic):
    listener = quic.server()
    first = quic.echoed()
    group, idle = listener.accepted[0]["groupId"], first.clone().connected()
    first.close().ended()
    listener.accepted[0].ended()
    quic.prove(idle)
    assert listener.accepted[1]["groupId"] == group


def test_abort_resets_one_stream_and_an_unread_one_stalls_no_other(quic):
    listener = quic.server()
    first = quic.echoed()
    unread = [first.clone().write(b"x") for _ in range(8)]
    for flow in unread:
        flow.receive(1)
    for flow in listener.accepted[1:]:
        flow.pause()
    for flow in unread:
        flow.write(bytes(6 << 20))
    assert len(first.write(bytes(80 << 19)).receive(4 + (80 << 19))) == 4 + (80 << 19)
    assert all(flow["bytesQueued"] for flow in unread)
    unread[0].call("abort")
    assert listener.accepted[1].ended().events == ["connected", "aborted", "close"]
    quic.prove(first.clone())


@pytest.mark.parametrize("ending", ["close", "abort", "peer abort", "peer close"])
def test_a_clone_waits_for_credit_and_credit_is_renewed_however_streams_end(quic, ending):
    listener = quic.server({"quic.maxStreams": 2})
    first = quic.echoed()
    for count in range(2, 6):
        clone, waiting = quic.prove(first.clone()), first.clone()
        quic.ctx.run_for(0.02)
        assert waiting.events == [] and waiting["connState"] == "establishing"
        waiting.close().ended()
        target = listener.accepted[count - 1] if "peer" in ending else clone
        target.call(ending.split()[-1])
        if ending == "peer close":
            clone.pause()
            target.ended()
            clone.write(bytes(4 << 20))
        clone.ended()


def test_a_clone_gives_up_waiting(quic):
    quic.server({"quic.maxStreams": 1})
    clone = quic.echoed({"initiateTimeout": 300}).clone().ended()
    assert clone.status == T.TIMED_OUT and "no further stream" in clone.cause


def test_the_group_limit_holds_streams_back(quic):
    listener = quic.server({"groupConnLimit": 2})
    first = quic.echoed()
    clones = [first.clone().write(b"x") for _ in range(3)]
    quic.ctx.run_for(0.05)
    assert [clone.data for clone in clones] == [b"x", b"x", b""]
    clones[0].close()
    assert clones[2].receive(1) == b"x" and len(listener.accepted) == 4


def test_direction_gives_unidirectional_streams(quic):
    listener, send = quiet_server(quic), {"direction": "unidirectional send"}
    first = quic.client(send).write(b"a").connected()
    assert listener.next_accepted().receive(1) == b"a"
    clone = first.clone().write(b"b")
    assert listener.next_accepted(2).receive(1) == b"b"
    for own, theirs in zip((first, clone), listener.accepted, strict=True):
        assert own["quic.streamId"] % 4 == 2 and not theirs["canSend"]
        assert own.close().ended().status == theirs.ended().status == T.OK


def test_a_clone_on_which_the_server_speaks_first_is_announced(quic):
    listener = quic.server()
    clone = quic.echoed().clone({"activeReadBeforeSend": True})
    listener.next_accepted(2).write(b"hello")
    assert clone.receive(5) == b"hello" and clone["groupSize"] == 2


def test_explicit_streams_in_one_flow(quic):
    listener = quic.unbound().listen(7000, stream_count=1207)
    flow = quic.unopened().open("127.0.0.1", 7000, stream_count=1207)
    for number in (3, 0, 1206, 3):
        flow.write(b"<%d>" % number, stream_id=number)
    with pytest.raises(TapsError, match="no stream 1207"):
        flow.write(b"x", stream_id=1207)
    listener.next_accepted().write(b"<9>", stream_id=9)
    flow.receive(18)
    assert flow.clone().write(b"x").receive(1) == b"x"
    flow.call("shutdown").ended()
    streams = {}
    for data, tags in zip(flow.messages, flow.tags, strict=True):
        streams[tags["stream_id"]] = streams.get(tags["stream_id"], b"") + data
    assert streams == {3: b"<3><3>", 0: b"<0>", 1206: b"<1206>", 9: b"<9>"}
    assert flow.final and flow.status == listener.accepted[0].ended().status == T.OK


def lose(percent):
    nft(f"meta l4proto udp numgen random mod 100 lt {percent} drop")
    # So that packets are lost one by one, not in the batches that they were sent in.
    sh("ip link set lo mtu 1500 gso_max_segs 1")


def test_100_mib_arrive_intact_under_loss(quic):
    lose(5)
    listener, data = quiet_server(quic), os.urandom(50 << 20)
    flow = quic.client({"sendQueueLimit": "unlimited"}).write(data).write(data).close()
    quic.ctx.until(lambda: flow.closed and listener.accepted[0].closed, 110)
    assert (
        flow.status == listener.accepted[0].status == T.OK and listener.accepted[0].data == data * 2
    )


@pytest.mark.parametrize("late", [False, True])
def test_1000_streams_arrive_intact_under_loss(quic, late):
    lose(5)
    listener, first = quic.server(), quic.client().connected()
    sizes = random.Random(1)
    clones = {
        first.clone().write(data := os.urandom(sizes.randint(1, 20_000)), final=int(not late)): data
        for _ in range(1000)
    }
    waiting = dict(clones) if late else {}

    def end_both_ends_late():
        """Each end's FIN then travels alone, and crosses the other's."""
        for clone in [clone for clone, data in waiting.items() if len(clone.data) == len(data)]:
            data = waiting.pop(clone)
            next(f for f in listener.accepted if f.data == data).call("shutdown")
            clone.call("shutdown")
        return not waiting

    quic.ctx.until(end_both_ends_late, 100)
    quic.ctx.until(lambda: all(flow.closed for flow in (*clones, *listener.accepted[1:])), 100)
    assert all(
        clone.data == data and clone.final and clone.status == T.OK
        for clone, data in clones.items()
    )
    assert {(flow.status, flow.final) for flow in listener.accepted[1:]} == {(T.OK, True)}


def test_close_waits_for_the_acknowledgement(quic):
    quic.server()
    flow = quic.echoed({"closeTimeout": 300})
    nft("udp dport 7000 drop")
    assert flow.write(b"lost").close().ended().status == T.TIMED_OUT


def test_a_dead_path_gives_on_timeout(quic):
    quic.server()
    busy, idle = quic.echoed({"connTimeout": 200}), quic.echoed({"quic.idleTimeout": 400})
    quic.ctx.run_for(0.9)
    assert not busy.closed and not idle.closed, "pings keep a quiet flow alive"
    nft("udp dport 7000 drop")
    assert (
        "acknowledged nothing" in busy.write(b"x").ended().cause
        and "idle timeout" in idle.ended().cause
    )
    assert busy.events == idle.events == ["connected", "timeout", "close"]


def test_keep_alive_can_be_turned_off(quic):
    quiet = {"quic.idleTimeout": 200, "keepAlive": "avoid"}
    quic.server(quiet)
    assert quic.echoed(quiet).ended().status == T.TIMED_OUT


def test_nat_rebinding_is_survived_and_reported(quic):
    listener = quic.server()
    with Relay(7100, 7000) as relay:
        flow = quic.echoed(port=7100)
        for _ in range(6):
            quic.ctx.run_for(0.03)
            relay.backs.clear()
            size = len(flow.data) + 100_000
            assert len(flow.write(bytes(100_000)).receive(size)) == size
        server = listener.accepted[0]
        quic.ctx.until(lambda: server.events.count("network_status_changed") >= 6)
        assert server["remotePort"] == next(iter(relay.backs.values())).getsockname()[1]


def test_an_unknown_version_is_answered_with_the_known_ones(quic):
    quic.server()
    with udp() as peer:
        packet = b"\xc0" + struct.pack("!I", 0x1A2A3A4A) + b"\x08DESTDEST\x08SRC_SRC_"
        peer.sendto(packet, ("127.0.0.1", 7000))
        peer.sendto(packet.ljust(1200, b"\0"), ("127.0.0.1", 7000))
        quic.ctx.run_for(0.02)
        assert peer.recv(99)[1:] == bytes(4) + b"\x08SRC_SRC_\x08DESTDEST" + struct.pack("!I", 1)
        peer.setblocking(False)
        with pytest.raises(BlockingIOError):
            peer.recv(99)


def test_under_load_a_client_must_prove_its_address(quic):
    def retries(relay):
        return sum(not from_client and data[0] & 0xF0 == 0xF0 for from_client, data in relay.seen)

    listener = quic.server({"quic.retryThreshold": 2})
    with (
        Relay(7100, 7000) as relay,
        Relay(7101, 7000, drop=lambda _, from_client, __: not from_client),
    ):
        quic.echoed(port=7100)
        assert retries(relay) == 0
        for _ in range(2):
            quic.client(port=7101)
        quic.ctx.run_for(0.1)
        quic.echoed(port=7100)
        assert retries(relay) > 0 and len(listener.accepted) == 2


def test_a_restarted_server_resets_its_old_connections(quic):
    key, old = {"quic.resetKey": "42" * 32}, Context()
    Stack("QUIC", old, quic.ca, quic.leaf).server(key)
    flow = quic.client().write(b"x")
    quic.ctx.until(lambda: old.run_for(0.002) or flow.data)
    nft("udp sport 7000 drop")
    old.free()
    sh("nft flush ruleset")
    quic.server(key)
    assert flow.write(bytes(100)).ended().status == T.REMOTE and "no longer knows" in flow.cause


@pytest.mark.parametrize(("mtu", "least"), [(1500, 1400), (1350, 1230)])
def test_packets_grow_to_what_the_path_carries(quic, mtu, least):
    sh("ip link set lo mtu 1500 gso_max_segs 1")
    nft(f"meta length gt {mtu} drop")
    quic.server()
    flow = quic.client().write(bytes(3 << 20))
    assert len(flow.receive(3 << 20)) == 3 << 20
    quic.ctx.until(lambda: flow["singularTransmissionMsgMaxLen"] >= least)
    assert flow["singularTransmissionMsgMaxLen"] < mtu - 28


@pytest.mark.parametrize("mtu", [1228, 1280, 1350])
def test_the_end_of_the_handshake_and_the_first_data_fit_any_path(quic, mtu):
    sh("ip link set lo mtu 1500 gso_max_segs 1")
    # The first bit after the UDP header is set in a datagram that begins with a handshake packet.
    nft(f"meta length gt {mtu} udp dport 7000 @th,64,1 1 counter drop")
    quic.server()
    flow = quic.client().write(bytes(100_000))
    assert len(flow.receive(100_000)) == 100_000 and counted() == 0


def test_packets_leave_in_batches(quic):
    sh("ip link set lo mtu 1500")
    nft("udp dport 7000 meta length gt 10000 counter", "output")
    quic.server()
    assert len(quic.client().write(bytes(3 << 20)).receive(3 << 20)) == 3 << 20 and counted() > 20


def test_packets_leave_one_by_one_where_the_kernel_refuses_batches(quic, log):
    sh("ip link set lo mtu 1500")
    quic.server()
    flow = quic.echoed()
    # Without checksums there is no segmentation. 11 is SO_NO_CHECK.
    socket_of(flow).setsockopt(socket.SOL_SOCKET, 11, 1)
    assert len(flow.write(bytes(1 << 20)).receive(4 + (1 << 20))) == 4 + (1 << 20)
    assert sum("one by one" in line for _, line in log) == 1


@pytest.mark.parametrize(
    ("asked", "used"), [("reno", "reno"), ("bbr", "bbr"), ("no-such", "cubic")]
)
def test_congestion_control(quic, asked, used):
    quic.server()
    flow = quic.client({"congestionAlgorithm": asked}).write(bytes(3 << 20))
    assert len(flow.receive(3 << 20)) == 3 << 20 and flow["congestionAlgorithm"] == used


def test_sending_is_paced(quic):
    sh("ip link set lo mtu 1500")
    quiet_server(quic)
    with Relay(7100, 7000, delay=0.05) as relay:
        flow = quic.client(port=7100).write(bytes(1 << 20)).close().ended()
    times = [
        time for time, (from_client, _) in zip(relay.times, relay.seen, strict=True) if from_client
    ]
    assert flow.status == T.OK
    assert max(sum(start <= time < start + 0.002 for time in times) for start in times) < 60


def test_qlog(quic, tmp_path):
    quic.server()
    quic.echoed({"quic.qlogDir": str(tmp_path)}).close().ended()
    quic.ctx.run_for(0.01)
    (trace,) = tmp_path.iterdir()
    events = [json.loads(record).get("name", "") for record in trace.read_text().split("\x1e")[1:]]
    assert any(name.endswith("packet_sent") for name in events)


def binding(priority, target, **parameters):
    """The data of an HTTPS record, in hexadecimal."""
    name = b"".join(bytes([len(label)]) + label.encode() for label in target.split(".") if label)
    keys = {"alpn": 1, "no_default": 2, "port": 3, "hint": 4}
    values = b"".join(struct.pack("!HH", keys[k], len(v)) + v for k, v in parameters.items())
    return (struct.pack("!H", priority) + name + b"\0" + values).hex()


@pytest.mark.parametrize(
    ("record", "wanted"),
    [
        (binding(1, "", alpn=b"\x02h2"), ("TCP", "127.0.0.1", 443)),
        (binding(1, "", alpn=b"\x02h3"), ("QUIC", "127.0.0.1", 443)),
        (binding(1, "edge.test", alpn=b"\x02h3", port=b"\x1b\x58"), ("QUIC", "127.0.0.2", 7000)),
        (
            binding(1, "gone.test", port=b"\x1b\x58", hint=bytes([127, 0, 0, 3])),
            ("TCP", "127.0.0.3", 7000),
        ),
        ("0001ff", ("QUIC", "127.0.0.1", 443)),
    ],
)
def test_https_records_are_used_when_asked_for(ctx, ca, dnsmasq, record, wanted):
    log = dnsmasq(
        f"--dns-rr=site.test,65,{record}",
        "--host-record=site.test,127.0.0.1",
        "--host-record=edge.test,127.0.0.2",
    )
    for port in (443, 7000):
        ctx.flow().identity(ca.issue(["site.test"]).both).listen(port)
    client = {"trustAnchors": ca.cert, "dnsServers": "127.0.0.1", "isolateSession": True}
    ctx.flow(client).open("site.test", 443).connected()
    assert "HTTPS" not in log.read_text()
    flow = ctx.flow(client, {"serviceBinding": True}).open("site.test", 443).connected()
    assert (flow["transport"], flow["remoteAddress"], flow["remotePort"]) == wanted


@pytest.mark.parametrize("receiver", ["server", "server without listener", "client"])
def test_streams_that_wait_for_the_group_limit_outlast_the_other_flows(quic, receiver):
    limit = {"groupConnLimit": 1}
    listener = quiet_server(quic, limit)
    client = quic.client(limit).write(b"hi").connected()
    server = listener.next_accepted()
    if receiver == "server without listener":
        listener.close().ended()
    sender, parent = (server, client) if receiver == "client" else (client, listener)
    known = len(parent.accepted)
    for number in range(3):
        sender.clone().write(b"%d" % number)
    parent.next_accepted(known + 1).pause()
    quic.ctx.run_for(0.02)
    sender.call("close_group").ended()
    quic.ctx.run_for(0.05)
    parent.accepted[known].callbacks()
    flows = [parent.next_accepted(known + 1 + number).ended() for number in range(3)]
    assert [(flow.data, flow.status) for flow in flows] == [(b"%d" % n, T.OK) for n in range(3)]


def test_aborting_the_last_flow_spares_what_the_others_delivered(quic):
    listener = quiet_server(quic)
    first = quic.client().connected()
    server = listener.next_accepted().pause()
    clone = first.write(b"precious").clone().write(b"x")
    listener.next_accepted(2)
    assert first.close().ended().status == T.OK
    clone.call("abort")
    assert listener.accepted[1].ended().status == T.REMOTE
    assert (server.callbacks().ended().data, server.status) == (b"precious", T.OK)


def test_an_end_of_data_that_never_arrives_is_not_ok(quic):
    quic.server({"quic.idleTimeout": 1200})
    flow = quic.echoed()
    quic.ctx.run_for(0.1)
    nft("meta l4proto udp drop")
    assert flow.close().ended().status == T.TIMED_OUT


def test_a_server_can_turn_away_a_client_whose_request_is_on_its_way(quic):
    listener = quic.server()
    with Relay(7100, 7000, delay=0.05):
        client = quic.client(port=7100).connected()
        quic.ctx.run_for(0.025)
        client.write(b"request")
        listener.next_accepted().call("abort")
        assert client.ended().status == T.REMOTE
        quic.ctx.run_for(0.1)
    assert (client.data, client.accepted, len(listener.accepted)) == (b"", [], 1)


def test_a_clone_does_not_wait_for_the_credit_of_the_other_kind(quic):
    quic.server({"quic.maxStreams": 2})
    first = quic.echoed()
    one_way = [first.clone({"direction": "unidirectional send"}) for _ in range(3)]
    quic.prove(first.clone())
    assert one_way[-1].events == []


def test_a_clone_that_avoids_multistreaming_gets_its_own_connection(quic):
    quic.server()
    first = quic.echoed({"multistreaming": "avoid"})
    assert quic.prove(first.clone())["localPort"] != first["localPort"]


@pytest.mark.parametrize("crowd", [1, 3000])
def test_resets_and_stops_are_noticed_among_any_number_of_streams(quic, crowd):
    listener = quic.server({"quic.maxStreams": 4000})
    first = quic.echoed()
    idle = [first.clone().write(b"x") for _ in range(crowd)]
    quic.ctx.until(lambda: all(flow.messages for flow in idle))

    # Nothing but the reset arrives, just after other input, and the stream has unread data.
    for reads_late in (False, True):
        reset, unread = quic.prove(first.clone()), listener.accepted[-1].pause()
        reset.write(b"unread")
        quic.ctx.run_for(0.05)
        first.write(b"other input")
        quic.ctx.once()
        reset.call("abort")
        quic.ctx.once()
        if reads_late and not unread.closed:
            # The reset has dropped the data, so a read in on_readable would fail.
            unread.callbacks()
        assert unread.ended().events == ["connected", "aborted", "close"]
        assert "the peer reset the stream" in unread.cause

    # quiche drops this data when the peer stops reading, just as if it had arrived.
    stopped = quic.prove(first.clone()).pause()
    listener.accepted[-1].close().ended()
    assert stopped.write(b"lost").close().ended().status == T.REMOTE
    assert not any(flow.closed for flow in idle)


def test_short_writes_that_leave_together_keep_their_streams_and_their_order(quic):
    quic.server()
    first = quic.echoed()
    flows = {first.clone({"connPriority": n % 3}): b"" for n in range(40)}
    chance = random.Random(1)
    for turn in range(60):
        for flow in chance.choices(list(flows), k=50):
            # A write of more than a packet sends all of its pass through the scheduler.
            data = chance.randbytes(chance.randint(1, 300 if turn % 4 else 3000))
            flows[flow.write(data)] += data
        quic.ctx.once()
    assert all(flow.receive(len(data)) == data for flow, data in flows.items())


@pytest.mark.parametrize("noise", ["none", "duplicates"])
def test_the_idle_timeout_counts_from_the_peers_last_packet(quic, noise):
    quic.server({"keepAlive": "avoid"})
    is_cut = False
    with Relay(7100, 7000, drop=lambda *_: is_cut) as relay:
        flow = quic.echoed({"quic.idleTimeout": 3000}, port=7100)
        quic.ctx.run_for(0.1)
        is_cut, began = True, time.monotonic()
        last = [data for is_from_client, data in relay.seen if not is_from_client][-1]
        while not flow.closed:
            if noise == "duplicates":
                relay.front.sendto(last, next(iter(relay.backs)))
            quic.ctx.run_for(0.05)
    # The first ping, a third of the way in, must not start it again.
    assert round(time.monotonic() - began) == 3 and "idle timeout" in flow.cause


@pytest.mark.parametrize("has_unread_input", [False, True])
@pytest.mark.parametrize("leaver", ["client", "server"])
def test_a_last_write_to_a_flow_that_has_gone_is_not_ok(quic, leaver, has_unread_input):
    listener = quic.server()
    ends = [quic.prove(quic.echoed().clone()), listener.accepted[1]]
    gone, writer = ends if leaver == "client" else ends[::-1]
    writer.pause()
    gone.write(b"x" * has_unread_input).close().ended()
    assert writer.write(b"lost").close().ended().status == T.REMOTE


def test_streams_that_are_reset_after_timeouts_never_read_as_complete(quic):
    """A timeout can leave a stream in quiche's queue, and a reset then sends a FIN too."""
    sh("ip link set lo mtu 1500 gso_max_segs 1")
    listener = quiet_server(quic)
    first = quic.client().connected()
    nft("numgen random mod 7 == 0 drop")
    for _ in range(30):
        clones = [first.clone().write(bytes(20_000)).call("shutdown") for _ in range(20)]
        quic.ctx.run_for(0.05)
        for clone in clones:
            if not clone.closed:
                clone.call("abort")
        quic.ctx.run_for(0.15)
    sh("nft flush ruleset")
    quic.ctx.until(lambda: sum(flow.closed for flow in listener.accepted) == 600, 30)
    assert {len(flow.data) for flow in listener.accepted if flow.final} <= {20_000}
