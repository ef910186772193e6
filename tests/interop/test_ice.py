"""Rendezvous through NATs with coturn's help, and with another ICE agent."""

import asyncio
import json
import os
import queue
import threading

import aioice
import pytest

from support import EXAMPLES
from support.nat import STUN, TURN
from support.network import add_address, nft, sh
from support.peers import KINDS, exchange, peers
from support.taps import T


@pytest.fixture
def ctx(quiet_ctx):
    return quiet_ctx


def meet(ctx, ca, kind, places, *sets):
    flows = peers(ctx, ca, kind, *sets)
    for flow, inside in zip(flows, places, strict=True):
        with inside():
            flow.call("rendezvous")
            # The loop makes the connections to relays.
            ctx.run_for(0.02)
    exchange(*flows)
    return flows


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("nats", "servers", "path"),
    [
        ((False, False), STUN, "direct"),
        ((False, False), TURN, "direct"),
        ((True, False), TURN, "relayed"),
        ((True, True), TURN, "relayed"),
        ((False, False), TURN | {"ice.relayOnly": True}, "relayed"),
    ],
    ids=["stun", "relay unneeded", "one symmetric", "both symmetric", "relay only"],
)
def test_peers_behind_nats_connect(ctx, ca, coturn, behind_nat, kind, nats, servers, path):
    a, b = meet(ctx, ca, kind, [behind_nat(nat) for nat in nats], servers)
    ctx.until(lambda: a.connected()["ice.pair"] == b.connected()["ice.pair"] == path)
    data = os.urandom(2_000_000 if kind == "QUIC" else 8000)
    assert b.write(data) and a.receive(len(data)) == data
    assert a.write(data) and b.receive(len(data)) == data
    assert "ice.relayOnly" not in servers or not any("10.10" in line for line in a.signals)
    assert a.close().ended().status == T.OK


def test_symmetric_nats_without_a_relay_fail_and_say_so(ctx, ca, coturn, behind_nat):
    places = [behind_nat(True), behind_nat(True)]
    a, _ = meet(ctx, ca, "UDP", places, STUN, {"initiateTimeout": 1000})
    assert "neither end has a relay" in a.ended().cause


def test_a_wrong_password_is_named(ctx, coturn):
    wrong = {"ice.turnPassword": "guess", "ice.relayOnly": True, "transport": "UDP"}
    assert "check ice.turnUsername" in ctx.flow(TURN, wrong).call("rendezvous").ended().cause


RELAYED = TURN | {"ice.relayOnly": True}


def trade(a, b, size=1000):
    for near, far in ((a, b), (b, a)):
        far.messages.clear()
        assert near.connected().write(data := os.urandom(size)) and far.receive(size) == data


@pytest.mark.parametrize("kind", ["QUIC", "SCTP/DTLS"])
@pytest.mark.parametrize("url", ["turn:10.9.0.9?transport=tcp", "turns:10.9.0.9"])
def test_a_relay_is_reached_where_udp_is_blocked(ctx, ca, start_coturn, behind_nat, kind, url):
    own = ca.issue(["10.9.0.9"])
    start_coturn(f"--cert {own.cert} --pkey {own.key}")
    places = [behind_nat(False), behind_nat(False)]
    nft('iifname "wan*" meta l4proto udp drop')
    servers = {"ice.turnServers": ["10.9.0.9", url], "ice.turnTrustAnchors": ca.cert}
    a, b = meet(ctx, ca, kind, places, TURN, servers)
    for _ in range(20):
        trade(a, b, 100_001)
    assert a["ice.pair"] == "relayed"


def test_the_certificate_of_a_relay_is_verified(ctx, ca, leaf, start_coturn):
    start_coturn(f"--cert {leaf.cert} --pkey {leaf.key}")
    for trust, cause in [({}, "certificate"), ({"ice.turnTrustAnchors": ca.cert}, "10.9.0.9")]:
        flow = ctx.flow({"transport": "UDP"}, RELAYED, {"ice.turnServers": "turns:10.9.0.9"}, trust)
        assert cause in flow.call("rendezvous").ended().cause.split("over TLS failed: ")[1]


@pytest.mark.parametrize("relayed", [("10.9.0.9", "2001:db8:9::9"), ("2001:db8:9::9",)])
def test_a_relay_joins_peers_whatever_their_families(ctx, ca, host, start_coturn, relayed):
    add_address("2001:db8:9::9/128")
    start_coturn("-L 10.9.0.9", addresses=relayed)
    servers = {"ice.turnServers": ["10.9.0.9", "2001:db8:9::9"]}
    flows = peers(ctx, ca, "UDP", RELAYED, servers)
    with host:
        sh("ip route add default via 10.1.0.1; ip route add default via 2001:db8:1::1")
        for flow, own in zip(flows, ["10.1.0.2", "2001:db8:1::2"], strict=True):
            flow.set({"local_ips": own}).call("rendezvous")
    exchange(*flows)
    trade(*flows)


