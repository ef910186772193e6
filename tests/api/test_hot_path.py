"""What one round trip costs an echo server, counted and not timed."""

import collections
import json
import os
import socket
import subprocess

import pytest

from support import BUILD
from support.network import udp

TRIPS = 500
FRAMES = (b"\0\0\0\x40" + bytes(64)) * 16
# The work, the transport, and what a client sends in one round trip.
LOADS = {
    "tcp": ("echo", "TCP", bytes(64)),
    "framed": ("echo16", "TCP", FRAMES),
    "udp": ("echo", "UDP", bytes(1200)),
    "udp-batch": ("echo", "UDP", bytes(1200) * 20),
}


def serve(spawn, load, *prefix, **options):
    """Returns the server, and a function that makes round trips."""
    work, transport, request = LOADS[load]
    command = [BUILD / "bench/taps", work, 1, json.dumps({"transport": transport})]
    server = spawn(*prefix, *command, **options)
    assert server.stdout.readline() == b"ready\n"
    peer = socket.socket() if transport == "TCP" else udp()
    peer.connect(("127.0.0.1", 7000))
    if transport == "UDP":
        peer.setsockopt(socket.IPPROTO_UDP, 103, 1200)  # UDP_SEGMENT

    def trips(count):
        for _ in range(count):
            peer.send(request)
            owed = len(request)
            while owed:
                owed -= len(peer.recv(65536))

    return server, trips


@pytest.mark.parametrize(
    ("load", "wanted"),
    [
        ("tcp", {"recvfrom": 1, "sendto": 1}),
        ("framed", {"recvfrom": 1, "sendto": 1}),
        ("udp", {"recvmsg": 2, "sendmsg": 1}),
        ("udp-batch", {"recvmsg": 2, "sendmsg": 1}),
    ],
)
def test_system_calls(spawn, tmp_path, load, wanted):
    log = tmp_path / "calls"
    server, trips = serve(spawn, load, "strace", "-o", log)
    trips(TRIPS)
    # The server ends with its input.
    server.communicate()
    calls = collections.Counter(line.split("(")[0] for line in log.open())
    often = {name: round(n / TRIPS) for name, n in calls.items() if n > TRIPS / 4}
    assert often.pop("epoll_wait") <= (1 if load in ("tcp", "framed") else 2)
    assert often == wanted


@pytest.mark.parametrize(
    ("load", "most"), [("tcp", 0), ("udp", 3), ("framed", 18), ("udp-batch", 12)]
)
def test_allocations(spawn, tmp_path, load, most):
    (counter := tmp_path / "count").write_bytes(bytes(8))
    preload = {"LD_PRELOAD": str(BUILD / "bench/libcounters.so"), "COUNTERS": str(counter)}
    _, trips = serve(spawn, load, env=os.environ | preload)
    trips(10)
    before = int.from_bytes(counter.read_bytes(), "little")
    trips(TRIPS)
    assert before > 0
    assert (int.from_bytes(counter.read_bytes(), "little") - before) / TRIPS <= most + 0.01


def test_the_benchmarks_run(tmp_path):
    run = [
        BUILD.parent / "tests/bench/run.py",
        "--rounds=1",
        "--seconds=0.1",
        "--chart",
        tmp_path / "c",
    ]
    table = subprocess.check_output(["python3", *run, "echo", "bulk", "1,200", "hand"], text=True)
    assert table.count("\n| ") == 7 and (tmp_path / "c").read_text().count("x</text>") == 7
