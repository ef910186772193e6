//! The errors of TLS, and the sentences for a peer's alerts.

use crate::error::{Code, Error};

pub fn failure(message: impl Into<String>) -> Error {
    Error::new(Code::Security, message.into())
}

pub fn certificate_failure(message: impl Into<String>) -> Error {
    failure(message).with(|error| error.is_certificate = true)
}

pub fn bad_record() -> Error {
    failure("a record from the peer cannot be decrypted")
}

/// For a record of no known type or version. After the handshake, that is damage.
pub fn bad_header(is_handshaking: bool) -> Error {
    if is_handshaking { failure("the peer does not speak TLS") } else { bad_record() }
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
