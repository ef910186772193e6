"""Clones and groups, on every transport."""

import uuid

import pytest

from support.secure import Pair, Stack
from support.taps import Flow, T, TapsError
from support.webrtc import connect


@pytest.fixture(params=["TCP", "UDP", "TLS 1.3", "DTLS 1.3", "QUIC"])
def pair(request, ctx, ca, leaf):
    """An echo listener, and a way to make unopened clients for it."""
    if request.param in ("TCP", "UDP"):
        chosen = {"transport": request.param}
        return ctx.echo_server(chosen, port=7000), lambda: ctx.flow(chosen)
    stack = Stack(request.param, ctx, ca, leaf)
    return stack.server(), stack.unopened


def works(flow, words=b"x"):
    before = len(flow.data)
    return flow.write(words).receive(before + len(words))[before:] == words


def test_a_clone_is_a_stream_on_quic_and_a_connection_elsewhere(pair):
    listener, client = pair
    first = client().open("localhost", 7000)
    assert works(first)
    clone = first.clone({"connPriority": 7})
    assert works(clone, b"clone") and works(first, b"first") and clone.events == ["connected"]
    is_quic = first["transport"] == "QUIC"
    assert (clone["localPort"] == first["localPort"]) == is_quic
    assert (clone["remoteAddress"], clone["domain_name"]) == (first["remoteAddress"], "localhost")
    assert (first["connPriority"], clone["connPriority"]) == (100, 7)
    assert first.group() == clone.group() == [first, clone]
    assert (
        clone["groupId"] == first["uuid"] != clone["uuid"] and uuid.UUID(clone["uuid"]).version == 4
    )
    theirs, their_clone = listener.accepted
    assert (their_clone["groupId"] == theirs["uuid"]) == is_quic


def test_a_group_outlives_its_first_flow_and_counts_its_members(pair):
    first = pair[1]().open("127.0.0.1", 7000)
    early = first.clone()
    assert works(first) and works(early)
    late = first.clone()
    first.close().ended()
    assert works(late) and (late["groupSize"], late["groupTotal"]) == (2, 3)


def test_properties_are_entangled_except_priority(pair):
    first = pair[1]().open("127.0.0.1", 7000).connected()
    clone = first.clone().connected()
    clone.set({"connTimeout": "9s", "dscp": 8, "connPriority": 1})
    assert (first["connTimeout"], first["dscp"], first["connPriority"]) == (9000, 8, 100)
    with pytest.raises(TapsError, match="same for a whole group"):
        first.clone({"connTimeout": "1s"})
    assert first["groupTotal"] == 2


@pytest.mark.parametrize(("call", "status"), [("close_group", T.OK), ("abort_group", T.CLOSED)])
def test_ending_a_group(pair, call, status):
    first, other = (pair[1]().open("127.0.0.1", 7000) for _ in range(2))
    members = [first.connected(), first.clone(), first.clone()]
    assert all(works(member) for member in members)
    members[1].call(call)
    assert [member.ended().status for member in members] == [status] * 3 and works(other)


@pytest.mark.parametrize("transport", ["QUIC", "SCTP/UDP"])
def test_a_stream_is_neither_listed_nor_closed_before_it_is_announced(
    transport, ctx, ca, leaf, monkeypatch
):
    if transport == "QUIC":
        stack = Stack(transport, ctx, ca, leaf)
        listener, first = stack.server(), stack.unopened()
    else:
        chosen = {"transport": transport, "sctp.cloneStreams": True}
        listener, first = ctx.echo_server(chosen, port=7000), ctx.flow(chosen)
    assert works(first.open("127.0.0.1", 7000))
    clones = [first.clone().write(b"x") for _ in range(3)]
    record, listed = Flow.on, []

    def abort_at_the_first_new_stream(flow, name, *rest):
        record(flow, name, *rest)
        if name == "connected" and flow in listener.accepted[1:] + listener.accepted[0].accepted:
            listed.append(flow.group())
            flow.call("abort_group")

    monkeypatch.setattr(Flow, "on", abort_at_the_first_new_stream)
    for clone in clones:
        clone.ended()
    assert listed and not any(None in members for members in listed)
    assert all(flow.events[0] == "connected" for flow in ctx.flows.values() if flow.events)


