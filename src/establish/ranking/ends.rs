//! What tells one path from another, in the caches.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::rc::Rc;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    Ip(IpAddr),
    /// In an added transport's own words.
    Named(Rc<str>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Ends {
    /// The source address, or the id of an offered path.
    pub local: Place,
    pub remote: Place,
}

impl Ends {
    pub fn ip(local: IpAddr, remote: IpAddr) -> Self {
        Self { local: Place::Ip(local), remote: Place::Ip(remote) }
    }

    pub fn named(path: &Rc<str>, address: &Rc<str>) -> Self {
        Self { local: Place::Named(path.clone()), remote: Place::Named(address.clone()) }
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Named(name) => name.fmt(f),
        }
    }
}
