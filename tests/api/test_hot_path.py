"""What a round trip, a short connection, a QUIC request and an idle flow cost, counted and not timed."""

import collections
import itertools
import json
import os
import random
import shutil
import socket
import subprocess
import time

import pytest

from support import BUILD
from support.network import counted, nft, sh, udp
from support.secure import Stack
from support.stacks import PLAIN, run

TRIPS = 500
TCP = {"transport": "TCP"}
FRAMES = (b"\0\0\0\x40" + bytes(64)) * 16
# The work, the transport, and what a client sends in one round trip.
LOADS = {
    "tcp": ("echo", "TCP", bytes(64)),
    "framed": ("echo16", "TCP", FRAMES),
    "udp": ("echo", "UDP", bytes(1200)),
    "udp-batch": ("echo", "UDP", bytes(1200) * 20),
}


def start(spawn, work, flows, properties, *prefix, **options):
    program = spawn(*prefix, BUILD / "bench/taps", work, flows, json.dumps(properties), **options)
    assert program.stdout.readline() == b"ready\n"
    return program


def progress(client, least):
    """Waits until the client has done that much, and returns how much it has done."""
    # Answering costs the client system calls too, so a slow one is asked seldom.
    for tries in itertools.count():
        os.write(client.stdin.fileno(), b"\n")
        if (done := int(client.stdout.readline())) >= least:
            return done
        time.sleep(0.01 * 1.3**tries)


def calls_in(log):
    return collections.Counter(line.split("(")[0] for line in log.open())


def calls_per_trip(log, trips):
    """Without those that only start-up and timers make."""
    return {name: round(n / trips) for name, n in calls_in(log).items() if n > trips / 4}


def counting(counter):
    """An environment in which a program counts its allocations."""
    counter.write_bytes(bytes(8))
    return os.environ | {
        "LD_PRELOAD": str(BUILD / "bench/libcounters.so"),
        "COUNTERS": str(counter),
    }


def count_in(counter):
    return int.from_bytes(counter.read_bytes(), "little")


def serve(spawn, load, *prefix, **options):
    """Returns the server, and a function that makes round trips."""
    work, transport, request = LOADS[load]
    server = start(spawn, work, 1, {"transport": transport}, *prefix, **options)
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
    often = calls_per_trip(log, TRIPS)
    assert often.pop("epoll_wait") <= (1 if load in ("tcp", "framed") else 2)
    assert often == wanted


@pytest.mark.parametrize(
    ("load", "most"), [("tcp", 0), ("udp", 3), ("framed", 18), ("udp-batch", 12)]
)
def test_allocations(spawn, tmp_path, load, most):
    _, trips = serve(spawn, load, env=counting(counter := tmp_path / "count"))
    trips(10)
    before = count_in(counter)
    trips(TRIPS)
    assert before > 0
    assert (count_in(counter) - before) / TRIPS <= most + 0.01


