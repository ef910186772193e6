"""Runs libtaps and each peer in turn, prints medians with their range, and draws a chart."""

import argparse
import os
import resource
import statistics
import subprocess
import tempfile
from pathlib import Path

import chart
import first_use
import load
import paths
from programs import ROOT, Result, latencies, measure_in_turns, measure_without_pause
from rows import MEMORY, ROWS, Metric, Row, against_baseline, echo
from tables import figure, spread, summary

MAKE_CERTIFICATES = """
new="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc"
$new -subj /CN=authority -keyout ca.key -out ca.pem
$new -subj /CN=localhost -CA ca.pem -CAkey ca.key -keyout key.pem -out leaf.pem \\
    -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext basicConstraints=CA:FALSE
cat leaf.pem key.pem > identity.pem
"""


def interleave(row: Row, rounds: int, seconds: float) -> list[list[Result]]:
    is_quic = row.own[0].properties["transport"] == "QUIC"
    measure = measure_without_pause if is_quic else measure_in_turns
    results: list[list[Result]] = [[], []]
    for turn in range(rounds):
        order = 1 if turn % 2 else -1
        measured = measure([row.own, row.peer][::order], seconds, row.mtu)[::order]
        for side, result in zip(results, measured, strict=True):
            side.append(result)
    return results


def report(row: Row, metric: Metric, results: list[list[Result]]) -> list[float]:
    """Prints a line, and returns the advantage of libtaps."""
    own, peer = ([metric.of(result) for result in side] for side in results)
    ratios = [a / b for a, b in zip(own, peer, strict=True)]
    median, must, holds = statistics.median(ratios), "", True
    if row.must:
        holds = median <= row.must if metric.is_cost else median >= row.must
        must = f"{'≤' if metric.is_cost else '≥'} {row.must}"
    elif row.most:
        holds = statistics.median(own) <= row.most
        must = f"≤ {figure(row.most)} {metric.unit}"
    cells = [f"{row.name}, {metric.unit}", figure(statistics.median(own))]
    cells += [f"{row.peer_name}: {figure(statistics.median(peer))}", summary(ratios)]
    cells += [must if holds else f"{must}, missed"]
    print(f"| {' | '.join(cells)} |", flush=True)
    return spread([1 / ratio if metric.is_cost else ratio for ratio in ratios])


def report_latency(rounds: int) -> None:
    names = ["taps", "epoll", "libuv"]
    runs = [[latencies(echo(name)[0]) for name in names] for _ in range(rounds)]
    print("\n| Server, one flow | p50, µs | p99, µs |\n|---|---|---|")
    for place, name in enumerate(names):
        cells = [summary([run[place][which] for run in runs]) for which in (0, 1)]
        print(f"| {name.replace('taps', 'libtaps')} | {' | '.join(cells)} |")


def prepare(folder: Path) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.chdir(folder)
    subprocess.run(["sh", "-ec", MAKE_CERTIFICATES], check=True, capture_output=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, help="in place of each row's own number")
    parser.add_argument("--seconds", type=float, default=0.5, help="of each measurement")
    parser.add_argument("--chart", type=Path, default=ROOT / "build/performance.svg")
    parser.add_argument(
        "--baseline", type=Path, help="the folder of a libtaps.so.0 to compare with"
    )
    parser.add_argument("--without", action="append", default=[], help="a peer to leave out")
    parser.add_argument(
        "only", nargs="*", help="parts of the names of rows, 'latency', 'first', 'load' or 'paths'"
    )
    options, bars = parser.parse_args(), []
    chart_path, rows = options.chart.resolve(), ROWS
    if options.baseline:
        if not (options.baseline / "libtaps.so.0").exists():
            parser.error(f"{options.baseline} has no libtaps.so.0")
        rows = against_baseline(options.baseline.resolve())

    def is_wanted(name: str) -> bool:
        return not options.only or any(part in name for part in options.only)

    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder))
        print("Ratios are libtaps over the peer. Lower is better for µs (server CPU) and B.\n")
        print("| Work | libtaps | Peer | Ratio | Target |\n|---|---|---|---|---|")
        for row in (row for row in rows if is_wanted(row.name)):
            if row.peer_name in options.without:
                continue
            results = interleave(row, options.rounds or row.rounds, options.seconds)
            advantage = report(row, row.metric, results)
            if row.is_crowd:
                report(row, MEMORY, results)
            else:
                bars.append((f"{row.name}, against {row.peer_name}", advantage))
        if is_wanted("latency") and not options.baseline:
            report_latency(options.rounds or Row.rounds)
        if is_wanted("first") and not options.baseline:
            first_use.report(options.rounds or Row.rounds)
        if is_wanted("load") and not options.baseline:
            load.report()
        if is_wanted("paths") and not options.baseline:
            paths.report(options.rounds or 3, options.seconds)
    chart_path.write_text(chart.draw(bars))
    print(f"\nThe chart is in {chart_path}")


if __name__ == "__main__":
    main()
