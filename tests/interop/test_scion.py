"""The SCION plug-in, on the SDK's simulated network."""

import ctypes as c
import json
import os
import random
import re
import struct
import subprocess
import sys

import pytest

from support import ROOT, SCION, SCION_SIMULATOR, TAPSCAT
from support.network import udp
from support.taps import Context, P, T

SERVER = "1-ff00:0:112,127.0.0.1"
DIRECT = "1-ff00:0:110 1>1 1-ff00:0:112"
DETOUR = "1-ff00:0:110 2>1 1-ff00:0:111 2>2 1-ff00:0:112"
DATA = os.urandom(3_000_000)
STACKS = {
    "quic": {"transport": "QUIC/SCION"},
    "dtls": {"transport": "UDP/SCION", "security": True},
    "plain": {"transport": "UDP/SCION"},
}


def add_plugin(ctx, daemon):
    """The plug-in reads the variable when it is first asked for its status."""
    c.CDLL(str(ROOT / "build/prefix/lib/libtaps.so"), c.RTLD_GLOBAL)
    os.environ["SCION_DAEMON_ADDRESS"] = daemon
    ctx.check(c.CDLL(str(SCION)).add_transport(P(ctx.ctx)))
    ctx.flow(STACKS["plain"])["explanation"]
    del os.environ["SCION_DAEMON_ADDRESS"]
    return ctx


class Network:
    """A client's context in 1-ff00:0:110, and a server's in 1-ff00:0:112 that runs with it."""

    def __init__(self, ctx, spawn, ca, leaf, *options):
        self.process = spawn(SCION_SIMULATOR, *options, text=True, bufsize=1)
        assert self.process.stdout.readline() == "ready\n"
        self.ctx, self.ca, self.leaf = add_plugin(ctx, "127.0.0.1:30255"), ca, leaf
        self.far = add_plugin(Context(), "127.0.0.1:30256")
        near_once, far_once = ctx.once, self.far.once
        ctx.once = self.far.once = lambda: (near_once(), far_once())

    def tell(self, command):
        self.process.stdin.write(command + "\n")
        return self.process.stdout.readline().split()

    def serve(self, stack="quic", address=SERVER, ctx=None):
        listener = (ctx or self.far).flow(STACKS[stack], {"transportAddress": address})
        listener.echo = True
        return (listener if stack == "plain" else listener.identity(self.leaf.both)).listen(31000)

    def client(self, stack="quic", host=SERVER, **more):
        trust = {} if stack == "plain" else {"trustAnchors": self.ca.cert}
        return self.ctx.flow(STACKS[stack], trust, more).open(host, 31000)


@pytest.fixture
def start(ctx, spawn, ca, leaf):
    started = []
    yield lambda *options: started.append(Network(ctx, spawn, ca, leaf, *options)) or started[0]
    for network in started:
        network.far.free()


def ping(flow, data=b"ping"):
    flow.messages.clear()
    assert flow.write(data).receive(len(data)) == data
    flow.messages.clear()
    return flow


def path(flow):
    return flow["transportPath"]["id"]


@pytest.mark.parametrize("stack", STACKS)
def test_a_flow_crosses_the_network_on_the_shortest_path(start, stack):
    network = start()
    listener = network.serve(stack)
    flow = ping(network.client(stack).connected())
    assert flow["transportPath"] == {
        "id": DIRECT,
        "mtu": 1472 - 80,
        "facts": {
            "hops": 1,
            "ases": ["1-ff00:0:110", "1-ff00:0:112"],
            "isds": [1],
            "interfaces": ["1-ff00:0:110#1", "1-ff00:0:112#1"],
        },
    }
    direct, detour = network.tell("count")
    assert int(direct) > 0 == int(detour)
    accepted = listener.accepted[0]
    assert (flow["remoteAddress"], accepted["remoteAddress"]) == (SERVER, "1-ff00:0:110,127.0.0.1")
    assert accepted["remotePort"] == flow["localPort"]


def test_a_flow_within_one_as_needs_no_router(start, ctx):
    network, near = start(), "1-ff00:0:110,127.0.0.1"
    network.serve(address=near, ctx=ctx)
    assert path(ping(network.client(host=near).connected())) == "1-ff00:0:110"
    assert network.tell("count") == ["0", "0"]


def test_a_rule_can_choose_by_the_ases_on_a_path(start, policy):
    network = start()
    policy({"match": {"path_ases": "1-ff00:0:111"}, "score": 1})
    network.serve()
    assert path(ping(network.client().connected())) == DETOUR and network.tell("count")[0] == "0"


def test_a_race_hears_of_a_cut_link_from_scmp(start):
    network = start()
    network.serve()
    network.tell("cut")
    flow = network.client(raceDelay=60_000).connected()
    assert path(flow) == DETOUR and flow.explanation["candidates"][0]["cause"] == "the path is down"


@pytest.mark.parametrize("uploads", [True, False])
def test_a_transfer_survives_a_cut_link(start, uploads):
    network = start()
    listener = network.serve()
    flow = ping(network.client().connected())
    accepted = listener.accepted[0]
    accepted.echo, accepted.messages = False, []
    sender, receiver = (flow, accepted) if uploads else (accepted, flow)
    sender.write(DATA)
    receiver.receive(100_000)
    network.tell("cut")
    assert receiver.receive(len(DATA)) == DATA
    assert flow["explanation"]["moves"] == [{"from": DIRECT, "to": DETOUR, "cause": "down"}]


def test_paths_are_renewed_before_they_expire(start, ctx):
    network = start("--lifetime", 4)
    network.serve("plain")
    flow = network.client("plain").connected()
    for _ in range(12):
        ping(flow)
        ctx.run_for(0.5)
    assert not flow["explanation"]["moves"]


