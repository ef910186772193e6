"""Runs link.c in the present network namespace."""

import subprocess
from pathlib import Path
from typing import Self

PROGRAM = Path(__file__).resolve().parents[2] / "build/bench/link"
# What a client opens to reach a listener across the link.
SERVER = "198.51.100.2"


class Link:
    """The settings are rtt (ms), rate (Mbit/s), loss, reorder and duplicate (%), mtu, icmp and udp."""

    def __init__(self, seed: int = 1, **settings: float) -> None:
        pipe = subprocess.PIPE
        self.process = subprocess.Popen([PROGRAM, str(seed)], bufsize=0, stdin=pipe, stdout=pipe)
        self.longest_packet()
        self.set(**settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.communicate()

    def tell(self, name: str, value: float) -> int:
        self.process.stdin.write(f"{name} {value:f}\n".encode())
        return int(self.process.stdout.readline())

    def set(self, **settings: float) -> None:
        for name, value in settings.items():
            self.tell(name, value)

    def rebind(self) -> None:
        """The NAT forgets its UDP ports, and gives each client a new one."""
        self.tell("rebind", 1)

    def longest_packet(self) -> int:
        """With its IP header, since the last call of any method."""
        return self.tell("rebind", 0)
