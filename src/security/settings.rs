//! The versions and algorithms that the properties allow.

use rustls::SignatureScheme::{self, *};
use rustls::crypto::WebPkiSupportedAlgorithms;

use crate::properties::{Id, PropertySet};

/// In the order of the choices of `signatureAlgorithm`.
const SCHEMES: [SignatureScheme; 10] = [
    ECDSA_NISTP256_SHA256,
    ECDSA_NISTP384_SHA384,
    ECDSA_NISTP521_SHA512,
    ED25519,
    RSA_PSS_SHA256,
    RSA_PSS_SHA384,
    RSA_PSS_SHA512,
    RSA_PKCS1_SHA256,
    RSA_PKCS1_SHA384,
    RSA_PKCS1_SHA512,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tls,
    Dtls,
    Quic,
}

#[derive(Clone, Copy)]
pub struct Versions {
    pub v1_2: bool,
    pub v1_3: bool,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tls | Self::Quic => "TLS",
            Self::Dtls => "DTLS",
        }
    }

    /// The versions that may be used, or why there is none.
    pub(super) fn versions(
        self,
        properties: &PropertySet,
        is_boring: bool,
    ) -> Result<Versions, &'static str> {
        let allowed = |version| {
            properties.allows(Id::AllowedSecurityProtocols, &format!("{} {version}", self.name()))
        };
        let suites = chosen(properties, Id::Ciphersuite);
        let modern = suites.iter().filter(|suite| is_modern(suite)).count();
        let has_key = !properties.list(Id::PreSharedKey).is_empty();
        if has_key && self != Self::Dtls {
            return Err("cannot use a preSharedKey");
        }
        if has_key && !properties.list(Id::Ciphersuite).is_empty() {
            return Err("cannot use a preSharedKey with any listed ciphersuite");
        }
        // BoringSSL has no setting for the suites of version 1.3.
        let v1_3 = allowed("1.3") && !has_key && if is_boring { modern == 3 } else { modern > 0 };
        let v1_2 = allowed("1.2") && modern < suites.len() && self != Self::Quic;
        match (v1_2 || v1_3, allowed("1.2") && self != Self::Quic || allowed("1.3")) {
            (true, _) => Ok(Versions { v1_2, v1_3 }),
            (_, false) => Err("is not in allowedSecurityProtocols"),
            _ if has_key => Err("can use a preSharedKey only in version 1.2"),
            _ if allowed("1.3") && modern > 0 => {
                Err("cannot be limited to some ciphersuites of version 1.3")
            }
            _ => Err("has no listed ciphersuite in an allowed version"),
        }
    }

    /// Why the properties rule this protocol out, if they do.
    pub fn objection(self, properties: &PropertySet) -> Option<&'static str> {
        if self == Self::Dtls && !cfg!(feature = "boringssl") {
            return Some("this build lacks");
        }
        let needs_boring = properties.is_set(Id::TicketStore)
            || properties.flag(Id::AllowRenegotiation)
            || lists_legacy_suite(properties);
        self.versions(properties, self != Self::Tls || needs_boring).err()
    }
}

/// As IANA spells it.
pub fn suite_name(suite: rustls::CipherSuite) -> String {
    format!("{suite:?}").replace("TLS13_", "TLS_")
}

/// Whether a cipher suite is for version 1.3.
pub fn is_modern(suite: &str) -> bool {
    !suite.contains("_WITH_")
}

/// Those with CBC, or without forward secrecy, which rustls lacks.
fn is_legacy_suite(name: &str) -> bool {
    name.contains("_CBC_") || name.starts_with("TLS_RSA_")
}

pub fn lists_legacy_suite(properties: &PropertySet) -> bool {
    properties.list(Id::Ciphersuite).iter().any(|name| is_legacy_suite(name))
}

/// What a list of choices names, best first. If it is empty, all of them but the legacy suites.
pub fn chosen(properties: &PropertySet, id: Id) -> Vec<&str> {
    match properties.list(id) {
        [] => id.choices().iter().copied().filter(|name| !is_legacy_suite(name)).collect(),
        listed => listed.iter().map(String::as_str).collect(),
    }
}

pub fn schemes(properties: &PropertySet) -> Vec<SignatureScheme> {
    let place = |name| Id::SignatureAlgorithm.choices().iter().position(|known| *known == name);
    chosen(properties, Id::SignatureAlgorithm)
        .into_iter()
        .filter_map(place)
        .map(|place| SCHEMES[place])
        .collect()
}

pub fn signature_verifiers() -> WebPkiSupportedAlgorithms {
    rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms
}

pub fn is_rsa(scheme: SignatureScheme) -> bool {
    SCHEMES[4..].contains(&scheme)
}
