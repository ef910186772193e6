"""Endpoints and DNS."""

import os
import socket
import struct
import time

import pytest

from support.network import add_address, counted, nft, replaced, sh, udp
from support.taps import Context, T, TapsError

DNS = {"dnsServers": "127.0.0.1"}


@pytest.mark.parametrize(
    ("name", "address"),
    [("::1", "::1"), ("[::1]", "::1"), ("::ffff:127.0.0.1", "127.0.0.1"), ("LocalHost", "::1")],
)
def test_literals_and_localhost_need_no_name_server(ctx, name, address):
    nft("udp dport 53 counter")
    ctx.echo_server(port=7000)
    assert ctx.flow(DNS).open(name, 7000).connected()["remoteAddress"] == address
    assert counted() == 0


@pytest.mark.parametrize("transport", ["TCP", "UDP"])
@pytest.mark.parametrize("form", ["fe80::2%eth1", "[fe80::2%eth1]", "fe80::2%{index}"])
def test_zones(ctx, host, form, transport):
    with host:
        add_address("fe80::2/64", "eth1")
        ctx.echo_server({"transport": transport}, port=7000)
    name = form.format(index=socket.if_nametoindex("eth1"))
    assert ctx.flow({"transport": transport}).open(name, 7000).write(b"x").receive(1) == b"x"


@pytest.mark.parametrize(
    ("name", "port", "words"),
    [
        ("", 1, "neither a host name"),
        ("a b", 1, "neither a host name"),
        ("10.0.0.256", 1, "neither a host name"),
        ("bücher.test", 1, "xn--"),
        ("http://a.test/", 1, "URL"),
        ("fe80::1%nope", 1, "not an interface"),
        ("a.test:2", 1, "one port and the call another"),
        ("a.test", 0, "port 0"),
        ("fe80::1", 1, "needs a zone"),
    ],
)
def test_a_bad_endpoint_fails_at_the_call(ctx, name, port, words):
    with pytest.raises(TapsError, match=words) as failure:
        ctx.flow().open(name, port)
    assert failure.value.code == T.BAD_ARGUMENT


def test_service_names(ctx):
    assert ctx.flow().listen(service_name="http")["port"] == 80
    assert ctx.flow().open("127.0.0.1", 0, service_name="http").connected()["remotePort"] == 80
    with pytest.raises(TapsError, match='unknown service name "nope"'):
        ctx.flow().open("127.0.0.1", 0, service_name="nope")


def test_srv_records_are_tried_by_priority(ctx, dnsmasq):
    dnsmasq(
        *[f"--srv-host=_echo._tcp.site.test,box.test,{7000 + n},{n},1" for n in (3, 1, 2)],
        "--srv-host=_none._tcp.site.test",
        "--host-record=box.test,127.0.0.1",
    )
    ctx.echo_server(port=7002)
    ctx.echo_server(port=7003)
    flow = ctx.flow(DNS).open("site.test", 0, service_name="_echo._tcp").connected()
    assert (flow["remotePort"], flow["domain_name"]) == (7002, "site.test")
    flow = ctx.flow(DNS).open("site.test", 0, service_name="_none._tcp").ended()
    assert flow.status == T.DNS and "not offered" in flow.cause


def test_several_remote_endpoints(ctx):
    ctx.echo_server({"local_ips": "127.0.0.3"}, port=7001)
    flow = ctx.flow({"remoteEndpoints": ["127.0.0.2", "127.0.0.3:7001"]}).open("127.0.0.1", 7000)
    tried = [c["remote"] for c in flow.connected().explanation["candidates"]]
    assert tried == ["127.0.0.1:7000", "127.0.0.2:7000", "127.0.0.3:7001"]


def test_the_hosts_file_settles_a_name(ctx, tmp_path):
    nft("udp dport 53 counter")
    (tmp_path / "hosts").write_text("127.0.0.7 Box.test\n")
    ctx.echo_server(port=7000)
    with replaced("/etc/hosts", tmp_path / "hosts"):
        assert ctx.flow(DNS).open("box.test", 7000).connected()["remoteAddress"] == "127.0.0.7"
    assert counted() == 0


def test_the_system_gives_servers_and_search_domains(ctx, dnsmasq, tmp_path):
    dnsmasq("--host-record=box.corp.test,127.0.0.8")
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\nsearch other.test corp.test\n")
    ctx.echo_server(port=7000)
    with replaced("/etc/resolv.conf", tmp_path / "resolv.conf"):
        assert ctx.flow().open("box", 7000).connected()["remoteAddress"] == "127.0.0.8"


def test_an_unknown_name_or_dead_server_fails_at_once(ctx, dnsmasq):
    dnsmasq()
    flow = ctx.flow(DNS).open("nope.test.", 7000).ended()
    assert (flow.events, flow.status) == (["error", "close"], T.DNS)
    assert "cannot resolve nope.test.: no such name" in flow.cause
    flow = ctx.flow({"dnsServers": "127.0.0.1:54"}).open("nope.test", 7000).ended()
    assert flow.status == T.DNS and "cannot be reached" in flow.cause


