"""Rendezvous between two flows of one host. Those through NATs are among the interoperation tests."""

import os

import pytest

from support.network import nft, sh
from support.peers import CLEAR, KINDS, TRANSPORTS, exchange, peers
from support.taps import T, TapsError


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def test_the_result_is_an_ordinary_flow(ctx, ca, kind):
    a, b = peers(ctx, ca, kind)
    a.call("rendezvous").write(b"from a")
    b.call("rendezvous").write(b"from b")
    exchange(a, b)
    assert (a.receive(6), b.receive(6)) == (b"from b", b"from a")
    assert (a["transport"], a["security"]) == (TRANSPORTS[kind], kind not in CLEAR)
    assert {a["ice.role"], b["ice.role"]} == {"controlling", "controlled"}
    assert (a["role"], a["ice.pair"], a["remotePort"]) == ("peer", "direct", b["localPort"])
    assert a.signals[-1] == "end-of-candidates" and len(a["explanation"]["ice"]["remote"]) == 2
    assert a.close().ended().status == T.OK
    assert kind == "UDP" or b.ended().status == T.OK


def test_quic_carries_bulk_clones_and_framers_under_loss(ctx, ca):
    nft("numgen random mod 50 == 0 drop")
    a, b = (flow.set({"framer": "varint"}).call("rendezvous") for flow in peers(ctx, ca, "QUIC"))
    exchange(a, b)
    data = os.urandom(1_000_000)
    for near, far in ((a, b), (b, a)):
        near.write(data).clone().write(b"beside")
        assert far.receive(len(data)) == data and far.next_accepted().receive(6) == b"beside"


@pytest.mark.parametrize("kind", ["QUIC", "DTLS", "SCTP/DTLS"])
@pytest.mark.parametrize("role", ["controlling", "controlled"])
def test_either_end_refuses_a_peer_with_another_certificate(ctx, ca, leaf, kind, role):
    a, b = peers(ctx, ca, kind, {"handshakeTimeout": 500})
    a.set({"pinnedCertificates": leaf.cert, "ice.role": role}).call("rendezvous").write(b"secret")
    b.set({"ice.role": "controlled" if role == "controlling" else "controlling"})
    exchange(a, b.call("rendezvous").write(b"forged"))
    assert a.ended().status == T.SECURITY and "pin" in a.cause
    assert "connected" not in a.events and a.data == b.data == b""


def test_lines_may_come_late_in_any_order_and_as_sdp(ctx, ca):
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, "UDP"))
    ctx.until(lambda: all("end-of-candidates" in flow.signals for flow in (a, b)))
    foreign = [
        "candidate:1 1 TCP 5 127.0.0.1 9 typ host tcptype active",
        "candidate:2 1 udp 5 x.local 9 typ host",
    ]
    a.add(T.SIDE_REMOTE, "".join(f"a={line}\r\n" for line in b.signals[::-1] + foreign))
    ctx.run_for(0.2)
    assert a.events == []
    # The other learns the address from the checks.
    b.add(T.SIDE_REMOTE, "\n".join(a.signals[:2]))
    assert a.connected().write(b"x") and b.receive(1) == b"x"


def test_a_stranger_cannot_inject_data(ctx, ca):
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, "UDP"))
    exchange(a, b)
    stranger = ctx.flow({"transport": "UDP"}).open(a["localAddress"], a["localPort"])
    stranger.write(b"forged").write(b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12)).close().ended()
    b.write(b"true")
    assert a.receive(4) == b"true"


def test_a_peer_that_vanishes_is_noticed_by_the_keep_alives(ctx, ca):
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, "UDP"))
    exchange(a, b)
    b.close()
    ctx.until(lambda: a.closed, 40)
    assert a.status == T.TIMED_OUT and "keep-alives" in a.cause


