"""Certificates and servers, each tried with curl as the control. docs/security.md lists the differences."""

import json
import os
import re
import socket
import subprocess

import pytest

from support import TAPSCAT, secure
from support.network import sh, wait_for_port
from support.openssl_pki import NAMES, Made, root
from support.taps import T, TapsError

TLS = {"transport": "TCP", "security": True, "allowTruncation": True}
REQUEST = b"GET / HTTP/1.0\r\n\r\n"
DEBUG_FORM = re.compile(r"\b[A-Z][a-z]+[A-Z][a-z]|[{}]")
PSS = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:"
POLICY = "certificatePolicies=critical,2.5.29.32.0\n"
ONLY_ACME = "nameConstraints=critical,permitted;dirName:names\n[names]\nO=Acme\n"
P521 = "ec -pkeyopt ec_paramgen_curve:P-521"


def chain(middle=None, leaf=NAMES, root_key=None, **options):
    """Returns the server's identity and the file of anchors."""

    def make(folder):
        top = root(folder, **({"key": root_key} if root_key else {}))
        issuer = top if middle is None else top.authority(middle)
        return issuer.leaf(leaf, **options), top.cert

    return make


def own_anchor(folder):
    identity = Made(folder, "leaf", None, NAMES, key="rsa:2048", options="-sha1")
    return identity, identity.cert


def sha1_root(folder):
    top = root(folder, key="rsa:2048", options="-sha1")
    return top.leaf(), top.cert


def sha1_middle(is_anchor):
    def make(folder):
        top = root(folder)
        middle = top.authority(options="-sha1")
        return middle.leaf(), middle.cert if is_anchor else top.cert

    return make


def marked(settings):
    def make(folder):
        top = root(folder)
        sh(f"openssl x509 -in {top.cert} {settings} -trustout -out {folder}/marked")
        return top.leaf(), f"{folder}/marked"

    return make


def leaf_as_issuer(folder):
    top = root(folder)
    return top.leaf(NAMES + POLICY, name="middle").leaf(), top.cert


def forged(folder):
    trusted = root(folder, "real", subject="/CN=root")
    no_id = "authorityKeyIdentifier=none\n"
    return root(folder, subject="/CN=root").leaf(NAMES + POLICY + no_id), trusted.cert


ACCEPTED = {
    "P-521": chain(key=P521),
    "a critical policy above": chain(POLICY),
    "a critical policy on the leaf": chain(leaf=NAMES + "certificatePolicies=critical,1.2.3.4\n"),
    "a directory-name constraint": chain(ONLY_ACME),
    "PSS with the longest salt": chain(root_key="rsa:2048", options=PSS + "max"),
    "PSS with a salt of 20": chain(root_key="rsa:2048", options=PSS + "20 -sha384"),
    "SHA-224": chain(options="-sha224"),
    "a leaf that is an authority": chain(leaf=NAMES + "basicConstraints=CA:TRUE\n"),
    "SHA-1 as its own anchor": own_anchor,
    "SHA-1 on the root": sha1_root,
    "SHA-1 on an anchor that is no root": sha1_middle(True),
    "a trusted certificate": marked("-addtrust serverAuth -setalias ours"),
}
REFUSED = {
    "SHA-1 on the leaf": (chain(options="-sha1"), "weak algorithm"),
    "SHA-1 above": (sha1_middle(False), "weak algorithm"),
    "PSS with SHA-1": (chain(root_key="rsa:2048", options=PSS + "20 -sha1"), "weak algorithm"),
    "a short key above": (chain(root_key="rsa:1024"), "1024 bits"),
    "outside the directory names": (chain(ONLY_ACME, subject="/O=Other"), "name constraints"),
    "outside the DNS names": (chain("nameConstraints=permitted;DNS:a.test\n"), "name constraints"),
    "an unknown critical extension": (chain(leaf=NAMES + "1.2.3=critical,DER:0500\n"), "critical"),
    "only for clients": (chain(leaf=NAMES + "extendedKeyUsage=clientAuth\n"), "this role"),
    "another name": (chain(leaf="subjectAltName=DNS:a.test\n" + POLICY), "is for a.test"),
    "issued by a leaf": (leaf_as_issuer, "an issuer's certificate is not"),
    "a forged issuer": (forged, "not signed by"),
    "a rejected root": (marked("-addreject serverAuth"), "marked as not trusted"),
    "a root for mail": (marked("-addtrust emailProtection"), "marked as not trusted"),
}
# With the words that name the cause and the setting.
DIFFERENT = {
    "SHA-3": (chain(root_key="rsa:2048", options="-sha3-256"), "an unknown one.*trustAnchors"),
    "a wildcard over an excluded name": (
        chain("nameConstraints=excluded;DNS:no.a.test\n", NAMES.replace("=", "=DNS:*.a.test,")),
        "name constraints.*pinnedServerCertificate",
    ),
    "no subjectAltName": (
        chain(leaf="basicConstraints=CA:FALSE\n", subject="/CN=localhost"),
        "no subjectAltName.*pinnedServerCertificate",
    ),
    "a key that may not sign": (
        chain(leaf=NAMES + "keyUsage=keyEncipherment\n", key="rsa:2048"),
        "digitalSignature.*pinnedServerCertificate",
    ),
}


