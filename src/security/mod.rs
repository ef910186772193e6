//! Identities, trust and sessions. TLS, DTLS and QUIC all get them here, so a setting means the same
//! on each.

mod agent;
mod anchors;
#[cfg_attr(not(feature = "boringssl"), path = "boring/absent.rs")]
pub mod boring;
mod certificate;
mod der;
pub mod engine;
mod identity;
#[allow(unsafe_code)]
mod libcrypto;
mod negotiation;
mod pem;
mod profile;
mod question;
mod rejection;
#[cfg(feature = "boringssl")]
mod replay;
mod rustls;
mod sessions;
mod settings;
mod summary;
mod ticket_file;
mod tickets;
mod trust;

use std::cell::RefCell;
use std::rc::Rc;

use crate::error::{Code, Error};
pub use agent::Agent;
pub use identity::{Credentials, Parts};
pub use negotiation::Negotiation;
pub use pem::Pem;
pub use question::{Answer, Subject};
pub use settings::Protocol;
pub use summary::Summary;
pub use tickets::Tickets;

/// The most that is sent, or taken over TLS, as early data.
pub const MAX_EARLY_DATA: usize = 14 * 1024;

/// The plaintext of one record (RFC 8446 section 5.1).
pub const MAX_DTLS_MESSAGE: usize = 16 * 1024;

/// What a context keeps, so that nothing is parsed twice.
#[derive(Default)]
pub struct Store {
    identities: RefCell<identity::Parsed>,
    roots: RefCell<anchors::Parsed>,
    /// Most recently used last.
    profiles: RefCell<Vec<Rc<profile::Profile>>>,
    questions: Rc<question::Register>,
    #[cfg(feature = "boringssl")]
    first_flights: RefCell<replay::FirstFlights>,
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
    std::array::from_fn(|i| digest.as_ref()[i])
}

pub fn mac(key: &[u8], message: &[u8]) -> [u8; 32] {
    let tag = aws_lc_rs::hmac::sign(
        &aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, key),
        message,
    );
    std::array::from_fn(|i| tag.as_ref()[i])
}

fn failure(message: impl Into<String>) -> Error {
    Error::new(Code::Security, message.into())
}

fn certificate_failure(message: impl Into<String>) -> Error {
    Error { is_certificate: true, ..failure(message) }
}

/// The error for a fatal alert from the peer (RFC 8446 section 6).
pub fn alert_failure(alert: u8) -> Error {
    let rejected = |why| certificate_failure(format!("the peer rejected our certificate: {why}"));
    match alert {
        20 => failure("the peer refused us after the handshake, or could not decrypt our data"),
        41 | 116 => {
            certificate_failure("the peer requires a certificate (see taps_secure_identity)")
        }
        42 | 43 | 46 | 49 => rejected("not acceptable"),
        44 => rejected("revoked"),
        45 => rejected("expired or not yet valid"),
        48 => rejected("unknown issuer"),
        40 | 71 => failure(
            "the peer refused the handshake: it shares no algorithm with us, or wants a certificate (old algorithms must be listed in ciphersuite)",
        ),
        70 => {
            failure("the peer shares no protocol version with us (those before 1.2 are never used)")
        }
        112 => failure("the peer does not serve this name"),
        115 => failure("the peer does not know this pre-shared key"),
        120 => failure("the peer shares no application protocol (alpn) with us"),
        _ => failure(format!("the peer sent the alert \"{}\"", alert_name(alert))),
    }
}

pub fn alert_name(alert: u8) -> String {
    match ::rustls::AlertDescription::from(alert) {
        ::rustls::AlertDescription::Unknown(_) => format!("number {alert}"),
        known => crate::text::words(&known),
    }
}
