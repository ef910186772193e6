"""Goodput over long and lossy links: a secure flow with no tuning, against the best by hand."""

import contextlib
import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass

from link import SERVER, Link
from programs import Role, enter_new_network, started

Properties = Mapping[str, object]
UNTUNED = {"security": True, "serverName": "localhost"}
TLS = UNTUNED | {"transport": "TCP"}
BY_HAND = {
    "QUIC, BBR, 16 MiB window": UNTUNED
    | {"transport": "QUIC", "congestionAlgorithm": "bbr", "recvQueueLimit": 16 << 20},
    "TLS over TCP, BBR": TLS | {"congestionAlgorithm": "bbr"},
}
# In units of a benchmark's --seconds.
WARM_UP, DURATION = 8, 20


@dataclass(frozen=True)
class Path:
    rtt: int
    rate: int
    loss: float
    must: float

    def __str__(self) -> str:
        return f"{self.rtt} ms, {self.rate} Mbit/s, {self.loss:g}%"


PATHS = [
    Path(50, 50, 0, 0.9),
    Path(50, 50, 1, 0.9),
    Path(100, 400, 0, 0.9),
    Path(300, 50, 0.1, 0.9),
    Path(20, 100, 3, 0.7),
]
SHARED = Path(50, 50, 0, 0.25)


def goodputs(path: Path, flows: list[Properties], seconds: float, seed: int) -> list[float]:
    """In Mbit/s, of flows that run at once."""
    enter_new_network(65536)
    with contextlib.ExitStack() as stack:
        stack.enter_context(Link(seed, rtt=path.rtt, rate=path.rate, loss=path.loss))
        sinks = []
        for port, properties in enumerate(flows, 7000):
            place = {"BENCH_HOST": SERVER, "BENCH_PORT": str(port)}
            serving = {name: value for name, value in properties.items() if name != "serverName"}
            sinks.append(stack.enter_context(started(0, Role("taps", "sink", 1, serving), place)))
            stack.enter_context(started(1, Role("taps", "bulk", 1, properties), place))
        time.sleep(WARM_UP * seconds)
        began, before = time.monotonic(), [sink.done() for sink in sinks]
        time.sleep(DURATION * seconds)
        elapsed, after = time.monotonic() - began, [sink.done() for sink in sinks]
    return [(new - old) * 8 / elapsed / 1e6 for new, old in zip(after, before, strict=True)]


def target(ratio: float, must: float) -> str:
    return f"≥ {must}" + ", missed" * (ratio < must)


def report(rounds: int, seconds: float) -> None:
    def medians(path: Path, *flows: Properties) -> list[float]:
        runs = [goodputs(path, list(flows), seconds, seed) for seed in range(rounds)]
        return [statistics.median(figures) for figures in zip(*runs, strict=True)]

    print(f"\n| Round trip, rate, loss | No tuning | {' | '.join(BY_HAND)} | Ratio | Target |")
    print("|---" * (4 + len(BY_HAND)) + "|")
    for path in PATHS:
        figures = [medians(path, flow)[0] for flow in (UNTUNED, *BY_HAND.values())]
        ratio = figures[0] / max(*figures[1:], 1e-9)
        cells = [path, *(f"{figure:.1f}" for figure in figures), f"{ratio:.2f}"]
        print("|", *(f"{cell} |" for cell in cells), target(ratio, path.must), "|", flush=True)

    print(f"\n| Competing on {SHARED} | No tuning | TCP | TCP's share | Target |")
    print("|---" * 5 + "|")
    for algorithm in ("cubic", "bbr"):
        own, tcp = medians(SHARED, UNTUNED, TLS | {"congestionAlgorithm": algorithm})
        cells = [f"TCP with {algorithm}", f"{own:.1f}", f"{tcp:.1f}", f"{tcp / SHARED.rate:.2f}"]
        verdict = target(tcp / SHARED.rate, SHARED.must)
        print("|", *(f"{cell} |" for cell in cells), verdict, "|", flush=True)
