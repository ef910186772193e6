//! The shared verifier, identities, sessions and tickets behind rustls's traits.

use std::fmt::{self, Debug};
use std::sync::{Arc, Mutex, PoisonError};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    ClientSessionStore, ResolvesClientCert, Tls12ClientSessionValue, Tls13ClientSessionValue,
};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert, StoresServerSessions};
use rustls::sign::{CertifiedKey, Signer, SigningKey};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, NamedGroup, SignatureScheme,
};

use std::time::{Duration, Instant};

use crate::expiring::ExpiringMap;
use crate::security::certificate::{Certificate, legible};
use crate::security::identity::{self, Identity};
use crate::security::libcrypto::{self, Sha2};
use crate::security::profile::{KeyLog, Profile, Role};
use crate::security::rejection::Alert;
use crate::security::sessions::{Session, Sessions};
use crate::security::settings;
use crate::security::tickets::Tickets;
use crate::security::trust::Verifier;
use crate::text::hex;

/// rustls wants `Debug`, and these hold secrets.
macro_rules! opaque {
    ($($name:ident)+) => {$(
        impl Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($name))
            }
        }
    )+};
}
opaque!(CertificateVerifier IdentityResolver ClientSessions Ticketer ServerSessions);

pub struct CertificateVerifier {
    /// `None` if the trust callback decides, which the session sees to.
    verifier: Option<Arc<Verifier>>,
    role: Role,
    schemes: Vec<SignatureScheme>,
    algorithms: WebPkiSupportedAlgorithms,
    rejection: Mutex<Option<crate::error::Error>>,
}

type Checked = Result<HandshakeSignatureValid, Error>;

impl CertificateVerifier {
    pub fn new(profile: &Profile) -> Self {
        let mut schemes = settings::schemes(&profile.properties);
        if !profile.properties.is_set(crate::properties::Id::SignatureAlgorithm) {
            schemes.extend(RSA_PSS_PSS.map(SignatureScheme::from));
        }
        Self {
            verifier: (!profile.credentials.asks_trust).then(|| profile.verifier.clone()),
            role: profile.role,
            schemes,
            algorithms: settings::signature_verifiers(),
            rejection: Mutex::new(None),
        }
    }

    pub fn take_rejection(&self) -> Option<crate::error::Error> {
        self.rejection.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: Option<&ServerName<'_>>,
    ) -> Result<(), Error> {
        let Some(verifier) = &self.verifier else { return Ok(()) };
        let chain: Vec<_> =
            std::iter::once(leaf).chain(others).map(|der| CertificateDer::from(&der[..])).collect();
        verifier.verify(&chain, name).map_err(|rejection| {
            *self.rejection.lock().unwrap_or_else(PoisonError::into_inner) = Some(rejection.error);
            // rustls picks the alert from this.
            Error::InvalidCertificate(match rejection.alert {
                Alert::Expired => CertificateError::Expired,
                Alert::Revoked => CertificateError::Revoked,
                Alert::UnknownIssuer => CertificateError::UnknownIssuer,
                Alert::Missing | Alert::Bad => CertificateError::NotValidForName,
            })
        })
    }

    fn check_scheme(&self, signature: &DigitallySignedStruct) -> Result<(), Error> {
        let unasked = rustls::PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme;
        self.schemes.contains(&signature.scheme).then_some(()).ok_or(unasked.into())
    }
}

/// The schemes for a key that is only for PSS (RFC 8446 section 4.2.3).
const RSA_PSS_PSS: std::ops::RangeInclusive<u16> = 0x0809..=0x080b;

/// For the RSA keys that webpki does not take; `None` for others. Whether a short key may be trusted
/// is for the verifier to say.
fn verify_unusual_rsa(
    message: &[u8],
    leaf: &CertificateDer<'_>,
    signature: &DigitallySignedStruct,
    is_modern: bool,
) -> Option<Checked> {
    let certificate = Certificate::parse(leaf)?;
    let key = certificate.rsa_key().filter(|key| key.is_weak() || key.is_pss)?;
    let scheme = match (u16::from(signature.scheme), key.is_pss, is_modern) {
        (0x0401, false, false) => (Sha2::Bits256, false),
        (0x0501, false, false) => (Sha2::Bits384, false),
        (0x0601, false, false) => (Sha2::Bits512, false),
        (0x0804, false, _) | (0x0809, true, _) => (Sha2::Bits256, true),
        (0x0805, false, _) | (0x080a, true, _) => (Sha2::Bits384, true),
        (0x0806, false, _) | (0x080b, true, _) => (Sha2::Bits512, true),
        _ => return None,
    };
    let public_key = certificate.public_key.whole;
    Some(if libcrypto::is_rsa_signature(public_key, scheme, message, signature.signature()) {
        Ok(HandshakeSignatureValid::assertion())
    } else {
        Err(CertificateError::BadSignature.into())
    })
}

