"""The two ends of a rendezvous, and the signalling between them."""

from .taps import T

TRANSPORTS = {
    "QUIC": "QUIC",
    "DTLS": "UDP",
    "UDP": "UDP",
    "SCTP/DTLS": "SCTP/UDP",
    "SCTP": "SCTP/UDP",
}
KINDS = list(TRANSPORTS)
CLEAR = ["UDP", "SCTP"]


def peers(ctx, ca, kind, *sets):
    choice = {} if kind == "QUIC" else {"transport": TRANSPORTS[kind]}
    flows = [each.flow(choice, *sets) for each in (ctx if isinstance(ctx, list) else [ctx, ctx])]
    if kind not in CLEAR:
        identities = [ca.issue(["nobody.test"]) for _ in flows]
        for flow, own, other in zip(flows, identities, identities[::-1], strict=True):
            flow.identity(own.both).set({"pinnedCertificates": other.cert})
    return flows


def exchange(a, b):
    """Carries the lines across until each has sent its last, and has connected or failed.

    Returns a function that carries those that have come since.
    """
    carried = {a: 0, b: 0}

    def is_done():
        for near, far in ((a, b), (b, a)):
            for line in near.signals[carried[near] :] if not far.closed else []:
                far.add(T.SIDE_REMOTE, line)
            carried[near] = len(near.signals)
        return all(f.closed or f.events and "end-of-candidates" in f.signals for f in (a, b))

    a.context.until(is_done, 20)
    return lambda: is_done() or True
