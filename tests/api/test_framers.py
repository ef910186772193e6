"""The built-in framers, against plain sockets."""

import random
import socket

import pytest

from support.network import read_all, tcp_listener, udp
from support.taps import T, TapsError


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


# How each framer encodes a message, and the longest that a test sends.
FRAMERS = {
    "length8": (lambda m: len(m).to_bytes(1) + m, 255),
    "length16": (lambda m: len(m).to_bytes(2) + m, 65535),
    "length32": (lambda m: len(m).to_bytes(4) + m, 200_000),
    "varint": (lambda m: varint(len(m)) + m, 200_000),
    "line": (lambda m: m + b"\n", 100_000),
    "\r\n.\r\n": (lambda m: m + b"\r\n.\r\n", 100_000),
    "\0": (lambda m: m + b"\0", 1000),
}


def pair(ctx, framer, properties=None):
    setting = {"framer": framer if framer[0] in "lv" else {"delimiter": framer}}
    with tcp_listener() as listener:
        flow = ctx.flow(setting, properties or {}).open(*listener.getsockname()).connected()
        peer = listener.accept()[0]
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return flow, peer


def messages(framer, dice):
    """Made of the bytes that delimiters are made of, but without a delimiter."""
    encode, longest = FRAMERS[framer]
    alphabet = b"\r\n.\0\x80a" if framer[0] in "lv" and framer != "line" else b"\r.\x80a"
    sizes = [0, 1, 127, 128, longest, *(dice.randrange(40) for _ in range(60))]
    dice.shuffle(sizes)
    return [bytes(dice.choices(alphabet, k=size)) for size in sizes]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("framer", FRAMERS)
def test_any_split_gives_the_same_messages(ctx, framer, seed):
    dice = random.Random(seed)
    sent, (flow, peer) = messages(framer, dice), pair(ctx, framer)
    stream = memoryview(b"".join(map(FRAMERS[framer][0], sent)))
    while stream:
        size = dice.choice(
            [1, 1, 1, 2, 3, 7, 50] * 4 + [dice.randrange(1, 30_000) * (seed > 0) + 300]
        )
        peer.sendall(stream[:size])
        stream = stream[size:]
        ctx.once()
    peer.close()
    assert (flow.ended().status, flow.messages) == (T.OK, sent)


@pytest.mark.parametrize("framer", FRAMERS)
def test_what_is_sent_is_the_stated_format(ctx, framer, background):
    sent, (flow, peer) = messages(framer, random.Random(9)), pair(ctx, framer)
    for message in sent:
        flow.write(message)
    flow.close()
    assert ctx.wait(background(read_all, peer)) == b"".join(map(FRAMERS[framer][0], sent))


@pytest.mark.parametrize(
    ("framer", "start"),
    [
        ("length32", b"\xff" * 4),
        ("varint", varint(101)),
        ("varint", b"\x80" * 5),
        ("line", bytes(102)),
    ],
)
def test_a_long_message_is_refused_as_soon_as_that_shows(ctx, framer, start):
    flow, peer = pair(ctx, framer, {"recvMsgMaxLen": 100})
    peer.sendall(FRAMERS[framer][0](b"a" * 100) + start)
    assert (flow.ended().status, flow.messages) == (T.MESSAGE_TOO_BIG, [b"a" * 100])


@pytest.mark.parametrize("framer", FRAMERS)
def test_an_end_inside_a_message_is_an_error(ctx, framer):
    flow, peer = pair(ctx, framer)
    peer.sendall(FRAMERS[framer][0](b"whole") + FRAMERS[framer][0](b"cut")[:-1])
    peer.close()
    assert (flow.ended().status, flow.messages, flow.final) == (T.IO, [b"whole"], False)
    assert "into a message" in flow.cause


@pytest.mark.parametrize(
    ("framer", "message", "code"),
    [
        ("length8", bytes(256), T.MESSAGE_TOO_BIG),
        ("line", b"a\nb", T.BAD_ARGUMENT),
        ("aba", b"xab", T.BAD_ARGUMENT),
    ],
)
def test_a_message_that_would_not_come_back_is_refused(ctx, framer, message, code):
    flow, peer = pair(ctx, framer)
    with pytest.raises(TapsError) as failure:
        flow.write(message)
    assert failure.value.code == code
    assert flow.write(b"x").close().ended().status == T.OK and b"x" in read_all(peer)[:2]


def test_a_datagram_is_parsed_on_its_own(ctx):
    with udp() as peer:
        flow = (
            ctx.flow({"transport": "UDP", "framer": "line"}).open(*peer.getsockname()).connected()
        )
        for datagram in (b"a\nb\ncut", b"c\n"):
            peer.sendto(datagram, ("127.0.0.1", flow["localPort"]))
        ctx.until(lambda: len(flow.messages) == 3 and flow.soft_errors)
    assert flow.messages == [b"a", b"b", b"c"] and "inside a message" in flow.soft_errors[0][1]


def test_a_framer_lets_a_stream_preserve_boundaries(ctx):
    wish, listener = {"preserveMsgBoundaries": "require", "transport": "TCP"}, ctx.echo_server()
    with pytest.raises(TapsError, match="lacks preserveMsgBoundaries"):
        ctx.flow(wish).open("127.0.0.1", listener["localPort"])
    flow = ctx.flow(wish, {"framer": "varint"}).open("127.0.0.1", listener["localPort"])
    flow.write(b"a").write(b"b").receive(2)
    assert flow.messages == [b"a", b"b"]


def test_a_delimiter_across_two_parts_is_refused(ctx):
    flow, peer = pair(ctx, "\r\n")
    with pytest.raises(TapsError, match="delimiter"):
        flow.write(b"a\r", end_of_message=0).write(b"\nb")
    assert flow.write(b"c").close().ended().status == T.OK and read_all(peer) == b"a\rc\r\n"
