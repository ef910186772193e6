"""Clients through tinyproxy and microsocks, and through proxies that misbehave."""

import json
import os
import socket
import subprocess

import pytest

from support import PREFIX, ROOT, TAPSCAT
from support.network import nft, read_all, sh, tcp_listener, wait_for_port
from support.taps import T, TapsError

SCHEMES = ["http", "socks5", "socks5h"]
DATA = os.urandom(1 << 20)


@pytest.fixture
def start(spawn, tmp_path):
    """Starts a proxy on port 7100 that connects from 127.0.0.9, and returns its property."""

    def run(scheme, login=None, settings=""):
        if scheme == "http":
            settings += f"\nBasicAuth {' '.join(login)}" if login else ""
            (tmp_path / "conf").write_text(
                f"Port 7100\nListen 127.0.0.1\nBind 127.0.0.9\n{settings}\n"
            )
            spawn("tinyproxy", "-d", "-c", tmp_path / "conf", stdout=subprocess.DEVNULL)
        else:
            flags = ["-u", login[0], "-P", login[1]] if login else []
            spawn("microsocks", "-i", "127.0.0.1", "-p", 7100, "-b", "127.0.0.9", *flags)
        wait_for_port(7100)
        return {"proxy": f"{scheme}://127.0.0.1:7100"}

    return run


@pytest.fixture
def mock(background):
    """A proxy that gives an answer to each read. Its future has what it read."""

    def run(*answers, is_slow=False, holds=False):
        listener = tcp_listener(port=7100)

        def serve():
            with listener, listener.accept()[0] as peer:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                heard = []
                for answer in answers:
                    heard.append(peer.recv(4096))
                    for part in [bytes([byte]) for byte in answer] if is_slow else [answer]:
                        peer.sendall(part)
                return heard + [read_all(peer)] if holds else heard

        return background(serve)

    return run


def is_proxied(listener):
    return listener.accepted[-1]["remoteAddress"] == "127.0.0.9"


