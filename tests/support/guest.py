"""Runs a command in user-mode Linux, whose kernel has SCTP."""

import os
import shlex
import subprocess

from . import BUILD

IS_GUEST = "TAPS_TEST_GUEST" in os.environ
MODULES = "crc-ccitt ipv6 udp_tunnel ip6_udp_tunnel hmac md5 libcrc32c sctp"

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