def test_answers_are_cached_for_their_ttl(ctx, dnsmasq):
    log = dnsmasq("--host-record=box.test,127.0.0.1,1")
    ctx.echo_server(port=7000)

    def queries_after_connecting(*sets):
        ctx.flow(DNS, *sets).open("box.test", 7000).connected()
        ctx.run_for(0.05)
        return log.read_text().count("query[A] box.test ")

    assert [queries_after_connecting(), queries_after_connecting()] == [1, 1]
    assert queries_after_connecting({"isolateSession": True}) == 2
    time.sleep(1)
    assert queries_after_connecting() == 3


class ScriptedServer:
    """A name server that answers when the test says."""

    def __init__(self, ctx):
        self.sock, self.queries = udp(port=53), {}
        self.flow = ctx.flow(DNS).open("box.test.", 7000)
        ctx.run_for(0.02)
        for _ in range(2):
            query, peer = self.sock.recvfrom(512)
            end = query.index(b"\0", 12) + 5
            self.queries[query[end - 3]] = (query[:end], peer)

    def answer(self, address):
        kind, family = (28, socket.AF_INET6) if ":" in address else (1, socket.AF_INET)
        (query, peer), data = self.queries[kind], socket.inet_pton(family, address)
        header = query[:2] + struct.pack("!5H", 0x8180, 1, 1, 0, 0)
        record = struct.pack("!3HIH", 0xC00C, kind, 1, 60, len(data)) + data
        self.sock.sendto(header + query[12:] + record, peer)


def test_ipv4_waits_the_resolution_delay_for_ipv6(ctx):
    ctx.echo_server(port=7000)
    dns = ScriptedServer(ctx)
    dns.answer("127.0.0.1")
    explanation = dns.flow.connected().explanation
    answered = next(lookup["endedMs"] for lookup in explanation["lookups"] if lookup["type"] == "A")
    assert 50 <= explanation["candidates"][0]["startedMs"] - answered < 250


def test_ipv6_that_comes_within_the_delay_goes_first(ctx):
    ctx.echo_server(port=7000)
    dns = ScriptedServer(ctx)
    dns.answer("127.0.0.1")
    ctx.run_for(0.001)
    dns.answer("::1")
    assert dns.flow.connected()["remoteAddress"] == "::1"


def test_a_late_answer_joins_the_race(ctx):
    ctx.echo_server({"local_ips": "127.0.0.1"}, port=7000)
    dns = ScriptedServer(ctx)
    dns.answer("::1")
    ctx.run_for(0.2)
    assert [c["state"] for c in dns.flow["explanation"]["candidates"]] == ["failed"]
    dns.answer("127.0.0.1")
    assert dns.flow.connected()["remoteAddress"] == "127.0.0.1"


def test_a_look_up_has_no_thread_and_does_not_hold_up_closing_or_freeing():
    def resources():
        return len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))

    with udp(port=53):
        before, context = resources(), Context()
        closed, left = (context.flow(DNS).open("box.test", 7000) for _ in range(2))
        context.run_for(0.05)
        assert resources()[0] <= before[0]
        closed.close()
        context.run_for(0.001)
        assert (closed.events, left.events) == (["close"], [])
        context.free()
        assert left.events == ["close"] and resources()[1] <= before[1]


def test_a_listener_binds_a_name(ctx, dnsmasq):
    dnsmasq("--host-record=box.test,127.0.0.9")
    listener = ctx.flow(DNS).listen(local_name="box.test")
    ctx.until(lambda: listener["connState"] == "listening")
    assert [s["address"] for s in listener["listening"]] == ["127.0.0.9"]
    failed = ctx.flow(DNS).listen(local_name="nope.test.").ended()
    assert (failed.events, failed.status) == (["error", "close"], T.DNS)


def test_both_families_settle_on_the_same_search_domain(ctx, dnsmasq, tmp_path):
    dnsmasq("--host-record=db.prod.test,127.0.0.8", "--host-record=db.dev.test,127.0.0.9,::1")
    (tmp_path / "resolv.conf").write_text("nameserver 127.0.0.1\nsearch prod.test dev.test\n")
    ctx.echo_server(port=7000)
    with replaced("/etc/resolv.conf", tmp_path / "resolv.conf"):
        flow = ctx.flow().open("db", 7000).connected()
    assert flow["remoteAddress"] == "127.0.0.8"
    assert {lookup["name"] for lookup in flow.explanation["lookups"]} == {"db.prod.test"}


def test_a_listener_skips_the_addresses_of_a_name_that_the_host_lacks(ctx):
    sh("echo 1 > /proc/sys/net/ipv6/conf/lo/disable_ipv6")
    assert [s["address"] for s in ctx.flow().listen(local_name="localhost")["listening"]] == [
        "127.0.0.1"
    ]
    with pytest.raises(TapsError, match="cannot assign"):
        ctx.flow({"local_ips": ["127.0.0.1", "::1"]}).listen()


def test_a_service_takes_its_target_and_port_from_svcb_records(ctx, dnsmasq):
    # Priority 1, the target edge.test, and the port 7000.
    record = "0001" + b"\x04edge\x04test\0".hex() + "0003" + "0002" + f"{7000:04x}"
    dnsmasq(f"--dns-rr=_demo.site.test,64,{record}", "--host-record=edge.test,127.0.0.2")
    ctx.flow().listen(7000)
    flow = ctx.flow({"serviceBinding": True, "dnsServers": "127.0.0.1"})
    flow.open("site.test", 1, service_name="_demo").connected()
    assert (flow["remoteAddress"], flow["remotePort"]) == ("127.0.0.2", 7000)
