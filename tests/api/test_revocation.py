"""Revocation lists, over every secure stack."""

import subprocess

import pytest

from support.network import sh
from support.openssl_pki import Made, root
from support.taps import T, TapsError


@pytest.fixture
def top(tmp_path):
    return root(tmp_path)


def cause(stack, top, lists):
    flow = stack.client({"trustAnchors": top.cert, "revocationLists": str(lists)})
    assert flow.write(b"ping").receive(4) == b"ping" or flow.status == T.SECURITY
    return flow.cause


def openssl_accepts(top, identity, lists):
    options = [
        "-CAfile",
        top.cert,
        "-untrusted",
        identity.chain,
        "-crl_check_all",
        "-CRLfile",
        lists,
    ]
    return subprocess.run(["openssl", "verify", *options, identity.cert]).returncode == 0


def test_a_server_is_refused_once_its_list_names_it(stack, top, tmp_path):
    site, lists = top.leaf(), tmp_path / "crl"
    stack.server(identities=[site])
    top.revoke(lists, top.leaf(name="other"))
    assert openssl_accepts(top, site, lists) and cause(stack, top, lists) is None
    top.revoke(lists, site)
    assert not openssl_accepts(top, site, lists)
    assert "certificate is revoked" in cause(stack, top, lists)


def test_a_folder_of_lists_covers_authorities_and_may_be_edited_in_place(stack, top, tmp_path):
    (folder := tmp_path / "lists").mkdir()
    (folder / "README").write_text("not a list")
    middle = top.authority()
    stack.server(identities=[middle.leaf()])
    sh(f"openssl crl -in {middle.revoke(tmp_path / 'crl')} -outform DER -out {folder}/middle.crl")
    assert cause(stack, top, folder) is None
    top.revoke(folder / "root.pem")
    assert cause(stack, top, folder) is None
    top.revoke(folder / "root.pem", middle)
    stack.ctx.run_for(1.1)
    assert "an issuer's certificate is revoked" in cause(stack, top, folder)


def test_lists_ask_nothing_more_of_a_root(stack, tmp_path):
    top = Made(tmp_path, "root", None, "keyUsage=keyCertSign,cRLSign\n")
    site, lists = top.leaf(), tmp_path / "crl"
    stack.server(identities=[site])
    assert cause(stack, top, top.revoke(lists)) is None
    assert "is revoked" in cause(stack, top, top.revoke(lists, site))


STALE = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200201000000Z"
UNSURE = {
    "no list from its issuer": lambda top, path: root(top.folder, "other").revoke(path),
    "out of date": lambda top, path: top.revoke(path, options=STALE),
    "may be revoked": lambda top, path: root(top.folder, "twin", subject="/O=Acme/CN=root").revoke(
        path
    ),
}


@pytest.mark.parametrize("words", UNSURE)
def test_a_peer_without_a_current_list_is_refused(stack, top, tmp_path, words):
    site, lists = top.leaf(), UNSURE[words](top, tmp_path / "crl")
    stack.server(identities=[site])
    assert not openssl_accepts(top, site, lists) and words in cause(stack, top, lists)


def test_a_listener_follows_its_list_also_for_resumed_sessions(stack, top, tmp_path):
    client, lists = top.leaf(), top.revoke(tmp_path / "crl")
    stack.server({"trustAnchors": top.cert, "revocationLists": lists, "ticketKeys": "ab" * 32})
    stack.echoed(identity=client)
    top.revoke(lists, client)
    stack.ctx.run_for(1.1)
    flow = stack.client(identity=client).write(b"ping").ended()
    assert (flow.status, flow.data) == (T.SECURITY, b"")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no revocation list"),
        ("-----BEGIN X509 CRL-----\nAAAA\n-----END X509 CRL-----", "damaged"),
    ],
)
def test_a_bad_list_fails_at_the_call(ctx, top, tmp_path, text, words):
    (tmp_path / "crl").write_text(text)
    with pytest.raises(TapsError, match=f"revocationLists: .*crl: .*{words}"):
        ctx.flow({"revocationLists": f"{tmp_path}/crl"}).open("127.0.0.1", 7000)


def test_lists_that_would_do_nothing_are_refused(ctx, top, tmp_path):
    settings = {"revocationLists": top.revoke(tmp_path / "crl"), "verification": False}
    with pytest.raises(TapsError, match="needs a chain to check"):
        ctx.flow(settings).open("127.0.0.1", 7000)
