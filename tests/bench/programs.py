"""Starts the benchmark programs, a core each, and measures a pair of them at work."""

import contextlib
import json
import subprocess
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
QUINN = ROOT / "target/peers/release/quinn-peer"
WARM_UP = 0.2


@dataclass(frozen=True)
class Role:
    """One command line; bench.h describes the work."""

    program: str
    work: str
    flows: int = 1
    properties: Mapping[str, object] = field(default_factory=dict)

    def command(self) -> list[str]:
        start = (
            [QUINN, "bench"] if self.program == "quinn" else [ROOT / "build/bench" / self.program]
        )
        return [*map(str, start), self.work, str(self.flows), json.dumps(self.properties)]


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
def started(core: int, role: Role) -> Iterator[Program]:
    command, pipe = ["taskset", "-c", str(core), *role.command()], subprocess.PIPE
    with subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe) as process:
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


def measure(server_role: Role, client_role: Role, seconds: float) -> Result:
    with started(0, server_role) as server:
        empty = server.heap_bytes()
        with started(1, client_role) as client:
            counter = server if "sink" in server_role.work else client

            def sample() -> list[float]:
                return [
                    counter.done(),
                    time.monotonic(),
                    server.cpu_seconds(),
                    client.cpu_seconds(),
                ]

            time.sleep(WARM_UP)
            before = sample()
            time.sleep(seconds)
            changes = [new - old for new, old in zip(sample(), before, strict=True)]
            return Result(*changes, (server.heap_bytes() - empty) / client_role.flows)


def latencies(server_role: Role) -> list[float]:
    with started(0, server_role), started(1, Role("epoll", "latency")) as client:
        return [float(word) for word in client.line().split()]
