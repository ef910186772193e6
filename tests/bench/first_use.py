"""What a new process pays for its first flow, with the system's roots."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

from programs import ROOT, Role, enter_new_network, started
from tables import summary

STACKS = {
    "TCP": {"transport": "TCP"},
    "TLS": {"transport": "TCP", "security": True},
    "QUIC": {"transport": "QUIC", "security": True},
    "DTLS": {"transport": "UDP", "security": True},
    "SCTP/UDP": {"transport": "SCTP/UDP"},
}
S_CLIENT = "openssl s_client -quiet -verify_return_error localhost:7000".split()
S_SERVER = "openssl s_server -www -cert identity.pem -accept 7000".split()
MOST_MILLISECONDS = 10


def trusting_environment() -> dict[str, str]:
    """The system's roots and ours, in hashed folders. OpenSSL then reads only the one it needs."""
    Path("roots").mkdir(exist_ok=True)
    shutil.copy("ca.pem", "roots")
    subprocess.run(["openssl", "rehash", "roots"], check=True)
    return {**os.environ, "SSL_CERT_DIR": "/etc/ssl/certs:roots", "SSL_CERT_FILE": "/dev/null"}


def client(stack: str) -> list[str]:
    return [str(ROOT / "build/bench/first"), "localhost", json.dumps(STACKS[stack])]


def milliseconds(command: list[str], environment: dict[str, str]) -> float:
    began, request = time.monotonic(), b"GET / HTTP/1.0\r\n\r\n"
    subprocess.run(command, input=request, env=environment, capture_output=True, check=True)
    return (time.monotonic() - began) * 1e3


def report_fetch(rounds: int, environment: dict[str, str]) -> None:
    pipe = subprocess.PIPE
    with subprocess.Popen(S_SERVER, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as server:
        try:
            while b"ACCEPT" not in (line := server.stdout.readline()) and line:
                continue
            commands = client("TLS"), S_CLIENT
            runs = [[milliseconds(one, environment) for one in commands] for _ in range(rounds)]
        finally:
            server.kill()
    cells = [summary(list(side)) for side in zip(*runs, strict=True)]
    ratio = summary([own / peer for own, peer in runs])
    print("\n| A new process | libtaps, ms | openssl s_client, ms | Ratio | Target |")
    print(f"|---|---|---|---|---|\n| One HTTPS fetch | {' | '.join(cells)} | {ratio} | ≤ 1 |")


def report(rounds: int) -> None:
    enter_new_network(65536)
    environment = trusting_environment()
    report_fetch(rounds, environment)
    print("\n| First flow | Longest call, ms | Target |\n|---|---|---|")
    for stack, properties in STACKS.items():
        with started(0, Role("taps", "echo", 1, properties)):
            runs = [subprocess.check_output(client(stack), env=environment) for _ in range(rounds)]
        print(f"| {stack} | {summary([*map(float, runs)])} | ≤ {MOST_MILLISECONDS} |")
