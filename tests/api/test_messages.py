"""Message properties."""

import ctypes as c
import socket
import time

import pytest

from support.network import nft, sh, udp
from support.secure import FRAMED, Pair
from support.taps import T, TapsError

REPORTS = ["sent", "expired", "send_failure"]
UDP = {"transport": "UDP"}
MALLINFO = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


@pytest.fixture(params=FRAMED)
def pair(request, ctx, ca, leaf):
    return Pair(FRAMED[request.param], ctx, ca, leaf)


def refusal(flow, data, **tags):
    with pytest.raises(TapsError) as failure:
        flow.write(data, **tags)
    return failure.value.code


class Mallinfo(c.Structure):
    _fields_ = [(name, c.c_size_t) for name in MALLINFO.split()]


def heap():
    """The bytes that malloc has given out."""
    info = c.CFUNCTYPE(Mallinfo)(("mallinfo2", c.CDLL(None)))()
    return info.uordblks + info.hblkhd


def reports(flow):
    return [event for event in flow.events if isinstance(event, tuple)]


def test_priority_orders_the_queue(pair):
    flow = pair.client().write(b"e").write(b"c", msg_priority=50)
    flow.write(b"a", msg_priority=2).write(b"b", msg_priority=2)
    flow.set({"msgPriority": 60}).write(b"d").write(b"f", msg_priority=0, final=1)
    assert pair.server().receive(6) == b"abcdef"


def test_short_messages_that_wait_keep_their_order_and_can_be_overtaken(pair):
    flow = pair.client().connected().set({"maxSendRate": 8})
    flow.write(bytes(1000))
    messages = [b"%d" % number * (1 + number % 3) for number in range(100)]
    for message in messages:
        flow.write(message)
    assert flow["bytesQueued"] >= len(b"".join(messages))
    flow.write(b"urgent", msg_priority=1).set({"maxSendRate": "unlimited"})
    server = pair.server()
    pair.ctx.until(lambda: len(server.messages) == 102)
    assert server.messages.index(b"urgent") < 2
    assert (server.messages[2:], flow["bytesQueued"]) == (messages, 0)


@pytest.mark.parametrize("message", [b"x", b""])
def test_a_full_queue_of_short_messages_takes_a_few_times_its_limit(pair, message):
    limit = 50_000
    flow = pair.client({"sendQueueLimit": limit}).connected().set({"maxSendRate": 8})
    # DTLS has no empty messages.
    message = b"x" if FRAMED["dtls"].items() <= pair.properties.items() else message
    flow.write(bytes(1000))
    before, written = heap(), 0
    with pytest.raises(TapsError) as failure:
        while written < 2 * limit:
            flow.write(message)
            written += 1
    assert failure.value.code == T.WOULD_BLOCK and limit - 1000 <= written <= limit
    assert heap() - before < 8 * limit
    flow.call("abort")


def test_ordered_messages_overtake_only_the_others(ctx, ca, leaf):
    pair = Pair(FRAMED["tcp"], ctx, ca, leaf)
    flow = pair.client({"msgOrdered": True}).write(b"a").write(b"c", unordered=1)
    flow.write(b"b", msg_priority=0)
    assert pair.server().receive(3) == b"abc"


def test_each_message_is_sent_expired_or_failed_exactly_once(pair):
    flow = pair.client({"maxSendRate": 80_000}).callbacks(extra=REPORTS).connected()
    flow.write(bytes(1000), context=1).write(b"stale", context=2, msg_lifetime=10)
    flow.set({"msgLifetime": 10}).write(b"stale", context=3)
    flow.write(bytes(1000), context=4, msg_lifetime=10_000)
    flow.set({"msgLifetime": "infinite"}).write(b"never", context=5)
    pair.ctx.until(lambda: ("sent", 4) in flow.events)
    assert pair.server().receive(2000) == bytes(2000)
    assert sorted(reports(flow.call("abort").ended()), key=lambda report: report[1]) == [
        ("sent", 1), ("expired", 2), ("expired", 3), ("sent", 4), ("send_failure", 5),
    ]  # fmt: skip


@pytest.mark.parametrize("transport", ["TCP", "QUIC"])
def test_a_write_that_has_begun_is_neither_split_nor_dropped(ctx, ca, leaf, transport):
    pair = Pair({"transport": transport}, ctx, ca, leaf)
    flow = pair.client({"maxSendRate": 8_000_000}).connected()
    flow.write(b"a" * 200_000, msg_lifetime=50).write(b"c")
    pair.server().receive(1)
    flow.write(b"b", msg_priority=0)
    assert pair.server().receive(200_002) == b"a" * 200_000 + b"bc"


def test_parts_make_one_message_and_a_batch_keeps_boundaries(pair):
    flow = pair.client().connected()
    flow.write(b"one ", end_of_message=0).write(b"", end_of_message=0).write(b"message")
    flow.write(b"a", batch=1).write(b"b", batch=1)
    pair.server().receive(13)
    assert pair.server().messages == [b"one message", b"a", b"b"]


def test_a_batch_leaves_as_one_segment(ctx, ca, leaf):
    pair = Pair({"transport": "TCP"}, ctx, ca, leaf)
    flow = pair.client().connected()
    for _ in range(20):
        flow.write(b"x", batch=1)
    pair.server().receive(20)
    assert "data_segs_out:1 " in sh("ss -Hti dport = :7000")


def test_reads_tell_the_addresses(pair):
    pair.ctx.read_tags = {"source_ip_address": "", "destination_ip_address": ""}
    pair.client({"local_ips": [{"value": "127.0.0.9"}]}).write(b"x")
    pair.server().receive(1)
    tags = pair.server().tags[0]
    assert (tags["source_ip_address"], tags["destination_ip_address"]) == (
        b"127.0.0.9",
        b"127.0.0.1",
    )


