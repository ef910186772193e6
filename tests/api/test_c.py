"""Runs each test of tests/c over every transport that it applies to."""

import json
import subprocess

import pytest

from support import BUILD

PROGRAM = BUILD / "c-tests/behaviour"
STREAM = {"any", "reliable", "handshake", "stream"}
FRAMED = {"any", "reliable", "handshake", "messages", "empty"}
DATAGRAMS = {"any", "messages", "datagrams"}

# The properties of each stack, and the `needs` that it meets.
STACKS = {
    "tcp": ({}, STREAM | {"tcp", "once"}),
    "tls": ({"transport": "TCP", "security": True}, STREAM | {"tcp"}),
    "tls-1.2": ({"transport": "TCP", "allowedSecurityProtocols": "TLS 1.2"}, STREAM | {"tcp"}),
    "tls-stored": ({"transport": "TCP", "ticketStore": "tickets"}, STREAM | {"tcp"}),
    "dtls": ({"transport": "UDP", "security": True}, DATAGRAMS | {"handshake"}),
    "dtls-1.2": (
        {"transport": "UDP", "allowedSecurityProtocols": "DTLS 1.2"},
        DATAGRAMS | {"handshake"},
    ),
    "quic": ({"transport": "QUIC"}, STREAM),
    "quic-datagrams": (
        {"transport": "QUIC", "reliability": "prohibit"},
        DATAGRAMS | {"handshake", "empty"},
    ),
    "tcp-framed": ({"framer": "length32"}, FRAMED | {"tcp"}),
    "tls-framed": ({"transport": "TCP", "security": True, "framer": "varint"}, FRAMED | {"tcp"}),
    "quic-framed": ({"transport": "QUIC", "framer": "length32"}, FRAMED),
    "udp": ({"transport": "UDP"}, DATAGRAMS | {"empty"}),
}

TESTS = [
    line.split() for line in subprocess.check_output([PROGRAM, "--list"], text=True).splitlines()
]
CASES = [(test, stack) for test, needs in TESTS for stack in STACKS if needs in STACKS[stack][1]]
assert {test for test, _ in CASES} == {test for test, _ in TESTS}


@pytest.mark.parametrize(("test", "stack"), CASES)
def test_c(test, stack, ca, leaf, tmp_path):
    properties = STACKS[stack][0]
    is_secure = "tls" in stack or "quic" in stack
    client = properties | ({"trustAnchors": ca.cert} if is_secure else {})
    identity = [leaf.both] if is_secure else []
    command = [PROGRAM, test, json.dumps(client), json.dumps(properties), *identity]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0 and not result.stderr, result.stderr
