"""What is compared with what, and the ratio that libtaps must reach."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from programs import Pair, Result, Role

TCP, UDP = {"transport": "TCP"}, {"transport": "UDP"}
SUITE = {"security": True, "supportedGroup": "X25519", "maxCachedSessions": 0}
TLS = TCP | SUITE | {"ciphersuite": "TLS_AES_128_GCM_SHA256"}
QUIC = SUITE | {"transport": "QUIC"}
# The server's work, the client's, the number of flows, and the properties.
Work = tuple[str, str, int, Mapping[str, object]]


@dataclass(frozen=True)
class Metric:
    unit: str
    of: Callable[[Result], float]
    is_cost: bool = False


SERVER_CPU = Metric("µs", lambda r: r.server_cpu / r.done * 1e6, is_cost=True)
MEMORY = Metric("B", lambda r: r.bytes_per_flow, is_cost=True)
RATE = Metric("k/s", lambda r: r.done / r.seconds / 1e3)
THROUGHPUT = Metric("Gbit/s", lambda r: r.done * 8 / r.seconds / 1e9)
DATAGRAMS = Metric("k/CPU s", lambda r: r.done / 1200 / (r.server_cpu + r.client_cpu) / 1e3)


@dataclass(frozen=True)
class Row:
    name: str
    peer_name: str
    own: Pair
    peer: Pair
    metric: Metric
    must: float | None
    mtu: int = 65536
    # A row that scatters widely needs many, and one that opens thousands of flows can afford few.
    rounds: int = 21
    # The row gives memory too.
    is_crowd: bool = False
    # A bound on the figure itself, in place of one on the ratio.
    most: float | None = None


def both(
    program: str, server: str, client: str, flows: int, properties: Mapping[str, object]
) -> Pair:
    return Role(program, server, 1, properties), Role(program, client, flows, properties)


def versus(name: str, peer: str, work: Work, *rest: object, **options: int) -> Row:
    return Row(name, peer, both("taps", *work), both(peer, *work), *rest, **options)


def variant(row: Row, peer_name: str, server: str, client: str, must: float | None = None) -> Row:
    """The row against a peer that does the work in another way. The name begins with its program."""
    asker = row.own[1]
    peer = both(peer_name.split()[0], server, client, asker.flows, asker.properties)
    return replace(row, peer_name=peer_name, peer=peer, must=must)


def echo(program: str, flows: int = 100) -> Pair:
    return Role(program, "echo", 1, TCP), Role("epoll", "ask", flows)


def crowd(name: str, properties: dict[str, object], work: str = "ask", rounds: int = 3) -> Row:
    many, few = (both("taps", "echo", work, flows, properties) for flows in (15_000, 1_500))
    names = f"{name}, 15,000 flows", "1,500 flows"
    return Row(*names, many, few, SERVER_CPU, 1.2, rounds=rounds, is_crowd=True)


def requests(flows: int) -> Pair:
    return both("taps", "echo", "request", flows, QUIC | {"quic.maxStreams": 4096})


def idle(
    name: str, peer: str, work: str, properties: Mapping[str, object], must: float | None
) -> Row:
    """The memory of two servers, with the same client."""
    server, client = both("taps", "echo", "ask", 2_000, properties)
    other = Role(peer.split()[0], work, 1, properties)
    return Row(name, peer, (server, client), (other, client), MEMORY, must, 1500, rounds=3)


LASTING = both("taps", "echo", "ask-streams", 100, QUIC)
REQUESTS = Row(
    "QUIC, a stream for each request", "lasting streams", requests(100), LASTING, RATE, 0.5, 1500
)
QUIC_BULK = versus(
    "QUIC bulk", "quinn", ("sink", "bulk", 1, QUIC), THROUGHPUT, 1.2, 1500, rounds=41
)
FRAMED = versus("TCP, 16 framed messages", "libuv", ("echo16", "ask16", 100, TCP), RATE, 3)
CONNECT = versus("Connect, exchange, close", "libuv", ("echo", "connect", 32, TCP), RATE, 0.9)
SINK = Role("epoll", "sink", 1, TCP)
SENDERS = [(SINK, Role(program, "file", 1, TCP)) for program in ("taps", "epoll")]
FILE = Row("TCP file", "sendfile", *SENDERS, THROUGHPUT, 0.95, rounds=101)
ROWS = [
    Row("TCP echo", "epoll", echo("taps"), echo("epoll"), SERVER_CPU, 1.05),
    Row("TCP echo", "libuv", echo("taps"), echo("libuv"), SERVER_CPU, None),
    FRAMED,
    variant(FRAMED, "libuv gathering", "echo16-gathered", "ask16-gathered", 0.75),
    versus("TCP bulk", "epoll", ("sink", "bulk", 1, TCP), THROUGHPUT, 0.95, rounds=101),
    FILE,
    CONNECT,
    variant(CONNECT, "libuv awaiting the end", "echo", "connect-and-wait"),
    variant(CONNECT, "epoll confirming delivery", "echo", "connect", 0.93),
    versus("UDP, 1,200 B", "libuv", ("sink-udp", "bulk-udp", 1, UDP), DATAGRAMS, 2, 1500),
    versus("TLS bulk", "openssl", ("sink", "bulk", 1, TLS), THROUGHPUT, 1.2),
    versus("TLS handshakes", "openssl", ("echo", "connect", 32, TLS), RATE, 1.2),
    QUIC_BULK,
    variant(QUIC_BULK, "msquic", "sink", "bulk", 1),
    versus("QUIC requests", "quinn", ("echo", "ask-streams", 100, QUIC), RATE, 1, 1500, rounds=41),
    REQUESTS,
    variant(REQUESTS, "quinn", "echo", "request"),
    variant(REQUESTS, "msquic", "echo", "request"),
    Row(
        "QUIC, 1,000 requests in flight",
        "100 in flight",
        requests(1000),
        requests(100),
        RATE,
        1,
        1500,
    ),
    idle("Idle TLS flow", "openssl releasing buffers", "echo-idle", TLS, 1),
    idle("Idle QUIC connection", "quinn", "echo", QUIC, None),
    idle("Idle QUIC connection", "msquic", "echo", QUIC, None),
    Row(
        "Idle TCP flow",
        "libuv",
        echo("taps", 10_000),
        echo("libuv", 10_000),
        MEMORY,
        None,
        rounds=3,
        most=1024,
    ),
    crowd("TCP", TCP),
    crowd("UDP", UDP),
    crowd("TLS", TLS),
    crowd("QUIC", QUIC, rounds=5),
    crowd("QUIC streams", QUIC | {"quic.maxStreams": 15_000}, "ask-streams", rounds=21),
]


def against_baseline(library: Path) -> list[Row]:
    """Each kind of work once, with another build of libtaps as the peer."""

    def compared(row: Row) -> Row:
        server, client = (replace(role, library=library) for role in row.own)
        must = 1.03 if row.metric.is_cost else 0.97
        return replace(row, peer_name="baseline", peer=(server, client), must=must)

    return list({row.name: compared(row) for row in ROWS if row is not FILE}.values())
