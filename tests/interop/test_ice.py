"""Rendezvous through NATs with coturn's help, and with another ICE agent."""

import asyncio
import contextlib
import json
import os
import queue
import threading

import aioice
import pytest

from support import EXAMPLES
from support.network import Host, sh, wait_for_port
from support.peers import KINDS, exchange, peers
from support.taps import Context, T

STUN = {"ice.stunServers": "10.9.0.9"}
TURN = {"ice.turnServers": "10.9.0.9", "ice.turnUsername": "user", "ice.turnPassword": "word"}
NAT = """nft -f - <<END
table ip nat {{
    chain out {{ type nat hook postrouting priority 100; oifname "wan*" masquerade {}; }}
    chain in {{ type filter hook input priority 0; iifname "wan*" drop; }}
}}
END"""


@pytest.fixture
def ctx(own_network):
    """Its flows are in several networks, so it must not follow the changes of any one."""
    with (quiet := Host()):
        context = Context()
    yield context
    context.free()
    quiet.close()


@pytest.fixture
def coturn(spawn, tmp_path):
    sh("ip addr add 10.9.0.9/32 dev lo; echo 1 > /proc/sys/net/ipv4/ip_forward")
    # On the Internet, private addresses vanish. With no route at all, coturn would end the allocation.
    sh("ip route add default dev lo")
    options = (
        "-n -v --no-tls --no-dtls --no-tcp --no-cli -L 10.9.0.9 -E 10.9.0.9 -a -u user:word -r test"
    )
    files = ["--log-file=stdout", f"--pidfile={tmp_path}/pid", f"--db={tmp_path}/db"]
    spawn("turnserver", *options.split(), *files, stdout=(tmp_path / "log").open("w"))
    wait_for_port(3478)


@pytest.fixture
def behind_nat(coturn):
    """Makes a host behind a NAT of its own. A symmetric one has a new port for each destination."""
    hosts = []

    def make(is_symmetric):
        number, router = len(hosts) + 1, Host()
        router.link(f"wan{number}", number)
        with router:
            sh(f"ip route add default via 10.{number}.0.1; echo 1 > /proc/sys/net/ipv4/ip_forward")
            sh(NAT.format("fully-random" if is_symmetric else ""))
            inner = Host()
            inner.link("lan", 100 + number)
            with inner:
                sh(f"ip route add default via 10.{100 + number}.0.1")
        hosts.extend([router, inner])

        @contextlib.contextmanager
        def inside():
            with router, inner:
                yield

        return inside

    yield make
    for host in hosts:
        host.close()


def meet(ctx, ca, kind, places, *sets):
    flows = peers(ctx, ca, kind, *sets)
    for flow, inside in zip(flows, places, strict=True):
        with inside():
            flow.call("rendezvous")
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
def test_peers_behind_nats_connect(ctx, ca, behind_nat, kind, nats, servers, path):
    a, b = meet(ctx, ca, kind, [behind_nat(nat) for nat in nats], servers)
    ctx.until(lambda: a.connected()["ice.pair"] == b.connected()["ice.pair"] == path)
    data = os.urandom(2_000_000 if kind == "QUIC" else 8000)
    assert b.write(data) and a.receive(len(data)) == data
    assert a.write(data) and b.receive(len(data)) == data
    assert "ice.relayOnly" not in servers or not any("10.10" in line for line in a.signals)
    assert a.close().ended().status == T.OK


def test_symmetric_nats_without_a_relay_fail_and_say_so(ctx, ca, behind_nat):
    places = [behind_nat(True), behind_nat(True)]
    a, _ = meet(ctx, ca, "UDP", places, STUN, {"initiateTimeout": 1000})
    assert "neither end has a relay" in a.ended().cause


def test_a_wrong_password_is_named(ctx, coturn):
    wrong = {"ice.turnPassword": "guess", "ice.relayOnly": True, "transport": "UDP"}
    assert "check ice.turnUsername" in ctx.flow(TURN, wrong).call("rendezvous").ended().cause


@pytest.mark.parametrize(("is_symmetric", "path"), [(False, "direct"), (True, "relayed")])
def test_the_chat_example(ca, spawn, behind_nat, is_symmetric, path):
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