def test_an_address_that_appears_is_trickled(ctx, ca):
    sh("ip addr add 10.7.0.1/32 dev lo")
    flow = peers(ctx, ca, "UDP")[0].call("rendezvous")
    ctx.until(lambda: "end-of-candidates" in flow.signals)
    assert [line.split()[4] for line in flow.signals[2:-1]] == ["10.7.0.1"]
    sh("ip addr add 10.7.0.2/32 dev lo")
    ctx.until(lambda: " 10.7.0.2 " in flow.signals[-1])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("", "ice-ufrag and ice-pwd had not been given"),
        ("ice-ufrag:abcd\nice-pwd:" + "p" * 22, "no candidate of the peer"),
        (
            "ice-ufrag:abcd\nice-pwd:" + "p" * 22 + "\ncandidate:1 1 udp 5 127.0.0.1 9 typ host",
            "neither end has a relay",
        ),
    ],
)
def test_a_failure_says_what_was_missing(ctx, lines, cause):
    flow = ctx.flow({"transport": "UDP", "initiateTimeout": 100}).call("rendezvous")
    assert cause in flow.add(T.SIDE_REMOTE, lines).ended().cause
    assert flow.events == ["timeout", "close"]


def test_servers_that_are_not_there_are_named(ctx):
    own = {"ice.turnServers": ["127.0.0.1:9", "turn.test"], "dnsServers": "127.0.0.1:9"}
    account = {"ice.turnUsername": "u", "ice.turnPassword": "p", "ice.relayOnly": True}
    flow = ctx.flow({"transport": "UDP"}, own, account).call("rendezvous")
    ctx.until(lambda: flow.closed, 30)
    assert "127.0.0.1:9 did not answer" in flow.cause and "cannot resolve turn.test" in flow.cause
    assert not any("candidate:" in line for line in flow.signals)


def test_misuse_is_refused_with_the_cause(ctx, ca, leaf):
    udp = {"transport": "UDP"}
    for flow, cause in [
        (ctx.flow(), "needs an identity and the peer's pinned certificate"),
        (ctx.flow({"transport": "TCP"}), "none of them fits"),
        (ctx.flow().identity(leaf.both), "to know its peer"),
        (ctx.flow({"pinnedCertificates": leaf.cert}), "needs an identity"),
        (ctx.flow(udp, {"ice.turnServers": "127.0.0.1"}), "needs .ice.turnUsername"),
        (ctx.flow(udp, {"ice.relayOnly": True}), "needs .ice.turnServers"),
        (ctx.flow(udp, {"local_ips": "192.0.2.1"}), "no local address"),
        (ctx.flow(udp).listen(), "already opened"),
    ]:
        with pytest.raises(TapsError, match=cause):
            flow.call("rendezvous")
    with pytest.raises(TapsError, match="call taps_rendezvous before"):
        ctx.flow().add(T.SIDE_REMOTE, "ice-ufrag:abcd")
    flow = ctx.flow(udp).call("rendezvous")
    ctx.until(lambda: flow.signals)
    many = "\n".join(f"candidate:1 1 udp 5 127.0.0.1 {port} typ host" for port in range(1, 66))
    for lines, cause in [
        ("hello", "does not begin with"),
        ("candidate:1 1 udp x", "not a valid candidate"),
        ("ice-pwd:short", "22 to 256"),
        (flow.signals[0], "this flow's own"),
        ("ice-ufrag:aaaa\nice-ufrag:bbbb", "credentials have changed"),
        (many, "limit of 64"),
    ]:
        with pytest.raises(TapsError, match=cause):
            flow.add(T.SIDE_REMOTE, lines)
    assert flow["explanation"]["ice"]["remote"] == []
    assert flow.close().ended().events == ["close"]


@pytest.mark.parametrize("role", ["controlling", "controlled"])
def test_equal_roles_fail_soon_and_are_named(ctx, ca, role):
    a, b = peers(ctx, ca, "QUIC", {"ice.role": role, "handshakeTimeout": 500})
    exchange(a.call("rendezvous"), b.call("rendezvous"))
    assert "ice.role" in a.ended().cause
