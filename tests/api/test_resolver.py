"""Host set-ups and name servers, each tried with getaddrinfo as the control."""

import contextlib
import ctypes
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import PREFIX
from support import name_server as dns
from support.name_server import AAAA, A, NameServer, Query
from support.network import checked, libc, replaced, sh, udp
from support.taps import Context, T

SERVER = "nameserver 127.0.0.53\n"
QUICK = "options timeout:1 attempts:1\n"
SEARCH = SERVER + "search other.test corp.test\n"
RIGHT, WRONG = "127.0.0.5", "127.0.0.6"
ZONE = {"app.corp.test": [RIGHT], "app.lab": [WRONG], "app.lab.corp.test": [RIGHT]}
MANY = {"app.corp.test": [RIGHT] * 40}
BUILTIN = {"resolver": "builtin"}
CLONE_NEWUTS = 0x04000000


@pytest.fixture
def etc(own_network, tmp_path):
    """Gives this thread its own host name, and its own files in /etc for look-ups."""
    files = {"hosts": "127.0.0.1 localhost\n", "resolv.conf": SERVER}
    files["nsswitch.conf"] = "hosts: files dns\n"

    def write(name, text):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())

    checked(libc.unshare(CLONE_NEWUTS))
    socket.sethostname("box")
    with contextlib.ExitStack() as stack:
        for name, text in files.items():
            write(name, text)
            stack.enter_context(replaced(f"/etc/{name}", tmp_path / name))
        yield write
    socket.sethostname("box")


def by_libc(name):
    code = f"import socket; print(socket.getaddrinfo({name!r}, 1)[0][4][0])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    return done.stdout.strip() or None


def by_taps(ctx, name, *sets):
    flow = ctx.flow(*sets).open(name, 7000).settled()
    return flow["remoteAddress"] if flow.events == ["connected"] else None


def opt(cookie=b""):
    option = struct.pack("!2H", 10, len(cookie)) + cookie if cookie else b""
    return b"\0" + struct.pack("!2HIH", 41, 1232, 0, len(option)) + option


def mixed_cookies(query):
    cookie = query.edns[15:23] if query.name.endswith("other.test") else b""
    return query.reply(extra=query.edns and opt(cookie and cookie + bytes(8)))


def for_aaaa(reply):
    return lambda query: reply(query) if query.kind == AAAA else query.reply()


def cutting(cut):
    """Over UDP, for an answer that is too long for the query."""

    def behave(query):
        is_whole = query.is_tcp or query.edns or len(query.reply()) <= 512
        return query.reply() if is_whole else cut(query)

    return behave


def one_query_for_each_port():
    kinds = {}
    return lambda query: kinds.setdefault(query.peer, query.kind) == query.kind and query.reply()


def slowly(query):
    query.delay = 2.5
    return query.reply()


def setup(name="app", expected=RIGHT, conf=SEARCH, zone=ZONE, behave=Query.reply, **more):
    return {"name": name, "expected": expected, "conf": conf, "zone": zone, "behave": behave} | more


