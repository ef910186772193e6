"""Loading identities, and choosing among them."""

import pytest

from support.network import sh
from support.secure import Stack
from support.taps import T, TapsError


@pytest.mark.parametrize(
    ("kind", "traditional"),
    [("rsa", False), ("rsa", True), ("ecdsa", False), ("ecdsa", True), ("ed25519", False)],
)
def test_every_kind_of_key_from_memory_on_both_ends(stack, kind, traditional):
    identity = stack.ca.issue(kind=kind)

    def equip(flow):
        flow.identity(identity.key_text(traditional), T.KEY_PEM | T.PEM_TEXT)
        return flow.identity(identity.chain, T.CERT_PEM | T.PEM_TEXT)

    equip(stack.unbound({"trustAnchors": stack.ca.cert}, identities=[])).listen(7000)
    stack.prove(equip(stack.unopened()).open("127.0.0.1", 7000))


FORMS = {
    "crlf": lambda i: (i.chain + i.key_text()).replace("\n", "\r\n").encode(),
    "mark": lambda i: (i.chain + i.key_text()).encode("utf-8-sig"),
    "utf-16": lambda i: (i.chain + i.key_text()).encode("utf-16"),
    "key first": lambda i: (i.key_text() + i.chain).encode(),
    "remarks": lambda i: f"Bag: café\n{i.chain}\nand the key:\n{i.key_text()}end".encode("cp1252"),
    "joined": lambda i: (i.chain.strip() + "\ufeff" + i.key_text().strip()).encode(),
    "indented": lambda i: (i.chain + i.key_text()).replace("\n", " \n    ").encode(),
    "issuer first": lambda i: (i.issuer.pem + i.pem + i.key_text()).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(ctx, ca, tmp_path, form):
    identity = ca.issue((), ca=True).issue()
    (tmp_path / "id.pem").write_bytes(FORMS[form](identity))
    ctx.flow({"transport": "TCP"}).identity(str(tmp_path / "id.pem")).listen(7000)
    flow = ctx.flow({"trustAnchors": ca.cert}).open("127.0.0.1", 7000).connected()
    assert flow["peerCertificates"] == identity.chain


FAULTS = {
    "no such file": lambda i, other: None,
    "does not match the certificate": lambda i, other: i.pem + other.key_text(),
    "key is encrypted": lambda i, other: i.pem + i.key_text(password=b"pw"),
    "is encrypted": lambda i, other: i.pem + i.key_text(True, b"pw"),
    "no private key": lambda i, other: i.pem,
    "no certificate": lambda i, other: i.key_text(),
    "cut short": lambda i, other: i.key_text() + i.pem[:300],
    "not PEM": lambda i, other: "0\x82\x01",
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_bad_file_fails_at_the_call_and_has_no_effect(ctx, ca, leaf, tmp_path, words):
    path, flow = tmp_path / "bad.pem", ctx.flow()
    if text := FAULTS[words](leaf, ca):
        path.write_text(text)
    with pytest.raises(TapsError, match=f"bad.pem: .*{words}") as failure:
        flow.identity(str(path))
    assert failure.value.code == T.SECURITY and flow["security"] == "ignore"


def test_a_listener_needs_a_whole_identity(ctx, ca, leaf):
    with pytest.raises(TapsError, match="needs an identity"):
        ctx.flow({"security": True}).listen()
    flow = ctx.flow().identity(leaf.cert, T.CERT_PEM)
    with pytest.raises(TapsError, match="private key was not given"):
        flow.listen()
    with pytest.raises(TapsError, match="does not match"):
        flow.identity(ca.key, T.KEY_PEM)
    with pytest.raises(TapsError, match="not a kind"):
        flow.identity(leaf.key, 4)
    assert flow.identity(leaf.key, T.KEY_PEM).listen()["security"] == "require"


def test_the_name_chooses_the_identity(stack):
    first, second = stack.ca.issue(["a.test", "127.0.0.1"]), stack.ca.issue(["*.b.test"])
    stack.server(identities=[first, second])
    for name, identity in (("a.test", first), ("x.b.test", second), ("127.0.0.1", first)):
        assert stack.echoed({"serverName": name})["peerCertificates"] == identity.pem


def test_the_signature_algorithm_chooses_between_keys(stack):
    rsa = stack.ca.issue(kind="rsa")
    stack.server(identities=[rsa, stack.leaf])
    for algorithm, identity in (
        ("rsa_pss_rsae_sha384", rsa),
        ("ecdsa_secp256r1_sha256", stack.leaf),
    ):
        assert stack.echoed({"signatureAlgorithm": algorithm})["peerCertificates"] == identity.pem
    assert stack.client({"signatureAlgorithm": "ed25519"}).ended().status == T.SECURITY


def test_an_identity_is_renewed_on_a_running_listener(stack):
    listener, renewed = stack.server(), stack.ca.issue()
    old = stack.echoed()
    listener.identity(renewed.both)
    assert stack.echoed({"isolateSession": True})["peerCertificates"] == renewed.pem
    assert old.write(b"more").receive(8) == b"pingmore"
    with pytest.raises(TapsError, match="only on a secure listener"):
        old.identity(renewed.both)


def test_a_listener_is_challenged_for_an_identity(stack):
    listener, wanted = stack.unbound().ask(identity=True).listen(7000), stack.ca.issue(["b.test"])
    flow = stack.client({"serverName": "b.test"})
    question, name = listener.question()
    stack.ctx.run_for(0.05)
    with pytest.raises(TapsError, match="no private key"):
        stack.ctx.answer("identity", question, wanted.pem.encode())
    stack.ctx.answer("identity", question, (wanted.chain + wanted.key_text()).encode())
    assert name == "b.test" and stack.prove(flow)["peerCertificates"] == wanted.pem

    flow = stack.client()
    stack.ctx.answer("identity", listener.question()[0], None)
    assert stack.prove(flow)["peerCertificates"] == stack.leaf.pem


def test_a_client_is_challenged_only_when_the_server_asks(stack):
    stack.server(port=7001)
    assert stack.prove(stack.unopened().ask(identity=True).open("127.0.0.1", 7001)).questions == []

    listener = stack.server({"trustAnchors": stack.ca.cert})
    flow = stack.unopened().ask(identity=True).open("localhost", 7000)
    question, name = flow.question()
    stack.ctx.run_for(0.05)
    stack.ctx.answer("identity", question, open(stack.leaf.both, "rb").read())
    stack.prove(flow)
    assert name == "localhost" and listener.accepted[0]["peerCertificates"] == stack.leaf.pem


@pytest.mark.parametrize("name", ["TLS 1.2", "DTLS 1.2"])
def test_the_cipher_suite_chooses_between_keys(ctx, ca, leaf, name):
    stack, rsa = Stack(name, ctx, ca, leaf), ca.issue(kind="rsa")
    stack.server(identities=[rsa, leaf])
    assert (
        stack.echoed({"ciphersuite": "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"})["peerCertificates"]
        == rsa.pem
    )


def test_each_flow_is_the_client_that_its_callback_names(stack):
    listener = stack.server({"trustAnchors": stack.ca.cert})
    for turn, user in enumerate([stack.ca.issue(), stack.ca.issue()], 1):
        flow = stack.unopened().ask(identity=True).open("127.0.0.1", 7000)
        stack.ctx.answer("identity", flow.question()[0], (user.pem + user.key_text()).encode())
        stack.prove(flow)
        assert listener.next_accepted(turn)["peerCertificates"] == user.pem


ENCRYPTIONS = {
    "PKCS#8": "pkey -aes256",
    "PKCS#8 with 3DES": "pkcs8 -topk8 -v2 des3",
    "PKCS#12": "pkcs8 -topk8 -v1 PBE-SHA1-3DES",
    "DEK-Info": "pkey -traditional -aes128",
}


def encrypted(identity, how="pkey -aes256"):
    return sh(f"openssl {how} -in {identity.key} -passout 'pass:sésame, ouvre'")


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("how", ENCRYPTIONS)
def test_an_encrypted_key_needs_its_passphrase(stack, how, line_end):
    text = (encrypted(stack.leaf, ENCRYPTIONS[how]) + stack.leaf.pem).replace("\n", line_end)
    listener = stack.unbound({"keyPassphrase": "sésame, ouvre"}, identities=[])
    listener.identity(text, T.CERT_PEM | T.PEM_TEXT).identity(text, T.KEY_PEM | T.PEM_TEXT)
    assert "sésame" not in str(listener.listen(7000).all())
    stack.echoed()
    with pytest.raises(TapsError, match="keyPassphrase does not decrypt"):
        stack.unopened({"keyPassphrase": "wrong"}).identity(text, T.CERT_KEY_PEM | T.PEM_TEXT)


def test_a_callback_may_answer_with_an_encrypted_key(stack):
    listener = stack.unbound({"keyPassphrase": ["old", "sésame, ouvre"]}, identities=[])
    listener.ask(identity=True).listen(7000)
    flow, text = stack.client(), stack.leaf.pem + encrypted(stack.leaf)
    stack.ctx.answer("identity", listener.question()[0], text.encode())
    stack.prove(flow)
