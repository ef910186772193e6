"""The secure stacks, so that a test of a setting runs over each."""

STACKS = {
    "TLS 1.3": {"transport": "TCP"},
    "TLS 1.2": {"transport": "TCP", "allowedSecurityProtocols": "TLS 1.2"},
    "QUIC": {"transport": "QUIC"},
    "DTLS 1.3": {"transport": "UDP"},
    "DTLS 1.2": {"transport": "UDP", "allowedSecurityProtocols": "DTLS 1.2"},
}


class Stack:
    def __init__(self, name, ctx, ca, leaf):
        self.name, self.ctx, self.ca, self.leaf = name, ctx, ca, leaf
        self.properties = STACKS[name] | {"security": True}

    def unbound(self, *sets, identities=None):
        flow = self.ctx.flow(self.properties, *sets)
        flow.echo = True
        for identity in [self.leaf] if identities is None else identities:
            flow.identity(identity.both)
        return flow

    def server(self, *sets, identities=None, port=7000):
        return self.unbound(*sets, identities=identities).listen(port)

    def unopened(self, *sets, identity=None, anchors=True):
        trust = {"trustAnchors": self.ca.cert} if anchors else {}
        flow = self.ctx.flow(self.properties, trust, *sets)
        return flow.identity(identity.both) if identity else flow

    def client(self, *sets, host="127.0.0.1", port=7000, **options):
        return self.unopened(*sets, **options).open(host, port)

    def echoed(self, *sets, **options):
        """A client that has had a message echoed, and so has its tickets."""
        return self.prove(self.client(*sets, **options))

    def prove(self, flow):
        assert flow.write(b"ping").receive(4) == b"ping", flow.cause
        return flow


# Every stack, in a form that carries messages.
FRAMED = {
    "tcp": {"transport": "TCP", "framer": "varint"},
    "tls": {"transport": "TCP", "security": True, "framer": "varint"},
    "quic": {"transport": "QUIC", "framer": "varint"},
    "quic-datagrams": {"transport": "QUIC", "reliability": "prohibit"},
    "udp": {"transport": "UDP"},
    "dtls": {"transport": "UDP", "security": True},
}


class Pair:
    """A listener that only reads, and its clients."""

    def __init__(self, properties, ctx, ca, leaf):
        self.ctx, self.properties, self.listener = ctx, properties, ctx.flow(properties)
        if self.listener["security"] == "require":
            self.listener.identity(leaf.both)
            self.properties = properties | {"trustAnchors": ca.cert}
        self.listener.listen(7000)

    def client(self, *sets):
        return self.ctx.flow(self.properties, *sets).open("127.0.0.1", 7000)

    def server(self):
        return self.listener.next_accepted()