def test_a_path_that_is_too_narrow_carries_udp_but_not_quic(start):
    network = start("--mtu", 1279)
    network.serve("plain")
    assert "too narrow for QUIC: it carries 1199 bytes" in network.client().ended().cause
    assert ping(network.client("plain").connected(), bytes(1199))["sendMsgMaxLen"] == 1199


def test_peers_are_served_after_the_listener_and_the_first_of_them_have_closed(start):
    network = start()
    listener = network.serve()
    flows = [ping(network.client().connected()) for _ in range(3)]
    listener.close().ended()
    for flow, accepted in zip(flows, listener.accepted, strict=True):
        ping(flow).close().ended()
        assert flow.status == accepted.ended().status == T.OK


def test_forked_workers_do_not_share_a_peers_packets(start, spawn):
    network = start()
    program = """if True:
        import os, test_scion as own
        ctx = own.add_plugin(own.Context(), "127.0.0.1:30256")
        listener = ctx.flow(own.STACKS["plain"], {"transportAddress": own.SERVER}).listen(31000)
        listener.echo = True
        parent = os.getpid()
        print(os.fork(), flush=True)
        ctx.until(lambda: listener.accepted or parent not in (os.getpid(), os.getppid()))
        print("accepted", flush=True)
        ctx.until(lambda: parent not in (os.getpid(), os.getppid()))"""
    folders = f"{ROOT}/tests:{ROOT}/tests/interop"
    workers = spawn(
        sys.executable, "-c", program, env=os.environ | {"PYTHONPATH": folders}, bufsize=0
    )
    workers.stdout.readline(), workers.stdout.readline()
    flow = network.client("plain").connected()
    for _ in range(200):
        ping(flow)
    assert workers.stdout.read(1000).count(b"accepted") == 1


def packet(port, payload, checksum=None):
    """SCION and UDP within 1-ff00:0:112, from port 9, as the data plane's specification has them."""
    addresses = 2 * struct.pack("!Q", 0x0001_FF00_0000_0112) + 2 * bytes([127, 0, 0, 1])
    header = struct.pack("!HHH", 9, port, 8 + len(payload))
    summed = addresses + struct.pack("!II", 8 + len(payload), 17) + header + bytes(2) + payload
    right = -int.from_bytes(summed + bytes(len(summed) % 2)) % 0xFFFF
    common = struct.pack("!IBBHBBH", 0, 17, 9, 8 + len(payload), 0, 0, 0)
    return common + addresses + header + struct.pack("!H", checksum or right) + payload


def test_packets_have_the_specified_form_and_a_damaged_one_is_dropped(start, ctx):
    listener, peer = start().serve("plain"), udp()
    for each in (
        packet(31000, b"wrong", 0x1234),
        packet(31000, b"cut")[:-1],
        packet(31000, b"odd"),
    ):
        peer.sendto(each, ("127.0.0.1", 31000))
    assert listener.next_accepted().receive(3) == b"odd"
    answer = bytearray(packet(31000, b"odd"))
    answer[36:40] = struct.pack("!HH", 31000, 9)
    assert peer.recv(100) == answer


@pytest.mark.parametrize("stack", ["quic", "plain"])
def test_both_ends_survive_malformed_packets(start, ctx, stack):
    network, stranger, chance = start(), udp(), random.Random(1)
    network.serve(stack)
    flow = ping(network.client(stack).connected())
    for number, port in enumerate([31000, flow["localPort"]] * 2000):
        bad = bytearray(packet(port, chance.randbytes(chance.randrange(200))))
        bad[4], bad[8] = chance.choice([17, 202, 200]), chance.randrange(5)
        for _ in range(chance.randrange(4)):
            bad[chance.randrange(len(bad))] = chance.randrange(256)
        stranger.sendto(bad[: chance.randrange(len(bad) * 2)], ("127.0.0.1", port))
        if number % 100 == 0:
            ctx.once()
    assert path(ping(flow)) == DIRECT


@pytest.mark.parametrize(
    ("host", "cause"),
    [("1-ff00:0:112", "is not a SCION address"), ("1-ff00:0:999,192.0.2.1", "path")],
)
def test_a_bad_destination_is_named(start, host, cause):
    assert cause in start().client(host=host).ended().cause


def test_with_no_daemon_the_status_says_so_and_ip_goes_on(ctx, ca, leaf):
    add_plugin(ctx, "127.0.0.1:30255")
    ctx.flow({"transport": "QUIC"}).identity(leaf.both).listen(7000)
    both = {"transport": ["QUIC/SCION", "QUIC"], "transportAddress": SERVER, "raceDelay": 60_000}
    flow = ctx.flow(both, {"trustAnchors": ca.cert}).open("127.0.0.1", 7000).connected()
    assert flow["transport"] == "QUIC"
    listing = json.loads(subprocess.check_output([TAPSCAT, "--plugin", SCION, "--transports"]))
    ours = [each for each in listing if "SCION" in each["name"]]
    assert {each["name"] for each in ours} == {"UDP/SCION", "QUIC/SCION"}
    for each in ours:
        assert each["status"] == "unavailable" and "daemon at 127.0.0.1:30255" in each["reason"]


def test_the_demonstration():
    result = subprocess.run(
        [ROOT / "scripts/demo-scion", "--built"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    for run in result.stdout.split("== ")[1:3]:
        assert "connected over QUIC/SCION" in run and "The checksums match." in run
        assert re.findall("on the path (.*)", run) == [DIRECT, DETOUR]