@pytest.mark.parametrize(
    "transport",
    ["QUIC", "SCTP/UDP", "WebRTC", pytest.param("SCTP", marks=pytest.mark.kernel("SCTP"))],
)
def test_a_busy_flow_does_not_starve_the_others_of_its_connection(transport, ctx, ca, leaf):
    if transport == "WebRTC":
        first, _ = connect(ctx)
    else:
        chosen = {"transport": transport, "sctp.cloneStreams": transport != "QUIC"}
        first = Pair(chosen, ctx, ca, leaf).client().connected()
    busy, *others = [first.clone().connected() for _ in range(3)]
    for _ in range(400):
        busy.write(bytes(50_000))

    def received():
        return [message for flow in ctx.flows.values() for message in flow.messages]

    for turn in range(3):
        words = [f"{turn} {place}".encode() for place in range(len(others))]
        for flow, word in zip(others, words, strict=True):
            flow.write(word)
        ctx.until(lambda: all(word in received() for word in words), 60)  # noqa: B023
    assert 0 < sum(map(len, received())) < 10_000_000


def test_the_group_tag_joins_flows_and_shares_a_quic_connection(pair):
    a = pair[1]().open("127.0.0.1", 7000, flow_group=5).connected()
    b = pair[1]().open("127.0.0.1", 7000, flow_group=5, priority=1.0)
    elsewhere = pair[1]().open("::1", 7000, flow_group=5)
    apart = pair[1]().open("127.0.0.1", 7000, flow_group=6)
    assert all(works(flow) for flow in (a, b, elsewhere, apart))
    assert a.group() == [a, b, elsewhere] and apart.group() == [apart] and b["connPriority"] == 50
    assert (a["localPort"] == b["localPort"]) == (a["transport"] == "QUIC")
    assert elsewhere["remoteAddress"] == "::1"


def test_what_cannot_be_cloned(ctx):
    listener = ctx.flow().listen(7000)
    ctx.flow().open("127.0.0.1", 7000)
    for flow, words in (
        (ctx.flow(), "only an opened"),
        (listener, "only an opened"),
        (listener.next_accepted(), "was accepted"),
    ):
        with pytest.raises(TapsError, match=words):
            flow.clone()


def test_a_clone_takes_a_local_port_of_its_own(pair):
    for own in ({"localPort": 7100}, {"local_ips": "127.0.0.1:7101"}):
        flow = pair[1]().set(own).open("127.0.0.1", 7000)
        assert works(flow) and works(flow.clone())


def test_a_stream_from_the_peer_does_not_take_after_a_one_way_member(ctx, ca, leaf):
    stack = Stack("QUIC", ctx, ca, leaf)
    listener, first = stack.server(), stack.echoed()
    one_way = first.clone({"direction": "unidirectional send"}).write(b"x")
    assert listener.next_accepted(2).receive(1) == b"x"
    first.close().ended()
    assert works(one_way.clone({"direction": "bidirectional"}))


def test_first_come_first_served_ignores_priority(ctx, ca, leaf):
    stack = Stack("QUIC", ctx, ca, leaf)
    (listener := stack.server()).echo = False
    first = stack.client({"connScheduler": "first come first served"}).write(b"x").connected()
    urgent = first.clone({"connPriority": 0}).write(b"x")
    early, late = listener.next_accepted(), listener.next_accepted(2)
    ctx.run_for(0.05)
    first.write(bytes(15_000))
    urgent.write(bytes(15_000))
    arrivals = early.messages = late.messages = []
    late.on = lambda *event, on=late.on: arrivals.append(b"late") or on(*event)
    ctx.until(lambda: b"late" in arrivals)
    assert sum(map(len, arrivals[: arrivals.index(b"late")])) >= 13_000


def test_the_state_and_what_a_flow_can_do_follow_its_life(pair):
    def state():
        return flow["connState"], flow["canSend"], flow["canReceive"]

    flow = pair[1]().set({"allowHalfClose": True})
    assert state() == ("preconnection", False, False)
    assert flow.open("127.0.0.1", 7000) and state() == ("establishing", True, True)
    assert works(flow) and state() == ("established", True, True)
    assert flow.call("shutdown") and state() == ("established", False, True)
    assert flow.close() and state() == ("closing", False, False)
