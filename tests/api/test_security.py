"""Required and preferred security, algorithms, and hostile or broken peers."""

import ctypes
import socket

import pytest

from support import PREFIX, pki
from support.network import counted, nft, sh, udp
from support.relay import Relay
from support.secure import Stack
from support.taps import T, TapsError

SECRET = b"attack at dawn"
PREFER = {"security": "prefer", "handshakeTimeout": 300}
KEY = {"preSharedKey": "0123456789abcdef" * 2, "preSharedKeyIdentity": "sensor"}


def test_required_security_puts_no_plaintext_on_the_wire(stack):
    plain = {"transport": stack.properties["transport"].replace("QUIC", "UDP")}
    stack.server()
    stack.ctx.echo_server(plain, port=7001)
    with Relay(7100, 7000) as secure, Relay(7101, 7001) as insecure:
        assert stack.client(port=7100).write(SECRET).receive(len(SECRET)) == SECRET
        failed = stack.client({"handshakeTimeout": 200}, port=7101).write(SECRET).ended()
        assert "connected" not in failed.events
        for relay in (secure, insecure):
            assert len(relay.bytes()) > 200 and SECRET not in relay.bytes()
        stack.ctx.flow(plain).open("127.0.0.1", 7101).write(SECRET).receive(1)
        assert SECRET in insecure.bytes(), "the relay would have seen it"


def test_a_secure_listener_never_announces_a_plain_peer(stack):
    listener = stack.server({"handshakeTimeout": 100})
    plain = {"transport": stack.properties["transport"].replace("QUIC", "UDP")}
    flow = stack.ctx.flow(plain).open("127.0.0.1", 7000).write(SECRET)
    stack.ctx.run_for(0.3)
    assert listener.events == listener.accepted == [] and SECRET not in flow.data


@pytest.mark.parametrize(
    "setting", [{"alpn": "h2"}, {"serverName": "a.test"}, {"verification": False}]
)
def test_any_security_parameter_requires_security_unless_it_was_set(ctx, setting):
    assert ctx.flow(setting)["security"] == "require"
    assert ctx.flow({"security": "prefer"}, setting)["security"] == "prefer"


@pytest.mark.parametrize("transport", ["TCP", "UDP"])
def test_preferred_security_falls_back_only_after_all_secure_candidates(ctx, ca, transport):
    chosen = {"transport": transport}
    ctx.echo_server(chosen, port=7000)
    flow = ctx.flow(chosen, PREFER, {"trustAnchors": ca.cert, "raceDelay": 1}).open(
        "localhost", 7000
    )
    assert flow.write(b"x").receive(1) == b"x" and not flow["security"]
    first, second, third = flow.explanation["candidates"][:3]
    assert first["secure"] and second["secure"] and not third["secure"]
    assert third["startedMs"] >= max(first["endedMs"], second["endedMs"])


def test_preferred_security_never_falls_back_from_a_bad_certificate(stack):
    listener = stack.server(PREFER, identities=[pki.Identity(stack.ca.folder)])
    flow = stack.client(PREFER).write(SECRET).ended()
    assert flow.status == T.SECURITY and "self-signed" in flow.cause and listener.accepted == []


@pytest.mark.parametrize("transport", ["TCP", "UDP"])
def test_a_listener_that_prefers_security_serves_both(ctx, ca, leaf, transport):
    chosen = {"transport": transport}
    listener = ctx.flow(chosen, PREFER).identity(leaf.both).listen(7000)
    listener.echo = True
    for properties in ({"trustAnchors": ca.cert}, {}, PREFER | {"trustAnchors": ca.cert}):
        flow = ctx.flow(chosen, properties).open("127.0.0.1", 7000)
        assert flow.write(b"x").receive(1) == b"x"
    assert [flow["security"] for flow in listener.accepted] == [True, False, True]
    if transport == "TCP":
        with socket.create_connection(("127.0.0.1", 7000)):
            assert not listener.next_accepted(4)["security"], (
                "a silent peer is greeted in the clear"
            )


def test_groups(stack):
    # In version 1.2 the list also limits the curves of certificates.
    stack.server(
        {"supportedGroup": ["secp384r1", "secp256r1"]}, identities=[stack.ca.issue(kind="rsa")]
    )
    assert (
        stack.echoed({"supportedGroup": ["x25519", "secp384r1"]})["supportedGroup"] == "secp384r1"
    )
    assert stack.client({"supportedGroup": "x25519"}).ended().status == T.SECURITY


def test_the_best_group_of_both_ends_is_used(stack):
    order = {"supportedGroup": ["secp256r1", "secp384r1"]}
    stack.server(order)
    assert stack.echoed(order)["supportedGroup"] == "secp256r1"


