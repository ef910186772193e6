//! How the layers above tell a live connection of paths and endpoints.

use std::net::{IpAddr, SocketAddr};

use crate::error::Result;

/// What a channel can do about its paths.
pub enum Paths<'a> {
    Fixed,
    Migrating(&'a dyn Migrating),
    Multihomed(&'a dyn Multihomed),
}

/// A client that moves from one path to another.
pub trait Migrating {
    /// All the paths that it may use from now on, best first.
    fn reroute(&self, routes: Vec<Route>);
}

/// A connection that manages several addresses by itself.
pub trait Multihomed {
    /// `None` if this one cannot change them.
    fn edit_endpoint(&self, edit: &Edit) -> Option<Result<()>>;
}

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
