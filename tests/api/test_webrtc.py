"""Data channels between two flows of libtaps."""

import os

import pytest

from support.network import nft
from support.taps import T, TapsError
from support.webrtc import WEBRTC, connect, description


def test_channels_are_flows_of_the_group_with_their_settings(ctx):
    a, b = connect(ctx)
    assert (a["ice.role"], b["ice.role"]) == ("controlling", "controlled")
    assert (a["security"], a["canSend"], a["securityProtocol"][:4]) == (True, False, "DTLS")
    defaults = {"webrtc.label": "", "webrtc.protocol": "", "webrtc.ordered": True}
    defaults |= {"webrtc.maxRetransmits": "disabled", "webrtc.maxPacketLifeTime": "disabled"}
    all = [
        {},
        {"webrtc.label": "çà", "webrtc.protocol": "x", "webrtc.ordered": False},
        {"webrtc.maxRetransmits": 0},
        {"webrtc.maxPacketLifeTime": 500},
    ]
    for near, far, parity in ((a, b, 1), (b, a, 0)):
        for count, settings in enumerate(all, 1):
            own, peers = near.clone(settings).connected(), far.next_accepted(count)
            for flow in (own, peers):
                assert {name: flow[name] for name in defaults} == defaults | settings
            assert own["webrtc.id"] == peers["webrtc.id"] and own["webrtc.id"] % 2 == parity
    assert len(a.group()) == 9


@pytest.mark.parametrize("loss", [False, True])
def test_a_closed_channel_has_delivered_all(ctx, loss):
    a, b = connect(ctx)
    if loss:
        nft("numgen random mod 50 == 0 drop")
    data = [os.urandom(size) for size in (0, 1, 256 * 1024, 0, 100_000)]
    channel = a.clone()
    for message in data:
        channel.write(message)
    channel.connected().close()
    ctx.until(lambda: channel.closed, 30)
    far = b.next_accepted().ended()
    assert (channel.status, far.status, far.messages) == (T.OK, T.OK, data)


def test_streams_serve_again_once_their_channels_have_closed(ctx):
    a, b = connect(ctx)
    for batch in range(3):
        channels = [a.clone().write(b"x") for _ in range(400)]
        ctx.until(lambda: len(b.accepted) == 400 * (batch + 1))  # noqa: B023
        for channel in channels:
            channel.connected().close()
        ctx.until(lambda: all(flow.closed for flow in b.accepted))
        ctx.run_for(0.1)
    assert {(flow.status, flow.data) for flow in b.accepted} == {(T.OK, b"x")}


def test_an_unreliable_channel_gives_messages_up_and_goes_on(ctx):
    a, b = connect(ctx)
    channel = a.clone({"webrtc.maxRetransmits": 0, "webrtc.ordered": False}).connected()
    far = b.next_accepted()
    nft("meta length 1000-1100 drop")
    channel.write(bytes(980)), ctx.run_for(0.05), channel.write(b"next")
    assert channel.close().ended().status == T.OK and far.ended().messages == [b"next"]


@pytest.mark.parametrize("how", ["close", "abort"])
def test_the_end_of_the_connection_cuts_open_channels_short(ctx, how):
    a, b = connect(ctx)
    channel = a.clone().write(b"last").connected()
    far = b.next_accepted()
    far.receive(4)
    a.call(how)
    assert b.ended().status == T.OK and far.ended().status == T.REMOTE
    assert channel.ended().status == T.CLOSED


def test_the_fingerprint_is_the_pin(ctx, ca):
    a, b, other = (ctx.flow(WEBRTC).call("rendezvous") for _ in range(3))
    prints = [description(f).split("sha-256 ")[1][:95] for f in (a, other)]
    b.add(T.SIDE_REMOTE, description(a).replace(*prints))
    a.add(T.SIDE_REMOTE, description(b))
    assert b.ended().status == T.SECURITY and "is not pinned" in b.cause
    assert "connected" not in a.ended().events


def test_a_program_may_bring_its_identity_and_insist_on_the_peers(ctx, ca, leaf):
    wary = WEBRTC | {"pinnedCertificates": leaf.cert}
    connect(ctx, ctx.flow(WEBRTC).identity(leaf.both), ctx.flow(wary))
    offer = description(ctx.flow(WEBRTC).call("rendezvous"))
    with pytest.raises(TapsError, match="not one of pinnedCertificates"):
        ctx.flow(wary).call("rendezvous").add(T.SIDE_REMOTE, offer)


def test_either_end_restarts_with_a_new_offer(ctx):
    a, b = connect(ctx)
    channel, far = a.clone().connected(), b.next_accepted()
    for near, other in ((b, a), (a, b)):
        before = [description(flow).split("ice-ufrag:")[1][:16] for flow in (near, other)]
        offer = description(near.call("rendezvous"))
        answer = description(other.add(T.SIDE_REMOTE, offer))
        near.add(T.SIDE_REMOTE, answer)
        assert "setup:actpass" in offer and not any(old in offer + answer for old in before)
        assert f"setup:{'active' if other is b else 'passive'}" in answer
        far.messages.clear(), ctx.run_for(0.1)
        assert channel.write(b"still") and far.receive(5) == b"still"


def test_audio_is_declined_and_the_peers_limit_holds(ctx):
    a, b = (ctx.flow(WEBRTC).call("rendezvous") for _ in range(2))
    offer = description(a).replace("m=app", "m=audio 9 UDP/TLS/RTP/SAVPF 0\r\na=mid:a\r\nm=app")
    answer = description(b.add(T.SIDE_REMOTE, offer.replace("262144", "1000")))
    assert "m=audio 0 " in answer and "a=mid:a\r" in answer and "BUNDLE 0\r" in answer
    a.add(T.SIDE_REMOTE, answer)
    assert b.connected().clone().connected()["sendMsgMaxLen"] == 1000


def test_misuse_is_refused_with_the_cause(ctx):
    a, _ = connect(ctx)
    channel, fresh = a.clone().connected(), ctx.flow(WEBRTC).call("rendezvous")
    offer = description(ctx.flow(WEBRTC).call("rendezvous"))
    plain = ctx.flow({"transport": "UDP"}).open("127.0.0.1", 9).connected()
    for call, cause in [
        (lambda: a.write(b"x"), "write on a clone"),
        (lambda: channel.write(b"\xff", text=1), "must be UTF-8"),
        (lambda: plain.write(b"x", text=1), "does not tell text"),
        (lambda: a.clone({"webrtc.maxRetransmits": 1, "webrtc.maxPacketLifeTime": 1}), "both"),
        (lambda: fresh.add(T.SIDE_REMOTE, "v=0\r\nnonsense"), "not valid SDP"),
        (lambda: fresh.add(T.SIDE_REMOTE, description(fresh)), "this flow's own"),
        (lambda: fresh.add(T.SIDE_REMOTE, offer.replace("sha-256", "sha-1")), "no a=fingerprint"),
        (lambda: fresh.add(T.SIDE_REMOTE, offer.replace("m=application", "m=video")), "no data"),
        (lambda: a.add(T.SIDE_REMOTE, offer), "fingerprint has changed"),
        (lambda: ctx.flow({"transport": "UDP"}).call("rendezvous").add(2, offer), "WebRTC"),
    ]:
        with pytest.raises(TapsError, match=cause):
            call()
    assert "taps_rendezvous" in ctx.flow(WEBRTC).open("127.0.0.1", 9).ended().cause
