//! The one verifier of peers' certificates.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, KeyUsage};

use super::pem::{Chain, Pem};
use super::{Store, certificate_failure, failure, sha256};
use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::text;

const PARSED_KEPT: usize = 16;

pub struct Roots {
    anchors: Vec<TrustAnchor<'static>>,
    fingerprints: Vec<[u8; 32]>,
}

impl Roots {
    fn new(certificates: &[CertificateDer<'_>]) -> Self {
        let anchor = |certificate| {
            webpki::anchor_from_trusted_cert(certificate).ok().map(|anchor| anchor.to_owned())
        };
        let mut fingerprints: Vec<_> =
            certificates.iter().map(|certificate| sha256(certificate)).collect();
        fingerprints.sort_unstable();
        Self { anchors: certificates.iter().filter_map(anchor).collect(), fingerprints }
    }
}

/// By path and [`stamp`]; the system's have neither.
#[derive(Default)]
pub struct Parsed(Vec<(Option<String>, Arc<Roots>)>);

/// Changes when the file, or the list of a folder's files, does.
pub fn stamp(path: &str) -> String {
    let stamp =
        |file: fs::Metadata| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec());
    format!("{path:?} {:?}", fs::metadata(path).map(stamp).ok())
}

fn read_anchors(path: &Path) -> Result<Chain> {
    if !path.is_dir() {
        return Pem::from_file(path)?.certificates();
    }
    let files: io::Result<Vec<PathBuf>> =
        fs::read_dir(path).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    let files =
        files.map_err(|error| failure(format!("{}: {}", path.display(), Error::from(error))))?;
    let read = |file: &PathBuf| {
        let certificates = Pem::from_file(file).and_then(|pem| pem.certificates());
        certificates.inspect_err(|error| log::info!("skipping {error}")).ok()
    };
    Ok(files.iter().filter(|file| file.is_file()).filter_map(read).flatten().collect())
}

impl Store {
    fn roots(&self, path: Option<&str>) -> Result<Arc<Roots>> {
        let (key, parsed) = (path.map(stamp), &mut self.roots.borrow_mut().0);
        if let Some((_, roots)) = parsed.iter().find(|(known, _)| *known == key) {
            return Ok(roots.clone());
        }
        let roots = Arc::new(Roots::new(&match path {
            Some(path) => {
                read_anchors(path.as_ref()).map_err(|error| error.during("trustAnchors"))?
            }
            None => rustls_native_certs::load_native_certs().certs,
        }));
        log::debug!(
            "loaded {} trust anchors from {}",
            roots.anchors.len(),
            path.unwrap_or("the system")
        );
        if let Some(path) = path.filter(|_| roots.anchors.is_empty()) {
            return Err(failure(format!(
                "trustAnchors: {path}: there is no usable certificate in it"
            )));
        }
        parsed.drain(..parsed.len().saturating_sub(PARSED_KEPT - 1));
        parsed.push((key, roots.clone()));
        Ok(roots)
    }
}

/// Why a certificate was refused, and the alert that tells the peer.
#[derive(Clone)]
pub struct Rejection {
    pub error: Error,
    pub alert: Alert,
}

#[derive(Clone, Copy)]
pub enum Alert {
    Expired,
    UnknownIssuer,
    Missing,
    Bad,
}

impl Rejection {
    pub fn new(alert: Alert, message: impl Into<String>) -> Self {
        Self { error: certificate_failure(message), alert }
    }
}

pub struct Verifier {
    /// `None` if chains are not checked.
    roots: Option<Arc<Roots>>,
    pins: Vec<Vec<u8>>,
}

