"""An HTTP/3 client and a file server on aioquic, with its default settings."""

import asyncio
import contextlib
import threading
from collections import defaultdict

from aioquic.asyncio import QuicConnectionProtocol, connect, serve
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import ConnectionTerminated, StopSendingReceived, StreamReset

NO_ERROR, REQUEST_CANCELLED = 0x100, 0x10C


class Peer(QuicConnectionProtocol):
    """`codes` has each stop, reset and close that came."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.quic, self.http, self.codes = self._quic, H3Connection(self._quic), set()

    def quic_event_received(self, event):
        if isinstance(event, StopSendingReceived | StreamReset | ConnectionTerminated):
            self.codes.add((type(event).__name__, event.error_code))
        for part in self.http.handle_event(event):
            self.on_http(part)


class Client(Peer):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.statuses, self.bodies, self.ended = {}, defaultdict(bytearray), set()

    def on_http(self, event):
        if isinstance(event, HeadersReceived):
            self.statuses[event.stream_id] = int(dict(event.headers)[b":status"])
        elif isinstance(event, DataReceived):
            self.bodies[event.stream_id] += event.data
        if getattr(event, "stream_ended", False):
            self.ended.add(event.stream_id)

    def request(self, path, upload=b""):
        """An upload is left unfinished, as aioquic reports no stop of a stream that it has ended."""
        stream = self.quic.get_next_available_stream_id()
        names = [b":method", b":scheme", b":authority", b":path"]
        values = [b"POST" if upload else b"GET", b"https", b"localhost", path.encode()]
        self.http.send_headers(stream, list(zip(names, values, strict=True)), not upload)
        if upload:
            self.http.send_data(stream, upload, False)
        self.transmit()
        return stream

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.005)


def run_client(host, ca, work):
    async def run():
        settings = QuicConfiguration(alpn_protocols=["h3"], cafile=ca.cert, server_name="localhost")
        async with connect(host, 7000, configuration=settings, create_protocol=Client) as client:
            return await work(client)

    return asyncio.run(run())


@contextlib.contextmanager
def server(leaf, folder):
    """Yields its connections. It answers an upload at once, and stops it. /endless never ends."""
    peers, is_done = [], threading.Event()

    class Server(Peer):
        def on_http(self, event):
            if not isinstance(event, HeadersReceived):
                return
            stream, fields = event.stream_id, dict(event.headers)
            if fields[b":method"] == b"POST":
                self.quic.stop_stream(stream, NO_ERROR)
                self.http.send_headers(stream, [(b":status", b"413")], True)
            else:
                self.http.send_headers(stream, [(b":status", b"200")])
                name = fields[b":path"][1:].decode()
                body = bytes(1 << 20) if name == "endless" else (folder / name).read_bytes()
                self.http.send_data(stream, body, name != "endless")

    def make(*arguments, **options):
        peers.append(Server(*arguments, **options))
        return peers[-1]

    async def run():
        settings = QuicConfiguration(alpn_protocols=["h3"], is_client=False)
        settings.load_cert_chain(leaf.cert, leaf.key)
        running = await serve("0.0.0.0", 7000, configuration=settings, create_protocol=make)
        while not is_done.is_set():
            await asyncio.sleep(0.02)
        running.close()

    thread = threading.Thread(target=asyncio.run, args=[run()])
    thread.start()
    try:
        yield peers
    finally:
        is_done.set()
        thread.join()
