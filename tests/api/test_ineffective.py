"""The explanation names the properties that do nothing; and where there is a socket to set options on."""

import pytest

MANY = {"tcp.noDelay": False, "quic.maxStreams": 9, "connTimeout": "9s", "ecn": "ect0"}
MANY |= {"keepAliveTimeout": "5s", "ice.relayOnly": True, "maxHandshakes": 9, "dscp": 4}
MANY |= {"congestionAlgorithm": "none-such", "maxPeers": 9, "reusePort": True, "msgReliable": False}
NEVER = {"reusePort", "congestionAlgorithm", "maxPeers", "ice.relayOnly", "maxHandshakes"}


def ineffective(flow):
    return {each["property"]: each["reason"] for each in flow["explanation"]["ineffective"]}


@pytest.mark.parametrize(
    ("transport", "unused"),
    [
        ("TCP", {"quic.maxStreams", "ecn", "msgReliable"}),
        ("QUIC", {"tcp.noDelay", "ecn"}),
        ("UDP", {"tcp.noDelay", "quic.maxStreams", "connTimeout", "keepAliveTimeout"}),
        ("SCTP/UDP", {"tcp.noDelay", "quic.maxStreams", "ecn"}),
    ],
)
def test_what_the_transport_has_no_use_for_is_named(ctx, ca, leaf, transport, unused):
    choice = {"transport": transport}
    ctx.flow(choice).identity(leaf.both).listen(7000)
    trusting = choice | {"trustAnchors": ca.cert}
    assert ineffective(ctx.flow(trusting).open("localhost", 7000).connected()) == {}
    flow = ctx.flow(trusting, MANY)
    assert ineffective(flow) == {}
    assert set(ineffective(flow.open("localhost", 7000).connected())) == unused | NEVER


@pytest.mark.parametrize(
    ("name", "value", "other", "cancelling"),
    [
        ("keepAliveTimeout", "5s", "keepAlive", "avoid"),
        ("keepAliveTimeout", "5s", "connTimeout", "1s"),
        ("tcp.userTimeoutValue", "5s", "connTimeout", "1s"),
        ("msgChecksumLen", 8, "fullChecksumSend", "require"),
        ("trustAnchors", "roots.pem", "verification", False),
        ("ticketStore", "tickets", "isolateSession", True),
        ("alpn", "h2", "security", False),
    ],
)
def test_what_another_property_cancels_is_named(ctx, name, value, other, cancelling):
    flow = ctx.flow({name: value})
    assert ineffective(flow) == {}
    assert other in ineffective(flow.set({other: cancelling}))[name]


@pytest.mark.parametrize("transport", ["TCP", "UDP", "UNIX", "QUIC", "SCTP/UDP"])
def test_a_flow_shows_its_socket_unless_the_transport_runs_in_the_process(ctx, ca, leaf, transport):
    choice = {"transport": transport} | ({"transportAddress": "@a"} if transport == "UNIX" else {})
    listener = ctx.flow(choice).identity(leaf.both).listen(7000)
    client = ctx.flow(choice, {"trustAnchors": ca.cert}).open("localhost", 7000).connected()
    for flow in (client, listener.next_accepted()):
        if transport in ("QUIC", "SCTP/UDP"):
            with pytest.raises(KeyError):
                flow["socketDescriptor"]
        else:
            assert flow["socketDescriptor"] > 2
