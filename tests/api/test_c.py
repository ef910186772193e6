"""Runs each test of tests/c over every transport that it applies to."""

import json
import os
import subprocess

import pytest

from support import BUILD, IN_PROCESS, SHARED_MEMORY
from support.guest import IS_GUEST

# The sanitizers need more address space than user-mode Linux has.
PROGRAM = BUILD / "c-tests" / ("behaviour-plain" if IS_GUEST else "behaviour")

# What a test can need of a transport, beside "any":
#   ip         it has IP addresses, and the port is the transport's
#   handshake  connecting to nobody fails
#   halves     one end can go on sending after the other's end of data
#   resets     an abort does not look like an end of data
#   tcp        the kernel holds the connection, and has TCP's ways
#   empty      it carries empty messages
RELIABLE = {"any", "ip", "reliable", "handshake", "halves", "resets"}
STREAM = RELIABLE | {"stream"}
FRAMED = RELIABLE | {"messages", "empty"}
DATAGRAMS = {"any", "ip", "messages", "datagrams"}
SCTP = RELIABLE - {"halves"} | {"messages"}
LOCAL = {"ip"}
UNIX = {"transport": "UNIX", "transportAddress": "socket"}
SECURE, STREAMS = {"security": True}, {"sctp.cloneStreams": True}

# The properties of each stack, and the `needs` that it meets.
STACKS = {
    "tcp": ({}, STREAM | {"tcp", "once"}),
    "tcp-framed": ({"framer": "length32"}, FRAMED | {"tcp"}),
    "tls": ({"transport": "TCP"} | SECURE, STREAM | {"tcp"}),
    "tls-1.2": ({"transport": "TCP", "allowedSecurityProtocols": "TLS 1.2"}, STREAM | {"tcp"}),
    "tls-stored": ({"transport": "TCP", "ticketStore": "tickets"}, STREAM | {"tcp"}),
    "tls-framed": ({"transport": "TCP", "framer": "varint"} | SECURE, FRAMED | {"tcp"}),
    "mptcp": ({"transport": "MPTCP"}, STREAM),
    "mptcp-tls": ({"transport": "MPTCP"} | SECURE, STREAM),
    "quic": ({"transport": "QUIC"}, STREAM),
    "quic-framed": ({"transport": "QUIC", "framer": "length32"}, FRAMED),
    "quic-datagrams": (
        {"transport": "QUIC", "reliability": "prohibit"},
        DATAGRAMS | {"handshake", "empty"},
    ),
    "udp": ({"transport": "UDP"}, DATAGRAMS | {"empty"}),
    "dtls": ({"transport": "UDP"} | SECURE, DATAGRAMS | {"handshake"}),
    "dtls-1.2": (
        {"transport": "UDP", "allowedSecurityProtocols": "DTLS 1.2"},
        DATAGRAMS | {"handshake"},
    ),
    "udp-lite": ({"transport": "UDP-Lite"}, DATAGRAMS | {"empty"}),
    "udp-lite-dtls": ({"transport": "UDP-Lite"} | SECURE, DATAGRAMS | {"handshake"}),
    "sctp-kernel": ({"transport": "SCTP"}, SCTP),
    "sctp-kernel-streams": ({"transport": "SCTP"} | STREAMS, SCTP | {"halves"}),
    "sctp-udp": ({"transport": "SCTP/UDP"}, SCTP),
    "sctp-udp-streams": ({"transport": "SCTP/UDP"} | STREAMS, SCTP | {"halves"}),
    "unix": (UNIX, STREAM - LOCAL - {"resets"}),
    "unix-tls": (UNIX | SECURE, STREAM - LOCAL - {"resets"}),
    "unix-packets": (UNIX | {"preserveMsgBoundaries": True}, FRAMED - LOCAL - {"resets"}),
    "shared-memory": ({"transport": "shared-memory"}, STREAM - LOCAL),
    "shared-memory-tls": ({"transport": "shared-memory"} | SECURE, STREAM - LOCAL),
    "in-process-framed": ({"transport": "in-process", "framer": "varint"}, FRAMED - LOCAL),
    "in-process-tls": ({"transport": "in-process"} | SECURE, STREAM - LOCAL),
}
LIBRARIES = {"shared-memory": SHARED_MEMORY, "in-process": IN_PROCESS}

LISTING = subprocess.check_output([PROGRAM, "--list"], text=True)
TESTS = [line.split() for line in LISTING.splitlines()]
CASES = [
    pytest.param(test, stack, marks=[pytest.mark.kernel_sctp] * ("kernel" in stack))
    for test, *needs in TESTS
    for stack in STACKS
    if STACKS[stack][1].issuperset(needs)
]
assert len({case.values[0] for case in CASES}) == len(TESTS)


@pytest.mark.parametrize(("test", "stack"), CASES)
def test_c(test, stack, ca, leaf, tmp_path):
    properties = STACKS[stack][0]
    is_secure = "tls" in stack or "quic" in stack
    client = properties | ({"trustAnchors": ca.cert} if is_secure else {})
    identity = [leaf.both] if is_secure else []
    command = [PROGRAM, test, json.dumps(client), json.dumps(properties), *identity]
    environment = os.environ | {
        "TRANSPORT_LIBRARY": str(LIBRARIES.get(properties.get("transport"), ""))
    }
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert result.returncode == 0 and not result.stderr, result.stderr
