"""quic.streamMode "explicit", error codes, and taps_stop_reading."""

import itertools
import os
import random

import pytest

from link import SERVER, Link
from support.network import clear_filters, nft
from support.secure import Stack
from support.taps import T, TapsError

EXPLICIT = {"quic.streamMode": "explicit"}
ONE_WAY = {"direction": "unidirectional send"}
LARGEST_CODE = (1 << 62) - 1


@pytest.fixture
def quic(ctx, ca, leaf):
    return Stack("QUIC", ctx, ca, leaf)


class End:
    """A connection's flow, and the streams that its peer has opened."""

    def __init__(self, flow, parent):
        self.flow, self.parent = flow, parent
        self.clone = flow.clone

    def stream(self, number):
        def find():
            known = [f for f in self.parent.accepted if f is not self.flow]
            return next((f for f in known if f.stream_id == number), None)

        self.flow.context.until(find)
        return find()


def connect(quic, *sets, host="127.0.0.1"):
    listener = quic.server(EXPLICIT, *sets)
    listener.echo = False
    client = quic.client(EXPLICIT, {"serverName": "localhost"}, *sets, host=host).connected()
    return End(client, client), End(listener.next_accepted(), listener)


@pytest.fixture(params=["client", "server"])
def ends(request, quic):
    """Returns a function that gives the end that opens streams, and its peer."""
    return lambda *sets: connect(quic, *sets)[:: 1 if request.param == "client" else -1]


def opened(near, far, *properties, data=b"x"):
    own = near.clone(*properties).write(data).connected()
    other = far.stream(own.stream_id)
    other.receive(len(data))
    return own, other


def test_clones_are_the_next_streams_of_their_kinds(ends):
    near, far = ends()
    assert near.flow.stream_id is None and far.flow.stream_id is None
    flows = [near.clone(ONE_WAY if n % 2 else None) for n in range(6)]
    first = int(near.flow["role"] == "server")
    assert [flow.connected().stream_id for flow in flows] == list(range(first, first + 12, 2))
    for flow in reversed(flows):
        other = far.stream(flow.write(b"%d" % flow.stream_id, final=1).stream_id)
        assert other.ended().data == b"%d" % flow.stream_id and other.status == T.OK
        assert (flow if flow.closed else flow.close()).ended().status == T.OK
    assert near.flow.events == far.flow.events == ["connected"]


def test_the_connection_has_no_stream_to_write_on(quic):
    client, _ = connect(quic)
    assert not client.flow["canSend"]
    with pytest.raises(TapsError, match="write on a clone"):
        client.flow.write(b"x")
    with pytest.raises(TapsError, match="only the peer can open"):
        client.clone({"direction": "unidirectional receive"})
    assert "write on a clone" in quic.client(EXPLICIT).write(b"x").ended().cause
    with pytest.raises(TapsError, match="streamCount"):
        quic.client(EXPLICIT, {"streamCount": 2})


def test_datagrams_belong_to_the_connection(ends):
    near, far = ends({"perMsgReliability": "require"})
    own, other = opened(near, far)
    near.flow.context.run_for(0.05)
    data = os.urandom(near.flow["sendMsgMaxLen"])
    near.flow.write(data, msg_reliable=0)
    own.write(b"y", msg_reliable=0)
    assert len(data) > 1000 and far.flow.receive(1) == data and other.receive(2) == b"xy"


def test_a_stream_waits_for_the_credit_of_its_own_kind(ends):
    near, far = ends({"quic.maxStreams": 3})
    flows = [near.clone(ONE_WAY).write(b"x") for _ in range(4)]
    opened(near, far)
    assert [bool(flow.events) for flow in flows] == [True, True, True, False]
    for flow in flows[:3]:
        flow.close()
    assert far.stream(flows[3].connected().stream_id).receive(1) == b"x"


def test_a_stream_that_is_not_read_holds_back_only_itself(ends):
    near, far = ends()
    own, other = opened(near, far)
    data = os.urandom(8 << 20)
    other.pause()
    own.write(data)
    opened(near, far, data=data)
    assert own["bytesQueued"] > 4 << 20
    assert other.callbacks().receive(len(data) + 1)[1:] == data


