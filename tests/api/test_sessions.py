"""Resumption, the ticket store and ticket keys."""

import json
import os
import time

import pytest

from support import ROOT, pki
from support.network import tcp_listener
from support.secure import Stack
from support.taps import Context, T


def resumes(stack, *sets, **options):
    flow = stack.echoed(*sets, **options)
    stack.ctx.run_for(0.01)
    return flow["sessionResumed"]


def test_later_connections_resume(stack):
    listener = stack.server()
    assert [resumes(stack) for _ in range(5)] == [False, True, True, True, True]
    assert listener.accepted[-1]["sessionResumed"]
    assert stack.echoed()["peerCertificates"] == stack.leaf.pem


def test_an_isolated_flow_neither_uses_nor_leaves_a_session(stack):
    stack.server()
    isolated = {"isolateSession": True}
    assert [resumes(stack, each) for each in (isolated, {}, isolated, {})] == [
        False,
        False,
        False,
        True,
    ]


def test_the_cache_is_bounded_in_count_and_lifetime(stack):
    stack.server()
    stack.server(port=7001)
    one = {"maxCachedSessions": 1}
    assert [resumes(stack, one, port=port) for port in (7000, 7000, 7001, 7000)] == [
        False,
        True,
        False,
        False,
    ]
    brief = {"cachedSessionLifetimeSeconds": 1}
    assert not resumes(stack, brief)
    time.sleep(1.05)
    assert not resumes(stack, brief)


@pytest.mark.parametrize("stored", [False, True])
def test_a_session_is_not_offered_under_other_trust(stack, tmp_path, stored):
    store = {"ticketStore": str(tmp_path / "tickets")} if stored else {}
    stack.server(identities=[pki.Identity(stack.ca.folder)])
    stack.echoed(store, {"verification": False})
    assert stack.client(store).ended().status == T.SECURITY


def test_servers_share_and_rotate_ticket_keys(stack):
    old, new = "11" * 32, "22" * 32
    seen = []
    for keys in ([old], [old], [new, old], [new], [old]):
        other = Context()
        listener = Stack(stack.name, other, stack.ca, stack.leaf).server({"ticketKeys": keys})
        assert listener["ticketKeys"] == ["secret"] * len(keys)
        flow = stack.client({"maxCachedSessions": 1}).write(b"x")
        stack.ctx.until(lambda flow=flow, other=other: other.run_for(0.002) or flow.data)
        seen.append(flow["sessionResumed"])
        flow.call("abort").ended()
        other.free()
    # DTLS 1.2 keeps a ticket that works, so it still has the one under the old key.
    assert seen == [False, True, True, stack.name != "DTLS 1.2", False]


def from_a_new_context(stack, path):
    other = Context()
    flow = (
        Stack(stack.name, other, stack.ca, stack.leaf)
        .client({"ticketStore": str(path)})
        .write(b"x")
    )
    stack.ctx.until(lambda: other.run_for(0.002) or flow.data)
    resumed = flow["sessionResumed"]
    other.free()
    return resumed


def test_the_store_carries_sessions_to_another_context(stack, tmp_path):
    path = tmp_path / "tickets"
    stack.server()
    assert [from_a_new_context(stack, path) for _ in range(3)] == [False, True, True]
    assert os.listdir(tmp_path) == ["tickets"] and path.stat().st_mode & 0o777 == 0o600
    stored = json.loads(path.read_text())
    assert (stored["format"], stored["version"]) == ("libtaps tickets", 1)
    assert set(stored["sessions"][0]) == {"key", "expires", "session"}


DAMAGE = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:100]),
    "readable": lambda path: path.chmod(0o644),
    "session": lambda path: path.write_text(
        path.read_text().replace('"session":"', '"session":"ff')
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_ignored_with_a_warning_and_rebuilt(stack, tmp_path, log, damage):
    path = tmp_path / "tickets"
    stack.server()
    from_a_new_context(stack, path)
    DAMAGE[damage](path)
    assert [from_a_new_context(stack, path) for _ in range(2)] == [False, True]
    assert any(level == T.LOG_WARNING and "ignoring" in line for level, line in log)


def test_a_store_from_a_later_version_is_left_alone(stack, tmp_path, log):
    path, text = tmp_path / "tickets", '{"format": "libtaps tickets", "version": 2}'
    path.write_text(text)
    stack.server()
    assert not from_a_new_context(stack, path) and path.read_text() == text
    assert any("version 2" in line for _, line in log)


def test_a_file_that_is_no_store_is_left_alone(stack, tmp_path):
    (path := tmp_path / "tickets").write_text("a key")
    path.chmod(0o600)
    stack.server()
    assert not from_a_new_context(stack, path) and path.read_text() == "a key"


def test_a_store_of_format_version_1_opens_whole(ctx, tmp_path):
    (path := tmp_path / "tickets").write_bytes((ROOT / "tests/data/tickets-v1.json").read_bytes())
    path.chmod(0o600)
    assert json.loads(path.read_text())["sessions"]
    own = {"transport": "TCP", "ticketStore": str(path), "verification": False}
    with tcp_listener(port=7000):
        ctx.flow(own).open("127.0.0.1", 7000)
        ctx.until(lambda: not json.loads(path.read_text())["sessions"])


@pytest.mark.parametrize("is_stored", [False, True])
def test_sessions_from_before_a_renewal_give_way_to_a_full_handshake(stack, tmp_path, is_stored):
    settings = {"ticketStore": str(tmp_path / "tickets")} if is_stored else {}
    expiry = time.monotonic() + 3
    listener = stack.server(
        {"ticketKeys": "ab" * 32}, identities=[stack.ca.issue(days=(-1, 2 / 86400))]
    )
    stack.echoed(settings)
    listener.identity(stack.leaf.both)
    assert all(stack.echoed(settings)["sessionResumed"] for _ in range(4))
    stack.ctx.run_for(expiry - time.monotonic())
    flows = [stack.echoed(settings) for _ in range(3)]
    assert [flow["sessionResumed"] for flow in flows] == [False, True, True]
    assert flows[0]["peerCertificates"] == stack.leaf.pem


def test_a_trust_callback_that_refuses_a_session_sees_the_new_certificate(stack):
    def answering(*verdicts):
        flow, chains = stack.unopened().ask(trust=True).open("127.0.0.1", 7000), []
        for verdict in verdicts:
            question, chain, _ = flow.question()
            stack.ctx.answer("trust", question, verdict)
            chains.append(chain)
        return flow, chains

    listener, new = stack.server({"ticketKeys": "ab" * 32}), stack.ca.issue()
    stack.prove(answering(True)[0])
    listener.identity(new.both)
    flow, chains = answering(False, True)
    assert stack.prove(flow) and chains == [stack.leaf.pem, new.pem]
    assert "refused by the trust callback" in answering(False)[0].ended().cause


def test_a_listener_that_begins_to_want_certificates_declines_old_sessions(stack):
    listener = stack.server({"ticketKeys": "ab" * 32})
    stack.echoed(identity=stack.leaf)
    listener.set({"trustAnchors": stack.ca.cert})
    resumed = [stack.echoed(identity=stack.leaf)["sessionResumed"] for _ in range(2)]
    assert resumed == [False, True] and listener["handshakeFailures"] == 0
