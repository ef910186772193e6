"""What a fork or an unloading does to the process. tests/c/forking.c has what it does to flows."""

import os
import select
import signal
import socket
import time

import pytest

from support import PREFIX, ROOT
from support.network import sh, tcp_listener, udp
from support.taps import lib


@pytest.fixture
def fork():
    """Runs a function in a child, which then sleeps until the test ends."""
    children = []

    def start(work=lambda: None):
        if not (child := os.fork()):
            try:
                work()
                time.sleep(100)
            finally:
                os._exit(0)
        children.append(child)

    yield start
    for child in children:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def test_a_socket_that_only_a_child_has_does_not_speak_for_the_next(ctx, fork):
    live = tcp_listener(port=7000)
    # Its queue is full, so it answers no SYN.
    silent = socket.create_server(("127.0.0.2", 7000), backlog=0)
    with live, silent, socket.create_connection(("127.0.0.2", 7000)):
        old = ctx.flow().open("127.0.0.1", 7000).connected()
        with live.accept()[0] as peer:
            fork()
            old.close().ended()
            new = ctx.flow().open("127.0.0.2", 7000)
            ctx.run_for(0.05)
            peer.send(b"late")
        ctx.run_for(0.2)
        assert new.events == []


def test_a_late_answer_on_a_dns_socket_that_only_a_child_has_wakes_nobody(ctx, fork):
    with udp(port=53) as server:
        flow = ctx.flow({"dnsServers": "127.0.0.1"}).open("a.test", 7000)
        ctx.until(lambda: select.select([server], [], [], 0)[0])
        asker = server.recvfrom(512)[1]
        fork()
        flow.call("abort").ended()
        ctx.run_for(0.05)
        server.sendto(bytes(12), asker)
        ctx.run_for(0.05)
        assert not select.select([lib.taps_get_backend_fd(ctx.ctx)], [], [], 0)[0]


def test_no_two_processes_send_the_same_random_numbers(stack, ctx, fork):
    listener = stack.server()
    stack.echoed().close().ended()
    listener.accepted[0].ended()
    tcp, datagrams = tcp_listener(port=7001), udp(port=7001)

    def greet():
        stack.client({"serverName": "other.test"}, port=7001)
        ctx.run_for(0.1)

    for _ in range(3):
        fork(greet)
    greet()
    if stack.name.startswith("TLS"):
        values = {tcp.accept()[0].recv(100)[11:43] for _ in range(4)}
    else:
        firsts = {}
        while len(firsts) < 4:
            datagram, peer = datagrams.recvfrom(2000)
            firsts.setdefault(peer, datagram)
        # The connection ID, or the ClientHello's random.
        where = slice(6, 14) if stack.name == "QUIC" else slice(27, 59)
        values = {datagram[where] for datagram in firsts.values()}
    assert len(values) == 4


def test_no_two_processes_ask_dns_with_the_same_ids(ctx, fork):
    def ask():
        for number in range(3):
            ctx.flow({"dnsServers": "127.0.0.1"}).open(f"{number}.{os.getpid()}.test", 7000)
        ctx.run_for(0.05)

    with udp(port=53) as server:
        ask()
        while select.select([server], [], [], 0)[0]:
            server.recv(512)
        for _ in range(3):
            fork(ask)
        ids = [server.recv(512)[:2] for _ in range(18)]
    # Two of them are the same by chance in one run of 400.
    assert len(set(ids)) >= 16


@pytest.mark.parametrize("allocator", ["glibc's", "replaced"])
def test_the_library_can_be_unloaded_under_a_thread_that_used_it(allocator, tmp_path):
    (tmp_path / "m.c").write_text(
        "void *__libc_malloc(unsigned long);"
        "void *malloc(unsigned long n) { return __libc_malloc(n); }"
    )
    flags = f"-Wall -Wextra -Werror -I{PREFIX}/include"
    sh(f"cc {flags} {ROOT}/tests/programs/unload.c -o {tmp_path}/unload -pthread -ldl")
    sh(f"cc {flags} -shared -fPIC {tmp_path}/m.c -o {tmp_path}/m.so")
    preload = f"LD_PRELOAD={tmp_path}/m.so" * (allocator == "replaced")
    assert sh(f"{preload} {tmp_path}/unload {PREFIX}/lib/libtaps.so; echo $?") == "0\n"
