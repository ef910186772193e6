"""tapscat, against Python's sockets."""

import json
import os
import pty
import select
import signal
import socket
import struct
import subprocess
import time
from pathlib import Path

import pytest

from support import TAPSCAT
from support.network import nft, read_all, tcp_listener, udp, wait_for, wait_for_port

DATA = os.urandom(20_000_000)


def test_a_client_on_pipes_half_closes_and_then_reads_the_answer(spawn, background):
    with tcp_listener("::1", 7000) as listener:
        tapscat = spawn(TAPSCAT, "::1", 7000)
        result = background(tapscat.communicate, DATA)
        with listener.accept()[0] as peer:
            peer.sendall(read_all(peer)[::-1])
    assert result.result() == (DATA[::-1], b"") and tapscat.returncode == 0


def test_a_listener_on_files_sends_on_after_the_peer_has_ended(spawn, tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    files = dict(stdin=open(tmp_path / "in"), stdout=open(tmp_path / "out", "w"))
    tapscat = spawn(TAPSCAT, "-l", 0, **files)
    with socket.create_connection(
        ("127.0.0.1", int(tapscat.stderr.readline().split()[-1]))
    ) as peer:
        peer.sendall(b"request")
        peer.shutdown(socket.SHUT_WR)
        assert read_all(peer) == DATA
    assert tapscat.wait() == 0 and (tmp_path / "out").read_bytes() == b"request"


def test_a_slow_reader_loses_nothing_and_sees_the_end(spawn, background):
    tapscat = spawn(TAPSCAT, "-l", 7000)
    wait_for_port(7000)
    with socket.create_connection(("127.0.0.1", 7000)) as peer:
        background(lambda: (peer.sendall(DATA), peer.shutdown(socket.SHUT_WR)))
        time.sleep(0.3)
        assert tapscat.stdout.read() == DATA
        tapscat.stdin.close()
        assert tapscat.wait() == 0


def test_a_udp_client(spawn, background):
    with udp(port=7000) as peer:
        tapscat = spawn(TAPSCAT, "-u", "-w", 0.5, "127.0.0.1", 7000)
        result = background(tapscat.communicate, b"ping")
        data, sender = peer.recvfrom(99)
        peer.sendto(data.upper(), sender)
    assert result.result() == (b"PING", b"") and tapscat.returncode == 0


def test_a_udp_listener(spawn, tmp_path):
    (tmp_path / "p.json").write_text("{transport: 'udp'} // datagrams", encoding="utf-16")
    tapscat = spawn(TAPSCAT, "-f", tmp_path / "p.json", "-w", 0.2, "-l", "127.0.0.1", 7000)
    wait_for_port(7000)
    with udp() as peer:
        peer.sendto(b"ping", ("127.0.0.1", 7000))
        assert tapscat.communicate(b"pong") == (b"ping", b"") and peer.recv(99) == b"pong"


def test_a_terminal_shows_progress_and_stays_blocking(spawn):
    master, terminal = pty.openpty()
    with tcp_listener(port=7000) as listener:
        streams = dict(stdin=terminal, stdout=open(os.devnull, "w"), stderr=terminal)
        tapscat = spawn(TAPSCAT, "127.0.0.1", 7000, **streams)
        with listener.accept()[0] as peer:
            os.write(master, b"typed\n")
            assert peer.recv(99) == b"typed\n"
            peer.sendall(DATA)
            shown = b""
            while b"received 20.0 MB" not in shown:
                shown += os.read(master, 999)
    os.write(master, b"\x04")
    assert tapscat.wait() == 0 and os.get_blocking(terminal)


def test_a_reset_is_an_error_after_the_data_that_came_first(spawn):
    with tcp_listener(port=7000) as listener:
        tapscat = spawn(TAPSCAT, "127.0.0.1", 7000)
        with listener.accept()[0] as peer:
            peer.sendall(b"partial")
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert tapscat.wait() == 1
    assert tapscat.communicate() == (b"partial", b"tapscat: the peer reset the connection\n")


def test_output_that_cannot_be_written_resets_the_peer(spawn):
    with tcp_listener(port=7000) as listener:
        tapscat = spawn(TAPSCAT, "127.0.0.1", 7000, stdout=open("/dev/full", "w"))
        with listener.accept()[0] as peer, pytest.raises(ConnectionResetError):
            peer.sendall(b"x")
            peer.recv(1)
    assert tapscat.wait() == 1 and b"No space left" in tapscat.stderr.read()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["127.0.0.1", 9], 1, b"connection refused"),
        (["-u", "127.0.0.1", 9], 1, b"connection refused"),
        (["-l", "192.0.2.1", 9], 1, b"cannot listen"),
        (["127.0.0.1", 65536], 2, b"65535"),
        (["127.0.0.1"], 2, b"HOST PORT"),
        (["-p", "{relability: 1}", "::1", 9], 2, b"did you mean"),
        (["-f", "/no/file", "::1", 9], 2, b"/no/file: no such file"),
    ],
)
def test_errors_go_to_stderr_with_a_status(spawn, arguments, status, words):
    tapscat = spawn(TAPSCAT, *arguments)
    output, errors = tapscat.communicate(b"x")
    assert (tapscat.returncode, output) == (status, b"") and words in errors


