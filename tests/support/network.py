"""Network namespaces, links, filters and name servers."""

import contextlib
import ctypes
import os
import socket
import subprocess
import time

libc = ctypes.CDLL(None, use_errno=True)
CLONE_NEWNET, CLONE_NEWNS = 0x40000000, 0x20000


def sh(script):
    return subprocess.run(["sh", "-ec", script], check=True, stdout=subprocess.PIPE).stdout.decode()


def checked(result):
    if result:
        cause = os.strerror(ctypes.get_errno())
        raise OSError(f"cannot make or enter a namespace ({cause}); run scripts/test")


def enter_new_network():
    """Moves this thread, and all that it starts, to a network with only a loopback interface."""
    checked(libc.unshare(CLONE_NEWNET))
    sh("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")


class Host:
    """Another network namespace. Sockets made `with` it stay there."""

    def __init__(self):
        self.home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        enter_new_network()
        self.fd = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.__exit__()

    def __enter__(self):
        checked(libc.setns(self.fd, CLONE_NEWNET))

    def __exit__(self, *_):
        checked(libc.setns(self.home, CLONE_NEWNET))

    def link(self, name, subnet):
        """This end gets 10.SUBNET.0.1 and 2001:db8:SUBNET::1; the host gets .2 and ::2."""
        sh(f"ip link add {name} type veth peer {name} netns /proc/{os.getpid()}/fd/{self.fd}")
        for side, number in ((self, 2), (contextlib.nullcontext(), 1)):
            with side:
                sh(
                    f"ip addr add 10.{subnet}.0.{number}/24 dev {name};"
                    f"ip addr add 2001:db8:{subnet}::{number}/64 dev {name} nodad;"
                    f"ip link set {name} up"
                )
        for side in (self, contextlib.nullcontext()):
            with side:
                wait_for(lambda: "fe80" in sh(f"ip -6 addr show {name} up"))

    def close(self):
        os.close(self.fd)
        os.close(self.home)


def nft(rule, hook="input"):
    chain = f"{{ type filter hook {hook} priority 0; }}"
    sh(f"nft 'add table inet t; add chain inet t {hook} {chain}; add rule inet t {hook} {rule}'")


def clear_filters():
    sh("nft flush ruleset")


def counted():
    """The packets that matched the one rule with a counter."""
    return int(sh("nft list ruleset").split("counter packets ")[1].split()[0])


def wait_for(condition, timeout=10):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def wait_for_port(port):
    wait_for(lambda: sh(f"ss -Hlntu sport = :{port}"))


@contextlib.contextmanager
def replaced(path, substitute):
    """Shows another file at `path`, to this thread alone."""
    checked(libc.unshare(CLONE_NEWNS))
    sh(f"mount --make-rprivate /; mount --bind {substitute} {path}")
    try:
        yield
    finally:
        sh(f"umount {path}")


def udp(address="127.0.0.1", port=0):
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind((address, port))
    sock.settimeout(10)
    return sock


def tcp_listener(address="127.0.0.1", port=0):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    sock = socket.create_server((address, port), family=family)
    sock.settimeout(10)
    return sock


def read_all(sock):
    return b"".join(iter(lambda: sock.recv(1 << 16), b""))


def socket_of(flow):
    ports = (flow["localPort"], flow["remotePort"])
    for fd in map(int, os.listdir("/proc/self/fd")):
        try:
            sock = socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM)
            if (sock.getsockname()[1], sock.getpeername()[1]) == ports:
                assert not os.get_inheritable(fd), "close-on-exec"
                return sock
        except (OSError, IndexError):
            continue


def unix_listener(path):
    sock = socket.socket(socket.AF_UNIX)
    sock.bind(str(path))
    sock.listen()
    sock.settimeout(10)
    return sock
