//! BoringSSL's errors, as sentences.

use boring::error::ErrorStack;

use crate::error::Error;
use crate::security::engine::RENEGOTIATION_REFUSED;
use crate::security::failures::{bad_header, bad_record};
use crate::security::rejection::CANNOT_SIGN;
use crate::security::{alert_failure, certificate_failure, failure};

impl From<ErrorStack> for Error {
    fn from(errors: ErrorStack) -> Self {
        describe(&errors, true)
    }
}

pub fn describe(errors: &ErrorStack, is_handshaking: bool) -> Error {
    let reasons = errors.errors().iter().filter_map(|error| error.reason());
    let reasons: Vec<_> = reasons.map(|reason| reason.to_lowercase().replace('_', " ")).collect();
    // An alert from the peer is reported as reason 1000 plus its number.
    let alert = errors
        .errors()
        .iter()
        .find_map(|error| u8::try_from(error.library_reason(boring_sys::ERR_LIB_SSL)? - 1000).ok());
    match (alert, reasons.first().map(String::as_str)) {
        (Some(alert), _) => alert_failure(alert),
        (_, Some("peer did not return a certificate")) => {
            certificate_failure("the peer sent no certificate")
        }
        (_, Some("wrong version number" | "http request")) => bad_header(is_handshaking),
        (
            _,
            Some(
                "decryption failed or bad record mac" | "invalid outer record type" | "bad decrypt",
            ),
        ) if !is_handshaking => bad_record(),
        (_, Some("no application protocol")) => alert_failure(120),
        (_, Some("key usage bit incorrect")) => certificate_failure(CANNOT_SIGN),
        (_, Some("unsupported protocol")) => alert_failure(70),
        (_, Some("no renegotiation")) => failure(RENEGOTIATION_REFUSED),
        (_, Some("too many key updates")) => {
            failure("the peer updated its keys more than 32 times with no data between")
        }
        (_, Some("bad signature")) => {
            certificate_failure("the peer does not have its certificate's key")
        }
        _ if is_handshaking => failure(format!("the handshake failed: {}", reasons.join(", "))),
        _ => failure(format!("TLS failed: {}", reasons.join(", "))),
    }
}
