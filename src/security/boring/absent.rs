//! Takes the place of this folder in a build without BoringSSL.

use std::rc::Rc;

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

pub fn self_signed() -> Result<String> {
    fail!(Unable, "this build lacks DTLS")
}
