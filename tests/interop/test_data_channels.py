"""WebRTC data channels, with aiortc and with Chromium."""

import json
import subprocess
import sys

import pytest

from support import ROOT
from support.nat import STUN, TURN
from support.taps import T

NETWORKS = {
    "stun": (False, STUN, "stun:10.9.0.9", "direct"),
    "relay": (True, TURN, "turn:10.9.0.9", "relayed"),
}


@pytest.mark.parametrize("network", ["one link", *NETWORKS])
@pytest.mark.parametrize("role", ["offer", "answer"])
def test_with_aiortc(quiet_ctx, spawn, background, coturn, behind_nat, role, network):
    is_symmetric, servers, url, path = NETWORKS.get(network, (False, {}, "", "direct"))
    ctx, near = quiet_ctx, behind_nat(is_symmetric)
    ctx.read_tags = {"text": 0}
    with (behind_nat(is_symmetric) if servers else near)():
        peer = spawn(sys.executable, ROOT / "tests/programs/aiortc_peer.py", role, url, text=True)
    with near():
        flow = ctx.flow({"transport": "WebRTC"}, servers).call("rendezvous")
    flow.echo = True

    def hear():
        return json.loads(ctx.wait(background(peer.stdout.readline)) or peer.stderr.read())

    if role == "offer":
        flow.add(T.SIDE_REMOTE, hear())
    ctx.until(lambda: "end-of-candidates" in flow.signals)
    print(json.dumps(flow["webrtc.localDescription"]), file=peer.stdin, flush=True)
    if role == "answer":
        flow.add(T.SIDE_REMOTE, hear())
    theirs = flow.connected().next_accepted()
    assert (theirs["webrtc.label"], theirs["webrtc.protocol"]) == ("from aiortc", "proto")

    # The file overflows aiortc's socket, which must not use up the retransmissions.
    own = flow.clone(
        {"webrtc.label": "ours", "webrtc.ordered": False, "webrtc.maxRetransmits": 999}
    )
    own.echo = False
    assert json.loads(own.receive(1)) == ["ours", False, 999]
    for message, is_text in [(b"", 1), (b"", 0), ("é".encode(), 1), (b"\xff", 0)]:
        own.messages.clear(), own.write(message, text=is_text)
        ctx.until(lambda: own.messages)
        assert (own.messages, own.tags[-1]["text"]) == ([message], is_text)

    assert hear() is True
    assert theirs.ended().status == T.OK and len(theirs.data) > 20_000_000
    assert own.close().ended().status == T.OK and flow["ice.pair"] == path
    peer.stdin.close()
    assert flow.ended().status == T.OK


def test_the_demonstration_with_chromium():
    command = [ROOT / "scripts/demo-browser", "--headless", "--built"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.stdout.endswith("The checksums match.\n"), result.stdout + result.stderr
