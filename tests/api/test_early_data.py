"""QUIC 0-RTT, TLS 1.3 early data and TCP Fast Open."""

import time

import pytest

from support.network import sh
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
