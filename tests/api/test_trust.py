"""Whom a flow trusts, over every secure stack."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support import PREFIX, pki
from support.network import nft, replaced, sh
from support.secure import Stack
from support.taps import T, TapsError

BAD = {
    "expired": (lambda ca: ca.issue(days=(-9, -3)), "localhost", "certificate expired 3 days ago"),
    "early": (lambda ca: ca.issue(days=(3.5, 9)), "localhost", "not valid for another 3 days"),
    "name": (
        lambda ca: ca.issue(["other.test"]),
        "localhost",
        "is for other.test, not for the name localhost",
    ),
    "address": (
        lambda ca: ca.issue(["127.0.0.2", "::1"]),
        "127.0.0.1",
        "is for 127.0.0.2, ::1, not for the address 127.0.0.1",
    ),
    "issuer": (lambda ca: pki.authority(ca.folder).issue(), "localhost", "from an unknown issuer"),
    "self-signed": (lambda ca: pki.Identity(ca.folder), "localhost", "is self-signed"),
}


def refused(flow, words):
    assert flow.ended().events[-2:] == ["error", "close"] and flow.status == T.SECURITY, flow.cause
    assert words in flow.cause and flow.data == b""


@pytest.mark.parametrize("fault", BAD)
def test_each_bad_certificate_has_its_own_message(stack, fault):
    make, host, words = BAD[fault]
    listener = stack.server(identities=[make(stack.ca)])
    refused(stack.client(host=host).write(b"secret"), words)
    stack.ctx.until(lambda: listener["handshakeFailures"])
    assert listener.events == listener.accepted == []
    stack.echoed({"verification": False}, host=host)


def test_a_good_handshake_is_described(stack):
    listener = stack.server({"alpn": ["b", "a"]})
    client = stack.echoed({"alpn": ["a", "b"]}, host="localhost")
    wanted = {
        "security": True,
        "securityProtocol": stack.name.replace("QUIC", "TLS 1.3"),
        "alpn": "b",
    }
    wanted |= {
        "serverName": "localhost",
        "sessionResumed": False,
        "transport": stack.properties["transport"],
    }
    for flow in (client, listener.accepted[0]):
        assert wanted.items() <= flow.all().items() and flow["ciphersuite"].startswith("TLS_")
    assert (client["peerCertificates"], listener.accepted[0]["peerCertificates"]) == (
        stack.leaf.pem,
        "",
    )


def test_the_system_roots_are_the_default(stack, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", stack.ca.cert)
    stack.server()
    stack.echoed(anchors=False)
    refused(stack.client({"trustAnchors": pki.authority(stack.ca.folder).cert}), "unknown issuer")


def test_anchors_from_a_folder_and_a_chain_with_an_intermediate(stack, tmp_path):
    shutil.copy(stack.ca.cert, tmp_path)
    (tmp_path / "README").write_text("not a certificate")
    identity = stack.ca.issue((), ca=True).issue()
    stack.server(identities=[identity])
    assert stack.echoed({"trustAnchors": str(tmp_path)})["peerCertificates"] == identity.chain


@pytest.mark.parametrize("is_ca", [False, True])
def test_a_self_signed_certificate_can_be_its_own_anchor(stack, is_ca):
    good, old = (pki.Identity(stack.ca.folder, ca=is_ca, days=days) for days in ((-1, 1), (-3, -2)))
    stack.server(identities=[good])
    stack.server(identities=[old], port=7001)
    stack.echoed({"trustAnchors": good.cert})
    refused(
        stack.client({"trustAnchors": good.cert, "serverName": "other.test"}), "not for the name"
    )
    refused(stack.client({"trustAnchors": old.cert}, port=7001), "expired")


def test_pins(stack):
    own = pki.Identity(stack.ca.folder, ["elsewhere.test"])
    stack.server(identities=[own])
    for pin in (own.cert, "sha256:" + own.fingerprint):
        stack.echoed({"pinnedServerCertificate": [stack.leaf.cert, pin]}, anchors=False)
    refused(
        stack.client({"pinnedServerCertificate": stack.leaf.cert, "verification": False}),
        "is not pinned",
    )
    refused(stack.client({"pinnedServerCertificate": own.cert}), "self-signed")


def test_client_certificates(stack):
    listener, member = (
        stack.server({"trustAnchors": stack.ca.cert}),
        stack.ca.issue(["member.test"]),
    )
    stack.echoed(identity=member)
    assert listener.accepted[0]["peerCertificates"] == member.pem
    refused(
        stack.client(identity=pki.authority(stack.ca.folder).issue()),
        "rejected our certificate: unknown issuer",
    )
    refused(
        stack.client(identity=stack.ca.issue(days=(-3, -2))), "rejected our certificate: expired"
    )
    refused(stack.client(), "a certificate")
    assert len(listener.accepted) == 1 and stack.ctx.stats()["handshakeFailures"] == 3


def test_an_optional_client_certificate_is_still_verified(stack):
    stack.server({"trustAnchors": stack.ca.cert, "clientAuthentication": "optional"})
    stack.echoed()
    refused(stack.client(identity=pki.Identity(stack.ca.folder)), "rejected our certificate")


def test_a_rejected_client_does_not_close_ok(stack):
    stack.server({"trustAnchors": stack.ca.cert})
    flow = stack.client().write(b"lost").close().ended()
    assert flow.status == T.SECURITY


@pytest.mark.parametrize("trusted", [True, False])
def test_the_trust_callback_decides_and_may_answer_later(stack, trusted):
    own = pki.Identity(stack.ca.folder)
    listener = stack.server({"trustAnchors": stack.ca.cert}, identities=[own])
    flow = stack.unopened(identity=stack.leaf).ask(trust=True).open("127.0.0.1", 7000)
    question, chain, problem = flow.question()
    stack.ctx.run_for(0.1)
    assert chain == own.pem and "self-signed" in problem and flow.events == listener.accepted == []
    stack.ctx.answer("trust", question, trusted)
    with pytest.raises(TapsError, match="not open"):
        stack.ctx.answer("trust", question, trusted)
    if trusted:
        stack.prove(flow)
    else:
        refused(flow, "refused by the trust callback")
        assert listener.accepted == []


def test_a_listener_asks_about_each_client_also_on_resumption(stack):
    listener = stack.unbound({"trustAnchors": stack.ca.cert}).ask(trust=True).listen(7000)
    for turn, trusted in enumerate([True, True, False]):
        flow = stack.client(identity=stack.leaf).write(b"ping")
        question, chain, problem = listener.question()
        assert (chain, problem, len(listener.accepted)) == (stack.leaf.pem, None, turn)
        stack.ctx.answer("trust", question, trusted)
        if trusted:
            assert flow.receive(4) == b"ping" and flow["sessionResumed"] == (turn == 1)
    stack.ctx.until(lambda: listener["handshakeFailures"])
    assert len(listener.accepted) == 2 and flow.data == b""
    assert flow.ended().status == T.SECURITY


def test_an_unanswered_question_times_out(stack):
    stack.server()
    flow = (
        stack.unopened({"handshakeTimeout": 100, "security": "prefer"})
        .ask(trust=True)
        .open("127.0.0.1", 7000)
    )
    question = flow.question()[0]
    assert "no answer from the application's callback" in flow.ended().cause
    with pytest.raises(TapsError) as failure:
        stack.ctx.answer("trust", question, True)
    assert failure.value.code == T.CLOSED


def test_anchors_change_on_a_running_listener_also_for_resumed_sessions(stack):
    listener = stack.server({"trustAnchors": stack.ca.cert, "ticketKeys": "ab" * 32})
    stack.echoed(identity=stack.leaf)
    listener.set({"trustAnchors": pki.authority(stack.ca.folder).cert})
    stack.client(identity=stack.leaf).write(b"x")
    stack.ctx.until(lambda: listener["handshakeFailures"])
    assert len(listener.accepted) == 1


@pytest.mark.parametrize("verifies", [True, False])
def test_taking_away_the_last_pin_does_not_open_a_listener(stack, verifies):
    listener = stack.server({"pinnedCertificates": stack.leaf.cert, "verification": verifies})
    with pytest.raises(TapsError, match="needs trustAnchors, a pin or a trust callback"):
        listener.set({"pinnedCertificates": []})
    refused(stack.client(), "a certificate")


def test_a_listener_follows_its_anchor_file(stack, tmp_path):
    other, path = pki.authority(stack.ca.folder), tmp_path / "roots.pem"
    shutil.copy(stack.ca.cert, path)
    stack.server({"trustAnchors": str(path)})
    shutil.copy(other.cert, path)
    stack.ctx.run_for(1.05)
    stack.echoed(identity=other.issue())
    refused(stack.client(identity=stack.leaf), "unknown issuer")


@pytest.mark.parametrize(
    ("properties", "words"),
    [
        ({"clientAuthentication": "required"}, "needs trustAnchors"),
        ({"security": "prefer", "pinnedCertificates": "sha256:" + "00" * 32}, "in the clear"),
        (
            {
                "transport": "UDP",
                "preSharedKey": "00" * 16,
                "preSharedKeyIdentity": "a",
                "clientAuthentication": "required",
            },
            "no certificates",
        ),
    ],
)
def test_a_client_check_that_could_not_hold_is_refused(ctx, leaf, properties, words):
    with pytest.raises(TapsError, match=words):
        ctx.flow(properties).identity(leaf.both).listen()


@pytest.mark.parametrize("name", ["TLS 1.3", "QUIC", "DTLS 1.3"])
def test_closing_waits_for_a_slow_verdict_on_our_certificate(ctx, ca, leaf, name):
    stack = Stack(name, ctx, ca, leaf)
    listener = stack.unbound().ask(trust=True).listen(7000)
    flow = stack.client(identity=leaf).write(b"lost").close()
    question = listener.question()[0]
    ctx.run_for(0.6)
    ctx.answer("trust", question, False)
    assert flow.ended().status == T.SECURITY


def test_roots_and_identities_are_parsed_once(stack, log):
    stack.server()
    for number in range(5):
        stack.echoed({"maxCachedSessions": number}, identity=stack.leaf)
    assert sum("trust anchors" in line for _, line in log) == 1
    assert sum("parsed an identity" in line for _, line in log) == 1


@pytest.mark.parametrize(
    ("properties", "words"),
    [
        ({"trustAnchors": "/no/such.pem"}, "trustAnchors: /no/such.pem: no such file"),
        ({"pinnedServerCertificate": "sha256:12"}, "not 32 bytes"),
        ({"keyLogFile": "/no/log"}, "keyLogFile: /no/log"),
    ],
)
def test_bad_settings_fail_at_the_call(ctx, properties, words):
    with pytest.raises(TapsError, match=words) as failure:
        ctx.flow(properties).open("127.0.0.1", 7000)
    assert failure.value.code == T.SECURITY


def test_a_listener_that_serves_the_clear_cannot_later_require_certificates(ctx, ca, leaf):
    listener = ctx.flow({"security": "prefer"}).identity(leaf.both).listen(7000)
    with pytest.raises(TapsError, match="also serve peers in the clear"):
        listener.set({"trustAnchors": ca.cert})


def test_the_systems_roots_vouch_for_no_client(stack, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", stack.ca.cert)
    listener = stack.unbound().ask(trust=True).listen(7000)
    stack.client(identity=stack.leaf)
    assert "unknown issuer" in listener.question()[2]


def test_a_running_program_follows_the_systems_roots(stack, tmp_path, monkeypatch):
    for variable in ("SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(variable, raising=False)
    bundle, other = tmp_path / "ca-certificates.crt", pki.authority(stack.ca.folder).pem
    bundle.write_text(other)
    stack.server()
    with replaced("/etc/ssl/certs", tmp_path):
        refused(stack.client(anchors=False), "unknown issuer")
        bundle.write_text(other[:200] + "!\n-----END CERTIFICATE-----\n" + stack.ca.pem)
        stack.echoed(anchors=False)
        bundle.write_text(other)
        refused(stack.client(anchors=False), "unknown issuer")


def test_a_set_gid_program_ignores_its_environment(ctx, ca, leaf, tmp_path, background):
    sources = " ".join(map(str, Path("tools/tapscat").glob("*.c")))
    library = f"-I{PREFIX}/include -L{PREFIX}/lib -ltaps -Wl,-rpath,{PREFIX}/lib"
    sh(f"cc {sources} {library} -o {tmp_path}/tapscat")
    ctx.flow({"transport": "TCP"}).identity(leaf.both).listen(7000)

    def run(**variables):
        command = [tmp_path / "tapscat", "-s", "127.0.0.1", "7000"]
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "env": variables}
        return ctx.wait(background(subprocess.run, command, **options))

    roots = [{"SSL_CERT_FILE": ca.cert}, {"SSL_CERT_DIR": str(ca.folder)}]
    assert [run(**variables).returncode for variables in roots] == [0, 0]
    os.chown(tmp_path / "tapscat", -1, 65534)
    os.chmod(tmp_path / "tapscat", 0o2755)
    assert all(b"unknown issuer" in run(**variables).stderr for variables in roots)


def test_no_dependency_can_read_the_environment_of_a_set_uid_program():
    imports = sh(f"nm -D --undefined-only {PREFIX}/lib/libtaps.so")
    assert " secure_getenv@" in imports and " getenv@" not in imports


def test_a_bad_certificate_does_not_wait_for_a_silent_candidate(ctx, ca):
    nft("udp dport 7000 drop")
    ctx.flow().identity(pki.Identity(ca.folder).both).listen(7000)
    flow = ctx.flow({"trustAnchors": ca.cert, "handshakeTimeout": "disabled"}).open(
        "localhost", 7000
    )
    refused(flow, "self-signed")