SETUPS = {
    "a shared alias": setup("db2", hosts=f"{WRONG} db1 db\n{RIGHT} db2 db\n"),
    "a name inside others": setup("db", hosts=f"{WRONG} db1 olddb # db\n#{WRONG} db\n{RIGHT}\tDB"),
    "hosts from Windows": setup("db", hosts=f"# caf\xe9\r\n{RIGHT} db\r\n".encode("latin-1")),
    "hosts with a bad address": setup("db", hosts=f"127.0.0.256 db\n{RIGHT} x db\n"),
    "hosts before DNS": setup("app.lab", hosts=f"{RIGHT} app.lab\n"),
    "DNS before hosts": setup(hosts=f"{WRONG} app\n", nsswitch="hosts: dns files\n"),
    "hosts after DNS": setup("db", hosts=f"{RIGHT} db\n", nsswitch="hosts: dns files\n"),
    "a comment in Latin-1": setup(conf=b"# caf\xe9\n" + SEARCH.encode()),
    "no search line": setup(conf=SERVER, host_name="box.corp.test"),
    "a domain line": setup(conf=SEARCH + "domain corp.test\n"),
    "only a domain's first word": setup(conf=SERVER + "domain a.test corp.test\n", expected=None),
    "the root as the search list": setup(
        conf=SERVER + "search .\n", host_name="box.corp.test", expected=None
    ),
    "no nameserver line": setup(conf="search corp.test\n", at="127.0.0.1"),
    "a server on IPv6": setup(conf="nameserver ::1\nsearch corp.test\n", at="::1"),
    "a dead first server": setup(conf="nameserver 127.0.0.54\n" + SEARCH),
    "one dot": setup("app.lab", WRONG),
    "ndots": setup("app.lab", conf=SEARCH + "options rotate ndots:2 trust-ad\n"),
    "a final dot": setup("app.", None),
    "no-tld-query": setup("tld", None, SEARCH + "options no-tld-query\n", {"tld": [WRONG]}),
    "no-aaaa": setup(conf=SEARCH + "options no-aaaa\n", zone={"app.corp.test": ["::1", RIGHT]}),
    "use-vc": setup(conf=SEARCH + "options use-vc\n", behave=lambda q: q.is_tcp and q.reply()),
    "single-request": setup(conf=SEARCH + "options single-request\n"),
    "RES_OPTIONS": setup("app.lab", environment={"RES_OPTIONS": "ndots:2"}),
    "LOCALDOMAIN": setup(conf=SERVER, environment={"LOCALDOMAIN": "corp.test"}),
    "EDNS is dropped": setup(behave=lambda q: not q.edns and q.reply()),
    "EDNS is refused": setup(behave=lambda q: q.error(dns.REFUSED) if q.edns else q.reply()),
    "mixed cookies": setup(conf=SEARCH + "options edns0\n", behave=mixed_cookies),
    "AAAA is dropped": setup(conf=SEARCH + QUICK, behave=for_aaaa(lambda _: None)),
    "AAAA does not exist": setup(behave=for_aaaa(lambda q: q.error(dns.NXDOMAIN))),
    "AAAA fails": setup(behave=for_aaaa(lambda q: q.error(dns.SERVFAIL))),
    "AAAA is not implemented": setup(
        "app.corp.test", behave=for_aaaa(lambda q: q.error(dns.NOTIMP))
    ),
    "a search domain fails": setup(
        behave=lambda q: q.error(dns.SERVFAIL) if "other" in q.name else q.reply()
    ),
    "the name as it is gets no answer": setup(
        "app.lab", conf=SEARCH + QUICK, behave=lambda q: q.name != "app.lab" and q.reply()
    ),
    "one query for each port": setup(
        "app.corp.test", conf=SERVER + QUICK, behave=one_query_for_each_port()
    ),
    "a slow server": setup("app.corp.test", behave=slowly),
    "truncated to nothing": setup(zone=MANY, behave=cutting(lambda q: q.error(dns.TRUNCATED))),
    "truncated inside a record": setup(
        zone=MANY, behave=cutting(lambda q: q.reply(dns.TRUNCATED)[:512])
    ),
    "truncated, and no TCP": setup(
        conf=SEARCH + "options edns0\n",
        zone=MANY,
        behave=cutting(lambda q: q.error(dns.TRUNCATED)),
        has_tcp=False,
    ),
}


@pytest.mark.parametrize("title", SETUPS)
def test_the_builtin_resolver_finds_what_libc_finds(ctx, etc, monkeypatch, title):
    case = SETUPS[title]
    etc("resolv.conf", case["conf"])
    etc("hosts", case.get("hosts", ""))
    etc("nsswitch.conf", case.get("nsswitch", "hosts: files dns\n"))
    socket.sethostname(case.get("host_name", "box"))
    for variable, value in case.get("environment", {}).items():
        monkeypatch.setenv(variable, value)
    ctx.echo_server(port=7000)
    place = {key: case[key] for key in ("at", "has_tcp") if key in case}
    with NameServer(case["zone"], case["behave"], **place):
        assert by_libc(case["name"]) == case["expected"]
        assert by_taps(ctx, case["name"], BUILTIN) == case["expected"]


def test_a_block_list_costs_no_more_than_it_costs_libc(ctx, etc):
    etc("hosts", "".join(f"0.0.0.0 ad{n}.test\n" for n in range(150_000)) + f"{RIGHT} app\n")
    ctx.echo_server(port=7000)

    def processor_time(look_up):
        began = time.thread_time()
        look_up()
        return time.thread_time() - began

    ours = min(processor_time(lambda: ctx.flow().open("app", 7000).connected()) for _ in range(3))
    assert ours < 3 * processor_time(lambda: socket.getaddrinfo("app", 1))
    assert by_taps(ctx, "app") == RIGHT


