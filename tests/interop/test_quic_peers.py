"""QUIC against aioquic and quinn."""

import asyncio
import json
import os
import select
import time

import pytest
from aioquic.asyncio import connect, serve
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import DatagramFrameReceived

from support import EXAMPLES, QUINN
from support.network import udp, wait_for_port
from support.secure import Stack
from support.taps import T


@pytest.fixture
def quic(ctx, ca, leaf):
    return Stack("QUIC", ctx, ca, leaf)


@pytest.fixture
def echo_example(spawn, leaf):
    spawn(EXAMPLES / "echo", 7000, json.dumps({"transport": "QUIC"}), leaf.both)
    wait_for_port(7000)


def check_echoes(quic, streams, size):
    first = quic.client().connected()
    flows = {
        flow: os.urandom(size) for flow in (first, *(first.clone() for _ in range(streams - 1)))
    }
    for flow, data in flows.items():
        flow.write(data, final=1)
    for flow, data in flows.items():
        assert flow.ended().status == T.OK and flow.data == data


@pytest.mark.parametrize(("streams", "size"), [(1, 20 << 20), (700, 5000)])
def test_a_quinn_client(echo_example, ca, spawn, streams, size):
    client = spawn(QUINN, "check", 7000, ca.cert, streams, size)
    assert (client.communicate()[1], client.returncode) == (b"", 0)


@pytest.mark.parametrize(("streams", "size"), [(1, 20 << 20), (700, 5000)])
def test_a_quinn_server(quic, leaf, spawn, streams, size):
    spawn(QUINN, "echo", 7000, leaf.both)
    wait_for_port(7000)
    check_echoes(quic, streams, size)


def test_a_client_moves_many_times_under_a_quinn_server(quic, leaf, spawn):
    spawn(QUINN, "echo", 7000, leaf.both)
    wait_for_port(7000)
    flow, data = quic.client({"multipath": "active"}).connected(), os.urandom(300_000)
    for number in range(2, 14):
        old, new = flow["localAddress"], f"127.0.0.{number}"
        flow.write(data).add(T.SIDE_LOCAL, new).remove(T.SIDE_LOCAL, old)
        quic.ctx.until(lambda: flow["localAddress"] == new)  # noqa: B023
    assert flow.call("shutdown").ended().status == T.OK and flow.data == data * 12


def as_client(ca, work):
    async def run():
        configuration = QuicConfiguration(alpn_protocols=["taps"], cafile=ca.cert)
        async with connect("127.0.0.1", 7000, configuration=configuration) as connection:
            return await asyncio.wait_for(work(connection), 20)

    return asyncio.run(run())


def test_an_aioquic_client(echo_example, ca):
    async def work(connection):
        async def echoed(data):
            reader, writer = await connection.create_stream()
            writer.write(data)
            writer.write_eof()
            return await reader.read() == data

        return await asyncio.gather(*(echoed(os.urandom(100_000)) for _ in range(10)))

    assert as_client(ca, work) == [True] * 10


def test_an_aioquic_server(quic, leaf, background):
    async def echo(reader, writer):
        writer.write(await reader.read())
        writer.write_eof()

    async def run():
        configuration = QuicConfiguration(alpn_protocols=["taps"], is_client=False)
        configuration.load_cert_chain(leaf.cert, leaf.key)
        tasks = []

        def handler(*stream):
            tasks.append(asyncio.ensure_future(echo(*stream)))

        server = await serve(
            "127.0.0.1", 7000, configuration=configuration, stream_handler=handler, retry=True
        )
        while not done:
            await asyncio.sleep(0.02)
        server.close()

    done = []
    background(asyncio.run, run())
    wait_for_port(7000)
    try:
        check_echoes(quic, 10, 100_000)
    finally:
        done.append(True)