/// The half that the two verifier traits share.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Checked {
            self.check_scheme(signature)?;
            verify_unusual_rsa(message, leaf, signature, false).unwrap_or_else(|| {
                verify_tls12_signature(message, &legible(leaf), signature, &self.algorithms)
            })
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Checked {
            self.check_scheme(signature)?;
            verify_unusual_rsa(message, leaf, signature, true).unwrap_or_else(|| {
                verify_tls13_signature(message, &legible(leaf), signature, &self.algorithms)
            })
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.schemes.clone()
        }
    };
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, others, Some(name)).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for CertificateVerifier {
    fn offer_client_auth(&self) -> bool {
        matches!(self.role, Role::Server { asks: true, .. })
    }

    fn client_auth_mandatory(&self) -> bool {
        matches!(self.role, Role::Server { insists: true, .. })
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, others, None).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

pub struct IdentityResolver {
    identities: Vec<Arc<Identity>>,
    /// `None` if the application allows any.
    schemes: Option<Vec<SignatureScheme>>,
}

/// A key that signs with some of its schemes only.
#[derive(Debug)]
struct Limited(Arc<dyn SigningKey>, Vec<SignatureScheme>);

impl SigningKey for Limited {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        self.0.choose_scheme(
            &offered.iter().copied().filter(|scheme| self.1.contains(scheme)).collect::<Vec<_>>(),
        )
    }

    fn algorithm(&self) -> rustls::SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl IdentityResolver {
    pub fn new(profile: &Profile, identities: Vec<Arc<Identity>>) -> Self {
        let is_limited = profile.properties.is_set(crate::properties::Id::SignatureAlgorithm);
        Self { identities, schemes: is_limited.then(|| settings::schemes(&profile.properties)) }
    }

    fn choose(&self, offered: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let whole = identity::choose(&self.identities, None, offered)?.certified.clone();
        let Some(schemes) = self.schemes.clone() else { return Some(whole) };
        Some(Arc::new(CertifiedKey::new(
            whole.cert.clone(),
            Arc::new(Limited(whole.key.clone(), schemes)),
        )))
    }
}

impl ResolvesServerCert for IdentityResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.choose(hello.signature_schemes())
    }
}

impl ResolvesClientCert for IdentityResolver {
    fn resolve(&self, _: &[&[u8]], offered: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.choose(offered)
    }

    fn has_certs(&self) -> bool {
        !self.identities.is_empty()
    }
}

/// The sessions for one server.
pub struct ClientSessions {
    pub sessions: Arc<Sessions>,
    pub key: String,
}

impl ClientSessionStore for ClientSessions {
    fn set_kx_hint(&self, _: ServerName<'static>, _: NamedGroup) {}

    fn kx_hint(&self, _: &ServerName<'_>) -> Option<NamedGroup> {
        None
    }

    fn set_tls12_session(&self, _: ServerName<'static>, value: Tls12ClientSessionValue) {
        self.sessions.put(&self.key, Session::Tls12(value));
    }

    fn tls12_session(&self, _: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        match self.sessions.take(&self.key, |session| matches!(session, Session::Tls12(_)))? {
            Session::Tls12(value) => Some(value),
            _ => None,
        }
    }

    /// Offering it has removed it.
    fn remove_tls12_session(&self, _: &ServerName<'static>) {}

    fn insert_tls13_ticket(&self, _: ServerName<'static>, value: Tls13ClientSessionValue) {
        self.sessions.put(&self.key, Session::Tls13(value));
    }

    fn take_tls13_ticket(&self, _: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        match self.sessions.take(&self.key, |session| matches!(session, Session::Tls13(_)))? {
            Session::Tls13(value) => Some(value),
            _ => None,
        }
    }
}

pub struct Ticketer(pub Arc<Tickets>);

impl ProducesTickets for Ticketer {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        self.0.lifetime.as_secs() as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        self.0.seal("rustls", session)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.0.open("rustls", ticket)
    }
}

/// A server's sessions.
pub struct ServerSessions(Mutex<ExpiringMap<Vec<u8>, Vec<u8>>>, Duration);

impl ServerSessions {
    pub fn new(lifetime: Duration) -> Self {
        Self(Mutex::new(ExpiringMap::new(4096)), lifetime)
    }
}

impl StoresServerSessions for ServerSessions {
    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> bool {
        self.0.lock().map(|mut map| map.insert(key, value, Instant::now() + self.1)).is_ok()
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.0.lock().ok()?.get(&key.into(), Instant::now()).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.get(key).filter(|_| self.0.lock().map(|mut map| map.remove(&key.into())).is_ok())
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl rustls::KeyLog for KeyLog {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        self.write(&format!("{label} {} {}", hex(client_random), hex(secret)));
    }
}
