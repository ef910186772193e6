//! Identities, trust and sessions. TLS, DTLS and QUIC all get them here, so a setting means the same
//! on each.

mod agent;
mod anchors;
#[cfg_attr(not(feature = "boringssl"), path = "boring/absent.rs")]
pub mod boring;
mod certificate;
mod der;
mod digest;
pub mod engine;
mod failures;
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
mod store;
mod summary;
mod ticket_file;
mod tickets;
mod trust;

use std::rc::Rc;

use crate::error::Result;
pub use agent::Agent;
pub use digest::mac;
use digest::sha256;
pub use failures::{alert_failure, alert_name};
use failures::{certificate_failure, failure};
pub use identity::{Credentials, Parts};
pub use negotiation::Negotiation;
pub use pem::Pem;
pub use question::{Answer, Subject};
pub use settings::Protocol;
pub use store::Store;
pub use summary::Summary;
pub use tickets::Tickets;
pub use trust::read_pins;

/// The most that is sent, or taken over TLS, as early data.
pub const MAX_EARLY_DATA: usize = 14 * 1024;

/// The plaintext of one record (RFC 8446 section 5.1).
pub const MAX_DTLS_MESSAGE: usize = 16 * 1024;

pub fn new_engine(negotiation: &Rc<Negotiation>) -> Result<Box<dyn engine::Engine>> {
    Ok(match negotiation.profile.needs_boring_for_tls() {
        true => boring::engine(negotiation)?,
        false => Box::new(rustls::Session::new(negotiation.clone())?),
    })
}
