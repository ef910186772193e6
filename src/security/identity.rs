//! Certificates with their keys, and choosing among them.

use std::sync::{Arc, OnceLock};

use rustls::SignatureScheme;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;
use webpki::EndEntityCert;

use super::certificate::legible;
use super::pem::Pem;
use super::{boring, failure, sha256};
use crate::error::Result;
use crate::properties::PropertySet;
use crate::text;

const PARSED_KEPT: usize = 64;

pub struct Identity {
    pub certified: Arc<CertifiedKey>,
    pub key: PrivateKeyDer<'static>,
    pub for_boring: OnceLock<Result<boring::Identity>>,
    /// Its first DNS name, or else its subject.
    holder: String,
    /// Of the text that it was parsed from.
    pub digest: [u8; 32],
}

/// Most recently parsed last.
#[derive(Default)]
pub struct Parsed(Vec<Arc<Identity>>);

impl Identity {
    fn parse(certificates: &Pem, key_text: &Pem, digest: [u8; 32]) -> Result<Self> {
        let (mut chain, key) = (certificates.certificates()?, key_text.key()?);
        let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).map_err(|_| {
            key_text
                .error("the key is damaged, or is not RSA of 2048 bits or more, ECDSA or Ed25519")
        })?;
        let mut leaf = None;
        for (place, certificate) in chain.iter().enumerate() {
            match EndEntityCert::try_from(&legible(certificate)) {
                Ok(parsed) if Some(parsed.subject_public_key_info()) == signer.public_key() => {
                    let name = parsed.valid_dns_names().next().map(str::to_ascii_lowercase);
                    leaf = Some((place, name.unwrap_or_else(|| text::hex(parsed.subject()))));
                    break;
                }
                Err(_) if chain.len() == 1 => {
                    return Err(certificates.error("the certificate is not valid X.509"));
                }
                _ => {}
            }
        }
        let (place, holder) =
            leaf.ok_or_else(|| key_text.error("the private key does not match the certificate"))?;
        chain[..=place].rotate_right(1);
        let certified = Arc::new(CertifiedKey::new(chain, signer));
        Ok(Self { certified, key, for_boring: OnceLock::new(), holder, digest })
    }

    pub fn chain(&self) -> &[CertificateDer<'static>] {
        &self.certified.cert
    }

    fn dns_names(&self) -> Vec<String> {
        EndEntityCert::try_from(&legible(&self.chain()[0])).map_or(Vec::new(), |leaf| {
            leaf.valid_dns_names().map(str::to_ascii_lowercase).collect()
        })
    }

    /// A renewal may add names, and put them in another order.
    fn has_all_names_of(&self, old: &Self) -> bool {
        let (own, others) = (self.dns_names(), old.dns_names());
        !others.is_empty() && others.iter().all(|name| own.contains(name))
    }

    fn serves(&self, name: &ServerName<'_>) -> bool {
        EndEntityCert::try_from(&legible(&self.chain()[0]))
            .is_ok_and(|leaf| leaf.verify_is_valid_for_subject_name(name).is_ok())
    }
}

impl Parsed {
    pub(super) fn identity(&mut self, certificates: &Pem, key: &Pem) -> Result<Arc<Identity>> {
        let digest =
            sha256(&[sha256(certificates.text.as_bytes()), sha256(key.text.as_bytes())].concat());
        let parsed = &mut self.0;
        if let Some(known) = parsed.iter().find(|identity| identity.digest == digest) {
            return Ok(known.clone());
        }
        let identity = Arc::new(Identity::parse(certificates, key, digest)?);
        log::debug!("parsed an identity for {}", identity.holder);
        parsed.drain(..parsed.len().saturating_sub(PARSED_KEPT - 1));
        parsed.push(identity.clone());
        Ok(identity)
    }
}

/// The newest identity that serves `name` and can sign with one of `schemes`. For other names, the
/// holder of the first stands in.
pub fn choose(
    identities: &[Arc<Identity>],
    name: Option<&str>,
    schemes: &[SignatureScheme],
) -> Option<Arc<Identity>> {
    let name =
        name.filter(|_| identities.len() > 1).and_then(|name| ServerName::try_from(name).ok());
    let rank = |identity: &&Arc<Identity>| {
        let serves = name.as_ref().is_some_and(|name| identity.serves(name));
        (
            serves,
            identity.certified.key.choose_scheme(schemes).is_some(),
            !serves && identity.holder == identities[0].holder,
        )
    };
    identities.iter().max_by_key(rank).cloned()
}

