"""Listeners behind haproxy, and behind peers whose PROXY headers are wrong."""

import socket
import struct

import pytest

from support.network import wait_for_port
from support.taps import T, TapsError

BEHIND = {"proxyProtocol": True}
BINARY = b"\r\n\r\n\0\r\nQUIT\n"
ADDRESSES = (
    socket.inet_aton("192.0.2.7") + socket.inet_aton("192.0.2.1") + struct.pack("!HH", 5, 25)
)


def binary(command, family, body):
    return BINARY + struct.pack("!BBH", command, family, len(body)) + body


@pytest.mark.parametrize("security", [False, "prefer", True])
@pytest.mark.parametrize("backend", ["127.0.0.1:7000", "unix"])
@pytest.mark.parametrize(
    "version", ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c,unique-id"]
)
def test_haproxy_names_its_clients(ctx, ca, spawn, tmp_path, version, backend, security):
    address = {"transportAddress": f"{tmp_path}/s"} if backend == "unix" else {}
    listener = ctx.flow(BEHIND, address, {"security": security})
    listener.identity(ca.issue(["127.0.0.1", "::1"]).both).listen(7000).echo = True
    (tmp_path / "conf").write_text(
        f"""
        listen front
            mode tcp
            timeout connect 5s
            timeout client 5s
            timeout server 5s
            unique-id-format %ci
            bind 127.0.0.1:7100,[::1]:7100
            server back {address.get("transportAddress", backend)} {version}
    """.rstrip(" ")
    )
    spawn("haproxy", "-db", "-f", tmp_path / "conf")
    wait_for_port(7100)
    properties = {"transport": "TCP", "security": bool(security), "trustAnchors": ca.cert}
    for host, source in (("127.0.0.1", "127.0.0.7"), ("::1", "::1")):
        flow = ctx.flow(properties, {"local_ips": source}).open(host, 7100).write(b"ping")
        assert flow.receive(4) == b"ping"
        server = listener.accepted[-1]
        assert (server["remoteAddress"], server["remotePort"]) == (source, flow["localPort"])
        assert server["security"] == bool(security)
    assert {entry["transport"] for entry in listener["listening"]} <= {"TCP", "UNIX"}


@pytest.mark.parametrize(
    ("header", "address"),
    [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5 25\r\n", "192.0.2.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 5 25\r\n", "2001:db8::7"),
        (b"PROXY UNKNOWN anything\r\n", "127.0.0.1"),
        (binary(0x21, 0x11, ADDRESSES + b"\4\7\xd0" + bytes(2000)), "192.0.2.7"),
        (binary(0x20, 0x11, ADDRESSES), "127.0.0.1"),
        (binary(0x21, 0x00, b""), "127.0.0.1"),
    ],
    ids=range(6),
)
def test_a_header_may_come_in_pieces_and_with_data_behind_it(ctx, header, address):
    listener = ctx.flow(BEHIND).listen(7000)
    for count, cut in enumerate((0, 3, 14, len(header) - 1), 1):
        with socket.create_connection(("127.0.0.1", 7000)) as peer:
            peer.sendall(header[:cut])
            ctx.run_for(0.01)
            peer.sendall(header[cut:] + b"data")
            flow = listener.next_accepted(count)
            assert flow.receive(4) == b"data" and flow["remoteAddress"] == address


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"GET / HTTP/1.0\r\n\r\n", "did not begin with a PROXY header"),
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5 25\n", "malformed"),
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 5\r\n", "malformed"),
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 65536 25\r\n", "malformed"),
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 +5 25\r\n", "malformed"),
        (b"PROXY TCP6 192.0.2.7 192.0.2.1 5 25\r\n", "malformed"),
        (b"PROXY \xff\r\n", "malformed"),
        (b"PROXY UNKNOWN " + b"x" * 92 + b"\r\n", "longer than 107"),
        (binary(0x11, 0x11, ADDRESSES), "malformed"),
        (binary(0x22, 0x11, ADDRESSES), "malformed"),
        (binary(0x21, 0x21, ADDRESSES), "malformed"),
        (BINARY + b"\x21\x11\xff\xff", "longer than 4096"),
        (b"PROXY TCP4 192.0", "no PROXY header came within"),
        (b"", "no PROXY header came within"),
    ],
    ids=range(14),
)
def test_a_bad_header_is_a_failed_handshake_and_delays_nobody(ctx, log, header, cause):
    listener = ctx.echo_server(BEHIND, {"handshakeTimeout": 1000}, port=7000)
    with socket.create_connection(("127.0.0.1", 7000)) as peer:
        peer.sendall(header)
        good = ctx.flow().open("127.0.0.1", 7000).write(b"PROXY UNKNOWN\r\nping")
        assert good.receive(4) == b"ping"
        assert "within" not in cause or listener["handshakeFailures"] == 0
        ctx.until(lambda: listener["handshakeFailures"] == 1)
    assert len(listener.accepted) == 1 and any(cause in line for _, line in log)


def test_only_a_listener_of_byte_streams_takes_it(ctx):
    with pytest.raises(TapsError, match="only a listener") as refusal:
        ctx.flow(BEHIND).open("127.0.0.1", 7000)
    assert refusal.value.code == T.UNABLE
    with pytest.raises(TapsError, match="no bare byte stream, which proxyProtocol needs"):
        ctx.flow(BEHIND, {"transport": "UDP"}).listen(7000)