def test_help_and_show_properties(spawn):
    assert spawn(TAPSCAT, "--help").communicate()[0].startswith(b"usage: tapscat")
    assert json.loads(spawn(TAPSCAT, "-u", "--show-properties").communicate()[0])["transport"] == [
        "UDP"
    ]


def test_an_interrupted_sender_resets_the_peer(spawn):
    with tcp_listener(port=7000) as listener:
        tapscat = spawn(TAPSCAT, "127.0.0.1", 7000)
        tapscat.stdin.write(b"part")
        tapscat.stdin.flush()
        with listener.accept()[0] as peer, pytest.raises(ConnectionResetError):
            assert peer.recv(9) == b"part"
            tapscat.terminate()
            peer.recv(9)
    assert tapscat.wait() == -15


def test_the_wait_begins_when_the_peer_has_the_data(spawn, background):
    with tcp_listener(port=7000) as listener:
        result = background(
            spawn(TAPSCAT, "-w", 0.3, "127.0.0.1", 7000).communicate, DATA[:1_000_000]
        )
        with listener.accept()[0] as peer:
            time.sleep(0.8)
            peer.sendall(b"%d" % len(read_all(peer)))
    assert result.result()[0] == b"1000000"


def test_lines_are_messages(spawn):
    with tcp_listener(port=7000) as listener:
        tapscat = spawn(TAPSCAT, "--lines", "-p", "{framer: 'length8'}", "127.0.0.1", 7000)
        tapscat.stdin.write(b"one\n\nlast")
        tapscat.stdin.close()
        with listener.accept()[0] as peer:
            assert read_all(peer) == b"\3one\0\4last"
            peer.sendall(b"\1a\1b")
    assert (tapscat.stdout.read(), tapscat.wait()) == (b"a\nb\n", 0)


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        ("{framer: 'length16', msgLifetime: 20, maxSendRate: 8000000}", b"msgLifetime"),
        ("{final: true}", b"shut down"),
    ],
)
def test_input_that_is_not_sent_is_a_failure(spawn, background, properties, cause):
    with tcp_listener(port=7000) as listener:
        tapscat = spawn(TAPSCAT, "-p", properties, "127.0.0.1", 7000)
        result = background(tapscat.communicate, DATA[:300_000])
        with listener.accept()[0] as peer:
            background(read_all, peer).exception()
    assert cause in result.result()[1] and tapscat.returncode == 1


def test_a_path_is_a_unix_domain_socket(spawn, tmp_path):
    server = spawn(TAPSCAT, "-v", "-l", path := tmp_path / "socket")
    wait_for(path.exists)
    client = spawn(TAPSCAT, "-v", "--explain", path)
    server.stdin.close()
    assert str(path).encode() in client.communicate(b"data")[1] and client.returncode == 0
    assert (server.stdout.read(), server.wait(), path.exists()) == (b"data", 0, False)


def test_the_transports_are_listed(spawn):
    listing = json.loads(spawn(TAPSCAT, "--transports").communicate()[0])
    assert {"name": "TCP", "status": "available", "security": "TLS"}.items() <= listing[1].items()


def test_a_file_goes_one_way_over_sctp(spawn, tmp_path):
    options = ["-p", "{transport: 'SCTP/UDP'}"]
    server = spawn(TAPSCAT, *options, "-l", 7000, stdout=open(tmp_path / "out", "w"))
    server.stdin.close()
    wait_for_port(9899)
    client = spawn(TAPSCAT, *options, "127.0.0.1", 7000)
    assert (
        client.communicate(DATA[:300_000]) == (b"", b"") and client.returncode == server.wait() == 0
    )
    assert (tmp_path / "out").read_bytes() == DATA[:300_000]


def peak_memory(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) << 10


