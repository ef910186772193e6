"""Local endpoints, interfaces and temporary addresses."""

import pytest

from support.network import sh, wait_for
from support.taps import T, TapsError

TRANSPORTS = pytest.mark.parametrize("transport", ["TCP", "UDP"])


@TRANSPORTS
def test_local_address_and_port(ctx, transport):
    chosen = {"transport": transport}
    listener = ctx.flow(chosen).listen(7000)
    ctx.flow(chosen, {"localPort": 7100}).open("127.0.0.1", 7000, local_name="127.0.0.5").write(
        b"x"
    )
    accepted = listener.next_accepted()
    assert (accepted["remoteAddress"], accepted["remotePort"]) == ("127.0.0.5", 7100)


def test_several_local_endpoints_are_candidates(ctx):
    ctx.echo_server(port=7000)
    flow = ctx.flow({"local_ips": ["::1", "192.0.2.1", "127.0.0.6:7101"]}).open("127.0.0.1", 7000)
    assert (flow.connected()["localAddress"], flow["localPort"]) == ("127.0.0.6", 7101)
    assert "cannot bind to 192.0.2.1" in flow.explanation["candidates"][0]["cause"]
    assert (
        "no address of this family"
        in ctx.flow({"local_ips": "::1"}).open("127.0.0.1", 1).ended().cause
    )


@TRANSPORTS
@pytest.mark.parametrize("address", ["10.9.0.9", "2001:db8:9::9"])
@pytest.mark.parametrize(
    ("interface", "used"),
    [
        ("ethernet", "eth1"),
        ("eth2", "eth2"),
        ({"eth2": "prefer"}, "eth2"),
        ({"eth1": "avoid"}, "eth2"),
        ({"eth1": "prohibit"}, "eth2"),
        ({"wifi": "prefer", "eth3": "prefer"}, "eth1"),
    ],
)
def test_interfaces_by_name_and_type(ctx, host, two_links, transport, address, interface, used):
    with host:
        ctx.echo_server({"transport": transport}, port=7000)
    flow = ctx.flow({"transport": transport, "interface": interface}).open(address, 7000)
    assert flow.write(b"x").receive(1) == b"x" and flow["interface"] == used


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_no_packet_takes_an_interface_that_has_no_route(ctx, host, address):
    flow = ctx.flow({"interface": {"loopback": "prohibit"}}).open(address, 7000).ended()
    assert flow.status == T.UNABLE and "no route leads through an allowed interface" in flow.cause


def test_a_listener_keeps_to_its_interface(ctx, host):
    listener = ctx.echo_server({"interface": "eth1"}, port=7000)
    assert ctx.flow().open("127.0.0.1", 7000).ended().status == T.REFUSED
    with host:
        ctx.flow().open("10.1.0.1", 7000).connected()
    assert listener.next_accepted()["interface"] == "eth1"
    assert {"lo": "loopback", "eth1": "ethernet"} == {
        i["name"]: i["type"] for i in listener["interfaces"]
    }


@pytest.mark.parametrize(
    ("wish", "temporary"),
    [("prefer", True), ("require", True), ("avoid", False), ("prohibit", False)],
)
def test_temporary_addresses(ctx, host, wish, temporary):
    sh("echo 1 > /proc/sys/net/ipv6/conf/eth1/use_tempaddr")
    sh("ip addr change 2001:db8:1::1/64 dev eth1 mngtmpaddr nodad")
    wait_for(lambda: sh("ip -6 addr show temporary -tentative"))
    with host:
        ctx.echo_server(port=7000)
    flow = ctx.flow({"useTemporaryLocalAddress": wish}).open("2001:db8:1::2", 7000).connected()
    assert (
        flow["useTemporaryLocalAddress"] == temporary == (flow["localAddress"] != "2001:db8:1::1")
    )
    ctx.flow({"transport": "UDP", "local_ips": "::"}).listen(7001)
    sharer = ctx.flow({"transport": "UDP", "localPort": 7001, "useTemporaryLocalAddress": wish})
    assert sharer.open("2001:db8:1::2", 7000).connected()["localAddress"] == flow["localAddress"]
    if wish == "require":
        bound = ctx.flow({"useTemporaryLocalAddress": wish}).listen()["listening"]
        assert [s["address"] for s in bound] == [flow["localAddress"]]


def test_requiring_a_temporary_address_rules_out_ipv4(ctx):
    required = {"useTemporaryLocalAddress": True}
    assert "useTemporaryLocalAddress" in ctx.flow(required).open("127.0.0.1", 7000).ended().cause
    with pytest.raises(TapsError, match="useTemporaryLocalAddress"):
        ctx.flow(required).listen()
