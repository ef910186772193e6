//! rustls's cipher suites and groups, changed so that long-lived flows go on and P-521 servers are reached.

use std::sync::LazyLock;

use aws_lc_rs::agreement::{ECDH_P521, PrivateKey, PublicKey, UnparsedPublicKey, agree};
use rustls::crypto::aws_lc_rs::{ALL_CIPHER_SUITES, ALL_KX_GROUPS};
use rustls::crypto::{ActiveKeyExchange, CipherSuiteCommon, SharedSecret, SupportedKxGroup};
use rustls::{
    Error, NamedGroup, PeerMisbehaved, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite,
};

use super::aead::WatchedAead;
use crate::security::boring;

fn modern() -> impl Iterator<Item = &'static Tls13CipherSuite> {
    ALL_CIPHER_SUITES.iter().filter_map(SupportedCipherSuite::tls13)
}

static AEADS: LazyLock<Vec<WatchedAead>> = LazyLock::new(|| {
    let fastest = |suite: &Tls13CipherSuite| {
        boring::record_cipher(suite.common.suite).unwrap_or(suite.aead_alg)
    };
    modern().map(fastest).map(WatchedAead).collect()
});

static TLS_1_3: LazyLock<Vec<Tls13CipherSuite>> = LazyLock::new(|| {
    let watched = |(suite, aead): (&Tls13CipherSuite, &'static WatchedAead)| Tls13CipherSuite {
        common: CipherSuiteCommon { ..suite.common },
        aead_alg: aead,
        ..*suite
    };
    modern().zip(AEADS.iter()).map(watched).collect()
});

/// Version 1.2 cannot update a key, so rustls would close after 2^24 records, however short. OpenSSL
/// and BoringSSL go on, and so do we.
static TLS_1_2: LazyLock<Vec<Tls12CipherSuite>> = LazyLock::new(|| {
    let unlimited = |suite: &SupportedCipherSuite| match suite {
        SupportedCipherSuite::Tls12(suite) => Some(Tls12CipherSuite {
            common: CipherSuiteCommon { confidentiality_limit: u64::MAX, ..suite.common },
            ..**suite
        }),
        SupportedCipherSuite::Tls13(_) => None,
    };
    ALL_CIPHER_SUITES.iter().filter_map(unlimited).collect()
});

pub fn all_suites() -> impl Iterator<Item = SupportedCipherSuite> {
    TLS_1_3
        .iter()
        .map(SupportedCipherSuite::Tls13)
        .chain(TLS_1_2.iter().map(SupportedCipherSuite::Tls12))
}

pub fn all_groups() -> impl Iterator<Item = &'static dyn SupportedKxGroup> {
    ALL_KX_GROUPS.iter().copied().chain([&Secp521r1 as &dyn SupportedKxGroup])
}

/// In version 1.2, a server may use a certificate only if the client offers the group of its key.
#[derive(Debug)]
struct Secp521r1;

struct Secp521r1Exchange(PrivateKey, PublicKey);

impl SupportedKxGroup for Secp521r1 {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let private =
            PrivateKey::generate(&ECDH_P521).map_err(|_| Error::FailedToGetRandomBytes)?;
        let public = private.compute_public_key().map_err(|_| Error::FailedToGetRandomBytes)?;
        Ok(Box::new(Secp521r1Exchange(private, public)))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

impl ActiveKeyExchange for Secp521r1Exchange {
    fn complete(self: Box<Self>, share: &[u8]) -> Result<SharedSecret, Error> {
        let invalid = Error::from(PeerMisbehaved::InvalidKeyShare);
        // The point must not be compressed (RFC 8446 section 4.2.8.2).
        if share.first() != Some(&4) {
            return Err(invalid);
        }
        agree(&self.0, UnparsedPublicKey::new(&ECDH_P521, share), invalid, |secret| {
            Ok(secret.into())
        })
    }

    fn pub_key(&self) -> &[u8] {
        self.1.as_ref()
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}