def test_the_lower_priority_number_goes_first(quic):
    with Link(rtt=10, rate=50):
        near, far = connect(quic, {"connScheduler": "priority"}, host=SERVER)
        pairs = [opened(near, far, {"connPriority": priority}) for priority in (9, 1)]
        for own, _ in pairs:
            own.write(bytes(800_000))
        pairs[1][1].receive(800_000)
        assert len(pairs[0][1].data) < 200_000


@pytest.mark.parametrize("kind", [None, ONE_WAY], ids=["bidirectional", "unidirectional"])
@pytest.mark.parametrize("code", [0, 0x10C, LARGEST_CODE])
def test_an_abort_carries_its_code(ends, kind, code):
    own, other = opened(*ends(), kind)
    assert "quic.peerErrorCode" not in other.all()
    own.set({"quic.errorCode": code}).call("abort")
    assert other.ended().status == T.REMOTE and other.peer_code == code and not other.final


def test_an_abort_after_the_request_stops_the_answer(ends):
    near, far = ends({"allowHalfClose": True})
    own, other = opened(near, far)
    own.call("shutdown").context.until(lambda: other.final)
    own.set({"quic.errorCode": 0x10C}).call("abort")
    own.context.until(lambda: other.peer_code)
    assert other.peer_code == 0x10C


def test_an_implicit_stream_has_codes_too(quic):
    listener = quic.server()
    first = quic.echoed()
    quic.prove(first.clone({"quic.errorCode": 7})).call("abort")
    assert listener.next_accepted(2).ended().peer_code == 7
    listener.accepted[0].set({"quic.errorCode": 8, "quic.errorReason": "enough"}).call("abort")
    assert first.ended().peer_code == 8


@pytest.mark.parametrize("size", [1, 20 << 20], ids=["nothing lost", "data lost"])
def test_a_stop_ends_only_the_sending_half(ends, size):
    near, far = ends()
    own, other = opened(near, far)
    own.callbacks(extra=["send_failure"]).write(bytes(size), context=5)
    other.receive(2)
    own.context.run_for(0.05 if size == 1 else 0)
    other.set({"quic.errorCode": 0x100}).call("stop_reading")
    own.context.until(lambda: own.soft_errors)
    assert own.soft_errors == [(T.REMOTE, "the peer stopped reading the stream (code 256)")]
    assert own.peer_code == 0x100 and not own["canSend"] and not other["canReceive"]
    with pytest.raises(TapsError, match="stopped reading"):
        own.write(b"more")
    answer = os.urandom(3 << 20)
    other.write(answer, final=1)
    assert own.ended().data == answer and own.final and other.ended().status == T.OK
    assert (own.status, ("send_failure", 5) in own.events) == (
        (T.OK, False) if size == 1 else (T.REMOTE, True)
    )


def test_stopped_streams_give_their_credit_back(ends):
    near, far = ends({"quic.maxStreams": 4})
    for _ in range(20):
        own, other = opened(near, far)
        other.call("stop_reading").write(b"no", final=1)
        assert own.ended().data == b"no"
        other.ended()


def test_a_peer_never_runs_out_of_unidirectional_streams(ends):
    near, far = ends({"quic.maxStreams": 4})
    codes = []
    for _ in range(20):
        own, other = opened(near, far, ONE_WAY)
        assert other.set({"quic.errorCode": 0x103}).call("stop_reading").ended().status == T.OK
        own.context.run_for(0.01)
        if not own.closed:
            own.write(bytes(2 << 20), final=1).close()
        codes.append(own.ended().peer_code)
    assert codes == [0x103] * 2 + [None] * 18 and len(far.parent.accepted) <= 21


@pytest.mark.parametrize("call", ["abort", "abort_group", "close"])
def test_the_connection_closes_with_a_code_and_a_reason(ends, log, call):
    near, far = ends()
    own, other = opened(near, far, {"quic.errorCode": 99})
    reason = 'bye\n[error] "forged"\x1b[2J'
    near.flow.set({"quic.errorCode": 0x107, "quic.errorReason": reason}).call(call)
    for flow in (far.flow, other):
        assert flow.ended().status == T.REMOTE and flow.peer_code == 0x107
        assert flow.last["quic.peerErrorReason"] == reason and "forged" in flow.cause
    assert own.ended().status == T.CLOSED
    texts = [far.flow.cause, *(line for _, line in log)]
    assert not any("\n" in text or "\x1b" in text for text in texts)