@pytest.mark.parametrize("name", ["udp", "dtls"])
def test_dscp_and_ecn_are_set_and_read(ctx, ca, leaf, name):
    pair, ctx.read_tags = Pair(FRAMED[name], ctx, ca, leaf), {"dscp": 0, "ecn": 0}
    flow = pair.client({"dscp": 8, "ecn": "ect0"}).connected()
    flow.write(b"a").write(b"b", dscp=46).write(b"c", ecn=3)
    flow.write(b"d", msg_capacity_profile="scavenger")
    flow.set({"msgCapacityProfile": "low latency/interactive"}).write(b"e")
    pair.server().receive(5)
    seen = [(tags["dscp"], tags["ecn"]) for tags in pair.server().tags]
    assert seen == [(8, 2), (46, 2), (8, 3), (1, 2), (34, 2)]


@pytest.mark.parametrize(
    ("address", "level", "option"),
    [
        ("127.0.0.1", socket.IPPROTO_IP, socket.IP_RECVTOS),
        ("::1", socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS),
    ],
)
def test_the_kernel_sees_the_marks(ctx, address, level, option):
    with udp(address) as peer:
        peer.setsockopt(level, option, 1)
        ctx.flow(UDP).open(*peer.getsockname()[:2]).write(b"x", dscp=46, ecn=1).connected()
        assert peer.recvmsg(9, 64)[1][0][2][0] == 46 << 2 | 1


def test_what_a_flow_cannot_honour_is_refused(ctx, ca, leaf):
    sh("ip link set lo mtu 1500")
    datagrams = Pair(UDP, ctx, ca, leaf).client().connected()
    stream = Pair({"transport": "TCP"}, ctx, ca, leaf).client().connected()
    for tags in ({"msg_reliable": 1}, {"unordered": 0}, {"safely_replayable": 0}):
        assert refusal(datagrams, b"x", **tags) == T.UNABLE
    assert refusal(stream, b"x", msg_reliable=0) == T.UNABLE
    assert refusal(datagrams, bytes(1473), no_fragmentation=1) == T.MESSAGE_TOO_BIG
    assert refusal(stream, bytes(1461), no_segmentation=1) == T.MESSAGE_TOO_BIG
    assert refusal(stream, b"x", msg_lifetime=0) == T.BAD_ARGUMENT
    datagrams.write(bytes(1472), no_fragmentation=1, msg_checksum_len=8).write(bytes(1473))
    assert refusal(datagrams.set({"noSegmentation": True}), bytes(1473)) == T.MESSAGE_TOO_BIG


def test_a_message_that_the_chosen_transport_cannot_take_fails_alone(ctx, ca, leaf):
    pair = Pair(UDP | {"security": True}, ctx, ca, leaf)
    flow = pair.client().callbacks(extra=REPORTS)
    flow.write(b"no", msg_reliable=1, context=1).write(b"yes", context=2)
    assert pair.server().receive(3) == b"yes"
    assert reports(flow) == [("send_failure", 1), ("sent", 2)]


def test_one_quic_flow_mixes_reliable_and_unreliable_messages(ctx, ca, leaf):
    wish = {"security": True, "perMsgReliability": "require", "framer": "varint"}
    pair, ctx.read_tags = Pair(wish, ctx, ca, leaf), {"unordered": 0}
    flow = pair.client().connected()
    ctx.run_for(0.1)
    sh("ip link set lo down")
    flow.write(b"lost", msg_reliable=0).write(b"kept")
    ctx.run_for(0.02)
    sh("ip link set lo up")
    pair.server().receive(4)
    flow.write(b"late", msg_reliable=0)
    assert pair.server().receive(8) == b"keptlate" and flow["perMsgReliability"]
    assert [tags["unordered"] for tags in pair.server().tags] == [0, 1]
    assert refusal(flow, bytes(70_000), msg_reliable=0) == T.MESSAGE_TOO_BIG


def test_unreliable_secure_and_congestion_controlled_is_quic(ctx, ca, leaf):
    wish = {"reliability": "prohibit", "preserveOrder": "ignore", "security": True}
    pair = Pair(wish | {"congestionControl": "require"}, ctx, ca, leaf)
    flow = pair.client().write(b"x").connected()
    assert pair.server().receive(1) == b"x"
    assert (flow["transport"], flow["reliability"]) == ("QUIC", False)


def test_final_on_the_first_part_ends_sending_after_the_last(pair):
    flow = pair.client().connected().write(b"a", end_of_message=0, final=1).write(b"b")
    assert refusal(flow, b"c") == T.CLOSED and pair.server().receive(2) == b"ab"


def test_a_datagram_survives_sharing_a_packet_with_a_repeated_handshake(ctx, ca, leaf):
    pair = Pair(FRAMED["quic-datagrams"], ctx, ca, leaf)
    for count in range(1, 21):
        flow = pair.client({"isolateSession": True}).connected()
        # The client's probe timer runs out meanwhile.
        time.sleep(0.01)
        flow.write(bytes(1000))
        assert pair.listener.next_accepted(count).receive(1000) == bytes(1000)


def test_a_write_can_expire_during_the_race(ctx):
    nft("drop")
    flow = ctx.flow({"initiateTimeout": 300}).callbacks(extra=["expired"]).open("127.0.0.1", 7000)
    assert flow.write(b"x", msg_lifetime=10, context=7).ended().events == [
        ("expired", 7),
        "timeout",
        "close",
    ]


def test_closing_during_the_race_sends_an_unfinished_message(ctx):
    listener = ctx.flow().listen(7000)
    ctx.flow().open("127.0.0.1", 7000).write(b"part", end_of_message=0).close()
    assert listener.next_accepted().ended().data == b"part"
