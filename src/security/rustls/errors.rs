//! rustls's errors, as sentences.

use rustls::Error::*;
use rustls::{CertificateError, InvalidMessage as Malformed, PeerIncompatible as Mismatch};

use crate::error::Error;
use crate::security::failures::{bad_header, bad_record};
use crate::security::{alert_failure, certificate_failure, failure};
use crate::text::words;

pub fn describe(error: rustls::Error, is_handshaking: bool) -> Error {
    let broke_rules = |how: String| failure(format!("the peer broke the rules of TLS: {how}"));
    match error {
        InvalidCertificate(CertificateError::BadSignature) => {
            certificate_failure("the peer does not have its certificate's key")
        }
        InvalidCertificate(cause) => {
            certificate_failure(format!("certificate is not valid: {}", words(&cause)))
        }
        NoCertificatesPresented => certificate_failure("the peer sent no certificate"),
        AlertReceived(alert) => alert_failure(alert.into()),
        NoApplicationProtocol => alert_failure(120),
        InvalidMessage(Malformed::InvalidContentType | Malformed::UnknownProtocolVersion) => {
            bad_header(is_handshaking)
        }
        InvalidMessage(
            Malformed::HandshakePayloadTooLarge | Malformed::CertificatePayloadTooLarge,
        ) => failure("the peer's handshake has a message of more than 64 KiB"),
        PeerIncompatible(
            Mismatch::ServerDoesNotSupportTls12Or13
            | Mismatch::ServerTlsVersionIsDisabledByOurConfig
            | Mismatch::SupportedVersionsExtensionRequired
            | Mismatch::SignatureAlgorithmsExtensionRequired
            | Mismatch::Tls12NotOffered
            | Mismatch::Tls12NotOfferedOrEnabled,
        ) => alert_failure(70),
        PeerIncompatible(Mismatch::NoCipherSuitesInCommon) => failure(
            "the peer shares no cipher suite with us (old ones must be listed in ciphersuite)",
        ),
        PeerIncompatible(Mismatch::NoKxGroupsInCommon) => {
            failure("the peer shares no key exchange group with us (see supportedGroup)")
        }
        PeerIncompatible(cause) => {
            failure(format!("the peer cannot talk to us: {}", words(&cause)))
        }
        DecryptError => bad_record(),
        InvalidMessage(cause) => broke_rules(words(&cause)),
        PeerMisbehaved(cause) => broke_rules(words(&cause)),
        InappropriateMessage { .. } | InappropriateHandshakeMessage { .. } => {
            broke_rules("it sent a message out of turn".into())
        }
        General(cause) => failure(format!("TLS failed: {cause}")),
        other => failure(format!("TLS failed: {}", words(&other))),
    }
}
