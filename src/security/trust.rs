//! The one verifier of peers' certificates.
//!
//! webpki judges first, as it is quick. It knows only the profile of the public web, so a chain that it
//! refuses goes to libcrypto, which also checks revocation.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use webpki::{EndEntityCert, KeyUsage};

use super::anchors::{self, Roots};
use super::certificate::{Certificate, legible};
use super::libcrypto::RevocationLists;
use super::pem::Pem;
use super::rejection::{Alert, CANNOT_SIGN, Rejection, whose};
use super::{failure, sha256};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::text;

/// The most of a peer's further certificates that libcrypto looks at.
const MAX_INTERMEDIATES: usize = 16;

type Verdict = std::result::Result<(), Rejection>;

pub struct Verifier {
    /// `None` if chains are not checked.
    roots: Option<Arc<Roots>>,
    pins: Vec<Vec<u8>>,
    revocation_lists: RevocationLists,
    refuses_weak_keys: bool,
}

/// As SHA-256 digests.
pub fn read_pins(properties: &PropertySet) -> Result<Vec<Vec<u8>>> {
    let mut pins = Vec::new();
    for pin in properties.list(Id::PinnedServerCertificate) {
        match pin.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("sha256:")) {
            Some((_, digits)) => {
                let digest = text::from_hex(digits).filter(|digest| digest.len() == 32);
                pins.push(digest.ok_or_else(|| {
                    failure(format!("the pin {} is not 32 bytes in hexadecimal", text::quoted(pin)))
                })?);
            }
            None => {
                let certificates = Pem::from_file(pin.as_ref())?.certificates()?;
                pins.extend(certificates.iter().map(|der| sha256(der).into()));
            }
        }
    }
    Ok(pins)
}

fn check_key(certificate: &Certificate<'_>, whose: &str) -> Verdict {
    match certificate.rsa_key().filter(|key| key.is_weak()) {
        Some(key) => {
            let cause = format!("has an RSA key of {} bits, which is too weak to trust", key.bits);
            let help = "only a trust callback, or verification set to false, accepts it";
            Err(Rejection::new(Alert::Bad, format!("{whose} {cause}; {help}")))
        }
        None => Ok(()),
    }
}

fn check_signature_kind(certificate: &Certificate<'_>, is_issuer: bool) -> Verdict {
    if certificate.has_strong_signature() {
        return Ok(());
    }
    let cause = "is signed with a weak algorithm, such as SHA-1, or an unknown one";
    let help = "put it in trustAnchors to accept it";
    Err(Rejection::new(Alert::Bad, format!("{} {cause}; {help}", whose(is_issuer))))
}

