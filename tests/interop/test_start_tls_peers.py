"""STARTTLS against PostgreSQL and OpenSSL."""

import os
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from support import EXAMPLES
from support.network import wait_for, wait_for_port

NOBODY = 65534


@pytest.fixture
def postgres(spawn, leaf):
    """A server that takes only TLS. It refuses to run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
    with tempfile.TemporaryDirectory() as folder:
        if Path("/proc/self/uid_map").read_text().split()[2] == "1":
            as_user, owner = ["unshare", "--user", f"--map-user={NOBODY}"], 0
        else:
            as_user, owner = ["setpriv", f"--reuid={NOBODY}"], NOBODY
        os.chown(folder, owner, -1)
        initdb = [programs / "initdb", "--no-sync", "--no-locale", "-U", "tester", "-D", folder]
        subprocess.run([*as_user, *initdb], check=True, capture_output=True, cwd=folder)
        shutil.copy(leaf.cert, f"{folder}/server.crt")
        os.chmod(shutil.copy(leaf.key, f"{folder}/server.key"), 0o600)
        for name in ("server.crt", "server.key"):
            os.chown(f"{folder}/{name}", owner, -1)
        Path(folder, "pg_hba.conf").write_text("hostssl all all all trust\n")
        log = Path(folder, "log")
        options = ["-D", folder, "-p", 7000, "-k", folder, "-c", "ssl=on"]
        server = spawn(*as_user, programs / "postgres", *options, stderr=log.open("w"))
        wait_for(lambda: "ready to accept" in log.read_text(), 60)
        yield
        server.send_signal(3)
        server.wait()


def test_a_client_asks_postgresql_for_tls(ctx, ca, postgres):
    flow = ctx.flow({"startTls": True, "trustAnchors": ca.cert}).open("localhost", 7000)
    assert flow.write(struct.pack("!II", 8, 80877103)).receive(1) == b"S"
    start = b"\0\3\0\0user\0tester\0database\0postgres\0\0"
    query = b"select version from pg_stat_ssl where pid = pg_backend_pid()\0"
    flow.call("start_tls").write(struct.pack("!I", 4 + len(start)) + start)
    flow.write(b"Q" + struct.pack("!I", 4 + len(query)) + query)
    ctx.until(lambda: b"SELECT 1" in flow.data or flow.closed)
    assert b"TLSv1.3" in flow.data and flow.events == ["connected", "secured"]


def test_openssl_starts_tls_with_the_smtp_example(spawn, ca, leaf):
    spawn(EXAMPLES / "starttls", 7000, leaf.both)
    wait_for_port(7000)
    command = f"openssl s_client -starttls smtp -connect localhost:7000 -CAfile {ca.cert}"
    flags = ["-verify_return_error", "-quiet", "-crlf"]
    lines = b"EHLO test\nSTARTTLS\nQUIT\n"
    result = subprocess.run(command.split() + flags, input=lines, capture_output=True, timeout=20)
    assert result.stdout == b"250 TLS 1.3 is in use\r\n503 TLS has started\r\n221 Bye\r\n"
    assert result.returncode == 0
