"""A rendezvous on hosts and networks that are not tidy, and with a peer that the test plays by hand."""

import hmac
import os
import random
import select
import struct
import time
import zlib

import pytest

from support.network import Host, sh, udp, wait_for
from support.peers import KINDS, exchange, peers
from support.taps import Context, T, TapsError

COOKIE, PASSWORD = b"\x21\x12\xa4\x42", "p" * 22
UDP = {"transport": "UDP"}


def attribute(kind, value):
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


def stun(kind, id, body, key):
    def head(more):
        return struct.pack("!HH", kind, len(body) + more) + COOKIE + id

    body += attribute(8, hmac.digest(key.encode(), head(24) + body, "sha1"))
    return (
        head(8)
        + body
        + attribute(0x8028, struct.pack("!I", zlib.crc32(head(8) + body) ^ 0x5354554E))
    )


class Played:
    """A controlling peer with two addresses. Those in `answering` answer checks."""

    def __init__(self, ctx, fragment="peer"):
        self.ctx, self.sockets, self.fragment = ctx, [udp(port=7000), udp(port=7001)], fragment
        self.answering, self.data = {0, 1}, []
        own = {"ice.role": "controlled", "local_ips": "127.0.0.1"}
        self.flow = ctx.flow(UDP, own).call("rendezvous")
        ctx.until(lambda: len(self.flow.signals) > 2)
        self.own_fragment, self.own_password = (
            line.split(":")[1] for line in self.flow.signals[:2]
        )
        self.address = ("127.0.0.1", int(self.flow.signals[2].split()[5]))
        lines = [f"candidate:{n} 1 udp {9 - n} 127.0.0.1 700{n} typ host" for n in (0, 1)]
        self.flow.add(
            T.SIDE_REMOTE, "\n".join([f"ice-ufrag:{fragment}", f"ice-pwd:{PASSWORD}", *lines])
        )

    def check(self, more=b""):
        name = attribute(6, f"{self.own_fragment}:{self.fragment}".encode())
        body = name + attribute(0x24, b"\0\0\0\5") + attribute(0x802A, bytes(8)) + more
        return stun(1, os.urandom(12), body, self.own_password)

    def serve(self):
        while ready := select.select(self.sockets, [], [], 0)[0]:
            packet, place = ready[0].recv(2000), self.sockets.index(ready[0])
            if packet[4:8] != COOKIE:
                self.data.append((place, time.monotonic()))
            elif packet[:2] == b"\0\1" and place in self.answering:
                mapped = struct.pack("!HHI", 1, self.address[1] ^ 0x2112, 0x7F000001 ^ 0x2112A442)
                answer = stun(0x101, packet[8:20], attribute(0x20, mapped), PASSWORD)
                ready[0].sendto(answer, self.address)

    def connect(self):
        self.sockets[0].sendto(self.check(attribute(0x25, b"")), self.address)
        self.ctx.until(lambda: self.serve() or self.flow.events)
        return self.flow.connected()


@pytest.mark.parametrize("length", [4, 112, 256])
def test_a_peers_fragment_may_have_any_length_that_is_allowed(ctx, length):
    Played(ctx, "u" * length).connect()


def test_data_leaves_a_pair_that_stops_answering_and_ends_with_the_last_consent(ctx):
    peer = Played(ctx)
    flow = peer.connect()

    def send():
        flow.closed or flow.write(b"data")
        time.sleep(0.05)
        peer.serve()

    peer.answering = {1}
    ctx.until(lambda: send() or peer.data and peer.data[-1][0] == 1, 15)
    assert peer.data[0][0] == 0 and "network_status_changed" in flow.events
    ctx.run_for(0.1), peer.serve()
    peer.answering, silent_from = set(), time.monotonic()
    ctx.until(lambda: send() or flow.closed, 40)
    assert flow.status == T.TIMED_OUT and 20 < peer.data[-1][1] - silent_from < 30.5


