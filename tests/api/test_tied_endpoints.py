"""Endpoints and application protocols that are for one transport."""

import pytest

from support.network import nft
from support.secure import Stack
from support.taps import T, TapsError

EITHER = {"transport": ["QUIC", "TCP"], "raceDelay": 20}


@pytest.fixture
def both(ctx, ca, leaf):
    return Stack("QUIC", ctx, ca, leaf)


def tried(flow):
    candidates = flow.explanation["candidates"]
    return {(c["transport"], c["remote"]) for c in candidates if c["state"] != "excluded"}


def test_each_transport_has_its_own_application_protocols(both):
    protocols = {"quic.alpn": "h3", "alpn": ["h2", "http/1.1"]}
    listener = both.server(EITHER, protocols)
    assert both.echoed(EITHER, protocols)["alpn"] == listener.accepted[0]["alpn"] == "h3"
    assert both.client({"alpn": "h2"}).ended().status == T.SECURITY
    assert both.client({"transport": "TCP", "alpn": "h3"}).ended().status == T.SECURITY
    nft("udp dport 7000 drop")
    assert both.echoed(EITHER, protocols)["alpn"] == listener.accepted[-1]["alpn"] == "h2"


def test_tied_endpoints_race_and_listen_with_their_own_transports_only(both):
    listener = both.server(EITHER, {"local_ips": ["127.0.0.1:7001/QUIC", "127.0.0.1/tcp"]})
    sockets = {(entry["transport"], entry["port"]) for entry in listener["listening"]}
    assert sockets == {("QUIC", 7001), ("TCP", 7000)}
    other = {"remoteEndpoints": "127.0.0.1:7001/QUIC"}
    flow = both.echoed(EITHER, other, host="127.0.0.1/TCP")
    assert tried(flow) == {("QUIC", "127.0.0.1:7001"), ("TCP", "127.0.0.1:7000")}
    assert flow["remotePort"] == both.prove(flow.clone())["remotePort"] == 7001
    nft("udp dport 7001 drop")
    flow = both.echoed(EITHER, other, host="localhost/TCP")
    assert flow["transport"] == both.prove(flow.clone())["transport"] == "TCP"


def test_one_address_may_be_given_once_for_each_transport(both):
    both.server({"transport": "TCP"})
    flow = both.unopened(EITHER).add(T.SIDE_REMOTE, "127.0.0.1/TCP").open("127.0.0.1/QUIC", 7000)
    assert both.prove(flow)["transport"] == "TCP" and len(tried(flow)) == 2


def test_the_servers_of_a_tied_service_are_tied(both, dnsmasq):
    dnsmasq("--srv-host=_x._tcp.a.test,b.test,7000", "--host-record=b.test,127.0.0.1")
    both.server(EITHER)
    flow = both.unopened(EITHER, {"dnsServers": "127.0.0.1", "serverName": "localhost"})
    assert both.prove(flow.open("a.test/TCP", 0, service_name="_x._tcp"))["transport"] == "TCP"


@pytest.mark.parametrize(("transport", "source"), [("QUIC", "127.0.0.3"), ("TCP", "127.0.0.2")])
def test_a_client_connects_from_the_address_of_its_transport(both, transport, source):
    both.server({"transport": transport})
    flow = both.echoed(EITHER, {"local_ips": ["127.0.0.2/TCP", "127.0.0.3/QUIC"]})
    assert both.prove(flow.clone())["localAddress"] == flow["localAddress"] == source


def test_a_tie_that_cannot_hold_is_named(ctx):
    with pytest.raises(TapsError, match='unknown transport "QUICK"; did you mean "QUIC"'):
        ctx.flow({"remoteEndpoints": "localhost/QUICK"})
    with pytest.raises(TapsError, match='"TLS" is not one of the transports'):
        ctx.flow().open("localhost/TLS", 7000)
    with pytest.raises(TapsError, match="tied to QUIC, which the properties do not choose"):
        ctx.flow().open("localhost/QUIC", 7000)
    with pytest.raises(TapsError, match="tied to a transport that the properties do not choose"):
        ctx.flow({"local_ips": "127.0.0.1/UDP"}).listen(7000)