def test_preferred_security_does_not_fall_back_when_a_certificate_is_wanted(stack):
    stack.server({"trustAnchors": stack.ca.cert})
    flow = stack.client(PREFER).write(SECRET).ended()
    assert flow.status == T.SECURITY
    assert all(
        c["secure"] or c["state"] in ("excluded", "untried") for c in flow.explanation["candidates"]
    )


def test_application_protocols_must_overlap(stack):
    stack.server({"alpn": "h2"})
    flow = stack.client({"alpn": "imap"}).ended()
    assert flow.status == T.SECURITY and "no application protocol" in flow.cause


@pytest.mark.parametrize("name", ["TLS", "DTLS"])
def test_versions_and_cipher_suites(ctx, ca, leaf, name):
    stack = Stack(f"{name} 1.3", ctx, ca, leaf)
    stack.server()
    stack.server({"allowedSecurityProtocols": f"{name.lower()}_1_3"}, port=7001)
    old = {"ciphersuite": "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256"}
    flow = stack.echoed(old)
    assert (flow["securityProtocol"], flow["ciphersuite"], flow["alpn"]) == (
        f"{name} 1.2",
        old["ciphersuite"],
        "",
    )
    assert stack.client(old, port=7001).ended().status == T.SECURITY
    modern = {"ciphersuite": "TLS_CHACHA20_POLY1305_SHA256"}
    if name == "TLS":
        assert stack.echoed(modern)["ciphersuite"] == modern["ciphersuite"]
    else:
        with pytest.raises(TapsError, match="cannot be limited to some ciphersuites"):
            stack.client(modern)


def test_a_pre_shared_key_works_on_dtls_and_nowhere_else(ctx):
    datagrams = KEY | {"transport": "UDP", "handshakeTimeout": 300}
    listener = ctx.echo_server(datagrams, port=7000)
    flow = ctx.flow(datagrams).open("127.0.0.1", 7000)
    assert flow.write(b"x").receive(1) == b"x" and "PSK" in flow["ciphersuite"]
    assert KEY["preSharedKey"] not in str(flow.all())
    for wrong in ({"preSharedKey": "ff" * 16}, {"preSharedKeyIdentity": "other"}):
        assert "connected" not in ctx.flow(datagrams, wrong).open("127.0.0.1", 7000).ended().events
    assert len(listener.accepted) == 1
    with pytest.raises(TapsError, match="TLS, which cannot use a preSharedKey") as failure:
        ctx.flow(KEY).open("127.0.0.1", 7000)
    assert failure.value.code == T.UNABLE


def test_both_ends_log_the_same_keys(stack, tmp_path):
    stack.server({"keyLogFile": str(tmp_path / "server")})
    stack.echoed({"keyLogFile": str(tmp_path / "client")})
    client, server = (
        set((tmp_path / name).read_text().splitlines()) for name in ("client", "server")
    )
    label = "CLIENT_RANDOM" if "1.2" in stack.name else "CLIENT_TRAFFIC_SECRET_0"
    assert client == server and label in {line.split()[0] for line in client}
    assert (tmp_path / "client").stat().st_mode & 0o777 == 0o600


def test_stalled_handshakes_delay_nobody_and_are_bounded_in_number_and_time(ctx, ca, leaf):
    stack = Stack("TLS 1.3", ctx, ca, leaf)
    listener = stack.server({"handshakeTimeout": "1s", "maxHandshakes": 10})
    stalled = [socket.create_connection(("127.0.0.1", 7000)) for _ in range(15)]
    stalled[-1].send(b"\x16\x03\x01\x02\x00\x01")
    stack.echoed()
    assert listener["handshakeFailures"] == 6
    ctx.until(lambda: listener["handshakeFailures"] == 15)
    assert all(peer.recv(9) == b"" for peer in stalled)


@pytest.mark.parametrize("name", ["DTLS 1.2", "DTLS 1.3"])
@pytest.mark.parametrize("lost", range(4))
def test_dtls_retransmits_each_flight(ctx, ca, leaf, name, lost):
    stack = Stack(name, ctx, ca, leaf)
    listener = stack.server()
    with Relay(7100, 7000, drop=lambda index, *_: index == lost):
        flow = stack.client(port=7100).connected()
        listener.next_accepted()
        stack.prove(flow)


class LateFinished(Relay):
    """Sends each record of DTLS 1.2 on its own, so that data can come between the last two."""

    def forward(self, is_from_client, data, *rest):
        while data:
            end = 13 + int.from_bytes(data[11:13], "big")
            self.late = len(self.seen) if (data[0], data[4]) == (22, 1) else None
            super().forward(is_from_client, data[:end], *rest)
            data = data[end:]


