"""The example daemon without privileges, under clients of Python's TLS and of aioquic."""

import asyncio
import hashlib
import os
import shutil
import signal
import socket
import ssl
import threading

import pytest
from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration
from cryptography.hazmat.primitives import hashes

from support import EXAMPLES
from support.network import read_all, tcp_listener, udp, wait_for

REQUEST = b"GET / HTTP/1.0\r\n\r\n"
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]


def over_tls(ca):
    context = ssl.create_default_context(cafile=ca.cert)
    plain = socket.create_connection(("127.0.0.1", 7000), 20)
    with context.wrap_socket(plain, server_hostname="localhost") as secured:
        fingerprint = hashlib.sha256(secured.getpeercert(True)).digest()
        secured.sendall(REQUEST)
        return read_all(secured), fingerprint


def over_quic(ca):
    async def run():
        configuration = QuicConfiguration(alpn_protocols=["taps"], cafile=ca.cert)
        async with connect("127.0.0.1", 7000, configuration=configuration) as connection:
            reader, writer = await connection.create_stream()
            writer.write(REQUEST)
            writer.write_eof()
            certificate = connection._quic.tls._peer_certificate
            return await reader.read(), certificate.fingerprint(hashes.SHA256())

    return asyncio.run(asyncio.wait_for(run(), 20))


class Clients:
    """Make requests throughout, and note who answered with which certificate."""

    def __init__(self, ca, background):
        self.answers, self.stop = {over_tls: [], over_quic: []}, threading.Event()
        self.threads = [background(self.run, ask, ca) for ask in [over_tls, *[over_quic] * 3]]

    def run(self, ask, ca):
        while not self.stop.is_set():
            reply, fingerprint = ask(ca)
            assert reply.startswith(b"HTTP/1.0 200 OK"), reply
            worker, _, parent = reply.split()[-3:]
            self.answers[ask].append((int(worker), int(parent), fingerprint.hex(":")))

    def see(self, parent, identity):
        """Waits until two workers of `parent` have shown `identity` to each kind of client."""

        def has_seen():
            assert not [thread.result() for thread in self.threads if thread.done()]
            wanted = (parent, identity.fingerprint)
            return all(
                len({answer[0] for answer in answers[:] if answer[1:] == wanted}) >= 2
                for answers in self.answers.values()
            )

        wait_for(has_seen, 60)

    def finish(self):
        self.stop.set()
        for thread in self.threads:
            thread.result()


@pytest.fixture
def start(spawn):
    """Starts the daemon in a process group, which its successors are in too."""
    groups = []

    def run(*command, **options):
        groups.append(spawn(*UNPRIVILEGED, *command, start_new_session=True, **options))
        return groups[-1]

    yield run
    for leader in groups:
        if not leader.stdout.closed:
            os.killpg(leader.pid, signal.SIGKILL)


def next_server(process):
    return int(process.stdout.readline().split()[0])


@pytest.mark.parametrize("sockets", ["its own", "inherited"])
def test_no_request_fails_while_it_reloads_and_is_replaced(
    start, ca, leaf, background, tmp_path, sockets
):
    identity = shutil.copy(leaf.both, tmp_path / "identity.pem")
    if sockets == "inherited":
        with tcp_listener(port=7000) as stream, udp(port=7000) as datagrams:
            script = 'export LISTEN_PID=$$ LISTEN_FDS=2; exec "$@" 3<&0 4<&2 0<&- 2>&1'
            command = ["sh", "-c", script, "sh", EXAMPLES / "daemon", 1, identity, 3]
            first = start(*command, stdin=stream, stderr=datagrams)
    else:
        first = start(EXAMPLES / "daemon", 7000, identity, 3)
    server, clients = next_server(first), Clients(ca, background)
    try:
        clients.see(server, leaf)
        for _ in range(3):
            shutil.copy((renewed := ca.issue()).both, identity)
            os.kill(server, signal.SIGHUP)
            clients.see(server, renewed)
            os.kill(server, signal.SIGUSR2)
            clients.see(server := next_server(first), renewed)
            assert first.wait(20) == 0
    finally:
        clients.finish()

    # A request that has begun is still answered after SIGTERM.
    context = ssl.create_default_context(cafile=ca.cert)
    plain = socket.create_connection(("127.0.0.1", 7000), 20)
    with context.wrap_socket(plain, server_hostname="localhost") as slow:
        slow.sendall(REQUEST[:5])
        os.kill(server, signal.SIGTERM)
        slow.sendall(REQUEST[5:])
        assert read_all(slow).startswith(b"HTTP/1.0 200 OK")
    # The pipes end when every generation has exited.
    assert not any(first.communicate(timeout=40))