def test_data_that_looks_like_stun_is_delivered(ctx):
    peer = Played(ctx)
    flow = peer.connect()
    messages = [
        b"\0\1\0\0" + COOKIE + bytes(12),
        stun(1, bytes(12), attribute(6, f"{peer.own_fragment}:peer".encode()), "not the password"),
        stun(0x101, bytes(12), b"", "nor is this"),
        stun(0x11, bytes(12), b"", "an indication"),
    ]
    for message in [peer.check(), *messages]:
        peer.sockets[0].sendto(message, peer.address)
    flow.receive(sum(map(len, messages)))
    assert flow.messages == messages


def test_no_signed_packet_breaks_the_loop(ctx):
    peer, chance = Played(ctx), random.Random(1)
    flow = peer.connect()
    for number in range(3000):
        kinds = chance.choices(
            [6, 9, 0x20, 0x24, 0x25, 0x8029, 0x802A, 8, 0x8028], k=chance.randrange(4)
        )
        more = b"".join(
            attribute(kind, chance.randbytes(chance.choice([0, 3, 4, 8, 600]))) for kind in kinds
        )
        answer = stun(chance.choice([0x101, 0x111]), bytes(12), more, PASSWORD)
        peer.sockets[0].sendto(chance.choice([peer.check(more), answer]), peer.address)
        if number % 50 == 0:
            ctx.once(), peer.serve()
    peer.sockets[0].sendto(b"still there", peer.address)
    ctx.until(lambda: b"still there" in flow.messages)


def test_candidates_that_are_of_no_use_do_not_cost_the_others(ctx):
    useless = [
        "candidate:1 1 udp 5 peer.example 9 typ host",
        "candidate:1 1 dccp 5 192.0.2.1 9 typ host",
        "candidate:1 3 udp 5 192.0.2.1 9 typ host",
        "candidate:1 1 udp 5 192.0.2.1 9 typ future",
        "candidate:1 1 udp 5 fe80::1%eth0 9 typ host",
        "candidate:1 1 udp 5 224.0.0.1 9 typ host",
        "candidate:1 1 udp 99999999999 192.0.2.1 99999 typ host",
        "candidate:",
        "ice-options:trickle",
    ]
    good = "candidate:a+/ 1 UDP 5 127.0.0.1 {} typ srflx raddr 0.0.0.0 rport 0 generation 0".format
    flow = ctx.flow(UDP).call("rendezvous").add(T.SIDE_REMOTE, "\n".join([*useless, good(1)]))
    with pytest.raises(TapsError, match="not a valid candidate"):
        flow.add(T.SIDE_REMOTE, "\n".join([good(2), "candidate:1 1", good(3)]))
    assert [line.split()[5] for line in flow["explanation"]["ice"]["remote"]] == ["1", "2", "3"]


@pytest.mark.parametrize("kind", KINDS)
def test_either_end_can_restart(ctx, ca, kind):
    a, b = (flow.call("rendezvous") for flow in peers(ctx, ca, kind))
    carry = exchange(a, b)

    def fragments(flow):
        return {line for line in flow.signals if line.startswith("ice-ufrag")}

    for count, (near, far) in enumerate([(a, b), (b, a)] * 3, 2):
        near.call("rendezvous"), far.messages.clear()
        ctx.until(lambda: carry() and len(fragments(a)) == len(fragments(b)) == count)  # noqa: B023
        assert near.write(b"again") and far.receive(5) == b"again"


@pytest.fixture
def two_hosts(own_network):
    """Contexts at 10.1.0.2 and 10.2.0.2, behind the links e1 and e2 of this router."""
    sh("echo 1 > /proc/sys/net/ipv4/ip_forward")
    hosts, contexts = [Host(), Host()], []
    for number, host in enumerate(hosts, 1):
        host.link(f"e{number}", number)
        with host:
            sh(f"ip route add default via 10.{number}.0.1; ip -6 addr flush dev e{number}")
            contexts.append(Context())
    passes = [context.once for context in contexts]

    def once():
        for host, run in zip(hosts, passes, strict=True):
            with host:
                run()

    for context, host in zip(contexts, hosts, strict=True):
        context.once, context.host = once, host
    yield contexts
    for context, host in zip(contexts, hosts, strict=True):
        context.free(), host.close()