OVERTAKEN = [(name, n) for name in ("UDP", "DTLS 1.2", "DTLS 1.3", "QUIC") for n in range(8)]


@pytest.mark.parametrize(("name", "late"), [*OVERTAKEN, ("DTLS 1.2", "Finished")])
def test_messages_that_overtake_the_end_of_a_handshake_are_not_lost(ctx, ca, leaf, name, late):
    """Plain UDP is the control. Each end sends as soon as it is connected."""
    stack = Stack("DTLS 1.3" if name == "UDP" else name, ctx, ca, leaf)
    datagrams = {"reliability": "prohibit", "security": name != "UDP"}
    listener, spoken = stack.server(datagrams), set()
    listener.echo = False
    words = [b"one", b"two" * 300, b"three" * 200]

    def have_both_heard():
        ends = [flow, *listener.accepted]
        for end in ends:
            if end.events and end not in spoken:
                spoken.add(end)
                for word in words:
                    end.write(word)
        return [sorted(end.messages) for end in ends] == [sorted(words)] * 2

    with LateFinished(7100, 7000) if late == "Finished" else Relay(7100, 7000, late=late):
        flow = stack.client(datagrams, port=7100)
        ctx.until(have_both_heard)


def test_only_so_much_is_kept_until_a_dtls_handshake_is_done(ctx, ca, leaf):
    stack, is_cut = Stack("DTLS 1.3", ctx, ca, leaf), True
    listener = stack.server()
    listener.echo = False

    def is_finished(_, is_from_client, data):
        return is_cut and is_from_client and data[0] & 0xE3 == 0x22

    with Relay(7100, 7000, drop=is_finished) as relay:
        flow = stack.client(port=7100).connected()
        for number in range(50):
            flow.write(bytes([number]) * 1000)
        ctx.until(
            lambda: sum(len(data) > 1000 and data[0] & 3 == 3 for _, data in relay.seen) >= 50
        )
        is_cut = False
        server = listener.next_accepted()
        flow.write(b"last")
        ctx.until(lambda: b"last" in server.messages)
    assert server.messages == [bytes([number]) * 1000 for number in range(30)] + [b"last"]


def test_dtls_messages_wait_for_the_verdict_on_their_sender(ctx, ca, leaf):
    stack = Stack("DTLS 1.3", ctx, ca, leaf)
    listener = stack.unbound().ask(trust=True).listen(7000)
    listener.echo = False
    flow = stack.client(identity=leaf).connected()
    messages = [bytes([number]) * 1000 for number in range(50)]
    for message in messages:
        flow.write(message)
    question = listener.question()[0]
    ctx.run_for(0.1)
    ctx.answer("trust", question, 1)
    server = listener.next_accepted()
    server.receive(50_000)
    assert server.messages == messages


def test_dtls_bounds_what_unproven_addresses_are_sent(ctx, ca):
    def received(sock):
        sock.setblocking(False)
        total = 0
        try:
            while True:
                total += len(sock.recv(9999))
        except BlockingIOError:
            return total

    stack = Stack(
        "DTLS 1.2", ctx, ca, ca.issue([f"{n:040}.test" for n in range(40)] + ["127.0.0.1"])
    )
    stack.server()
    with udp(port=7001) as trap:
        stack.client(port=7001)
        ctx.run_for(0.02)
        hello = trap.recv(9999)
    victims = [udp() for _ in range(300)]
    for victim in victims:
        victim.sendto(hello, ("127.0.0.1", 7000))
    ctx.run_for(2)
    sizes = [received(victim) for victim in victims]
    assert 2000 < max(sizes) <= 3 * len(hello) + 4096
    assert sum(sizes) <= 300 * 3 * len(hello) + 3.5 * 128 * 1024
    stack.echoed()


def test_dtls_refuses_an_empty_message_and_ignores_junk(ctx, ca, leaf):
    stack = Stack("DTLS 1.3", ctx, ca, leaf)
    stack.server()
    with Relay(7100, 7000) as relay:
        flow = stack.echoed(port=7100)
        with pytest.raises(TapsError, match="empty"):
            flow.write(b"")
        for junk in (b"", b"\x17\xfe\xfd" + bytes(40), relay.seen[-2][1], bytes(30000)):
            next(iter(relay.backs.values())).sendto(junk, relay.target)
        assert flow.write(b"more").receive(8) == b"pingmore"


@pytest.fixture
def version_1(tmp_path):
    """A self-signed certificate of X.509 version 1, with a PKCS#1 key in the same file."""
    sh(f"""cd {tmp_path}; openssl genrsa -traditional -out old.pem 2048
        openssl req -new -key old.pem -subj /CN=old -out request
        openssl x509 -req -in request -key old.pem -extfile /dev/null >> old.pem""")
    assert "Version: 1 " in sh(f"openssl x509 -in {tmp_path}/old.pem -noout -text")
    return str(tmp_path / "old.pem")