impl Verifier {
    pub fn new(
        store: &Store,
        properties: &PropertySet,
        is_needed: bool,
        is_client: bool,
    ) -> Result<Self> {
        let mut pins = Vec::new();
        for pin in properties.list(Id::PinnedServerCertificate) {
            match pin
                .split_at_checked(7)
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("sha256:"))
            {
                Some((_, digits)) => pins.push(
                    text::from_hex(digits).filter(|digest| digest.len() == 32).ok_or_else(
                        || {
                            failure(format!(
                                "the pin {} is not 32 bytes in hexadecimal",
                                text::quoted(pin)
                            ))
                        },
                    )?,
                ),
                None => pins.extend(
                    Pem::from_file(pin.as_ref())?
                        .certificates()?
                        .iter()
                        .map(|der| sha256(der).into()),
                ),
            }
        }
        let anchors = properties.text(Id::TrustAnchors);
        let checks = properties.flag(Id::Verification)
            && (anchors.is_some() || is_needed && pins.is_empty());
        // Anyone can get a certificate under the system's roots, so they vouch for no client.
        let roots = || {
            if is_client || anchors.is_some() {
                store.roots(anchors)
            } else {
                Ok(Arc::new(Roots::new(&[])))
            }
        };
        Ok(Self { roots: checks.then(roots).transpose()?, pins })
    }

    /// Tells verifiers apart that could judge differently.
    pub fn digest(&self) -> [u8; 32] {
        let roots = self.roots.as_ref().map(|roots| sha256(roots.fingerprints.as_flattened()));
        sha256(format!("{roots:?} {:?}", self.pins).as_bytes())
    }

    /// `name` is that of a server; a client has none.
    pub fn verify(
        &self,
        chain: &[CertificateDer<'_>],
        name: Option<&ServerName<'_>>,
    ) -> std::result::Result<(), Rejection> {
        let Some((leaf, intermediates)) = chain.split_first() else {
            return Err(Rejection::new(Alert::Missing, "the peer sent no certificate"));
        };
        let fingerprint = sha256(leaf);
        if !self.pins.is_empty() && !self.pins.iter().any(|pin| *pin == fingerprint) {
            let message = format!("certificate sha256:{} is not pinned", text::hex(&fingerprint));
            return Err(Rejection::new(Alert::Bad, message));
        }
        let Some(roots) = &self.roots else { return Ok(()) };
        let leaf = EndEntityCert::try_from(leaf).map_err(|error| describe(error, false))?;
        let usage = if name.is_some() { KeyUsage::server_auth() } else { KeyUsage::client_auth() };
        let algorithms = super::settings::signature_verifiers().all;
        match leaf.verify_for_usage(
            algorithms,
            &roots.anchors,
            intermediates,
            UnixTime::now(),
            usage,
            None,
            None,
        ) {
            Ok(_) => {}
            // A certificate that is itself an anchor needs no issuer. webpki checks dates first.
            Err(webpki::Error::CaUsedAsEndEntity | webpki::Error::UnknownIssuer)
                if roots.fingerprints.contains(&fingerprint) => {}
            Err(error) => return Err(describe(error, leaf.issuer() == leaf.subject())),
        }
        name.map_or(Ok(()), |name| leaf.verify_is_valid_for_subject_name(name))
            .map_err(|error| describe(error, false))
    }
}

fn span(from: UnixTime, to: UnixTime) -> String {
    match to.as_secs().saturating_sub(from.as_secs()) {
        seconds @ 0..7200 => format!("{seconds} seconds"),
        seconds @ 0..172_800 => format!("{} hours", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

fn describe(error: webpki::Error, is_self_signed: bool) -> Rejection {
    use webpki::Error::*;
    let (alert, message) = match error {
        CertExpired { time, not_after } => {
            (Alert::Expired, format!("expired {} ago", span(not_after, time)))
        }
        CertNotValidYet { time, not_before } => {
            (Alert::Expired, format!("is not valid for another {}", span(time, not_before)))
        }
        UnknownIssuer | CaUsedAsEndEntity if is_self_signed => {
            (Alert::UnknownIssuer, "is self-signed, and is not in trustAnchors".into())
        }
        UnknownIssuer => (Alert::UnknownIssuer, "is from an unknown issuer".into()),
        CertNotValidForName(names) => {
            // webpki gives each as Kind("text") or Kind(text).
            let bare = |name: &String| {
                name.split_once('(')
                    .map_or(&**name, |(_, rest)| rest)
                    .trim_matches(['"', ')'])
                    .to_owned()
            };
            let listed: Vec<_> = names.presented.iter().take(8).map(bare).collect();
            let listed = if listed.is_empty() {
                "no name (it has no subjectAltName)".into()
            } else {
                listed.join(", ")
            };
            let kind =
                if matches!(names.expected, ServerName::IpAddress(_)) { "address" } else { "name" };
            (Alert::Bad, format!("is for {listed}, not for the {kind} {}", names.expected.to_str()))
        }
        UnsupportedCertVersion => {
            (Alert::Bad, "is X.509 version 1, which can be pinned but not verified".into())
        }
        InvalidCertValidity => (Alert::Expired, "expires before it begins".into()),
        CaUsedAsEndEntity => (Alert::Bad, "is that of a certificate authority".into()),
        RequiredEkuNotFoundContext(_) => {
            (Alert::Bad, "is not meant for this role (extendedKeyUsage)".into())
        }
        InvalidSignatureForPublicKey => {
            (Alert::UnknownIssuer, "was not signed by the issuer that it names".into())
        }
        other => (Alert::Bad, format!("is not valid: {other}")),
    };
    Rejection::new(alert, format!("certificate {message}"))
}
