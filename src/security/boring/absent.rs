//! Takes the place of this folder in a build without BoringSSL.

use std::rc::Rc;

use rustls::CipherSuite;
use rustls::crypto::cipher::Tls13AeadAlgorithm;

use super::Negotiation;
use super::engine::Engine;
use crate::error::{Result, fail};

pub struct Identity;

#[derive(Default)]
pub struct Contexts {}

pub(super) fn engine(_: &Rc<Negotiation>) -> Result<Box<dyn Engine>> {
    fail!(
        Unable,
        "a ticketStore, a client's identity callback, allowRenegotiation or an old ciphersuite needs BoringSSL, which this build lacks"
    )
}

pub(super) fn record_cipher(_: CipherSuite) -> Option<&'static dyn Tls13AeadAlgorithm> {
    None
}

pub fn self_signed() -> Result<String> {
    fail!(Unable, "this build lacks DTLS")
}