def test_a_certificate_of_version_1_serves_but_cannot_be_verified(stack, version_1):
    stack.unbound(identities=[]).identity(version_1).listen(7000)
    stack.echoed({"verification": False})
    stack.echoed({"pinnedServerCertificate": version_1}, anchors=False)
    assert "X.509 version 1, which can be pinned" in stack.client().ended().cause


def long_chain(ca, kilobytes):
    return ca.issue([f"{n:043}.test" for n in range(20 * kilobytes)] + ["127.0.0.1"])


@pytest.mark.parametrize("kilobytes", [5, 6, 15])
def test_a_long_chain_connects(stack, kilobytes):
    stack.server(identities=[long_chain(stack.ca, kilobytes)])
    stack.echoed()


@pytest.mark.parametrize("name", ["DTLS 1.2", "DTLS 1.3"])
def test_dtls_repeats_a_long_flight_of_which_a_part_was_lost(ctx, ca, name):
    stack = Stack(name, ctx, ca, long_chain(ca, 3))
    stack.server()
    nft("udp sport 7000 numgen inc mod 1000 == 1 drop")
    stack.echoed()


def test_one_forged_hello_draws_no_long_chain(ctx, ca):
    stack = Stack("DTLS 1.2", ctx, ca, long_chain(ca, 15))
    stack.server()
    nft("udp sport 7000 counter")
    with udp(port=7001) as trap, udp() as victim:
        stack.client(port=7001)
        ctx.run_for(0.02)
        victim.sendto(trap.recv(9999), ("127.0.0.1", 7000))
        ctx.run_for(3)
    assert counted() == 0


@pytest.mark.parametrize("name", ["DTLS 1.2", "DTLS 1.3"])
def test_a_dtls_client_that_restarts_on_its_port_is_served_at_once(ctx, ca, leaf, name):
    stack, port = Stack(name, ctx, ca, leaf), {"localPort": 7100}
    listener = stack.server()
    for turn in range(3):
        flow = stack.echoed(port)
        assert [each.status for each in listener.accepted] == [T.REMOTE] * turn + [T.OK]
        flow.call("abort").ended()


@pytest.mark.parametrize("name", ["DTLS 1.2", "DTLS 1.3"])
def test_a_forged_hello_does_not_end_a_dtls_flow(ctx, ca, leaf, name):
    stack = Stack(name, ctx, ca, leaf)
    listener = stack.server()
    with Relay(7100, 7000) as relay:
        flow = stack.echoed(port=7100)
        hello = relay.seen[0][1]
        for n in range(5):
            forged = hello[:30] + bytes([n]) * 8 + hello[38:]
            next(iter(relay.backs.values())).sendto(forged, relay.target)
        ctx.run_for(0.1)
        assert flow.write(b"more").receive(8) == b"pingmore"
    assert [each.events for each in listener.accepted] == [["connected"]]


@pytest.mark.timeout(600)
def test_tls_1_2_goes_on_after_two_to_the_24_records(ctx, ca, leaf, tmp_path):
    """A write outside a callback is a record of its own. Python would take too long to make them."""
    (tmp_path / "writes.c").write_text("""
        #include <taps.h>
        int write_bytes(struct taps_ctx *ctx, struct taps_flow *flow, int left)
        {
            while (left && taps_write(ctx, flow, (const unsigned char *)"x", 1, NULL, 0) == TAPS_OK)
                left--;
            return left;
        }""")
    library = f"-I{PREFIX}/include -L{PREFIX}/lib -ltaps -Wl,-rpath,{PREFIX}/lib"
    sh(f"cd {tmp_path}; cc -Wall -Wextra -Werror -shared -fPIC -o writes.so writes.c {library}")
    write_bytes = ctypes.CDLL(f"{tmp_path}/writes.so").write_bytes
    stack, batch = Stack("TLS 1.2", ctx, ca, leaf), 2000
    listener = stack.server()
    listener.echo = False
    flow = stack.client({"tcp.noDelay": False}).connected()
    server, total = listener.next_accepted(), batch * 8700
    for _ in range(total // batch):
        assert write_bytes(ctypes.c_void_p(ctx.ctx), ctypes.c_void_p(flow.handle), batch) == 0
        ctx.once()
    # AES-GCM adds 29 bytes to each record.
    sent = sh("ss -Hti dport = :7000").split("bytes_sent:")[1].split()[0]
    assert int(sent) > 30 * (1 << 24) and len(server.receive(total)) == total