@pytest.fixture
def s_server(spawn):
    def start(identity, *options):
        files = ["-cert", identity.cert, "-key", identity.key, "-cert_chain", identity.chain]
        lenient = ["-cipher", "ALL:@SECLEVEL=0"]
        process = spawn("openssl", "s_server", "-accept", 8443, *files, *lenient, *options)
        wait_for_port(8443)
        return process

    return start


def curl(*options):
    command = ["curl", "--noproxy", "*", "-sf", "-m", "10", *options, "https://localhost:8443/"]
    return subprocess.run(command, capture_output=True).returncode == 0


def fetch(ctx, *sets):
    """None, or why it failed."""
    flow = ctx.flow(TLS, *sets).open("localhost", 8443).write(REQUEST).ended()
    assert not DEBUG_FORM.search(re.sub(r"\b[a-z]\w+", "", flow.cause or ""))
    return None if b"200 ok" in flow.data else flow.cause


def verdicts(ctx, identity, anchors):
    """The cause of failure, or None, from our own listener on each stack."""
    causes = {}
    for port, (name, properties) in enumerate(secure.STACKS.items(), 7000):
        ctx.flow(properties).identity(identity.both).listen(port).echo = True
        flow = ctx.flow(properties, {"trustAnchors": anchors, "serverName": "localhost"})
        flow.open("127.0.0.1", port).write(b"ping").receive(4)
        causes[name] = flow.cause
    return causes


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3"])
@pytest.mark.parametrize("kind", ACCEPTED)
def test_what_curl_accepts_is_accepted(ctx, s_server, tmp_path, kind, version):
    identity, anchors = ACCEPTED[kind](tmp_path)
    s_server(identity, "-www", version)
    assert curl("--cacert", anchors)
    assert fetch(ctx, {"trustAnchors": anchors}) is None
    assert set(verdicts(ctx, identity, anchors).values()) == {None}


@pytest.mark.parametrize("kind", REFUSED | DIFFERENT)
def test_a_refusal_names_its_cause_on_every_stack(ctx, s_server, tmp_path, kind):
    make, words = (REFUSED | DIFFERENT)[kind]
    identity, anchors = make(tmp_path)
    s_server(identity, "-www")
    assert curl("--cacert", anchors, "--ciphers", "DEFAULT:@SECLEVEL=2") == (kind in DIFFERENT)
    try:
        causes = {"OpenSSL": fetch(ctx, {"trustAnchors": anchors})} | verdicts(
            ctx, identity, anchors
        )
    except TapsError as error:
        causes = {"the call": error.message}
    assert all(re.search(words, cause or "") for cause in causes.values()), causes
    assert fetch(ctx, {"pinnedServerCertificate": identity.cert}) is None


