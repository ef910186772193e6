"""The program of each guide, against Python's sockets."""

import os
import re
import socket
import struct
import time
from pathlib import Path

import pytest

from support import PREFIX, ROOT
from support.network import nft, read_all, sh, tcp_listener, wait_for, wait_for_port


@pytest.fixture
def guide(tmp_path):
    def build(name):
        page = (ROOT / f"docs/guides/{name}.md").read_text()
        (tmp_path / f"{name}.c").write_text(re.search(r"```c\n(.*?)```", page, re.S)[1])
        library = f"-I{PREFIX}/include -L{PREFIX}/lib -Wl,-rpath,{PREFIX}/lib -ltaps"
        sh(f"cd {tmp_path}; cc -Wall -Wextra -Werror {name}.c {library} -o {name}")
        return tmp_path / name

    return build


def test_the_client_reconnects_after_a_close_and_a_silence_and_then_gives_up(guide, spawn):
    with tcp_listener("127.0.0.1", 7000) as listener:
        client = spawn(guide("client"), "127.0.0.1", 7000)
        with listener.accept()[0] as first:
            first.sendall(b"one ")
        silent = listener.accept()[0]
        silent.sendall(b"two")
    output, errors = client.communicate()
    closed, idle, *refused = errors.decode().splitlines()
    assert (output, closed, client.returncode) == (b"one two", "the server has closed", 1)
    assert "2 s" in idle and ["connection refused" in line for line in refused] == [True] * 4


def test_the_proxy_holds_a_sender_back_and_passes_ends_and_resets_on(guide, spawn, background):
    listener = tcp_listener("127.0.0.1", 7001)
    proxy = spawn(guide("proxy"), 7000, "127.0.0.1", 7001)
    wait_for_port(7000)
    descriptors = Path(f"/proc/{proxy.pid}/fd")
    data = os.urandom(40_000_000)
    client = socket.create_connection(("127.0.0.1", 7000))
    sending = background(lambda: (client.sendall(data), client.shutdown(socket.SHUT_WR)))
    with listener.accept()[0] as server:
        time.sleep(1)
        assert not sending.done()
        busy = len(os.listdir(descriptors))
        assert read_all(server) == data
        answer = background(read_all, client)
        server.sendall(data[::-1])
    assert answer.result() == data[::-1]
    wait_for(lambda: len(os.listdir(descriptors)) == busy - 2)

    client = socket.create_connection(("127.0.0.1", 7000))
    with listener.accept()[0] as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with pytest.raises(ConnectionResetError):
        client.recv(1)


def test_the_server_numbers_lines_and_finishes_its_clients_when_it_stops(guide, spawn):
    server = spawn(guide("server"), 7000)
    wait_for_port(7000)
    with socket.create_connection(("::1", 7000)) as client:
        client.sendall(b"a\n")
        assert client.recv(9) == b"1 a\n"
        server.terminate()
        wait_for(lambda: ":7000 " not in sh("ss -Hltn"))
        client.sendall(b"\nb\n")
        client.shutdown(socket.SHUT_WR)
        assert read_all(client) == b"2 \n3 b\n"
    assert server.wait() == 0


@pytest.mark.parametrize("is_udp_blocked", [False, True])
def test_requests_are_answered_over_quic_or_tls(guide, spawn, ca, leaf, is_udp_blocked):
    spawn(guide("server"), 7000, leaf.both)
    wait_for_port(7000)
    nft(f"meta l4proto {'udp' if is_udp_blocked else 'tcp'} drop")
    output = sh(f"{guide('requests')} localhost 7000 \"{{trustAnchors: '{ca.cert}'}}\" a b c")
    assert sorted(output.splitlines()) == ["a: 1 a", "b: 1 b", "c: 1 c"]


def test_discovery_finds_a_service_on_another_host(guide, spawn, host):
    program = guide("discovery")
    sh("ip route add default via 10.1.0.2")
    with host:
        sh("ip route add default via 10.1.0.1")
        spawn(program, "serve")
        wait_for_port(7777)
    assert sh(f"{program} search") == "found 10.1.0.2\n"