@pytest.fixture
def secure(ca, leaf, tmp_path, monkeypatch):
    """Gives the properties of a secure stack, in a folder with the files that the programs need."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ca.cert, "ca.pem")
    shutil.copy(leaf.both, "identity.pem")
    return lambda transport: {"transport": transport, "security": True}


@pytest.mark.parametrize(
    ("transport", "wanted"),
    [("TCP", {"recvfrom": 1, "sendto": 1}), ("QUIC", {"recvmsg": 2, "sendmsg": 1})],
)
def test_system_calls_of_a_secure_round_trip(spawn, secure, tmp_path, transport, wanted):
    start(spawn, "echo", 1, secure(transport))
    client = start(spawn, "ask", 1, secure(transport), "strace", "-o", log := tmp_path / "calls")
    trips = progress(client, 4 * TRIPS)
    client.communicate()
    often = calls_per_trip(log, trips)
    assert often.pop("epoll_wait") <= 2
    assert often == wanted


@pytest.mark.parametrize(
    ("transport", "work", "flows", "most"),
    [("TCP", "ask", 1, 2.5), ("QUIC", "ask", 1, 13), ("QUIC", "ask-streams", 100, 10)],
)
def test_allocations_of_a_secure_round_trip(spawn, secure, tmp_path, transport, work, flows, most):
    start(spawn, "echo", 1, secure(transport), env=counting(counter := tmp_path / "count"))
    client = start(spawn, work, flows, secure(transport))
    # Reading the count inside the span can only lower the figure, and by little.
    first, before = progress(client, 10 * TRIPS), count_in(counter)
    progress(client, first + 40 * TRIPS)
    allocations = count_in(counter) - before
    assert before > 0 and allocations / (progress(client, 0) - first) <= most


def test_an_idle_tcp_flow_takes_less_than_a_kibibyte(ca, leaf, tmp_path):
    run("an_idle_flow_takes_less_than_a_kibibyte", "tcp", ca, leaf, tmp_path, PLAIN)


def test_system_calls_of_a_short_connection(spawn, tmp_path):
    start(spawn, "echo", 1, TCP)
    client = start(spawn, "connect", 1, TCP, "strace", "-o", log := tmp_path / "calls")
    progress(client, TRIPS)
    client.communicate()
    calls = calls_in(log)
    each = {name: round(n / calls["connect"]) for name, n in calls.items()}
    assert each.pop("epoll_wait") <= 6 and each.pop("timerfd_settime", 0) <= 2
    # How often it asks for its own port depends on how fast the connections come.
    assert each.pop("getsockname") <= 1
    once = "socket connect epoll_ctl sendto recvfrom shutdown ioctl close".split()
    assert {name: n for name, n in each.items() if n} == dict.fromkeys(once, 1)


def test_a_burst_of_connections_does_not_ask_each_for_its_port(spawn, tmp_path):
    start(spawn, "echo", 1, TCP)
    tracer = ["strace", "--seccomp-bpf", "-f", "-qq", "-e", "getsockname", "-o"]
    client = start(spawn, "connect", 32, TCP, *tracer, log := tmp_path / "calls")
    done = progress(client, 10 * TRIPS)
    client.communicate()
    assert 0 < log.read_text().count("getsockname(") < done / 2


def test_allocations_of_a_short_connection(spawn, tmp_path):
    start(spawn, "echo", 1, TCP)
    client = start(spawn, "connect", 1, TCP, env=counting(counter := tmp_path / "count"))
    progress(client, 10 * TRIPS)
    allocations = count_in(counter)
    assert 1 < allocations / progress(client, 0) <= 11


@pytest.mark.parametrize(
    ("sends", "sizes", "most"),
    [
        ("udp dport 7000", [64], 6),
        ("udp dport 7000", [64, 100], 9),
        ("udp sport 7000", [64], 9),
        ("udp sport 7000 meta length lt 90", [64], 0.5),
    ],
    ids=["requests", "requests of two sizes", "answers", "lone acknowledgements"],
)
def test_sends_of_100_quic_requests(ctx, ca, leaf, sends, sizes, most):
    sh("ip link set lo mtu 1500")
    quic, chance, rounds = Stack("QUIC", ctx, ca, leaf), random.Random(1), 20
    quic.server()
    first = quic.echoed()
    flows = [first] + [quic.prove(first.clone()) for _ in range(99)]
    size_of = dict(zip(flows, itertools.cycle(sizes)))
    ctx.run_for(0.1)
    # The rule sees a batch before the kernel cuts it up.
    nft(f"{sends} counter", "output")
    for turn in range(1, rounds + 1):
        chance.shuffle(flows)
        for flow in flows:
            flow.write(bytes(size_of[flow]))
        for flow, size in size_of.items():
            assert len(flow.receive(4 + size * turn)) == 4 + size * turn
    assert counted() / rounds <= most


def test_the_benchmarks_run(tmp_path):
    command = [
        BUILD.parent / "tests/bench/run.py",
        "--rounds=1",
        "--seconds=0.1",
        "--without=msquic",
        "--chart",
        tmp_path / "c",
    ]
    table = subprocess.check_output(
        ["python3", *command, "echo", "bulk", "1,200", "hand", "first"], text=True
    )
    assert (
        table.count("\n| ") == (1 + 7) + (1 + 1) + (1 + 5)
        and (tmp_path / "c").read_text().count("x</text>") == 7
    )


def test_the_first_handshake_does_not_measure_the_processors_jitter():
    symbols = subprocess.check_output(["nm", BUILD / "prefix/lib/libtaps.so"], text=True)
    assert "aws_lc_" in symbols and "jent_read_entropy" not in symbols
