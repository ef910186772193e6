"""Which transport the properties choose."""

import pytest

from support.network import counted, nft, tcp_listener
from support.taps import Flow, T, TapsError, lib

LOOSE = dict.fromkeys(["reliability", "preserveOrder", "congestionControl"], "ignore")


@pytest.mark.parametrize(
    ("properties", "transport"),
    [
        ({}, "TCP"),
        ({"profile": "reliable-inorder-stream"}, "TCP"),
        ({"profile": "unreliable-datagram"}, "UDP"),
        ({"transport": ["SCTP", "UDP", "TCP"]}, "UDP"),
        ({"transport": ["UDP", "TCP"], "reliability": True}, "TCP"),
        ({"transport": "UDP", "reliability": {"value": True, "precedence": 0}}, "UDP"),
        (LOOSE, "TCP"),
        (LOOSE | {"reliability": "avoid"}, "UDP"),
        (LOOSE | {"preserveMsgBoundaries": "prefer"}, "UDP"),
        (LOOSE | {"reliability": "avoid", "keepAlive": "prefer"}, "TCP"),
        ({"keepAlive": "prohibit", "multipath": "active"}, "TCP"),
    ],
)
def test_the_transport_follows_from_the_properties(ctx, properties, transport):
    with tcp_listener(port=7000):
        assert ctx.flow(properties).open("127.0.0.1", 7000).connected()["transport"] == transport


@pytest.mark.parametrize(
    ("properties", "words"),
    [
        (
            {"transport": "UDP", "reliability": True},
            "UDP is in the transport list but lacks reliability (required)",
        ),
        ({"reliability": False}, "TCP has reliability (prohibited)"),
        ({"reliability": False}, "lacks preserveOrder, congestionControl (required by default)"),
        (
            {"profile": "reliable-message", "security": True},
            "TCP lacks preserveMsgBoundaries (required)",
        ),
        ({"transport": "SCTP"}, "SCTP is not available"),
        ({"interface": "wifi"}, "those that are up: lo (loopback)"),
    ],
)
def test_an_impossible_set_fails_at_the_call_before_any_packet(ctx, properties, words):
    nft("counter", "output")
    for start in (lambda flow: flow.open("name.test", 7000), lambda flow: flow.listen()):
        flow = ctx.flow(properties)
        with pytest.raises(TapsError) as failure:
            start(flow)
        assert failure.value.code == T.UNABLE and words in failure.value.message
        ctx.run_for(0.02)
        assert flow.events == []
    assert counted() == 0


def test_a_listener_binds_every_eligible_transport_on_one_port(ctx):
    listener = ctx.echo_server({"transport": ["TCP", "UDP"]})
    port = listener["port"]
    assert {(s["transport"], s["address"], s["port"]) for s in listener["listening"]} == {
        (transport, address, port) for transport in ("TCP", "UDP") for address in ("0.0.0.0", "::")
    }
    for transport in ("TCP", "UDP"):
        assert ctx.flow({"transport": transport}).open("::1", port).write(b"x").receive(1) == b"x"


def test_a_connectionless_candidate_waits_until_those_above_it_have_failed(ctx):
    listener = ctx.echo_server({"transport": "UDP"})
    flow = ctx.flow({"transport": ["TCP", "UDP"]}).open("127.0.0.1", listener["port"])
    assert flow.write(b"a").write(b"b").receive(2) == b"ab" and flow.messages == [b"a", b"b"]
    assert [c["state"] for c in flow.explanation["candidates"]] == ["failed", "won"]

    nft("meta l4proto tcp drop")
    flow = ctx.flow({"transport": ["TCP", "UDP"], "raceDelay": 10, "initiateTimeout": 200})
    flow.open("127.0.0.1", listener["port"]).ended()
    assert [c["state"] for c in flow.explanation["candidates"]] == ["failed", "untried"]


@pytest.mark.parametrize("edit", ["property", "identity"])
def test_a_copy_is_selected_for_anew_once_its_original_has_changed(ctx, leaf, edit):
    def eligible():
        copy = Flow(ctx, lib.taps_copy_flow(ctx.ctx, model.handle)).open("127.0.0.1", 7000)
        tried = copy.ended().explanation["candidates"]
        return {candidate["stack"] for candidate in tried}

    model = ctx.flow({"initiateTimeout": 2000})
    assert eligible() == eligible() == {"TCP"}
    model.set({"security": True}) if edit == "property" else model.identity(leaf.both)
    assert eligible() == {"QUIC", "TLS/TCP"}
