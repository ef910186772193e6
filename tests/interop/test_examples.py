"""The examples, against Python's sockets and http.server."""

import ctypes
import os
import signal
import socket
import sys

import pytest

from support import EXAMPLES, IN_PROCESS
from support.network import read_all, tcp_listener, udp, wait_for_port
from support.taps import Context, T, lib


def test_http_get_fetches_from_pythons_server(spawn, tmp_path):
    (tmp_path / "file").write_bytes(body := os.urandom(3_000_000))
    spawn(sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", tmp_path, 7000)
    wait_for_port(7000)
    client = spawn(EXAMPLES / "http_get", "localhost", 7000, "/file")
    head, _, rest = client.communicate()[0].partition(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.0 200") and rest == body and client.returncode == 0


@pytest.mark.parametrize("properties", ["{}", '{"transport": "UDP"}'])
def test_the_minimal_client_and_server(spawn, properties):
    spawn(EXAMPLES / "server", 7000, properties)
    wait_for_port(7000)
    client = spawn(EXAMPLES / "client", "127.0.0.1", 7000, properties)
    assert (client.communicate(), client.returncode) == ((b"hello from libtaps\n", b""), 0)


def test_echo_holds_back_a_client_that_does_not_read(spawn, background):
    server = spawn(EXAMPLES / "echo", 7000)
    wait_for_port(7000)
    peer, data, sent = socket.create_connection(("127.0.0.1", 7000), 0.5), os.urandom(64 << 20), 0
    with pytest.raises(TimeoutError):
        while sent < len(data):
            sent += peer.send(data[sent : sent + 65536])
    assert int(open(f"/proc/{server.pid}/statm").read().split()[1]) * 4096 < 16 << 20
    peer.settimeout(20)
    echoed = background(read_all, peer)
    peer.sendall(data[sent:])
    peer.shutdown(socket.SHUT_WR)
    assert echoed.result() == data
    server.send_signal(signal.SIGINT)
    assert server.wait() == 0


def test_libuv_drives_the_loop(spawn):
    with tcp_listener(port=7000) as listener:
        client = spawn(EXAMPLES / "libuv", "127.0.0.1", 7000)
        with listener.accept()[0] as peer:
            peer.sendall(read_all(peer).upper())
    assert (client.communicate()[0], client.returncode) == (b"PING\n" * 3, 0)


def test_the_framer_example_speaks_netstrings(spawn):
    with tcp_listener(port=7000) as listener:
        client = spawn(EXAMPLES / "framer", "127.0.0.1", 7000, "hello", "a,b")
        with listener.accept()[0] as peer:
            assert read_all(peer) == b"5:hello,3:a,b,"
            peer.sendall(b"2:hi,5:there,oops")
    out, errors = client.communicate()
    assert (out, client.returncode) == (b"hi\nthere\n", 1) and b"its length" in errors


def test_the_realtime_example_drops_late_frames_but_no_key_frame(spawn):
    with tcp_listener(port=7000) as listener:
        client = spawn(EXAMPLES / "realtime", "127.0.0.1", 7000, 50, '{"maxSendRate": 200000}')
        with listener.accept()[0] as peer:
            data = read_all(peer)
    frames = {int(data[at + 2 : at + 5].strip(b"\0")) for at in range(0, len(data), 1002)}
    assert frames > {0, 10, 20, 30, 40} and len(frames) < 40
    assert client.communicate()[0] == b"%d sent, %d expired\n" % (len(frames), 50 - len(frames))


def test_the_rust_transport_joins_contexts_on_two_threads(ctx, background):
    ctypes.CDLL(lib._name, ctypes.RTLD_GLOBAL)
    other, wish, data = Context(), {"transport": "in-process"}, os.urandom(5_000_000)
    for context in (ctx, other):
        context.check(ctypes.CDLL(IN_PROCESS).add_transport(ctypes.c_void_p(context.ctx)))
    listener = other.echo_server(wish, port=1)
    served = background(lambda: listener.next_accepted().ended().status)
    flow = ctx.flow(wish).open("here", 1).write(data, final=1).ended()
    assert (flow.data, flow.status, served.result()) == (data, T.OK, T.OK)
    other.free()


def test_discover_finds_services_by_multicast_and_by_broadcast(spawn, host, background):
    def device(sock, name):
        asker = sock.recvfrom(99)[1]
        (own := udp("10.1.0.2")).sendto(b"here", asker)
        assert own.recvfrom(99) == (b"name?", asker)
        own.sendto(name, asker)

    with host:
        spawn(EXAMPLES / "discover", "eth1", 7000, "printer")
        wait_for_port(7000)
    found = spawn(EXAMPLES / "discover", "eth1", 7000).communicate()
    assert found == (b"printer at 10.1.0.2\n", b"")

    with host:
        member, other = udp("239.255.77.77", 7001), udp("255.255.255.255", 7001)
        request = socket.inet_aton("239.255.77.77") + socket.inet_aton("10.1.0.2")
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        devices = [background(device, member, b"lamp"), background(device, other, b"radio")]
    found = spawn(EXAMPLES / "discover", "eth1", 7001).communicate()[0].splitlines()
    assert sorted(found) == [b"lamp at 10.1.0.2", b"radio at 10.1.0.2"]
    assert not any(each.result() for each in devices)


@pytest.mark.parametrize("server", ["127.0.0.1", "::1", "localhost"])
def test_tftp_fetches_what_curl_does_from_dnsmasq(spawn, dnsmasq, tmp_path, server):
    (tmp_path / "file").write_bytes(body := os.urandom(200 * 512))
    dnsmasq("--enable-tftp", f"--tftp-root={tmp_path}")
    wait_for_port(69)
    client = spawn(EXAMPLES / "tftp", server, 69, "file")
    assert (client.communicate(), client.returncode) == ((body, b""), 0)
    assert spawn("curl", "-s", "tftp://127.0.0.1/file").communicate()[0] == body
    client = spawn(EXAMPLES / "tftp", server, 69, "missing")
    assert (client.communicate(), client.returncode) == ((b"", b"the server gives error 1\n"), 1)