#[derive(Clone, Copy)]
pub enum Parts {
    Certificate,
    Key,
    Both,
}

/// What secures a flow, apart from its properties.
#[derive(Clone, Default)]
pub struct Credentials {
    pub(super) identities: Vec<Arc<Identity>>,
    /// Half an identity, which waits for the other.
    certificate: Option<Arc<Pem>>,
    key: Option<Arc<Pem>>,
    pub asks_trust: bool,
    pub(super) asks_identity: bool,
}

impl Credentials {
    pub fn with(
        &self,
        parsed: &mut Parsed,
        properties: &PropertySet,
        pem: Pem,
        parts: Parts,
    ) -> Result<Self> {
        let pem = match parts {
            Parts::Certificate => pem.without_encrypted_key(),
            Parts::Key | Parts::Both => pem.decrypted(properties)?,
        };
        let (mut new, pem) = (self.clone(), Arc::new(pem));
        match parts {
            Parts::Certificate => new.certificate = pem.certificates().map(|_| Some(pem))?,
            Parts::Key => new.key = pem.key().map(|_| Some(pem))?,
            Parts::Both => (new.certificate, new.key) = (Some(pem.clone()), Some(pem)),
        }
        if let (Some(certificate), Some(key)) = (&new.certificate, &new.key) {
            let identity = parsed.identity(certificate, key)?;
            let algorithm = |identity: &Identity| identity.certified.key.algorithm();
            let place_of = |is_renewed: &dyn Fn(&Identity) -> bool| {
                new.identities
                    .iter()
                    .position(|old| algorithm(old) == algorithm(&identity) && is_renewed(old))
            };
            match place_of(&|old| old.holder == identity.holder)
                .or_else(|| place_of(&|old| identity.has_all_names_of(old)))
            {
                Some(place) => new.identities[place] = identity,
                None => new.identities.push(identity),
            }
            (new.certificate, new.key) = (None, None);
        }
        Ok(new)
    }

    /// The same, with a new identity if it has none.
    pub fn or_self_signed(&self, properties: &PropertySet) -> Result<Self> {
        self.check_whole()?;
        if !self.identities.is_empty() {
            return Ok(self.clone());
        }
        self.with(
            &mut Parsed::default(),
            properties,
            Pem::from_text(&boring::self_signed()?),
            Parts::Both,
        )
    }

    /// The SHA-256 digests of its certificates.
    pub fn fingerprints(&self) -> Vec<[u8; 32]> {
        self.identities
            .iter()
            .filter_map(|identity| identity.chain().first())
            .map(|leaf| sha256(leaf))
            .collect()
    }

    pub fn asking(&self, asks_trust: bool, asks_identity: bool) -> Self {
        Self { asks_trust, asks_identity, ..self.clone() }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let digests = |credentials: &Self| {
            credentials.identities.iter().map(|identity| identity.digest).collect::<Vec<_>>()
        };
        (digests(self), self.asks_trust, self.asks_identity)
            == (digests(other), other.asks_trust, other.asks_identity)
    }

    pub fn is_empty(&self) -> bool {
        let has_half = self.certificate.is_some() || self.key.is_some();
        self.identities.is_empty() && !has_half && !self.asks_trust && !self.asks_identity
    }

    pub(super) fn check_whole(&self) -> Result<()> {
        match (&self.certificate, &self.key) {
            (Some(certificate), _) => {
                Err(certificate.error("its private key was not given (TAPS_KEY_PEM)"))
            }
            (_, Some(key)) => Err(key.error("its certificate was not given (TAPS_CERT_PEM)")),
            _ => Ok(()),
        }
    }

    pub fn can_serve(&self) -> bool {
        !self.identities.is_empty() || self.asks_identity
    }

    pub(super) fn check_can_serve(&self) -> Result<()> {
        if !self.can_serve() {
            return Err(failure(
                "a secure listener or rendezvous needs an identity; call taps_secure_identity first",
            ));
        }
        Ok(())
    }
}
