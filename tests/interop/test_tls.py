"""TLS and DTLS against OpenSSL, Python's ssl and curl."""

import contextlib
import os
import socket
import ssl
import time

import pytest

from support import EXAMPLES, TAPSCAT
from support.network import read_all, tcp_listener, wait_for_port
from support.secure import Stack
from support.taps import T

# OpenSSL has no DTLS 1.3.
VERSIONS = pytest.mark.parametrize(
    ("name", "flag"), [("TLS 1.3", "-tls1_3"), ("TLS 1.2", "-tls1_2"), ("DTLS 1.2", "-dtls1_2")]
)
TCP = {"transport": "TCP"}


def type_line(process, line):
    process.stdin.write(line)
    process.stdin.flush()


def await_line(process, line):
    while (got := process.stdout.readline()) != line:
        assert got, process.stderr.read()


@VERSIONS
def test_s_client_with_a_certificate(ctx, ca, leaf, spawn, background, name, flag):
    stack = Stack(name.replace("1.2", "1.3"), ctx, ca, leaf)
    listener = stack.server({"trustAnchors": ca.cert, "alpn": "x"})
    options = f"{flag} -quiet -alpn x -verify_return_error -verify_ip 127.0.0.1 -CAfile {ca.cert}"
    peer = spawn(
        "openssl", "s_client", "-connect", "127.0.0.1:7000", "-cert", leaf.both, *options.split()
    )
    type_line(peer, b"hello\n")
    ctx.wait(background(await_line, peer, b"hello\n"))
    flow = listener.accepted[0]
    assert (flow["securityProtocol"], flow["alpn"]) == (name, "x")
    assert flow["peerCertificates"].startswith(leaf.pem)


@VERSIONS
@pytest.mark.parametrize("stored", [False, True])
def test_s_server_wants_a_certificate(
    ctx, ca, leaf, spawn, background, tmp_path, name, flag, stored
):
    options = f"{flag} -accept 127.0.0.1:7000 -Verify 1 -verify_return_error -CAfile {ca.cert}"
    peer = spawn("openssl", "s_server", "-cert", leaf.both, *options.split())
    wait_for_port(7000)
    store = {"ticketStore": str(tmp_path / "tickets")} if stored else {}
    flow = (
        Stack(name.replace("1.2", "1.3"), ctx, ca, leaf)
        .client(store, identity=leaf)
        .write(b"hello\n")
    )
    ctx.wait(background(await_line, peer, b"hello\n"))
    type_line(peer, b"back\n")
    assert flow.receive(5) == b"back\n" and flow["securityProtocol"] == name


def test_a_pre_shared_key_with_s_client(ctx, spawn, background):
    key = {"preSharedKey": "ab" * 20, "preSharedKeyIdentity": "me"}
    ctx.echo_server(key, {"transport": "UDP"}, port=7000)
    peer = spawn(
        "openssl",
        *f"s_client -dtls1_2 -quiet -psk {'ab' * 20} -psk_identity me 127.0.0.1:7000".split(),
    )
    type_line(peer, b"hello\n")
    ctx.wait(background(await_line, peer, b"hello\n"))


def python_server(leaf, serve):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(leaf.both)
    listener = tcp_listener(port=7000)

    def run():
        with listener, context.wrap_socket(listener.accept()[0], server_side=True) as peer:
            return serve(peer)

    return run


def test_a_python_client_resumes_and_sees_a_clean_end(ctx, ca, leaf, background):
    context, data = ssl.create_default_context(cafile=ca.cert), os.urandom(3_000_000)

    def fetch(session):
        raw = socket.create_connection(("127.0.0.1", 7000))
        options = dict(server_hostname="localhost", session=session, suppress_ragged_eofs=False)
        with context.wrap_socket(raw, **options) as peer:
            return read_all(peer), peer.session, peer.session_reused

    listener, session = ctx.flow(TCP).identity(leaf.both).listen(7000), None
    for turn in (1, 2):
        result = background(fetch, session)
        flow = listener.next_accepted(turn).write(data).close()
        received, session, reused = ctx.wait(result)
        assert received == data and reused == (turn == 2) and flow.ended().status == T.OK


@pytest.mark.parametrize("allowed", [False, True])
@pytest.mark.parametrize("stored", [False, True])
def test_a_stream_without_close_notify_delivers_its_data_and_fails(
    ctx, ca, leaf, background, tmp_path, allowed, stored
):
    data = os.urandom(300_000)
    background(python_server(leaf, lambda peer: peer.sendall(data)))
    store = {"ticketStore": str(tmp_path / "tickets")} if stored else {}
    flow = (
        ctx.flow(TCP, store, {"trustAnchors": ca.cert, "allowTruncation": allowed})
        .open("localhost", 7000)
        .ended()
    )
    assert flow.data == data and flow.final == allowed
    assert flow.status == (T.OK if allowed else T.REMOTE) and (
        allowed or "close_notify" in flow.cause
    )