@pytest.mark.parametrize("engine", ["rustls", "BoringSSL"])
@pytest.mark.parametrize("options", ["-tls1_3", "-tls1_2", "-tls1_2 -sigalgs RSA+SHA256"])
def test_a_short_key_does_only_where_no_trust_rests_on_it(ctx, s_server, tmp_path, options, engine):
    identity, anchors = chain(key="rsa:1024")(tmp_path)
    s_server(identity, "-www", *options.split())
    settings = {"allowRenegotiation": engine == "BoringSSL"}
    assert curl("--insecure") and fetch(ctx, settings, {"verification": False}) is None
    for trust in ({"trustAnchors": anchors}, {"pinnedServerCertificate": identity.cert}):
        assert re.search("1024 bits.*verification", fetch(ctx, settings, trust))


SERVERS = {
    "only P-521 for key exchange": ("-groups P-521", {}, None),
    "the same in version 1.2": ("-groups P-521:P-256 -serverpref -tls1_2", {}, None),
    "no tickets": ("-no_ticket -num_tickets 0", {}, None),
    "short records": ("-max_send_frag 512", {}, None),
    "a key only for PSS": ("", {"key": "rsa-pss"}, None),
    "only CBC": (
        "-tls1_2 -cipher ECDHE-ECDSA-AES128-SHA",
        {},
        "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA",
    ),
    "no ECDHE": (
        "-tls1_2 -cipher AES256-GCM-SHA384",
        {"key": "rsa:2048"},
        "TLS_RSA_WITH_AES_256_GCM_SHA384",
    ),
}


@pytest.mark.parametrize("kind", SERVERS)
def test_a_server_is_reached_or_the_error_names_the_setting(ctx, s_server, tmp_path, kind):
    options, key, suite = SERVERS[kind]
    identity, anchors = chain(**key)(tmp_path)
    s_server(identity, "-www", *options.split())
    assert curl("--cacert", anchors)
    settings = {"trustAnchors": anchors}
    if suite:
        assert "listed in ciphersuite" in fetch(ctx, settings)
        settings["ciphersuite"] = suite
    assert fetch(ctx, settings) is fetch(ctx, settings) is None


def test_a_session_that_the_server_chokes_on_gives_way(ctx, spawn, background, ca, leaf):
    """As OpenSSL does once it verifies clients, if it has no session ID context."""
    with socket.create_server(("127.0.0.1", 8443)) as front:
        spawn("openssl", "s_server", "-accept", 8444, "-cert", leaf.both, "-www")
        wait_for_port(8444)

        def serve():
            hellos = []
            for _ in range(3):
                with front.accept()[0] as client:
                    hello = client.recv(9999, socket.MSG_PEEK)
                    hellos.append(len(hello))
                    if len(hello) > hellos[0] + 100:
                        client.sendall(bytes([21, 3, 3, 0, 2, 2, 80]))
                        client.recv(9999)
                    else:
                        subprocess.run(
                            ["socat", "-", "TCP:127.0.0.1:8444"], stdin=client, stdout=client
                        )
            return hellos

        hellos = background(serve)
        assert [fetch(ctx, {"trustAnchors": ca.cert}) for _ in range(2)] == [None, None]
        first, resuming, fresh = ctx.wait(hellos)
    assert first == fresh < resuming


