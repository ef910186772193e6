"""QUIC 0-RTT, TLS 1.3 early data and TCP Fast Open."""

import itertools
import socket
import time

import pytest

from support.network import sh, udp
from support.relay import Relay
from support.secure import Stack

OPT_IN = {"zeroRttMsg": "prefer"}


class Plain:
    def __init__(self, ctx):
        self.ctx = ctx
        sh("echo 3 > /proc/sys/net/ipv4/tcp_fastopen")

    def server(self, *sets):
        return self.ctx.echo_server(*sets, port=7000)

    def client(self, *sets):
        return self.ctx.flow(*sets).open("127.0.0.1", 7000)


@pytest.fixture(params=["TCP", "TLS 1.3", "QUIC"])
def stack(request, ctx, ca, leaf):
    return Plain(ctx) if request.param == "TCP" else Stack(request.param, ctx, ca, leaf)


def exchange(stack, listener, *sets, replayable=1):
    """Returns what the server read as early data."""
    flow = stack.client(*sets).write(b"GET", safely_replayable=replayable)
    assert flow.receive(3) == b"GET" and flow.write(b"PUT").receive(6) == b"GETPUT"
    stack.ctx.run_for(0.02)
    server = listener.accepted[-1]
    assert server.data == b"GETPUT"
    early = b"".join(
        d for d, tags in zip(server.messages, server.tags, strict=True) if tags["early_data"]
    )
    assert flow["sentEarlyData"] or not early
    assert flow.close().ended().status == server.ended().status == 0
    return early


def test_only_replayable_writes_go_early_and_are_marked(stack):
    listener = stack.server(OPT_IN)
    assert [exchange(stack, listener) for _ in range(3)] == [b"", b"GET", b"GET"]
    assert exchange(stack, listener, replayable=0) == b""
    assert exchange(stack, listener, {"zeroRttMsg": "prohibit"}) == b""


def test_what_follows_a_replayable_write_waits_for_the_handshake(stack):
    listener = stack.server(OPT_IN)
    exchange(stack, listener)
    flow = (
        stack.client({"safelyReplayable": True})
        .write(b"GET")
        .write(b"PUT", safely_replayable=0)
        .write(b"GET")
    )
    assert flow.receive(9) == b"GETPUTGET" and flow["bytesSent"] == 9
    server = listener.accepted[-1]
    assert isinstance(stack, Plain) or (server.messages[0], server.tags[1]["early_data"]) == (
        b"GET",
        0,
    )


def test_a_server_must_opt_in_and_rejected_data_arrives_once(stack):
    keys = {} if isinstance(stack, Plain) or stack.name != "QUIC" else {"ticketKeys": "ab" * 16}
    listener = stack.server(OPT_IN, keys)
    exchange(stack, listener)
    listener.close().ended()
    stack.ctx.run_for(0.02)
    listener = stack.server(keys)
    assert [exchange(stack, listener) for _ in range(2)] == [b"", b""]


@pytest.mark.parametrize("name", ["QUIC", "TLS 1.3"])
def test_a_resumed_request_is_answered_in_one_round_trip(ctx, ca, leaf, name):
    def round_trips():
        start = time.monotonic()
        assert stack.client(port=7100).write(b"GET", safely_replayable=1).receive(3) == b"GET"
        elapsed = time.monotonic() - start
        ctx.run_for(0.3)
        return round(elapsed / 0.2)

    sh("ip link set lo mtu 1500")
    stack = Stack(name, ctx, ca, leaf)
    stack.server(OPT_IN)
    # The relay answers TCP's own handshake at once.
    with Relay(7100, 7000, delay=0.1):
        assert [round_trips(), round_trips()] == [2, 1]


def test_a_write_that_has_partly_left_early_is_not_taken_back(stack):
    listener, data = stack.server(OPT_IN), bytes(range(200)) * 100
    exchange(stack, listener)
    flow = stack.client().callbacks(extra=["send_failure"])
    flow.write(data, safely_replayable=1, no_segmentation=1).write(b"next")
    stack.ctx.until(lambda: flow.data.endswith(b"next"))
    assert flow.data == (b"" if ("send_failure", 0) in flow.events else data) + b"next"


def test_a_quic_first_flight_that_comes_again_delivers_nothing(ctx, ca, leaf):
    sh("ip link set lo mtu 1500")
    stack = Stack("QUIC", ctx, ca, leaf)
    listener = stack.server(OPT_IN)
    with Relay(7100, 7000) as relay:
        stack.echoed(port=7100).close().ended()
        ctx.run_for(0.1)
        relay.seen.clear()
        flow = stack.client(port=7100).write(b"order", safely_replayable=1)
        assert flow.receive(5) == b"order" and listener.accepted[1].tags[0]["early_data"]
        flow.close().ended()
        ctx.run_for(0.1)
    for address in ("127.0.0.1", "::1"):
        with udp(address) as stranger:
            for is_from_client, data in relay.seen:
                if is_from_client and data[0] & 0x80:
                    stranger.sendto(data, (address, 7000))
            ctx.run_for(0.1)
            assert stranger.recv(2000), "the handshake goes on"
    assert len(listener.accepted) == 2


def test_a_tls_first_flight_that_comes_again_delivers_nothing(ctx, ca, leaf):
    stack = Stack("TLS 1.3", ctx, ca, leaf)
    listener = stack.server(OPT_IN)
    with Relay(7100, 7000, delay=0.02) as relay:
        stack.echoed(port=7100).close().ended()
        ctx.run_for(0.1)
        relay.seen.clear()
        assert stack.client(port=7100).write(b"order", safely_replayable=1).receive(5) == b"order"
    assert listener.accepted[1].tags[0]["early_data"]
    flight = itertools.takewhile(lambda seen: seen[0], relay.seen)
    with socket.create_connection(("127.0.0.1", 7000)) as stranger:
        stranger.sendall(b"".join(data for _, data in flight))
        ctx.run_for(0.1)
        assert stranger.recv(2000), "the handshake goes on"
    assert len(listener.accepted) == 2


FEW_STREAMS, SMALL_WINDOW = {"quic.maxStreams": 2}, {"recvQueueLimit": 4096}


@pytest.mark.parametrize("replayable", [0, 1])
@pytest.mark.parametrize(
    ("before", "after"), [({}, FEW_STREAMS), ({}, SMALL_WINDOW), (SMALL_WINDOW, {}), ({}, {})]
)
def test_a_resuming_client_keeps_to_the_servers_new_limits(
    ctx, ca, leaf, before, after, replayable
):
    stack, keys = Stack("QUIC", ctx, ca, leaf), {"ticketKeys": "ab" * 32}
    listener = stack.server(OPT_IN, keys, before)
    exchange(stack, listener)
    listener.close().ended()
    ctx.run_for(0.1)
    listener = stack.server(OPT_IN, keys, after)
    flow = stack.client().write(bytes(10_000), safely_replayable=replayable).write(bytes(50_000))
    assert len(flow.receive(60_000)) == 60_000, flow.cause
    assert len(listener.accepted) == 1
    assert listener.accepted[0].tags[0]["early_data"] == (replayable and before == after)
    clones = [flow.clone().write(b"x", final=1) for _ in range(6)]
    assert [clone.ended().data for clone in clones] == [b"x"] * 6