def test_stop_sending_gives_an_error_and_not_a_hang(quic, ca, background):
    async def work(connection):
        reader, writer = await connection.create_stream()
        writer.write(b"x")
        await reader.read(1)
        connection._quic.stop_stream(writer.get_extra_info("stream_id"), 77)
        connection.transmit()
        await asyncio.sleep(0.5)

    listener = quic.server()
    result = background(as_client, ca, work)
    flow = listener.next_accepted()
    flow.receive(1)
    flow.write(bytes(20 << 20)).ended()
    assert (
        flow.events == ["connected", "aborted", "close"]
        and "stopped reading (code 77)" in flow.cause
    )
    quic.ctx.wait(result)


@pytest.mark.parametrize("written", ["before", "after"])
@pytest.mark.parametrize("packets", [1, 2])
def test_a_stop_that_comes_with_the_end_of_data_is_not_taken_for_delivery(
    quic, ca, written, packets
):
    listener = quic.server({"allowHalfClose": True, "closeTimeout": 2000})
    listener.echo = False
    configuration = QuicConfiguration(
        alpn_protocols=["taps"], cafile=ca.cert, server_name="localhost"
    )
    peer, wire, address = QuicConnection(configuration=configuration), udp(), ("127.0.0.1", 7000)

    def send():
        for datagram, _ in peer.datagrams_to_send(time.monotonic()):
            wire.sendto(datagram, address)

    peer.connect(address, time.monotonic())
    peer.send_stream_data(0, b"x")
    for _ in range(10):
        send()
        quic.ctx.run_for(0.02)
        while select.select([wire], [], [], 0)[0]:
            peer.receive_datagram(wire.recv(65536), address, time.monotonic())
    flow = listener.next_accepted()
    assert flow.receive(1) == b"x"

    # From here on, the peer reads nothing.
    if written == "before":
        flow.write(b"lost")
        quic.ctx.once()
    peer.stop_stream(0, 77)
    if packets == 2:
        send()
    peer.send_stream_data(0, b"", end_stream=True)
    send()
    quic.ctx.until(lambda: flow.final or flow.closed)
    if written == "after":
        flow.write(b"lost").close()
    elif not flow.closed:
        flow.close()
    assert flow.ended().status == T.REMOTE and "stopped reading" in flow.cause


def test_early_streams_keep_their_mark_while_they_wait(quic, ca, background):
    async def run():
        tickets, configuration = [], QuicConfiguration(alpn_protocols=["taps"], cafile=ca.cert)
        options = {"host": "127.0.0.1", "port": 7000, "configuration": configuration}
        async with connect(**options, session_ticket_handler=tickets.append):
            while not tickets:
                await asyncio.sleep(0.01)
        configuration.session_ticket = tickets[0]
        async with connect(**options, wait_connected=False) as connection:
            for stream in (0, 4, 8, 12):
                connection._quic.send_stream_data(stream, b"early", True)
            connection.transmit()
            await connection.wait_connected()
            await asyncio.sleep(0.5)

    listener = quic.server({"zeroRttMsg": "prefer", "groupConnLimit": 1})
    quic.ctx.wait(background(asyncio.run, run()))
    assert [tags["early_data"] for flow in listener.accepted for tags in flow.tags] == [1] * 4


def test_datagrams_from_aioquic_are_echoed(spawn, ca, leaf):
    properties = {"transport": "QUIC", "reliability": "prohibit"}
    spawn(EXAMPLES / "echo", 7000, json.dumps(properties), leaf.both)
    wait_for_port(7000)

    async def run():
        options = {"alpn_protocols": ["taps"], "cafile": ca.cert, "max_datagram_frame_size": 1500}
        async with connect("127.0.0.1", 7000, configuration=QuicConfiguration(**options)) as peer:
            events = asyncio.Queue()
            peer.quic_event_received = events.put_nowait
            peer._quic.send_datagram_frame(b"ping")
            peer.transmit()
            while not isinstance(event := await events.get(), DatagramFrameReceived):
                pass
            return event.data

    assert asyncio.run(asyncio.wait_for(run(), 10)) == b"ping"