def meet(contexts, ca, kind):
    flows = peers(contexts, ca, kind)
    for flow in flows:
        with flow.context.host:
            flow.call("rendezvous")
    return *flows, exchange(*flows)


def keeps_saying(a, b, carry=lambda: True, within=5):
    b.messages.clear()
    a.context.until(lambda: carry() and a.write(b"x") and a.context.run_for(0.05) or b.data, within)


@pytest.mark.parametrize("kind", ["QUIC", "UDP", "SCTP/DTLS"])
@pytest.mark.parametrize("seconds", [0.5, 3.5])
def test_a_flow_goes_on_after_its_link_has_lost_carrier(two_hosts, ca, kind, seconds):
    a, b, _ = meet(two_hosts, ca, kind)
    keeps_saying(a, b)
    sh("ip link set e1 down")
    a.context.run_for(seconds)
    sh("ip link set e1 up")
    keeps_saying(a, b), keeps_saying(b, a)


@pytest.mark.parametrize("kind", ["QUIC", "DTLS", "SCTP/DTLS"])
@pytest.mark.parametrize("signals", ["none", "trickle", "restart"])
def test_a_flow_survives_a_change_of_network(two_hosts, ca, kind, signals):
    a, b, carry = meet(two_hosts, ca, kind)
    keeps_saying(a, b)
    with a.context.host:
        sh(
            "ip addr flush dev e1; ip addr add 10.1.0.77/24 dev e1; ip route add default via 10.1.0.1"
        )
        if signals == "restart":
            a.call("rendezvous")
    for near, far in ((a, b), (b, a)):
        keeps_saying(near, far, *([] if signals == "none" else [carry]), within=15)
    assert a["localAddress"] == b["remoteAddress"] == "10.1.0.77"


def test_hosts_with_many_addresses_find_the_one_pair_that_works(two_hosts, ca):
    for number, context in enumerate(two_hosts, 1):
        with context.host:
            sh(";".join(f"ip addr add 172.2{number}.{n}.1/32 dev e{number}" for n in range(40)))
    a, b, _ = meet(two_hosts, ca, "UDP")
    keeps_saying(a.connected(), b)


def test_an_ipv6_address_is_offered_once_duplicate_detection_has_ended(ctx, host):
    sh("echo 1 > /proc/sys/net/ipv6/conf/eth1/accept_dad")
    flow = ctx.flow(UDP).call("rendezvous")
    ctx.until(lambda: "end-of-candidates" in flow.signals)
    sh("ip addr add 2001:db8:8::1/64 dev eth1")
    assert sh("ip addr show dev eth1 tentative")
    ctx.until(lambda: " 2001:db8:8::1 " in flow.signals[-1])
    assert flow["explanation"]["ice"]["problems"] == []


@pytest.mark.parametrize(("wish", "is_offered"), [("prefer", False), ("avoid", True)])
def test_a_stable_address_is_not_offered_beside_its_temporary_one(ctx, host, wish, is_offered):
    sh("echo 2 > /proc/sys/net/ipv6/conf/eth1/use_tempaddr")
    sh("ip addr add 2001:db8:9::1/64 dev eth1 mngtmpaddr nodad")
    wait_for(lambda: sh("ip -6 addr show temporary") and not sh("ip -6 addr show tentative"))
    flow = ctx.flow(UDP, {"useTemporaryLocalAddress": wish}).call("rendezvous")
    ctx.until(lambda: "end-of-candidates" in flow.signals)
    offered = {line.split()[4] for line in flow.signals if " 2001:db8:" in line}
    assert ("2001:db8:9::1" in offered, len(offered)) == (is_offered, 2 + is_offered)
