//! Takes the place of this folder in a build without BoringSSL: QUIC is known, and unavailable.

mod forms;

use std::net::SocketAddr;

use super::{Acceptor, Capabilities, Channel, Setup, Transport};
use crate::error::{Result, fail};
pub use forms::Quic;

fn absent<T>() -> Result<T> {
    fail!(Unable, "libtaps was built without it")
}

impl Transport for Quic {
    fn capabilities(&self) -> &Capabilities {
        self.abilities()
    }

    fn status(&self) -> Result<()> {
        absent()
    }

    fn connect(&self, _: SocketAddr, _: &Setup<'_>) -> Result<Box<dyn Channel>> {
        absent()
    }

    fn listen(&self, _: SocketAddr, _: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        absent()
    }
}