@pytest.mark.parametrize("transport", ["TCP", "TLS", "QUIC"])
def test_a_huge_file_takes_no_more_memory_than_a_small_one(spawn, ca, leaf, tmp_path, transport):
    flags = ["-p", json.dumps({"transport": transport.replace("TLS", "TCP")})]
    secure = [] if transport == "TCP" else [("--cert", leaf.both), ("--ca", ca.cert)]
    server = spawn(TAPSCAT, *flags, *(secure[0] if secure else []), "-l", 7000)
    wait_for_port(7000)
    with open(tmp_path / "file", "w+b") as file:
        file.seek(5 << 30)
        file.write(b"start")
        file.truncate(15 << 30)
        file.seek(5 << 30)
        client = spawn(
            TAPSCAT, *flags, *(secure[1] if secure else []), "127.0.0.1", 7000, stdin=file
        )
        assert server.stdout.read(5) == b"start"
        # Reading by pieces would have moved the position only so far.
        wait_for(lambda: os.lseek(file.fileno(), 0, os.SEEK_CUR) == 15 << 30)
    for _ in range(200):
        assert server.stdout.read(1 << 20) == bytes(1 << 20)
    assert peak_memory(client.pid) < 48 << 20


def test_plain_tcp_sends_a_file_from_the_kernels_cache(spawn, tmp_path):
    (tmp_path / "in").write_bytes(DATA)
    with tcp_listener(port=7000) as listener:
        trace = ["strace", "-qq", "-e", "sendfile", "-o", tmp_path / "calls"]
        tapscat = spawn(*trace, TAPSCAT, "127.0.0.1", 7000, stdin=open(tmp_path / "in"))
        with listener.accept()[0] as peer:
            assert read_all(peer) == DATA
    assert tapscat.wait() == 0
    results = [int(line.split("= ")[-1].split()[0]) for line in open(tmp_path / "calls")]
    assert sum(result for result in results if result > 0) == len(DATA)


def finish(spawn, *arguments):
    tapscat = spawn(TAPSCAT, *arguments)
    return tapscat.wait(10), tapscat.stderr.read().decode()


def test_a_probe_says_whether_a_port_is_open_in_the_family_that_is_asked_for(spawn):
    with tcp_listener("127.0.0.1", 7000), tcp_listener("::1", 7001):
        for *arguments, status in [
            ("127.0.0.1:7000", 0),
            ("[::1]:7001", 0),
            ("127.0.0.1", 7001, 1),
            ("-4", "localhost:7000", 0),
            ("-6", "localhost:7000", 1),
            ("-6", "localhost:7001", 0),
            ("-4", "localhost:7001", 1),
            ("-u", "127.0.0.1:7000", 1),
        ]:
            assert finish(spawn, "-z", *arguments)[0] == status, arguments


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_UNIX])
def test_a_listener_keeps_listening(spawn, tmp_path, family):
    is_ip = family == socket.AF_INET
    place = ["-p", 7000] if is_ip else ["-U", "socket"]
    tapscat = spawn(TAPSCAT, "-lk", *place, cwd=tmp_path)
    wait_for_port(7000) if is_ip else wait_for((tmp_path / "socket").exists)
    for line in (b"first\n", b"second\n"):
        with socket.socket(family) as client:
            client.connect(("127.0.0.1", 7000) if is_ip else str(tmp_path / "socket"))
            client.sendall(line)
        assert tapscat.stdout.readline() == line


def test_the_wait_bounds_connecting_and_input_that_outlasts_the_peer(spawn):
    with tcp_listener("127.0.0.1", 7000) as listener:
        tapscat = spawn(TAPSCAT, "-w", 0.3, "127.0.0.1", 7000)
        listener.accept()[0].close()
        assert tapscat.wait(10) == 0
    nft("tcp dport 7000 drop")
    status, errors = finish(spawn, "-w", 0.3, "127.0.0.1", 7000)
    assert status == 1 and "no answer" in errors


def test_without_half_close_the_peer_ends_first(spawn):
    with tcp_listener("127.0.0.1", 7000) as listener:
        tapscat = spawn(TAPSCAT, "--no-half-close", "127.0.0.1", 7000, stdin=subprocess.DEVNULL)
        with listener.accept()[0] as peer:
            assert select.select([peer], [], [], 0.5)[0] == []
            peer.sendall(b"late")
    assert (tapscat.stdout.read(), tapscat.wait()) == (b"late", 0)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("-s 127.0.0.1 localhost 80", "local_ips"),
        ("-q 1 localhost 80", "-w"),
        ("-x localhost:1080 localhost 80", "--proxy"),
        ("-z localhost 20-30", "needs a loop"),
    ],
)
def test_a_flag_of_nc_that_differs_is_answered_with_what_to_type(spawn, arguments, advice):
    status, errors = finish(spawn, *arguments.split())
    assert status == 2 and advice in errors.splitlines()[0]


def test_it_lives_under_nohup(spawn):
    # nohup makes a terminal's input write-only.
    tapscat = spawn("nohup", TAPSCAT, "-l", 7000, stdin=pty.openpty()[1])
    wait_for_port(7000)
    tapscat.send_signal(signal.SIGHUP)
    with socket.create_connection(("127.0.0.1", 7000)) as peer:
        peer.sendall(b"alive")
    assert (tapscat.stdout.read(), tapscat.wait()) == (b"alive", 0)