@pytest.mark.parametrize("reads", [True, False])
def test_closing_is_ok_only_if_a_peer_that_ignores_close_notify_has_answered(
    ctx, ca, leaf, background, reads
):
    background(
        python_server(leaf, lambda peer: (reads and peer.send(peer.recv(99)), time.sleep(0.1)))
    )
    flow = ctx.flow(TCP, {"trustAnchors": ca.cert}).open("localhost", 7000).write(b"all").close()
    assert flow.ended().status == (T.OK if reads else T.REMOTE)


def test_a_plain_server_is_named_as_such(ctx, ca, background):
    with tcp_listener(port=7000) as listener:
        peers = []
        background(
            lambda: (peers.append(listener.accept()[0]), peers[0].send(b"220 mail ready\r\n"))
        )
        flow = ctx.flow(TCP, {"trustAnchors": ca.cert}).open("127.0.0.1", 7000).ended()
    assert flow.status == T.SECURITY and "does not speak TLS" in flow.cause


SUITES = ["AES_128_GCM_SHA256", "AES_256_GCM_SHA384", "CHACHA20_POLY1305_SHA256"]
CIPHERS = {suite: {"ciphersuite": f"TLS_{suite}"} for suite in SUITES}
CIPHERS["BoringSSL"] = {"allowRenegotiation": True}


@pytest.mark.parametrize("suite", CIPHERS)
@pytest.mark.parametrize("place", [None, 0, 1, 2, 5, -1])
def test_a_record_with_one_bit_changed_ends_the_flow(ctx, ca, leaf, background, suite, place):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(leaf.both)
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    session = context.wrap_bio(incoming, outgoing, server_side=True)

    def serve(listener):
        with listener.accept()[0] as peer:
            while not session.version():
                incoming.write(peer.recv(1 << 16))
                with contextlib.suppress(ssl.SSLWantReadError):
                    session.do_handshake()
                peer.sendall(outgoing.read())
            session.write(b"good")
            peer.sendall(outgoing.read())
            session.write(b"next")
            record = bytearray(outgoing.read())
            if place is not None:
                record[place] ^= 1
            peer.sendall(record)
            peer.recv(1)

    with tcp_listener(port=7000) as listener:
        background(lambda: serve(listener))
        flow = ctx.flow(TCP, {"trustAnchors": ca.cert}, CIPHERS[suite]).open("localhost", 7000)
        if place is None:
            assert flow.receive(8) == b"goodnext"
            flow.call("abort")
        else:
            assert (flow.ended().data, flow.status) == (b"good", T.SECURITY)
            assert "cannot be decrypted" in flow.cause


def test_curl_and_the_mutual_tls_example(ca, leaf, spawn):
    spawn(EXAMPLES / "mutual_tls", 7000, leaf.both, ca.cert)
    wait_for_port(7000)
    curl = ["curl", "-sS", "--noproxy", "*", "--cacert", ca.cert, "https://127.0.0.1:7000/"]
    member = ca.issue(["member.test"])
    assert member.pem.encode() in spawn(*curl, "--cert", member.both).communicate()[0]
    assert spawn(*curl).wait() != 0


def test_the_https_example(ca, leaf, spawn):
    spawn("openssl", "s_server", "-www", "-accept", 7000, "-cert", leaf.both)
    wait_for_port(7000)
    client = spawn(EXAMPLES / "https_get", "localhost", 7000, env={"SSL_CERT_FILE": ca.cert})
    assert client.communicate()[0].startswith(b"HTTP/1.0 200") and client.returncode == 0
    client = spawn(EXAMPLES / "https_get", "localhost", 7000)
    assert b"unknown issuer" in client.communicate()[1] and client.returncode == 1


@pytest.mark.parametrize("transport", [[], ["-u", "-w", 0.3]])
def test_tapscat_with_identities(ca, leaf, spawn, background, transport):
    common = [TAPSCAT, *transport, "-v", "--ca", ca.cert]
    server = spawn(*common, "--cert", leaf.cert, "--key", leaf.key, "-l", 7000)
    wait_for_port(7000)
    served = background(server.communicate, b"pong")
    client = spawn(*common, "--cert", leaf.both, "localhost", 7000)
    output, messages = client.communicate(b"ping")
    assert (output, served.result()[0], client.returncode, server.returncode) == (
        b"pong",
        b"ping",
        0,
        0,
    )
    assert b"TLS 1.3" in messages