def test_cached_names_do_not_outlive_resolv_conf(ctx, etc):
    ctx.echo_server(port=7000)
    with NameServer({"db.test": [WRONG]}), NameServer({"db.test": [RIGHT]}, at="127.0.0.54"):
        assert by_taps(ctx, "db.test") == WRONG
        etc("resolv.conf", "nameserver 127.0.0.54\n")
        assert by_taps(ctx, "db.test") == by_libc("db.test") == RIGHT


MODULE = """
#include <netdb.h>
#include <string.h>
static char ip[] = {127, 0, 0, 5}, *ips[] = {ip, 0}, *none[] = {0};
int _nss_lan_gethostbyname2_r(char *name, int family, struct hostent *host, char *buffer,
                              size_t size, int *error, int *host_error)
{
    (void)buffer, (void)size, (void)error;
    *host = (struct hostent){name, none, AF_INET, 4, ips};
    *host_error = NO_DATA;
    return family == AF_INET && !strcmp(name, "printer.local");
}
"""


@pytest.fixture
def nss_module(etc, tmp_path):
    """Knows printer.local."""
    (tmp_path / "lan.c").write_text(MODULE)
    flags = "-Wall -Wextra -Werror -shared -fPIC -Wl,-soname,libnss_lan.so.2"
    sh(f"cc {flags} -o {tmp_path}/lan.so {tmp_path}/lan.c")
    ctypes.CDLL(f"{tmp_path}/lan.so")
    etc("nsswitch.conf", "hosts: files lan dns\n")


def sources(flow):
    return {lookup["source"] for lookup in flow.explanation["lookups"] if lookup["answers"]}


@pytest.mark.parametrize("behave", [Query.reply, lambda _: None], ids=["denies", "is silent"])
@pytest.mark.parametrize("resolver", ["auto", "system"])
def test_a_name_from_an_nsswitch_module_connects(ctx, nss_module, resolver, behave):
    ctx.echo_server(port=7000)
    with NameServer({}, behave) as server:
        flow = ctx.flow({"resolver": resolver}).open("printer.local", 7000).connected()
    assert flow["remoteAddress"] == socket.gethostbyname("printer.local") == RIGHT
    assert sources(flow) == {"system"} and bool(server.asked) == (resolver == "auto")


@pytest.mark.parametrize("setting", [BUILTIN, {"dnsServers": "127.0.0.53"}])
def test_the_system_is_not_asked_against_the_programs_wish(ctx, nss_module, setting):
    with NameServer({}):
        flow = ctx.flow(setting).open("printer.local", 7000).ended()
    assert flow.status == T.DNS and "no such name" in flow.cause


@pytest.mark.parametrize("resolver", ["auto", "system"])
def test_a_name_that_nobody_knows_fails(ctx, etc, resolver):
    with NameServer({}):
        flow = ctx.flow({"resolver": resolver}).open("nope.test", 7000).ended()
    assert flow.status == T.DNS and "cannot resolve nope.test: no such name" in flow.cause


def resolver_threads():
    found = []
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError):
            if (task / "comm").read_text() == "taps-resolver\n":
                found.append((task / "status").read_text())
    return found


def test_dns_that_answers_needs_no_thread(ctx, etc):
    ctx.echo_server(port=7000)
    with NameServer(ZONE):
        flow = ctx.flow().open("app.corp.test", 7000).connected()
    assert {lookup["source"] for lookup in flow.explanation["lookups"]} == {"DNS"}


def test_resolver_threads_are_bounded_deaf_to_signals_and_hold_nothing_up(etc):
    etc("resolv.conf", SERVER + "options timeout:3 attempts:1\n")
    context = Context()
    with udp("127.0.0.53", 53):
        flows = [context.flow({"resolver": "system"}).open("a.test.", 7000) for _ in range(70)]
        context.until(lambda: len(resolver_threads()) >= 64)
        context.run_for(0.1)
        threads = resolver_threads()
        context.free()
        assert len(threads) == len(resolver_threads()) == 64
    assert all(flow.events == ["close"] for flow in flows)
    blocked = int(threads[0].split("SigBlk:")[1].split()[0], 16)
    assert blocked >> signal.SIGTERM - 1 & blocked >> signal.SIGCHLD - 1 & 1
    while resolver_threads():
        time.sleep(0.1)


