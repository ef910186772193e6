//! How the layers above tell a live connection of paths and endpoints.

use std::net::{IpAddr, SocketAddr};

/// A path that a connection may take.
#[derive(Clone)]
pub struct Route {
    pub remote: SocketAddr,
    pub source: IpAddr,
    pub device: Option<String>,
    /// Lower is better. Within one tier, only routing and the order of endpoints rank them.
    pub tier: usize,
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        (self.remote, self.source) == (other.remote, other.source)
    }
}

/// An endpoint that the application adds or removes (RFC 9622 section 7.5).
#[derive(Clone, Copy)]
pub struct Edit {
    pub is_local: bool,
    /// Its port is 0 if none was given.
    pub address: SocketAddr,
    pub is_added: bool,
}
