//! Why a certificate was refused, as a sentence and as an alert.

use aws_lc_sys as libcrypto;
use rustls::pki_types::{ServerName, UnixTime};

use super::certificate_failure;
use super::libcrypto::Fault;
use crate::error::Error;
use crate::text;
use std::net::IpAddr;

pub const CANNOT_SIGN: &str = "certificate has a keyUsage without digitalSignature; only TLS over TCP can accept it, by pinnedServerCertificate";

#[derive(Clone)]
pub struct Rejection {
    pub error: Error,
    pub alert: Alert,
}

#[derive(Clone, Copy)]
pub enum Alert {
    Expired,
    Revoked,
    UnknownIssuer,
    Missing,
    Bad,
}

pub fn whose(is_issuer: bool) -> &'static str {
    if is_issuer { "an issuer's certificate" } else { "certificate" }
}

fn span(from: UnixTime, to: UnixTime) -> String {
    match to.as_secs().saturating_sub(from.as_secs()) {
        seconds @ 0..7200 => format!("{seconds} seconds"),
        seconds @ 0..172_800 => format!("{} hours", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

impl Rejection {
    pub fn new(alert: Alert, message: impl Into<String>) -> Self {
        Self { error: certificate_failure(message), alert }
    }

    /// `None` if the error is not about dates.
    pub fn for_dates(error: &webpki::Error) -> Option<Self> {
        let cause = match *error {
            webpki::Error::CertExpired { time, not_after } => {
                format!("expired {} ago", span(not_after, time))
            }
            webpki::Error::CertNotValidYet { time, not_before } => {
                format!("is not valid for another {}", span(time, not_before))
            }
            webpki::Error::InvalidCertValidity => "expires before it begins".into(),
            _ => return None,
        };
        Some(Self::new(Alert::Expired, format!("certificate {cause}")))
    }

    pub fn for_name(error: webpki::Error) -> Self {
        let webpki::Error::CertNotValidForName(names) = error else {
            return Self::new(
                Alert::Bad,
                format!("certificate is not valid: {}", text::words(&error)),
            );
        };
        // webpki gives each as Kind("text") or Kind(text).
        let bare = |name: &String| {
            let inner = name.split_once('(').map_or(&**name, |(_, rest)| rest);
            let text = inner.trim_matches(['"', ')']);
            text.parse().map_or_else(|_| text.to_owned(), |address: IpAddr| address.to_string())
        };
        let is_host = |name: &&String| name.starts_with("DnsName") || name.starts_with("IpAddress");
        let listed: Vec<_> = names.presented.iter().filter(is_host).take(8).map(bare).collect();
        let kind =
            if matches!(names.expected, ServerName::IpAddress(_)) { "address" } else { "name" };
        let wanted = format!("not for the {kind} {}", names.expected.to_str());
        let cause = if listed.is_empty() {
            format!(
                "no name (it has no subjectAltName), {wanted}; pinnedServerCertificate can accept it"
            )
        } else {
            format!("{}, {wanted}", listed.join(", "))
        };
        Self::new(Alert::Bad, format!("certificate is for {cause}"))
    }

    pub fn for_chain(fault: &Fault, is_self_signed: bool) -> Self {
        use libcrypto::*;
        let (alert, cause) = match fault.code {
            X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE
            | X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => {
                let message = if is_self_signed {
                    "certificate is self-signed, and is not in trustAnchors"
                } else {
                    "certificate is from an unknown issuer"
                };
                return Self::new(Alert::UnknownIssuer, message);
            }
            X509_V_ERR_UNSPECIFIED => (Alert::Bad, "is not valid X.509"),
            X509_V_ERR_CERT_SIGNATURE_FAILURE => {
                (Alert::UnknownIssuer, "was not signed by the issuer that it names")
            }
            X509_V_ERR_CERT_HAS_EXPIRED => (Alert::Expired, "has expired"),
            X509_V_ERR_CERT_NOT_YET_VALID => (Alert::Expired, "is not valid yet"),
            X509_V_ERR_INVALID_CA => (Alert::Bad, "is not that of a certificate authority"),
            X509_V_ERR_INVALID_PURPOSE => {
                (Alert::Bad, "is not meant for this role (keyUsage or extendedKeyUsage)")
            }
            X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION => {
                (Alert::Bad, "has a critical extension that is not understood")
            }
            X509_V_ERR_PERMITTED_VIOLATION | X509_V_ERR_EXCLUDED_VIOLATION => {
                (Alert::Bad, "has a name that the name constraints of its issuer forbid")
            }
            X509_V_ERR_CERT_REVOKED => (Alert::Revoked, "is revoked"),
            X509_V_ERR_UNABLE_TO_GET_CRL => {
                (Alert::Bad, "may be revoked: revocationLists has no list from its issuer")
            }
            X509_V_ERR_CRL_HAS_EXPIRED | X509_V_ERR_CRL_NOT_YET_VALID => {
                (Alert::Bad, "may be revoked: its issuer's list in revocationLists is out of date")
            }
            X509_V_ERR_CRL_SIGNATURE_FAILURE => {
                (Alert::Bad, "may be revoked: its issuer did not sign the list in revocationLists")
            }
            _ => (Alert::Bad, &*format!("is not valid: {}", fault.reason())),
        };
        let can_pin = matches!(
            fault.code,
            X509_V_ERR_INVALID_PURPOSE
                | X509_V_ERR_PERMITTED_VIOLATION
                | X509_V_ERR_EXCLUDED_VIOLATION
        );
        let help = if can_pin { "; pinnedServerCertificate can accept it" } else { "" };
        Self::new(alert, format!("{} {cause}{help}", whose(fault.depth > 0)))
    }
}