/// `path` ends in its anchor, whose own signature nothing rests on.
fn check_algorithms(path: &[CertificateDer<'_>]) -> Verdict {
    for (place, der) in path.iter().enumerate() {
        let whose = whose(place > 0);
        let certificate = Certificate::parse(der)
            .ok_or_else(|| Rejection::new(Alert::Bad, format!("{whose} is not valid X.509")))?;
        check_key(&certificate, whose)?;
        if place + 1 < path.len() {
            check_signature_kind(&certificate, place > 0)?;
        }
    }
    Ok(())
}

impl Verifier {
    pub fn new(
        parsed: &mut anchors::Parsed,
        properties: &PropertySet,
        is_needed: bool,
        is_client: bool,
    ) -> Result<Self> {
        let pins = read_pins(properties)?;
        let anchors = properties.text(Id::TrustAnchors);
        let verifies = properties.flag(Id::Verification);
        let roots = match anchors {
            _ if !verifies => None,
            None if !is_needed || !pins.is_empty() => None,
            // Anyone can get a certificate under the system's roots, so they vouch for no client.
            None if !is_client => Some(Arc::default()),
            _ => Some(parsed.roots(anchors, is_client)?),
        };
        let revocation_lists = match properties.text(Id::RevocationLists) {
            None => RevocationLists::default(),
            Some(_) if roots.is_none() => {
                return Err(failure(
                    "revocationLists needs a chain to check: set trustAnchors, and leave verification on",
                ));
            }
            Some(path) => anchors::read_revocation_lists(path.as_ref())
                .map_err(|error| error.during("revocationLists"))?,
        };
        Ok(Self { roots, pins, revocation_lists, refuses_weak_keys: verifies })
    }

    /// Tells verifiers apart that trust different peers. Ticket stores depend on its value.
    pub fn digest(&self) -> [u8; 32] {
        let roots = self.roots.as_ref().map(|roots| sha256(roots.fingerprints.as_flattened()));
        sha256(format!("{roots:?} {:?}", self.pins).as_bytes())
    }

    /// `name` is that of a server; a client has none.
    pub fn verify(&self, chain: &[CertificateDer<'_>], name: Option<&ServerName<'_>>) -> Verdict {
        let Some(leaf) = chain.first() else {
            return Err(Rejection::new(Alert::Missing, "the peer sent no certificate"));
        };
        let fingerprint = sha256(leaf);
        if !self.pins.is_empty() && !self.pins.iter().any(|pin| *pin == fingerprint) {
            let message = format!("certificate sha256:{} is not pinned", text::hex(&fingerprint));
            return Err(Rejection::new(Alert::Bad, message));
        }
        let Some(fields) = Certificate::parse(leaf) else {
            return Err(Rejection::new(Alert::Bad, "certificate is not valid X.509"));
        };
        if self.refuses_weak_keys {
            check_key(&fields, "certificate")?;
        }
        let Some(roots) = &self.roots else { return Ok(()) };
        if fields.is_version_1 {
            let message = "certificate is X.509 version 1, which can be pinned but not verified";
            return Err(Rejection::new(Alert::Bad, message));
        }
        if !roots.rejected.is_empty()
            && chain.iter().any(|der| roots.rejected.contains(&sha256(der)))
        {
            let message = "a certificate of the chain is marked as rejected in trustAnchors";
            return Err(Rejection::new(Alert::UnknownIssuer, message));
        }
        let is_anchor = roots.fingerprints.binary_search(&fingerprint).is_ok();
        self.check_chain(roots, chain, name.is_some(), is_anchor, fields.is_self_issued())?;
        // RFC 8446 section 4.4.2.2. BoringSSL always insists on it.
        if !fields.may_sign() {
            return Err(Rejection::new(Alert::Bad, CANNOT_SIGN));
        }
        let Some(name) = name else { return Ok(()) };
        EndEntityCert::try_from(&legible(leaf))
            .and_then(|leaf| leaf.verify_is_valid_for_subject_name(name))
            .map_err(Rejection::for_name)
    }

    fn check_chain(
        &self,
        roots: &Roots,
        chain: &[CertificateDer<'_>],
        is_server: bool,
        is_anchor: bool,
        is_self_signed: bool,
    ) -> Verdict {
        let (leaf, others) = (&chain[0], &chain[1..]);
        let usage = if is_server { KeyUsage::server_auth() } else { KeyUsage::client_auth() };
        let algorithms = super::settings::signature_verifiers().all;
        let by_webpki = EndEntityCert::try_from(leaf).and_then(|leaf| {
            let now = UnixTime::now();
            leaf.verify_for_usage(algorithms, &roots.anchors, others, now, usage, None, None)
                .map(drop)
        });
        let none = RevocationLists::default();
        let lists = if is_anchor { &none } else { &self.revocation_lists };
        match by_webpki {
            Ok(()) if lists.is_empty() => return Ok(()),
            // A certificate that is itself an anchor needs no issuer. webpki checks dates first.
            Err(webpki::Error::CaUsedAsEndEntity | webpki::Error::UnknownIssuer) if is_anchor => {
                return Ok(());
            }
            _ => {}
        }
        let short_of_memory =
            || Rejection::new(Alert::Bad, "no memory is left to check a certificate");
        let store = roots.for_libcrypto().ok_or_else(short_of_memory)?;
        let others = &others[..others.len().min(MAX_INTERMEDIATES)];
        match store.verify(leaf, others, is_server, lists, by_webpki.is_ok()) {
            // libcrypto goes on to a root if it can, but the trust rests on the first anchor.
            Ok(path) => {
                let is_trusted =
                    |der: &CertificateDer<'_>| roots.fingerprints.contains(&sha256(der));
                let end = path.iter().position(is_trusted).map_or(path.len(), |place| place + 1);
                check_algorithms(&path[..end])
            }
            // libcrypto does not tell a wrong signature from one of a kind that it lacks.
            Err(fault) if fault.code == aws_lc_sys::X509_V_ERR_CERT_SIGNATURE_FAILURE => {
                if let Some(signed) =
                    chain.get(fault.depth as usize).and_then(|der| Certificate::parse(der))
                {
                    check_signature_kind(&signed, fault.depth > 0)?;
                }
                Err(Rejection::for_chain(&fault, is_self_signed))
            }
            Err(fault) => Err(by_webpki
                .err()
                .and_then(|error| Rejection::for_dates(&error))
                .unwrap_or_else(|| Rejection::for_chain(&fault, is_self_signed))),
        }
    }
}