@pytest.mark.parametrize("is_allowed", [False, True])
@pytest.mark.parametrize("command", [b"r\n", b"R\n"], ids=["plain", "for a certificate"])
def test_a_server_that_renegotiates(ctx, s_server, tmp_path, command, is_allowed):
    identity, anchors = chain()(tmp_path)
    server = s_server(identity, "-tls1_2")
    flow = ctx.flow(TLS, {"trustAnchors": anchors, "allowRenegotiation": is_allowed})
    flow.identity(identity.both).open("127.0.0.1", 8443).connected()
    for line in (b"one\n", command, b"two\n"):
        os.write(server.stdin.fileno(), line)
        ctx.run_for(0.3)
    if is_allowed:
        assert flow.receive(8) == b"one\ntwo\n"
        assert flow.write(b"three\n").close().ended().status == T.OK
        server.kill()
        assert b"three" in server.stdout.read()
    else:
        assert flow.ended().status == T.SECURITY and "allowRenegotiation" in flow.cause


@pytest.mark.parametrize("version", ["-tls1_2", "-tls1_3", "-dtls1_2"])
@pytest.mark.parametrize(("name", "read"), [("localhost:7000", "localhost"), ("../a b", "")])
def test_a_client_whose_server_name_is_no_dns_name_is_served(ctx, ca, spawn, name, read, version):
    listener = ctx.flow({"transport": "UDP" if "dtls" in version else "TCP"})
    listener.identity(ca.issue(["other.test"]).both).identity(ca.issue().both).listen(7000)
    options = ["-quiet", version, "-servername", name, "-connect", "127.0.0.1:7000"]
    check = ["-CAfile", ca.cert, "-verify_return_error", "-verify_hostname", read or "other.test"]
    os.write(spawn("openssl", "s_client", *options, *check).stdin.fileno(), b"hello")
    assert listener.next_accepted().receive(5) == b"hello"
    assert listener.accepted[0]["serverName"] == read


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_peer_that_only_reads_may_update_its_keys_for_ever(ctx, leaf, spawn, is_paused):
    listener = ctx.flow({"transport": "TCP"}).identity(leaf.both).listen(7000)
    peer = spawn("openssl", "s_client", "-brief", "-connect", "127.0.0.1:7000", bufsize=0)
    feed = listener.next_accepted()
    for _ in range(70):
        peer.stdin.write(b"K\n")
        while b"KEYUPDATE" not in peer.stderr.readline():
            pass
        if not is_paused:
            ctx.run_for(0.002)
    peer.stdin.write(b"still here")
    assert feed.receive(10) == b"still here"
    feed.write(b"news")
    ctx.run_for(0.05)
    assert peer.stdout.read(4) == b"news"


@pytest.mark.parametrize("version", ["TLS 1.2", "TLS 1.3"])
def test_nginx_sends_a_large_file_whole_after_a_shutdown(ctx, ca, leaf, spawn, tmp_path, version):
    size = 30_000_000
    (tmp_path / "big").write_bytes(bytes(size))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (tmp_path / "conf").write_text(f"""
        daemon off; master_process off; user root; pid {tmp_path}/pid; events {{}}
        http {{
            access_log off; {"".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)}
            server {{
                listen 8443 ssl; ssl_protocols TLSv1.2 TLSv1.3; root {tmp_path};
                ssl_certificate {leaf.cert}; ssl_certificate_key {leaf.key};
            }}
        }}""")
    spawn("nginx", "-e", tmp_path / "log", "-c", tmp_path / "conf")
    wait_for_port(8443)
    request = b"GET /big HTTP/1.0\r\n\r\n"
    command = ["socat", "-t", "10", "-", f"OPENSSL:127.0.0.1:8443,cafile={ca.cert}"]
    control = subprocess.run(command, input=request, capture_output=True).stdout
    # Once nginx has read our close_notify, it sends none of its own.
    flow = ctx.flow(TLS, {"trustAnchors": ca.cert, "allowedSecurityProtocols": version})
    flow.open("127.0.0.1", 8443).write(request).call("shutdown").ended()
    assert len(flow.data) == len(control) > size and flow.status == T.OK
    command = [TAPSCAT, "-p", json.dumps(TLS), "--ca", ca.cert, "127.0.0.1", "8443"]
    for _ in range(10):
        done = subprocess.run(command, input=request, capture_output=True, check=True)
        assert len(done.stdout) == len(control)
