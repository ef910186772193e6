"""coturn, and hosts behind NATs that reach it."""

import contextlib

import pytest

from .network import Host, sh, wait_for
from .taps import Context

STUN = {"ice.stunServers": "10.9.0.9"}
TURN = {"ice.turnServers": "10.9.0.9", "ice.turnUsername": "user", "ice.turnPassword": "word"}
NAT = """nft -f - <<END
table ip nat {{
    chain out {{ type nat hook postrouting priority 100; oifname "wan*" masquerade {}; }}
    chain in {{ type filter hook input priority 0; iifname "wan*" drop; }}
}}
END"""


@pytest.fixture
def quiet_ctx(own_network):
    """Its flows are in several networks, so it must not follow the changes of any one."""
    with (quiet := Host()):
        context = Context()
    yield context
    context.free()
    quiet.close()


@pytest.fixture
def start_coturn(spawn, tmp_path):
    def start(more="", port=3478, addresses=("10.9.0.9",)):
        sh("ip addr replace 10.9.0.9/32 dev lo; echo 1 > /proc/sys/net/ipv4/ip_forward")
        # On the Internet, private addresses vanish. With no route at all, coturn would end the allocation.
        sh("ip route replace default dev lo")
        options = f"-n -v -m 1 --no-dtls --no-cli -a -u user:word -r test -p {port} {more}"
        options += "".join(f" -L {address} -E {address}" for address in addresses)
        options += "" if "--cert" in more else " --no-tls"
        files = ["--log-file=stdout", f"--pidfile={tmp_path}/pid{port}", f"--db={tmp_path}/db"]
        log = (tmp_path / f"log{port}").open("w")
        process = spawn("turnserver", *options.split(), *files, stdout=log)
        wait_for(lambda: f":{port} " in sh("ss -Hltn") and f":{port} " in sh("ss -Hlun"))
        return process

    return start


@pytest.fixture
def coturn(start_coturn):
    return start_coturn()


@pytest.fixture
def behind_nat(own_network):
    """Makes a host behind a NAT of its own. A symmetric one has a new port for each destination."""
    hosts = []

    def make(is_symmetric):
        number, router = len(hosts) + 1, Host()
        router.link(f"wan{number}", number)
        with router:
            sh(f"ip route add default via 10.{number}.0.1; echo 1 > /proc/sys/net/ipv4/ip_forward")
            sh(NAT.format("fully-random" if is_symmetric else ""))
            inner = Host()
            inner.link("lan", 100 + number)
            with inner:
                sh(f"ip route add default via 10.{100 + number}.0.1")
        hosts.extend([router, inner])

        @contextlib.contextmanager
        def inside():
            with router, inner:
                yield

        return inside

    yield make
    for host in hosts:
        host.close()
