"""Two flows of libtaps that swap an offer and an answer."""

from .taps import T

WEBRTC = {"transport": "WebRTC"}


def description(flow):
    flow.context.until(lambda: flow.signals[-1:] == ["end-of-candidates"])
    return flow["webrtc.localDescription"]


def connect(ctx, offerer=None, answerer=None):
    a, b = (flow or ctx.flow(WEBRTC) for flow in (offerer, answerer))
    b.call("rendezvous").add(T.SIDE_REMOTE, description(a.call("rendezvous")))
    a.add(T.SIDE_REMOTE, description(b))
    return a.connected(), b.connected()
