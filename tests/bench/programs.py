"""Starts the benchmark programs, a core each, and measures pairs of them at work."""

import contextlib
import ctypes
import json
import math
import os
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
QUINN = ROOT / "target/peers/release/quinn-peer"
WARM_UP = 0.2
TURN = 0.02
CLONE_NEWNET = 0x40000000


@dataclass(frozen=True)
class Role:
    """One command line; bench.h describes the work."""

    program: str
    work: str
    flows: int = 1
    properties: Mapping[str, object] = field(default_factory=dict)
    # The folder of a libtaps to use in place of the one that was just built.
    library: Path | None = None

    def command(self) -> list[str]:
        start = (
            [QUINN, "bench"] if self.program == "quinn" else [ROOT / "build/bench" / self.program]
        )
        return [*map(str, start), self.work, str(self.flows), json.dumps(self.properties)]


Pair = tuple[Role, Role]


def enter_new_network(mtu: int) -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot make a network namespace")
    subprocess.run(["ip", "link", "set", "lo", "up", "mtu", str(mtu)], check=True)
    # Or closed connections would use up the ports.
    Path("/proc/sys/net/ipv4/tcp_max_tw_buckets").write_text("0")


class Program:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self.process, self.proc = process, Path(f"/proc/{process.pid}")

    def line(self) -> bytes:
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"{self.process.args} failed")
        return line

    def done(self) -> int:
        self.process.stdin.write(b"\n")
        return int(self.line())

    def cpu_seconds(self) -> float:
        return int((self.proc / "schedstat").read_text().split()[0]) / 1e9

    def heap_bytes(self) -> int:
        rollup = (self.proc / "smaps_rollup").read_text()
        return int(rollup.split("Anonymous:")[1].split()[0]) * 1024


@contextlib.contextmanager
def started(core: int, role: Role, variables: Mapping[str, str] | None = None) -> Iterator[Program]:
    command, pipe = ["taskset", "-c", str(core), *role.command()], subprocess.PIPE
    environment = {**os.environ, **(variables or {})}
    if role.library:
        environment["LD_LIBRARY_PATH"] = str(role.library)
    with subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, env=environment) as process:
        try:
            program = Program(process)
            program.line()
            yield program
        finally:
            process.kill()


@dataclass
class Result:
    done: int
    seconds: float
    server_cpu: float
    client_cpu: float
    bytes_per_flow: float


class Contestant:
    """A server and its client, in a network of their own."""

    def __init__(self, stack: contextlib.ExitStack, pair: Pair, mtu: int) -> None:
        server_role, client_role = pair
        # msquic batches packets only if loopback has room. It never makes one above 1,500 bytes.
        enter_new_network(65536 if server_role.program == "msquic" else mtu)
        self.server = stack.enter_context(started(0, server_role))
        self.empty_heap, self.flows = self.server.heap_bytes(), client_role.flows
        self.client = stack.enter_context(started(1, client_role))
        self.counter = self.server if "sink" in server_role.work else self.client
        self.done, self.seconds = 0, 0.0
        self.run(WARM_UP)
        self.start = self.totals()

    def run(self, seconds: float) -> None:
        for program in (self.server, self.client):
            program.process.send_signal(signal.SIGCONT)
        began = time.monotonic()
        time.sleep(seconds)
        self.done = self.counter.done()
        self.seconds += time.monotonic() - began

    def pause(self) -> None:
        for program in (self.client, self.server):
            program.process.send_signal(signal.SIGSTOP)
        for program in (self.client, self.server):
            os.waitid(os.P_PID, program.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def totals(self) -> list[float]:
        return [self.done, self.seconds, self.server.cpu_seconds(), self.client.cpu_seconds()]

    def result(self) -> Result:
        changes = [new - old for new, old in zip(self.totals(), self.start, strict=True)]
        return Result(*changes, (self.server.heap_bytes() - self.empty_heap) / self.flows)


def measure_in_turns(pairs: list[Pair], seconds: float, mtu: int) -> list[Result]:
    """The turns are short, so that a change in the machine's speed hits all pairs alike."""
    with contextlib.ExitStack() as stack:
        contestants = []
        for pair in pairs:
            contestants.append(Contestant(stack, pair, mtu))
            contestants[-1].pause()
        for _ in range(math.ceil(seconds / TURN)):
            for contestant in contestants:
                contestant.run(TURN)
                contestant.pause()
        return [contestant.result() for contestant in contestants]


def measure_without_pause(pairs: list[Pair], seconds: float, mtu: int) -> list[Result]:
    """For QUIC, which takes a pause for a long round trip, and then paces itself by that."""
    results = []
    for pair in pairs:
        with contextlib.ExitStack() as stack:
            contestant = Contestant(stack, pair, mtu)
            contestant.run(seconds)
            results.append(contestant.result())
    return results


def latencies(server_role: Role) -> list[float]:
    enter_new_network(65536)
    with started(0, server_role), started(1, Role("epoll", "latency")) as client:
        return [float(word) for word in client.line().split()]
