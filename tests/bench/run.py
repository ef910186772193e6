"""Runs each echo server in turn under the same load, and prints medians with their range."""

import argparse
import contextlib
import resource
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

PROGRAMS = Path(__file__).resolve().parents[2] / "build/bench"
SERVERS = ["epoll", "libuv", "taps"]
Process = subprocess.Popen[bytes]


@contextlib.contextmanager
def started(core: int, name: str, *arguments: int) -> Iterator[Process]:
    command = ["taskset", "-c", str(core), str(PROGRAMS / name), *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            expect(process, b"ready\n")
            yield process
        finally:
            process.kill()


def expect(process: Process, line: bytes) -> None:
    if process.stdout.readline() != line:
        raise SystemExit(f"{process.args} failed")


def cpu_seconds(process: Process) -> float:
    return int(Path(f"/proc/{process.pid}/schedstat").read_text().split()[0]) / 1e9


def heap_bytes(process: Process) -> int:
    rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
    return int(rollup.split("Anonymous:")[1].split()[0]) * 1024


def microseconds_per_round_trip(name: str, round_trips: int = 300_000) -> float:
    with started(0, f"server_{name}") as server, started(1, "load", 100, round_trips) as load:
        before = cpu_seconds(server)
        load.stdin.write(b"\n")
        load.stdin.flush()
        expect(load, b"done\n")
        return (cpu_seconds(server) - before) / round_trips * 1e6


def bytes_per_idle_flow(name: str, flows: int) -> float:
    with started(0, f"server_{name}") as server:
        before = heap_bytes(server)
        with started(1, "load", flows, 0):
            return (heap_bytes(server) - before) / flows


def summary(values: list[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f}-{max(values):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    flows = min(10_000, most_files - 100)

    cpu: dict[str, list[float]] = {name: [] for name in SERVERS}
    for turn in range(rounds):
        for name in SERVERS[turn % 3 :] + SERVERS[: turn % 3]:
            cpu[name].append(microseconds_per_round_trip(name))
    print(f"64-byte echo on 100 flows, {rounds} rounds; memory with {flows} idle flows\n")
    print("| Server | CPU per round trip, us | Against epoll | Bytes per idle flow |")
    print("|---|---|---|---|")
    for name in SERVERS:
        ratios = [own / base for own, base in zip(cpu[name], cpu["epoll"], strict=True)]
        memory = bytes_per_idle_flow(name, flows)
        print(f"| {name} | {summary(cpu[name])} | {summary(ratios)} | {memory:.0f} |")


if __name__ == "__main__":
    main()
