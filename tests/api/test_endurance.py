"""Random calls, many cycles, dead peers and floods. CHAOS_SEED and CHAOS_CALLS change the first."""

import fcntl
import json
import os
import re
import resource
import socket
import struct
import termios
import time
from pathlib import Path

import pytest

from support import BUILD
from support.guest import IS_GUEST
from support.network import nft, sh
from support.stacks import PLAIN, STACKS, is_secure, marks, run
from support.taps import Context, T

MIB = 1 << 20
ALL = [pytest.param(name, marks=marks(name)) for name in STACKS]
REMOTE = [name for name in STACKS if "ip" in STACKS[name][1] and "kernel" not in name]
RELIABLE = [name for name in REMOTE if "reliable" in STACKS[name][1]]


@pytest.mark.parametrize("trouble", ["loss", "faults"])
@pytest.mark.parametrize("stack", ALL)
def test_random_calls_keep_the_rules(stack, trouble, ca, leaf, tmp_path):
    if trouble == "loss" and IS_GUEST:
        # Its kernel cannot filter IP, and the host's may lack netem.
        sh("tc qdisc add dev lo root netem loss 2%")
    elif trouble == "loss":
        nft("numgen random mod 50 == 0 drop")
    settings = {
        "SEED": os.environ.get("CHAOS_SEED", 1),
        "CALLS": os.environ.get("CHAOS_CALLS", 10_000),
        "FAULTS": 100 if trouble == "faults" else 0,
    }
    run("random_calls_keep_the_rules", stack, ca, leaf, tmp_path, **settings)


@pytest.mark.parametrize("stack", ALL)
def test_cycles_leave_memory_and_descriptors_flat(stack, ca, leaf, tmp_path):
    cycles = os.environ.get("CYCLES", 100_000 if stack in ("tcp", "udp") else 1000)
    settings = {"CYCLES": cycles, "WARM_UP": 300, "SLACK": 32 * 1024}
    # What malloc keeps in this cache would count as in use.
    settings["GLIBC_TUNABLES"] = "glibc.malloc.tcache_count=0"
    run("cycles_leave_memory_and_descriptors_flat", stack, ca, leaf, tmp_path, PLAIN, **settings)


class Server:
    """An echo server in a process of its own, which may use 256 MiB of address space."""

    def __init__(self, stack, spawn, ca, leaf):
        properties, secure = STACKS[stack][0], is_secure(stack)
        self.properties = properties | ({"trustAnchors": ca.cert} if secure else {})
        limits = ["prlimit", f"--as={256 * MIB}", "--nofile=8192"]
        program = [BUILD / "c-tests/echo_server", json.dumps(properties), *[leaf.both] * secure]
        self.process = spawn(*limits, *program)
        assert self.process.stdout.readline() == b"listening\n"

    def client(self, ctx, *sets):
        return ctx.flow(self.properties, *sets).open("127.0.0.1", 7000)

    def serves(self, ctx):
        return self.client(ctx).write(b"good").receive(4) == b"good"

    def peak(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024


@pytest.fixture
def server(stack, spawn, ca, leaf, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    return Server(stack, spawn, ca, leaf)


@pytest.fixture
def crowd(own_network):
    """A context for the peers that misbehave."""
    context = Context()
    yield context
    context.free()


def a_closed_socket_acknowledges(protocol):
    """Whether a bare socket sees data delivered to a peer that has gone, as MPTCP does in Linux 7."""
    with socket.socket(proto=protocol) as listener, socket.socket(proto=protocol) as client:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        client.connect(listener.getsockname())
        listener.accept()[0].close()
        client.send(b"x")
        time.sleep(0.5)
        (unacknowledged,) = struct.unpack("i", fcntl.ioctl(client, termios.TIOCOUTQ, bytes(4)))
        return not unacknowledged and not client.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)


@pytest.mark.parametrize("mishap", ["killed", "cut off"])
@pytest.mark.parametrize("stack", RELIABLE)
def test_a_flow_whose_peer_is_gone_reports_it(ctx, server, stack, mishap):
    flow = server.client(ctx, {"closeTimeout": 500}).write(b"first")
    assert flow.receive(5) == b"first"
    if mishap == "killed":
        server.process.kill()
        server.process.wait()
    else:
        nft("drop")
    flow.write(bytes(100_000))
    status = flow.close().ended().status
    if status == T.OK and mishap == "killed" and "mptcp" in stack:
        # On the wire, that peer is the same as one that has shut down and goes on reading.
        assert a_closed_socket_acknowledges(socket.IPPROTO_MPTCP)
        assert not a_closed_socket_acknowledges(socket.IPPROTO_TCP)
    else:
        assert status in (T.REMOTE, T.TIMED_OUT, T.SECURITY, T.REFUSED)


@pytest.mark.parametrize("stack", ["tcp", "tls", "dtls", "dtls-1.2", "quic", "sctp-udp"])
def test_a_flood_of_half_open_handshakes_leaves_room_for_good_clients(ctx, crowd, server, stack):
    # TLS gets as far as its ClientHello.
    nft(f"ip daddr 127.0.0.2 meta length > {100 * (stack == 'tls')} drop")
    for _ in range(30):
        for _ in range(100):
            server.client(crowd, {"local_ips": "127.0.0.2", "isolateSession": True})
        crowd.run_for(0.02)
        assert server.serves(ctx)
    assert not any(flow.events for flow in list(crowd.flows.values())[-100:])
    assert server.peak() < 128 * MIB


@pytest.mark.parametrize("stack", ["udp"])
def test_a_flood_of_new_udp_peers_leaves_good_clients_served(ctx, server, stack):
    good = server.client(ctx)
    for host in range(400):
        for port in range(10_000, 10_200):
            with socket.socket(type=socket.SOCK_DGRAM) as peer:
                peer.bind((f"127.1.{host // 200}.{host % 200 + 1}", port))
                peer.sendto(b"x", ("127.0.0.1", 7000))
            if port % 100 == 0:
                good.messages.clear()
                assert good.write(b"good").receive(4) == b"good"
    assert server.peak() < 128 * MIB


@pytest.mark.parametrize("stack", ["tcp", "tcp-framed", "tls", "quic", "sctp-udp"])
def test_peers_that_never_read_leave_room_for_good_clients(ctx, crowd, server, stack):
    deaf = [server.client(crowd).pause() for _ in range(3 if "sctp" in stack else 12)]
    for flow in deaf:
        for _ in range(400):
            flow.write(bytes(100_000))
    sent = None
    while sent != (sent := crowd.stats()["bytesSent"]):
        crowd.run_for(0.5)
    assert all(flow["bytesQueued"] > 0 for flow in deaf)
    assert server.serves(ctx) and server.peak() < 128 * MIB


@pytest.mark.parametrize("stack", ["tls", "dtls", "quic", "sctp-udp"])
def test_memory_returns_after_a_burst(ctx, crowd, server, stack):
    def resident():
        rollup = Path(f"/proc/{server.process.pid}/smaps_rollup").read_text()
        return int(re.search(r"Anonymous:\s*(\d+)", rollup)[1])

    def visit():
        flows = [server.client(crowd).write(b"x") for _ in range(50)]
        assert all(flow.receive(1) == b"x" for flow in flows)
        return flows

    burst, before = visit(), resident()
    for _ in range(20):
        burst += visit()
    # One that stays keeps the heap's end in use.
    assert server.serves(ctx)
    growth = resident() - before
    for flow in burst:
        flow.close().ended()
    crowd.until(lambda: crowd.run_for(0.05) or resident() - before < growth / 2)
