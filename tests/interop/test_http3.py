"""The HTTP/3 examples against ngtcp2, aioquic and curl."""

import contextlib
import os
import subprocess

import pytest

from link import SERVER, Link
from support import EXAMPLES, http3
from support.network import nft, sh, wait_for, wait_for_port

NAMES = [f"file{n}" for n in range(150)] + ["large"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    for number, name in enumerate(NAMES):
        (folder / name).write_bytes(os.urandom(6 << 20 if name == "large" else 97 * number + 1))
    return folder


@pytest.fixture(scope="module")
def leaf(ca):
    return ca.issue(["localhost", "127.0.0.1", SERVER])


@pytest.fixture(params=["loopback", "lossy link"])
def address(request, own_network):
    if request.param == "loopback":
        yield "127.0.0.1"
    else:
        with Link(rtt=10, rate=100, loss=1, reorder=1):
            yield SERVER


@pytest.fixture
def example(spawn, leaf, site):
    process = spawn(EXAMPLES / "http3_server", 7000, leaf.both, cwd=site)
    wait_for_port(7000)
    yield process
    assert process.poll() is None


@pytest.fixture
def fetch(ca, tmp_path):
    def run(*arguments):
        wait_for_port(7000)
        command = [EXAMPLES / "http3_client", *map(str, arguments)]
        options = dict(cwd=tmp_path, env={"SSL_CERT_FILE": ca.cert}, capture_output=True, text=True)
        return subprocess.run(command, timeout=100, **options)

    return run


def gtlsserver(spawn, leaf, site, *flags, **options):
    return spawn("gtlsserver", "-d", site, *flags, "0.0.0.0", 7000, leaf.key, leaf.cert, **options)


def gtlsclient(address, folder, names, *flags):
    command = ["gtlsclient", "--exit-on-all-streams-close", f"--download={folder}", *flags]
    command += [address, "7000", *(f"https://localhost/{name}" for name in names)]
    return subprocess.run(command, capture_output=True, text=True, timeout=100)


def differing(site, folder, names=NAMES):
    return [name for name in names if (site / name).read_bytes() != (folder / name).read_bytes()]


@pytest.mark.parametrize("peer", ["ngtcp2", "aioquic", "example"])
def test_the_client_fetches_many_files_at_once(
    request, peer, address, fetch, spawn, leaf, site, tmp_path
):
    with contextlib.ExitStack() as running:
        if peer == "aioquic":
            peers = running.enter_context(http3.server(leaf, site))
        elif peer == "ngtcp2":
            gtlsserver(spawn, leaf, site, "--quiet")
        else:
            request.getfixturevalue("example")
        result = fetch(address, 7000, *(f"/{name}" for name in NAMES))
        assert (result.returncode, result.stderr) == (0, "")
        assert result.stdout.count("HTTP/3 200") == len(NAMES) and not differing(site, tmp_path)
        if peer == "aioquic" and address != SERVER:
            wait_for(lambda: peers[0].codes)
            assert peers[0].codes == {("ConnectionTerminated", http3.NO_ERROR)}


def test_the_server_gives_ngtcp2_many_files_at_once(address, example, site, tmp_path):
    assert gtlsclient(address, tmp_path, NAMES, "--quiet").returncode == 0
    assert not differing(site, tmp_path)


def test_the_server_gives_aioquic_many_files_at_once(address, example, site, ca):
    async def work(client):
        streams = [client.request(f"/{name}") for name in NAMES]
        await client.until(lambda: len(client.ended) == len(NAMES))
        return [client.bodies[stream] for stream in streams], set(client.codes)

    files = [(site / name).read_bytes() for name in NAMES]
    assert http3.run_client(address, ca, work) == (files, set())


def test_one_listener_serves_http1_where_udp_is_dropped(example, fetch, site, ca, tmp_path):
    nft("udp dport 7000 drop")
    result = fetch("localhost", 7000, *(f"/{name}" for name in NAMES[-20:]))
    assert result.returncode == 0 and result.stdout.count("HTTP/1.1 200") == 20
    assert not differing(site, tmp_path, NAMES[-20:])
    sh(f"curl -sSf --cacert {ca.cert} https://localhost:7000/large | cmp - {site}/large")


def test_a_cancelled_request_reaches_aioquic_with_its_code(fetch, leaf, site):
    with http3.server(leaf, site) as peers:
        result = fetch("-m", 100_000, "127.0.0.1", 7000, "/endless", "/file9")
        assert "/endless cut" in result.stdout and "/file9 whole" in result.stdout
        wait_for(lambda: ("StopSendingReceived", http3.REQUEST_CANCELLED) in peers[0].codes)


def test_a_cancelled_request_reaches_ngtcp2_with_its_code(fetch, spawn, leaf, site, tmp_path):
    log = tmp_path / "log"
    gtlsserver(spawn, leaf, site, "--no-quic-dump", stderr=log.open("w"))
    assert "/large cut" in fetch("-m", 100_000, "127.0.0.1", 7000, "/large").stdout
    wait_for(lambda: any("rx" in s and "STOP_SENDING" in s and "0x10c" in s for s in log.open()))


def test_the_server_hears_of_a_cancelled_request(example, ca):
    async def work(client):
        stream = client.request("/large")
        await client.until(lambda: client.bodies[stream])
        client.quic.stop_stream(stream, http3.REQUEST_CANCELLED)
        other = client.request("/file9")
        await client.until(lambda: other in client.ended and client.codes)
        return set(client.codes)

    assert http3.run_client("127.0.0.1", ca, work) == {("StreamReset", http3.REQUEST_CANCELLED)}
    assert example.stdout.readline() == b"stream 0 was cancelled\n"


@pytest.mark.parametrize("peer", ["ngtcp2", "aioquic"])
def test_the_client_reads_an_early_answer_to_its_upload(peer, fetch, spawn, leaf, site):
    with contextlib.ExitStack() as running:
        if peer == "aioquic":
            running.enter_context(http3.server(leaf, site))
        else:
            gtlsserver(spawn, leaf, site, "--quiet", "--early-response")
        result = fetch("-u", site / "large", "127.0.0.1", 7000, "/file9")
    status = 413 if peer == "aioquic" else 200
    assert (result.returncode, result.stdout) == (0, f"HTTP/3 {status} /file9 whole code 0x100\n")


def test_the_server_answers_an_upload_early(example, site, ca, tmp_path):
    async def work(client):
        stream = client.request("/file9", upload=bytes(6 << 20))
        await client.until(lambda: stream in client.ended and client.codes)
        return client.statuses[stream], set(client.codes)

    assert http3.run_client("127.0.0.1", ca, work) == (405, {("StopSendingReceived", 0x100)})
    flags = ["--no-quic-dump", "-m", "POST", "-d", site / "large"]
    lines = gtlsclient("127.0.0.1", tmp_path, ["file9"], *flags).stderr.splitlines()
    assert any("rx" in line and "STOP_SENDING" in line and "0x100" in line for line in lines)
    assert any(":status: 405" in line for line in lines)