def test_a_close_of_the_connection_first_delivers_what_its_streams_have(ends):
    near, far = ends({"quic.maxStreams": 2})
    data = os.urandom(3 << 20)
    flows = [near.clone().write(data).close() for _ in range(5)]
    assert near.flow.close().ended().status == far.flow.ended().status == T.OK
    assert [flow.ended().status for flow in flows] == [T.OK] * 5
    others = [flow.ended() for flow in far.parent.accepted if flow is not far.flow]
    assert [flow.data == data and flow.final for flow in others] == [True] * 5
    assert far.flow.peer_code == 0


def test_a_connection_is_not_idle_while_its_streams_are_busy(quic):
    client, server = connect(quic, {"idleTimeout": 1000})
    own, _ = opened(client, server)
    control = opened(client, server, ONE_WAY)
    for _ in range(30):
        own.write(b"x").context.run_for(0.05)
    assert not any(flow.closed for flow in (client.flow, server.flow, *control))
    assert client.flow.ended().status != T.OK


def test_a_draining_connection_refuses_requests_but_can_still_be_told_things(quic):
    client, server = connect(quic)
    server.flow.set({"quic.errorCode": 0x10B}).call("drain")
    assert client.clone().write(b"x").ended().peer_code == 0x10B
    opened(client, server, ONE_WAY)


def test_clones_wait_for_the_race_and_send_early_data(quic):
    listener = quic.server(EXPLICIT, {"zeroRttMsg": "prefer"})
    for is_resumed in (False, True):
        first = quic.client(EXPLICIT)
        control = first.clone(ONE_WAY).write(b"settings", safely_replayable=1)
        first.clone().call("abort")
        requests = [first.clone().write(b"GET%d" % n, safely_replayable=n) for n in (0, 1)]
        assert [flow.receive(4) for flow in requests] == [b"GET0", b"GET1"]
        assert [flow.stream_id for flow in (control, *requests)] == [2, 0, 4]
        assert {flow["localPort"] for flow in (first, control, *requests)} == {first["localPort"]}
        assert [f["sentEarlyData"] for f in (*requests, first)] == [False, is_resumed, is_resumed]
        early = {flow.data for flow in listener.accepted[-3:] if flow.tags[0]["early_data"]}
        assert early == ({b"settings", b"GET1"} if is_resumed else set())
        first.close().ended()


@pytest.mark.parametrize("mode", ["explicit", "implicit"])
def test_the_end_of_a_request_goes_with_its_early_data(quic, mode):
    properties = {"quic.streamMode": mode, "zeroRttMsg": "prefer"}
    listener = quic.server(properties)

    def request():
        first = quic.client(properties)
        flow = first.clone() if mode == "explicit" else first
        return flow.write(b"GET", safely_replayable=1, final=1)

    assert request().ended().data == b"GET"
    # The client hears nothing, so only its first flight can bring the end.
    nft("udp sport 7000 drop")
    listener.accepted.clear()
    flow = request()
    quic.ctx.until(lambda: any(other.final for other in listener.accepted))
    clear_filters()
    assert flow.ended().data == b"GET" and flow.status == T.OK


def test_closing_a_connection_in_its_race_delivers_what_its_clones_have(quic):
    listener = quic.server(EXPLICIT)
    first = quic.client(EXPLICIT)
    clone = first.clone().write(b"note").close()
    assert first.close().ended().status == clone.ended().status == T.OK
    assert listener.next_accepted(2).data == b"note"


@pytest.mark.parametrize("code", [0, 0x100])
def test_an_answer_outlives_its_connection_until_it_is_read(ends, code):
    near, far = ends()
    own, other = opened(near, far)
    near.flow.pause()
    own.pause().call("shutdown")
    other.write(b"answer").close()
    far.flow.set({"quic.errorCode": code}).close()
    assert near.flow.ended().status == (T.REMOTE if code else T.OK)
    own.context.run_for(0.05)
    assert own.callbacks().ended().data == b"answer" and own.final and own.status == T.OK


def test_waiting_clones_share_the_fate_of_the_race(quic):
    first = quic.client(EXPLICIT)
    assert first.clone().ended().status == first.ended().status == T.REFUSED
    nft("udp dport 7000 drop")
    first = quic.client(EXPLICIT)
    clone = first.clone()
    first.call("abort")
    assert "ended before it connected" in clone.ended().cause
    either = {"transport": ["QUIC", "TCP"], "raceDelay": 10}
    quic.server(EXPLICIT, either)
    first = quic.client(EXPLICIT, either)
    clone = first.clone()
    assert quic.prove(first)["transport"] == quic.prove(clone)["transport"] == "TCP"


