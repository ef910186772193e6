"""Certificates of unusual kinds, made with the openssl command."""

from .network import sh

P256 = "ec -pkeyopt ec_paramgen_curve:P-256"
AUTHORITY = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign\n"
NAMES = "subjectAltName=DNS:localhost,IP:127.0.0.1\n"


class Made:
    """`cert` has the certificate, `chain` also those of its issuers but the root, and `both` its key too."""

    def __init__(self, folder, name, issuer, extensions, key=P256, subject=None, options=""):
        self.folder, self.issuer, stem = folder, issuer, folder / name
        self.cert, self.key, self.chain, self.both = (
            f"{stem}.{kind}" for kind in ("crt", "key", "chain", "pem")
        )
        settings = f"[req]\ndistinguished_name=d\nx509_extensions=e\n[d]\n[e]\n{extensions}"
        stem.with_suffix(".cnf").write_text(settings)
        signer = f"-CA {issuer.cert} -CAkey {issuer.key}" if issuer else ""
        above = issuer.chain if issuer and issuer.issuer else ""
        sh(f"""openssl req -x509 -config {stem}.cnf -newkey {key} -nodes -days 9 {signer} {options} \
                -subj '{subject or f"/O=Acme/CN={name}"}' -keyout {self.key} -out {self.cert} 2>&1
            cat {self.cert} {above} > {self.chain}; cat {self.chain} {self.key} > {self.both}""")

    def authority(self, extensions="", name="middle", **options):
        return Made(self.folder, name, self, AUTHORITY + extensions, **options)

    def leaf(self, extensions=NAMES, name="leaf", **options):
        return Made(self.folder, name, self, extensions, **options)

    def revoke(self, path, *victims, options="-crldays 1"):
        """Writes a revocation list."""
        database, settings = self.folder / "index", self.folder / "ca.cnf"
        database.write_text("")
        settings.write_text(f"[ca]\ndefault_ca=d\n[d]\ndatabase={database}\ndefault_md=sha256\n")
        command = f"openssl ca -config {settings} -cert {self.cert} -keyfile {self.key} 2>&1"
        for victim in victims:
            sh(f"{command} -revoke {victim.cert}")
        sh(f"{command} -gencrl {options} -out {path}")
        return str(path)


def root(folder, name="root", **options):
    return Made(folder, name, None, AUTHORITY, **options)
