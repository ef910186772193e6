"""Runs tests in user-mode Linux, whose kernel has protocols that the host's may lack."""

import functools
import os
import shlex
import socket
import subprocess
import sys

import pytest

from . import BUILD

IS_GUEST = "TAPS_TEST_GUEST" in os.environ
MODULES = "crc-ccitt ipv6 udp_tunnel ip6_udp_tunnel hmac md5 libcrc32c sctp sch_netem"
PROTOCOLS = ["SCTP", "UDP-Lite"]

INIT = """#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TAPS_TEST_GUEST=1 TMPDIR=/mnt PYTHONDONTWRITEBYTECODE=1
mount -t proc proc /proc
mount -t tmpfs tmpfs /mnt
for name in {modules}; do
    find /usr/lib/uml/modules -name $name.ko -exec busybox insmod {{}} ';'
done
cd {folder} && {command}
echo "exit status $?"
busybox poweroff -f
"""


def marks(transport):
    """For a test's parameter that uses this transport."""
    return [pytest.mark.kernel(transport)] * (transport in PROTOCOLS)


@functools.cache
def runs(protocol):
    """SCTP is always tested there, so that no host loads its module for the tests."""
    if protocol == "SCTP":
        return True
    try:
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_UDPLITE).close()
    except OSError:
        return True
    return False


def run(command, folder):
    """Returns the output, which ends with the exit status."""
    words = {"folder": shlex.quote(os.getcwd()), "command": shlex.join(map(str, command))}
    (init := folder / "init").write_text(INIT.format(modules=MODULES, **words))
    init.chmod(0o755)
    options = (
        "mem=768M root=/dev/root rootfstype=hostfs rootflags=/ ro con=null con0=null,fd:1 quiet"
    )
    preload = f"LD_PRELOAD={BUILD}/c-tests/libxstate.so"
    guest = ["env", preload, "linux.uml", *options.split(), f"init={init}", f"uml_dir={folder}"]
    # As it ends, it signals its whole process group.
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(
        ["timeout", "1200", *guest], text=True, start_new_session=True, **pipes
    ).stdout


def stand_in(protocol, items):
    """One test on the host that runs all of `items` in the guest."""

    def test(tmp_path):
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--color=no"]
        output = run([*command, *(item.nodeid for item in items)], tmp_path)
        assert "exit status 0" in output and f"\n{len(items)} passed in " in output, output

    name = f"test_{len(items)}_of_{protocol}_in_user_mode_linux"
    item = pytest.Function.from_parent(items[0].parent, name=name, callobj=test)
    item.add_marker(pytest.mark.timeout(1300))
    return item


def move_there(items):
    """Replaces the tests that the host cannot run. Their stand-ins take longest, so they go first."""
    own, moved = [], {}
    for item in items:
        mark = item.get_closest_marker("kernel")
        is_moved = mark and runs(mark.args[0])
        (moved.setdefault(mark.args[0], []) if is_moved else own).append(item)
    items[:] = [stand_in(protocol, group) for protocol, group in moved.items()] + own
