"""startTls with the security settings, callbacks and policy. tests/c/start_tls.c has the rest."""

import pytest

from support.secure import Stack
from support.taps import T, TapsError

LATER = {"startTls": True}


@pytest.fixture(params=["TLS 1.3", "TLS 1.2"])
def tls(request, ctx, ca, leaf):
    return Stack(request.param, ctx, ca, leaf)


def start(listener, flow):
    count = len(listener.accepted) + 1
    flow.connected().call("start_tls")
    return flow, listener.next_accepted(count).call("start_tls")


def outcome(flow):
    flow.context.until(lambda: len(flow.events) > 1)
    return flow.events[1]


@pytest.fixture
def listen(tls):
    def make(*sets):
        listener = tls.server(LATER, *sets)
        listener.echo = False
        return listener.pause()

    return make


def test_the_settings_of_both_ends_apply(tls, listen, ca):
    listener = listen({"alpn": "smtp", "trustAnchors": ca.cert})
    identity = ca.issue(["client.test"])
    for is_resumed in (False, True):
        client, server = start(listener, tls.client(LATER, {"alpn": "smtp"}, identity=identity))
        server.write(b"x")
        assert client.receive(1) == b"x" and client.events == ["connected", "secured"]
        assert (client["alpn"], client["securityProtocol"]) == ("smtp", tls.name)
        assert "BEGIN" in server["peerCertificates"] and client["sessionResumed"] == is_resumed
    assert start(listener, tls.client(LATER))[1].ended().status == T.SECURITY


def test_the_server_is_verified_against_the_host(tls, listen):
    client, server = start(listen(), tls.client(LATER, {"serverName": "other.test"}))
    client.write(b"secret")
    assert client.ended().status == T.SECURITY and "not for the name other.test" in client.cause
    assert server.callbacks().ended().data == b""


def test_each_end_is_asked_its_questions(tls, ctx, leaf):
    listener = tls.unbound(LATER, identities=[]).ask(identity=True).pause().listen(7000)
    flow = tls.unopened(LATER, anchors=False).ask(trust=True).open("127.0.0.1", 7000)
    client, server = start(listener, flow)
    server.write(b"x")
    ctx.answer("identity", listener.question()[0], open(leaf.both, "rb").read())
    question = client.question()[0]
    ctx.run_for(0.05)
    assert client.events == ["connected"] and not client.data and not client["security"]
    ctx.answer("trust", question, 1)
    assert client.receive(1) == b"x" and client["security"]


def test_a_peer_that_never_begins_is_timed_out(tls, listen):
    listen()
    flow = tls.client(LATER, {"handshakeTimeout": 50}).connected().call("start_tls")
    assert flow.ended().status == T.TIMED_OUT


def test_the_wait_for_earlier_writes_is_bounded_as_for_any_write(tls, listen):
    listen()
    flow = tls.client(LATER, {"handshakeTimeout": 50, "idleTimeout": 200}).connected()
    flow.write(bytes(12_000_000))
    assert flow.call("start_tls").ended().status == T.TIMED_OUT and "idleTimeout" in flow.cause


def test_settings_may_change_until_the_call_and_a_clone_begins_in_the_clear(tls, listen, ca):
    listener = listen()
    flow = tls.client(LATER, anchors=False).connected().set({"trustAnchors": ca.cert})
    listener.next_accepted().call("start_tls")
    assert outcome(flow.call("start_tls")) == "secured"
    with pytest.raises(TapsError, match="before taps_start_tls"):
        flow.set({"trustAnchors": ca.cert})
    clone = flow.clone()
    assert outcome(start(listener, clone)[0]) == "secured"


def test_what_cannot_start_tls_says_why(ctx, leaf):
    ctx.echo_server(port=7000)
    with pytest.raises(TapsError, match='set "startTls" before'):
        ctx.flow().open("127.0.0.1", 7000).connected().call("start_tls")
    with pytest.raises(TapsError, match="not yet connected"):
        ctx.flow(LATER).open("127.0.0.1", 7000).call("start_tls")
    with pytest.raises(TapsError, match="either direction has ended"):
        ctx.flow(LATER).open("127.0.0.1", 7000).connected().call("shutdown").call("start_tls")
    for transport in ("UDP", "QUIC", "SCTP/UDP"):
        with pytest.raises(TapsError, match="no bare byte stream, which startTls needs"):
            ctx.flow(LATER, {"transport": transport}).open("127.0.0.1", 7000)
    with pytest.raises(TapsError, match="identity"):
        ctx.flow(LATER).listen(7001)
    with pytest.raises(TapsError, match="/no/such"):
        ctx.flow(LATER, {"trustAnchors": "/no/such"}).open("127.0.0.1", 7000)


def test_policy_can_neither_turn_it_on_nor_change_its_trust(ctx, policy, ca):
    with pytest.raises(TapsError, match='policy cannot set "startTls"'):
        policy({"replace": LATER})
    policy({"add": {"trustAnchors": ca.cert}})
    assert "left trustAnchors alone" in ctx.flow(LATER).open("127.0.0.1", 7000).effects