def test_a_relay_may_send_us_to_another(ctx, ca, start_coturn):
    start_coturn("--alternate-server 10.9.0.9:3480")
    start_coturn(port=3480)
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, "UDP", RELAYED))
    exchange(a, b)
    trade(a, b)


def test_relays_that_send_us_in_a_circle_are_named(ctx, start_coturn):
    start_coturn("--alternate-server 10.9.0.9:3480")
    start_coturn("--alternate-server 10.9.0.9:3478", port=3480)
    cause = ctx.flow({"transport": "UDP"}, RELAYED).call("rendezvous").ended().cause
    assert "sent us on to" in cause and "turnPassword" not in cause


@pytest.mark.parametrize("url", ["10.9.0.9", "turn:10.9.0.9?transport=tcp"])
def test_short_allocations_permissions_and_nonces_are_renewed(ctx, ca, start_coturn, url):
    lifetimes = "--max-allocate-lifetime=3 --permission-lifetime=3 --channel-lifetime=3"
    start_coturn(f"{lifetimes} --stale-nonce=2")
    a, b = (f.call("rendezvous") for f in peers(ctx, ca, "UDP", RELAYED, {"ice.turnServers": url}))
    exchange(a, b)
    for _ in range(16):
        trade(a, b)
        ctx.run_for(0.5)
    assert a["explanation"]["ice"]["problems"] == []


def test_a_flow_outlives_a_restart_of_its_relay(ctx, ca, start_coturn):
    first = start_coturn()
    servers = {"ice.turnServers": "turn:10.9.0.9?transport=tcp"}
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, "QUIC", RELAYED, servers))
    carry = exchange(a, b)
    trade(a, b)
    first.kill(), first.wait()
    start_coturn()
    b.messages.clear(), a.write(b"after")
    ctx.until(lambda: carry() and b.data == b"after", 20)


@pytest.mark.parametrize(("is_symmetric", "path"), [(False, "direct"), (True, "relayed")])
def test_the_chat_example(ca, spawn, coturn, behind_nat, is_symmetric, path):
    identities, chats, heard = [ca.issue(), ca.issue()], [], queue.Queue()
    for own, other in zip(identities, identities[::-1], strict=True):
        properties = (TURN if is_symmetric else STUN) | {"pinnedCertificates": other.cert}
        with behind_nat(is_symmetric)():
            chats.append(spawn(EXAMPLES / "chat", own.both, json.dumps(properties), bufsize=0))

    def paste(near, far):
        for line in near.stdout:
            far.stdin.write(line) if line.startswith(b"@") else heard.put(line)

    for pair in (chats, chats[::-1]):
        threading.Thread(target=paste, args=pair, daemon=True).start()
    for number, chat in enumerate(chats):
        chat.stdin.write(b"hello from %d\n" % number)
        assert heard.get(timeout=20) == b"> hello from %d\n" % number
    chats[0].stdin.close()
    for chat in chats:
        assert (chat.wait(20), chat.stderr.read()) == (0, f"connected, {path}\n".encode())


@pytest.mark.parametrize("role", ["controlling", "controlled"])
def test_with_aioice(ctx, host, background, role):
    flow = ctx.flow({"transport": "UDP", "ice.role": role}).call("rendezvous").write(b"ping")
    ctx.until(lambda: "end-of-candidates" in flow.signals)
    lines = queue.Queue()

    async def peer():
        agent = aioice.Connection(ice_controlling=role == "controlled", use_ipv6=False)
        await agent.gather_candidates()
        own = [f"candidate:{candidate.to_sdp()}" for candidate in agent.local_candidates]
        lines.put([f"ice-ufrag:{agent.local_username}", f"ice-pwd:{agent.local_password}", *own])
        agent.remote_username, agent.remote_password, *rest = (
            line.partition(":")[2] for line in flow.signals[:-1]
        )
        for candidate in [*map(aioice.Candidate.from_sdp, rest), None]:
            await agent.add_remote_candidate(candidate)
        await agent.connect()
        await agent.send(await agent.recv() + b" back")
        await agent.close()

    def run():
        with host:
            asyncio.run(asyncio.wait_for(peer(), 15))

    done = background(run)
    flow.add(T.SIDE_REMOTE, "\n".join(lines.get(timeout=10)))
    assert flow.receive(9) == b"ping back"
    ctx.wait(done)
