"""What a listener does under a burst of flows, and under a flood of handshakes."""

import collections
import contextlib
import multiprocessing
import os
import socket
import time
from collections.abc import Mapping

from programs import Role, enter_new_network, started
from rows import QUIC, TCP, TLS
from tables import figure

ADDRESS = "127.0.0.1", 7000
BURST = 10_000
USUAL_RATE = 1_000
SECONDS = 2
LOOK = 0.005
# A QUIC client that is killed says nothing, so its server has to time it out.
IDLE = {"quic.idleTimeout": 8000}


def report_burst(name: str, properties: Mapping[str, object]) -> None:
    enter_new_network(1500)
    with started(0, Role("taps", "echo", 1, properties)) as server:
        before = server.heap_bytes()
        with started(1, Role("taps", "ask", BURST, properties)):
            peak = server.heap_bytes()
        time.sleep(12 if "quic.idleTimeout" in properties else 3)
        cells = [figure(size / 1e6) for size in (before, peak, server.heap_bytes())]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def first_flights(properties: Mapping[str, object], count: int) -> list[bytes]:
    """Those of a real client. Sending them again costs the server more than the sender."""
    is_quic, flights = properties["transport"] == "QUIC", {}
    with socket.socket(type=socket.SOCK_DGRAM if is_quic else socket.SOCK_STREAM) as trap:
        trap.bind(ADDRESS)
        if not is_quic:
            trap.listen()
        role = Role("taps", "knock", 32, {**properties, "initiateTimeout": 20})
        with started(1, role):
            while is_quic and len(flights) < count:
                flight, sender = trap.recvfrom(2048)
                flights.setdefault((sender, flight[6:14]), flight)
            if is_quic:
                return [*flights.values()]
            with trap.accept()[0] as connection:
                return [connection.recv(65536)] * count


def flood(flights: list[bytes], is_quic: bool, rate: int) -> None:
    os.sched_setaffinity(0, {1})
    began, recent = time.monotonic(), collections.deque(maxlen=1024)
    for number, flight in enumerate(flights):
        if number % 10 == 0:
            time.sleep(max(0, began + number / rate - time.monotonic()))
        kind = socket.SOCK_DGRAM if is_quic else socket.SOCK_STREAM
        recent.append(socket.socket(type=kind | socket.SOCK_NONBLOCK))
        with contextlib.suppress(OSError):
            recent[-1].connect_ex(ADDRESS)
            recent[-1].send(flight)


def report_flood(name: str, properties: Mapping[str, object], rate: int) -> None:
    enter_new_network(1500)
    flights = first_flights(properties, rate * SECONDS)
    flooder = multiprocessing.Process(target=flood, args=(flights, name == "QUIC", rate))
    with (
        started(0, Role("taps", "echo", 1, properties)),
        started(1, Role("taps", "ask", 10, properties)) as client,
    ):
        flooder.start()
        looks = [(time.monotonic(), client.done())]
        while flooder.is_alive():
            time.sleep(LOOK)
            if (done := client.done()) > looks[-1][1]:
                looks.append((time.monotonic(), done))
        ended = time.monotonic()
    times = [*(at for at, _ in looks), ended]
    seconds, stall = ended - times[0], max(b - a for a, b in zip(times, times[1:], strict=False))
    figures = len(flights) / seconds, (looks[-1][1] - looks[0][1]) / seconds, stall * 1e3
    print(f"| {name} | {' | '.join(map(figure, figures))} |", flush=True)


def report() -> None:
    print(
        f"\n| {BURST:,} flows come and go | Before, MB | At the peak | After |\n|---|---|---|---|"
    )
    for name, properties in {"TCP": TCP, "TLS": TLS, "QUIC": QUIC | IDLE}.items():
        report_burst(name, properties)
    print("\n| Listener | Handshakes/s | Round trips/s of 10 flows | Longest stall, ms |")
    print("|---|---|---|---|")
    for name, properties in {"TLS": TLS, "QUIC": QUIC}.items():
        for rate in (USUAL_RATE, 10 * USUAL_RATE):
            report_flood(name, properties, rate)
