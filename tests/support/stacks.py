"""Every stack, and running a test of tests/c over one."""

import json
import os
import subprocess

from . import BUILD, IN_PROCESS, MOCK_PATHS, SHARED_MEMORY, guest


def sanitized(program):
    """The sanitizers need more address space than user-mode Linux has."""
    return BUILD / "c-tests" / (f"{program}-plain" if guest.IS_GUEST else program)


SANITIZED, PLAIN = sanitized("behaviour"), BUILD / "c-tests/behaviour-plain"

# What a test can need of a transport, beside "any":
#   ip         it has IP addresses, and the port is the transport's
#   handshake  connecting to nobody fails
#   halves     one end can go on sending after the other's end of data
#   resets     an abort does not look like an end of data
#   tcp        the kernel holds the connection, and has TCP's ways
#   ports      several listeners can run at once
#   empty      it carries empty messages
#   sockets    it runs on the kernel's sockets, so it works between processes
#   severs     it can reset a connection while another process has the socket
#   apart      each peer has a queue of its own in the kernel, or is routed to its flow's process
#   secure     it has keys
#   layered    it is TLS on a byte stream, with no framer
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
    "sctp-udp-dtls": ({"transport": "SCTP/UDP"} | SECURE, SCTP),
    "sctp-udp-dtls-streams": ({"transport": "SCTP/UDP"} | SECURE | STREAMS, SCTP | {"halves"}),
    "unix": (UNIX, STREAM - LOCAL - {"resets"}),
    "unix-tls": (UNIX | SECURE, STREAM - LOCAL - {"resets"}),
    "unix-packets": (UNIX | {"preserveMsgBoundaries": True}, FRAMED - LOCAL - {"resets"}),
    "unix-datagrams": (UNIX | {"reliability": "prohibit"}, DATAGRAMS - LOCAL | {"empty"}),
    "shared-memory": ({"transport": "shared-memory"}, STREAM - LOCAL),
    "shared-memory-tls": ({"transport": "shared-memory"} | SECURE, STREAM - LOCAL),
    "in-process-framed": ({"transport": "in-process", "framer": "varint"}, FRAMED - LOCAL),
    "in-process-tls": ({"transport": "in-process"} | SECURE, STREAM - LOCAL),
    "quic-mock": ({"transport": "QUIC/mock"}, STREAM - LOCAL),
}
LIBRARIES = {"shared-memory": SHARED_MEMORY, "in-process": IN_PROCESS, "QUIC/mock": MOCK_PATHS}


def is_secure(stack):
    return "tls" in stack or "quic" in stack


for name, (properties, abilities) in STACKS.items():
    derived = {
        "ports": "ip" in abilities and "sctp-udp" not in name,
        "sockets": properties.get("transport") not in LIBRARIES,
        "severs": {"ip", "resets"} <= abilities and "sctp-kernel" not in name,
        "apart": name != "unix-datagrams",
        "secure": is_secure(name),
        "layered": "stream" in abilities and "tls" in name,
    }
    STACKS[name] = (properties, abilities | {ability for ability, has in derived.items() if has})


def marks(stack):
    return guest.marks(STACKS[stack][0].get("transport"))


def run(test, stack, ca, leaf, folder, program=SANITIZED, **variables):
    properties, abilities = STACKS[stack]
    client = properties | ({"trustAnchors": ca.cert} if is_secure(stack) else {})
    identity = [leaf.both] if is_secure(stack) else []
    command = [program, test, json.dumps(client), json.dumps(properties)]
    variables["TRANSPORT_LIBRARY"] = LIBRARIES.get(properties.get("transport"), "")
    variables["TRANSPORT_HAS"] = " ".join(abilities)
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    result = subprocess.run(
        command + identity, capture_output=True, text=True, cwd=folder, env=environment
    )
    assert result.returncode == 0 and not result.stderr, result.stderr