def test_streams_move_with_their_connection(quic):
    quic.server(EXPLICIT)
    first = quic.client(EXPLICIT, {"multipath": "active"}).connected()
    data = os.urandom(1 << 20)
    flows = [first.clone().write(data) for _ in range(3)]
    flows[0].receive(1)
    first.add(T.SIDE_LOCAL, "127.0.0.2").remove(T.SIDE_LOCAL, "127.0.0.1")
    quic.ctx.until(lambda: first["localAddress"] == "127.0.0.2")
    assert all(flow.write(data, final=1).ended().data == data * 2 for flow in flows)


@pytest.mark.parametrize("seed", range(12))
def test_answers_stops_and_aborts_keep_their_meaning_on_a_lossy_link(quic, seed):
    chance, data = random.Random(seed), os.urandom(60_000)
    with Link(seed, rtt=10, rate=100, loss=5, reorder=3):
        near, far = connect(quic, {"quic.maxStreams": 8, "allowHalfClose": True}, host=SERVER)
        for _ in range(4):
            flows = [near.clone().write(data) for _ in range(8)]
            pairs = [(own, far.stream(own.connected().stream_id)) for own in flows]
            fates = [chance.choice(["answer", "stop", "abort"]) for _ in pairs]
            for (own, other), fate in zip(pairs, fates, strict=True):
                if fate == "abort":
                    own.set({"quic.errorCode": 3}).call("abort")
                elif fate == "stop":
                    other.set({"quic.errorCode": 4}).call("stop_reading").write(data).close()
                else:
                    own.call("shutdown")
                    other.write(data, final=1)
            for (own, other), fate in zip(pairs, fates, strict=True):
                if fate == "abort":
                    assert other.ended().peer_code == 3 and not other.final
                    continue
                quic.ctx.until(lambda: own.final or own.closed)  # noqa: B023
                assert own.data == data and own.final, own.cause
                if fate == "answer":
                    assert other.receive(len(data)) == data
                    assert other.close().ended().status == own.close().ended().status == T.OK
                else:
                    assert other.ended().status == T.OK and own.close().ended().peer_code == 4


@pytest.mark.parametrize("seed", range(20))
def test_random_calls_leave_nothing_open_and_no_short_stream_looks_whole(quic, seed):
    chance, ctx = random.Random(seed), quic.ctx
    properties = EXPLICIT | {"quic.maxStreams": 6, "zeroRttMsg": "prefer", "closeTimeout": 2000}
    listener = quic.server(properties)
    listener.echo = False
    calls = ["shutdown", "stop_reading", "close", "abort", "drain"]
    for _ in range(4):
        before = len(ctx.flows)
        first, written = quic.client(properties), {}
        for _ in range(150):
            live = [flow for flow in ctx.flows.values() if not flow.closed and flow is not listener]
            flow, roll = chance.choice(live or [first]), chance.random()
            is_stream = flow.stream_id is not None or flow is not first and not flow.events
            try:
                if roll < 0.25:
                    flow.clone(chance.choice([{"direction": "bidirectional"}, ONE_WAY]))
                elif roll < 0.55 and is_stream:
                    size = chance.choice([1, 1000, 300_000])
                    flow.write(bytes(size), safely_replayable=1)
                    written[flow] = written.get(flow, 0) + size
                elif roll < 0.8 and is_stream:
                    flow.call(chance.choice(calls[: 5 if roll < 0.56 else 4]))
                else:
                    ctx.run_for(0.001)
            except TapsError as error:
                assert error.code != T.INTERNAL
        if not first.closed:
            first.call(chance.choice(["close", "abort", "close_group", "abort_group"]))
        # The server may yet hear of a connection that the client has left.
        ctx.run_for(0.02)
        ctx.until(lambda: all(flow.closed for flow in ctx.flows.values() if flow is not listener))
        flows = [flow for flow in list(ctx.flows.values())[before:] if flow.stream_id is not None]
        for own, other in itertools.permutations(flows, 2):
            if own.stream_id == other.stream_id and other.final:
                assert len(other.data) == written.get(own, 0)