def test_a_program_may_unload_the_library_while_a_look_up_runs(etc, tmp_path):
    etc("resolv.conf", SERVER + QUICK)
    script = f"""
import ctypes as c, _ctypes, time
lib = c.CDLL("{PREFIX}/lib/libtaps.so")
lib.taps_init_ctx.restype = lib.taps_new_flow.restype = c.c_void_p
ctx = c.c_void_p(lib.taps_init_ctx())
flow = c.c_void_p(lib.taps_new_flow(ctx))
assert not lib.taps_set_property(ctx, flow, b'{{"resolver": "system"}}')
assert not lib.taps_open(ctx, flow, b"a.test.", 7000, None, 0)
lib.taps_start_event_loop(ctx, {T.RUN_NOWAIT})
lib.taps_free_ctx(ctx)
_ctypes.dlclose(lib._handle)
time.sleep(1.5)
"""
    with udp("127.0.0.53", 53) as server:
        subprocess.run([sys.executable, "-c", script], check=True, env=os.environ)
        assert server.recv(99)


def srv(priority, host, weight=0):
    return dns.SRV, struct.pack("!3H", priority, weight, 7000) + dns.wire(host)


def binding(priority, host, port=None):
    parameters = struct.pack("!3H", 3, 2, port) if port else b""
    return dns.HTTPS, struct.pack("!H", priority) + dns.wire(host) + parameters


def delaying(name, delay):
    def behave(query):
        query.delay = delay * (query.name == name)
        return query.reply()

    return behave


OWN_DNS = {"dnsServers": "127.0.0.53"}
HOSTS = {"main.test": [RIGHT], "backup.test": [WRONG]}


@pytest.mark.parametrize(("delay", "winner"), [(0.01, RIGHT), (0.4, RIGHT), (5, WRONG)])
def test_an_srv_priority_outweighs_a_quicker_answer_for_a_time(ctx, delay, winner):
    ctx.echo_server(port=7000)
    zone = HOSTS | {"_x._tcp.svc.test": [srv(9, "backup.test"), srv(1, "main.test")]}
    with NameServer(zone, delaying("main.test", delay)):
        flow = ctx.flow(OWN_DNS).open("svc.test", 0, service_name="_x._tcp").connected()
    assert flow["remoteAddress"] == winner


def test_an_srv_weight_outweighs_a_quicker_answer(ctx):
    ctx.echo_server(port=7000)
    zone = HOSTS | {"_x._tcp.svc.test": [srv(1, "backup.test"), srv(1, "main.test", 65535)]}
    with NameServer(zone, delaying("main.test", 0.02)):
        flow = ctx.flow(OWN_DNS).open("svc.test", 0, service_name="_x._tcp").connected()
    assert flow["remoteAddress"] == RIGHT


ALIASES = {
    "to a service": {"pool.test": [binding(1, "main.test", 7000)]},
    "to a service on itself": {"pool.test": [binding(1, ".", 7000), RIGHT]},
    "through another": {
        "pool.test": [binding(0, "next.test"), binding(1, "backup.test", 7000)],
        "next.test": [binding(1, "main.test", 7000)],
    },
    "to addresses alone": {"pool.test": [RIGHT]},
    "in a loop": {"pool.test": [binding(0, "pool.test"), RIGHT]},
}


@pytest.mark.parametrize("alias", ALIASES)
def test_an_https_alias_is_followed(ctx, alias):
    for port in (443, 7000):
        ctx.echo_server(port=port)
    zone = HOSTS | ALIASES[alias] | {"site.test": [binding(0, "pool.test"), WRONG]}
    with NameServer(zone, delaying("pool.test", 0.06)) as server:
        flow = ctx.flow(OWN_DNS, {"serviceBinding": True}).open("site.test.", 443).connected()
    port = 7000 if "service" in alias or "through" in alias else 443
    assert (flow["remoteAddress"], flow["remotePort"]) == (RIGHT, port)
    assert server.asked.count(("pool.test", dns.HTTPS)) <= 8 and ("pool.test", A) in server.asked