@pytest.mark.parametrize("security", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_flow_and_its_clone_go_through(ctx, ca, leaf, start, scheme, security):
    server = ctx.flow({"security": security, "local_ips": "127.0.0.1"}).identity(leaf.both)
    server.listen(7000).echo = True
    properties = start(scheme) | {"security": security, "trustAnchors": ca.cert}
    flow = ctx.flow(properties).open("127.0.0.1", 7000)
    for each in (flow.connected(), flow.clone()):
        assert each.write(DATA).receive(len(DATA)) == DATA and is_proxied(server)
        assert (each["transport"], each["port"], each["remotePort"]) == ("TCP", 7000, 7100)
    (hop,) = flow.explanation["candidates"]
    assert (hop["remote"], hop["target"]) == ("127.0.0.1:7100", "127.0.0.1:7000")
    assert flow.explanation["proxy"] == properties["proxy"]
    reasons = {entry["transport"]: entry["reason"] for entry in flow.explanation["excluded"]}
    assert not security or "cannot pass the proxy" in reasons["QUIC"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_names_are_resolved_at_the_end_that_the_scheme_says(ctx, start, dnsmasq, scheme):
    log = dnsmasq("--host-record=here.test,127.0.0.1")
    ctx.echo_server(port=7000)
    properties = start(scheme) | {"dnsServers": "127.0.0.1"}
    flow = ctx.flow(properties).open("localhost", 7000).connected()
    assert bool(flow.explanation["lookups"]) == (scheme == "socks5")
    if scheme == "socks5":
        ctx.flow(properties).open("here.test", 7000).connected()
    assert ("here.test" in log.read_text()) == (scheme == "socks5")


def test_the_addresses_of_the_proxy_are_raced_and_the_final_host_is_verified(
    ctx, ca, start, dnsmasq
):
    dnsmasq("--host-record=proxy.test,127.0.0.1,::1", "--srv-host=_x._tcp.a.test,proxy.test,7001")
    nft("ip6 daddr ::1 tcp dport 7100 drop")
    start("http")
    for port, name in ((7000, "proxy.test"), (7001, "a.test")):
        ctx.flow({"transport": "TCP"}).identity(ca.issue([name]).both).listen(port)
    properties = {"proxy": "http://proxy.test:7100/", "dnsServers": "127.0.0.1"}
    properties |= {"trustAnchors": ca.cert, "raceDelay": 20}
    flow = ctx.flow(properties).open("localhost", 7000).ended()
    assert flow.status == T.SECURITY and "not for the name localhost" in flow.cause
    flow = ctx.flow(properties).open("a.test", 0, service_name="_x._tcp").connected()
    assert {hop["remote"] for hop in flow.explanation["candidates"]} == {
        "[::1]:7100",
        "127.0.0.1:7100",
    }


@pytest.mark.parametrize(("scheme", "refusal"), [("http", "status 40"), ("socks5h", "password")])
def test_a_password_is_used_and_never_shown(ctx, start, log, scheme, refusal):
    password = "hunter2" if scheme == "http" else "hun@t:er/2%"
    ctx.echo_server(port=7000)
    nameless = start(scheme, ("alice", password))
    encoded = "".join(f"%{byte:02x}" for byte in password.encode())
    flow = ctx.flow({"proxy": f"{scheme}://alice:{encoded}@127.0.0.1:7100"}).open("127.0.0.1", 7000)
    assert flow.connected()["proxy"] == f"{scheme}://alice:secret@127.0.0.1:7100"
    shown = json.dumps([flow.all(), ctx.stats(), log])
    assert password not in shown and encoded not in shown
    for wrong in (nameless, {"proxy": f"{scheme}://alice:wrong@127.0.0.1:7100"}):
        failed = ctx.flow(wrong).open("127.0.0.1", 7000).ended()
        assert failed.status == T.REFUSED and refusal in failed.cause


def test_a_refusal_gives_the_status_and_is_not_bypassed(ctx, start):
    server = ctx.echo_server(port=7000)
    flow = ctx.flow(start("http", settings="ConnectPort 443")).open("127.0.0.1", 7000).ended()
    assert flow.status == T.REFUSED and "status 403" in flow.cause
    assert ctx.flow({"proxy": "http://127.0.0.1:7101"}).open("127.0.0.1", 7000).ended().status
    for transport in ("UDP", "QUIC", "SCTP/UDP"):
        with pytest.raises(TapsError, match=f"{transport} cannot pass the proxy"):
            ctx.flow({"proxy": "http://127.0.0.1:7100", "transport": transport}).open(
                "127.0.0.1", 7000
            )
    with pytest.raises(TapsError, match="cannot pass the proxy"):
        ctx.flow({"proxy": "http://127.0.0.1:7100", "transport": "UDP"}).call("rendezvous")
    assert not server.accepted


def test_socks_tells_why_it_could_not_connect(ctx, start):
    assert (
        "status 5 (connection refused)"
        in ctx.flow(start("socks5")).open("127.0.0.1", 7000).ended().cause
    )


SOCKS_OK = b"\5\0\0\3\4name\0\0"


@pytest.mark.parametrize("is_slow", [False, True])
@pytest.mark.parametrize(
    ("scheme", "answers"),
    [
        ("http", [b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 204\nVia: x\n\nhello"]),
        ("http", [b"HTTP/1.1 200 OK\r\nPadding: " + b"x" * 5000 + b"\r\n\r\nhello"]),
        ("socks5h", [b"\5\0", SOCKS_OK + b"hello"]),
    ],
    ids=["interim", "long", "socks"],
)
def test_what_comes_behind_the_reply_is_data_and_no_write_comes_before_it(
    ctx, mock, scheme, answers, is_slow
):
    heard = mock(*answers, is_slow=is_slow, holds=True)
    flow = ctx.flow({"proxy": f"{scheme}://127.0.0.1:7100"}).open("[2001:db8::1]", 25)
    assert flow.write(b"data", safely_replayable=1, final=1).receive(5) == b"hello"
    request = {
        "http": b"CONNECT [2001:db8::1]:25 HTTP/1.1\r\nHost: [2001:db8::1]:25\r\n\r\n",
        "socks5h": b"\5\1\0\4" + socket.inet_pton(socket.AF_INET6, "2001:db8::1") + b"\0\x19",
    }
    assert ctx.wait(heard)[-2:] == [request[scheme], b"data"]


@pytest.mark.parametrize(
    ("scheme", "answers", "cause"),
    [
        ("http", [b"HTTP/1.1 200 OK\r\n" + b"A: b\r\n" * 4000], "longer than 16384 bytes"),
        ("http", [b"HTTP/1.1 200 OK\r\n"], "ended before the proxy's reply"),
        ("http", [b"HTTP/1.1 2000 OK\r\n\r\n"], "no valid status line"),
        ("http", [b"HTTP/1.1 502 Bad\x1b[2J\rway\r\n"], '502 "Bad\\u{1b}[2J\\rway"'),
        ("http", [b"\5\xff"], "does not answer in HTTP"),
        ("socks5", [b"HTTP/1.1 400"], "does not answer in SOCKS5"),
        ("socks5", [b"\5\2"], "needs user:password@"),
        ("socks5", [b"\5\0", b"\5\x63"], "status 99 (unknown)"),
        ("socks5", [b"\5\0", b"\5\0\0\x09"], "unknown address type"),
    ],
    ids=range(9),
)
def test_a_bad_reply_is_named(ctx, mock, scheme, answers, cause):
    mock(*answers)
    assert (
        cause
        in ctx.flow({"proxy": f"{scheme}://127.0.0.1:7100"}).open("192.0.2.1", 25).ended().cause
    )


def test_a_silent_proxy_is_timed_out(ctx):
    with tcp_listener(port=7100):
        flow = ctx.flow({"proxy": "http://127.0.0.1:7100", "initiateTimeout": 50})
        assert flow.open("192.0.2.1", 25).ended().status == T.TIMED_OUT


@pytest.mark.parametrize(
    "host", ["a.test\r\nX: y", "a.test HTTP/1.1", "a\nb", "a.test:1\r\n\r\nGET"]
)
def test_a_host_cannot_add_to_the_request(ctx, host):
    with pytest.raises(TapsError) as refusal:
        ctx.flow({"proxy": "http://127.0.0.1:7100"}).open(host, 80)
    assert refusal.value.code == T.BAD_ARGUMENT


@pytest.mark.parametrize(
    "url",
    [
        "https://u:hunter2@h",
        "u:hunter2@h",
        "http://u:hunter2@",
        "http://u:hunter2",
        "http://u:hunter2%@h",
    ]
    + ["http://u:hunter2@h/path", "socks5://u:hunter2" + "x" * 250 + "@h", "http://u%3a:hunter2@h"],
    ids=range(8),
)
def test_a_bad_url_is_refused_without_its_password(ctx, url):
    with pytest.raises(TapsError, match='property "proxy"') as refusal:
        ctx.flow({"proxy": url})
    assert "hunter2" not in refusal.value.message


def test_an_operator_sets_it_for_clients_that_use_the_network(ctx, start, policy, tmp_path):
    proxy = start("socks5h", ("alice", "hunter2"))
    policy({"add": {"proxy": proxy["proxy"].replace("//", "//alice:hunter2@")}})
    server = ctx.echo_server(port=7000)
    flow = ctx.flow().open("127.0.0.1", 7000).write(b"x")
    assert flow.receive(1) and is_proxied(server) and "alice:secret@" in flow.effects
    ctx.echo_server({"transportAddress": f"{tmp_path}/socket"})
    ctx.flow().open(f"{tmp_path}/socket", 0).connected()
    with pytest.raises(TapsError, match="proxy"):
        policy({"match": {"transport": "TCP"}, "add": proxy})
    with pytest.raises(TapsError, match='a listener cannot act on "proxy"'):
        ctx.flow(proxy).listen(7001)


URL, DEAD = "http://127.0.0.1:7100", "http://127.0.0.1:7101"
ENVIRONMENTS = [
    ("localhost", {}),
    ("localhost", {"http_proxy": URL, "https_proxy": "127.0.0.1:7100", "all_proxy": DEAD}),
    ("localhost", {"HTTP_PROXY": DEAD, "HTTPS_PROXY": URL}),
    ("localhost", {"ALL_PROXY": URL, "no_proxy": "host,other.test"}),
    ("localhost", {"all_proxy": URL, "no_proxy": "other.test, .LocalHost"}),
    ("a.localhost", {"all_proxy": DEAD, "NO_PROXY": "localhost"}),
    ("localhost", {"all_proxy": DEAD, "no_proxy": "*"}),
    ("127.0.0.1", {"all_proxy": DEAD, "no_proxy": "::1,127.0.0.0/8"}),
    ("127.0.0.1", {"all_proxy": URL, "no_proxy": "10.0.0.0/8,0.0.1,localhost"}),
]


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_the_environment_is_read_as_curl_reads_it(ctx, start, background, leaf, scheme):
    start("http")
    server = ctx.flow({"transport": "TCP", "security": scheme == "https"}).identity(leaf.both)
    server.listen(7000)
    flags = ["--insecure"] if scheme == "https" else []

    def goes_through(variables, *command):
        server.accepted.clear()
        process = subprocess.Popen(command, env=variables, stdin=subprocess.PIPE)
        try:
            return server.next_accepted() and is_proxied(server)
        finally:
            process.kill()
            process.communicate()

    for host, variables in ENVIRONMENTS:
        curl = goes_through(variables, "/usr/bin/curl", "-4ps", *flags, f"{scheme}://{host}:7000")
        own = [TAPSCAT, *flags, "-p", "{transport: 'TCP'}", "--proxy", "environment", host, "7000"]
        assert goes_through(variables, *own) == curl, variables


def test_a_set_gid_program_ignores_the_environment(ctx, background, tmp_path):
    library = f"-I{PREFIX}/include -L{PREFIX}/lib -ltaps -Wl,-rpath,{PREFIX}/lib"
    sh(f"cc {ROOT}/tools/tapscat/*.c {library} -o {tmp_path}/tapscat")
    ctx.echo_server(port=7000)

    def run():
        command = [tmp_path / "tapscat", "--proxy", "environment", "127.0.0.1", "7000"]
        options = dict(input=b"x", capture_output=True, env={"all_proxy": DEAD})
        return ctx.wait(background(subprocess.run, command, **options))

    assert b"127.0.0.1:7000 through 127.0.0.1:7101" in run().stderr
    os.chown(tmp_path / "tapscat", -1, 65534)
    os.chmod(tmp_path / "tapscat", 0o2755)
    assert run().stdout == b"x"


def test_tapscat_explains_the_hop(ctx, start, background):
    ctx.echo_server(port=7000)
    command = [TAPSCAT, "--explain", "--proxy", start("socks5h")["proxy"], "localhost", "7000"]
    result = ctx.wait(background(subprocess.run, command, input=b"x", capture_output=True))
    assert b"TCP localhost:7000 through 127.0.0.1:7100" in result.stderr
