"""Every test runs in a network namespace of its own, so no packet can leave it."""

import ctypes
import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import guest, network, pki, secure
from support.taps import Context, T, lib

pytest_plugins = ["support.nat"]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    if not guest.IS_GUEST:
        guest.move_there(items)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = 1


@pytest.fixture(autouse=True)
def own_network():
    network.enter_new_network()


@pytest.fixture
def ctx(own_network):
    context = Context()
    yield context
    context.free()


@pytest.fixture
def host(own_network):
    """A second host, at 10.1.0.2 and 2001:db8:1::2 behind the interface eth1."""
    other = network.Host()
    other.link("eth1", 1)
    yield other
    other.close()


@pytest.fixture
def spawn():
    """Starts processes, and ends them after the test."""
    processes = []

    def start(*command, **options):
        pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        processes.append(subprocess.Popen([str(part) for part in command], **pipes | options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def background(own_network):
    """Runs a function on another thread, and returns its future."""
    pool = ThreadPoolExecutor(8)
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def dnsmasq(spawn, tmp_path):
    """Starts a name server for .test on 127.0.0.1, and returns its log of queries."""

    def start(*records):
        log = tmp_path / "dnsmasq.log"
        usual = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/test/"
        spawn("dnsmasq", *usual.split(), "--log-queries", *records, stderr=log.open("w"))
        network.wait_for_port(53)
        return log

    return start


@pytest.fixture(scope="session")
def ca(tmp_path_factory):
    return pki.authority(tmp_path_factory.mktemp("pki"))


@pytest.fixture(scope="session")
def leaf(ca):
    """An identity for localhost and its addresses."""
    return ca.issue()


@pytest.fixture(params=secure.STACKS)
def stack(request, ctx, ca, leaf):
    """Each secure stack in turn."""
    return secure.Stack(request.param, ctx, ca, leaf)


@pytest.fixture
def log():
    """The lines that the library logs."""
    lines = []
    callback = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p)(
        lambda level, line, _: lines.append((level, line.decode()))
    )
    lib.taps_set_log_callback(callback, None)
    lib.taps_set_log_level(T.LOG_DEBUG)
    yield lines
    lib.taps_set_log_callback(None, None)
    lib.taps_set_log_level(T.LOG_OFF)


@pytest.fixture
def two_links(host):
    """10.9.0.9 and 2001:db8:9::9 are behind eth1 and eth2, and routing chooses eth1."""
    host.link("eth2", 2)
    with host:
        network.add_address("10.9.0.9/32")
        network.add_address("2001:db8:9::9/128")
    for n in (1, 2):
        network.sh(f"ip route add 10.9.0.9 via 10.{n}.0.2 metric {n}")
        network.sh(f"ip route add 2001:db8:9::9 via 2001:db8:{n}::2 metric {n}")
    network.sh(
        "ip link add eth3 type veth peer other; ip addr add 10.3.0.1/24 dev eth3; ip link set eth3 up"
    )


@pytest.fixture
def policy(ctx, tmp_path):
    """Writes files, by name or as one list of rules, into a folder that the context then follows."""
    (folder := tmp_path / "policy.d").mkdir()

    def load(*rules, **files):
        for name, content in (files or {"a_json": {"rules": rules}}).items():
            text = content if isinstance(content, str) else json.dumps(content, indent=1)
            (folder / name.replace("_", ".")).write_text(text)
        ctx.check(lib.taps_load_policy(ctx.ctx, bytes(folder)))

    load.folder = folder
    return load
