//! What recent races showed (RFC 9623 section 9.2). It only reorders; every candidate can still run.

use std::net::SocketAddr;
use std::time::Instant;

use crate::establish::ranking::ends::Ends;
use crate::expiring::ExpiringMap;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It won when a better candidate had failed.
    Won,
    #[default]
    Unknown,
    Failed,
    /// It won a race, and then stopped carrying data.
    Stalled,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub remote: SocketAddr,
    /// With the source address, which changes when the host joins another network.
    pub ends: Ends,
    pub transport: &'static str,
    pub secure: bool,
}

pub struct Outcomes(ExpiringMap<Key, Standing>);

impl Outcomes {
    pub fn new(capacity: usize) -> Self {
        Self(ExpiringMap::new(capacity))
    }

    pub fn standing(&self, key: &Key, now: Instant) -> Standing {
        self.0.get(key, now).copied().unwrap_or_default()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn failed(&mut self, key: Key, expiry: Instant) {
        self.0.insert(key, Standing::Failed, expiry);
    }

    pub fn stalled(&mut self, key: Key, expiry: Instant) {
        self.0.insert(key, Standing::Stalled, expiry);
    }

    pub fn recovered(&mut self, key: &Key, now: Instant) {
        if self.standing(key, now) == Standing::Stalled {
            self.0.remove(key);
        }
    }

    /// A win that beat no failure renews nothing, or what failed once would never be tried again.
    pub fn won(&mut self, key: Key, after_failure: bool, now: Instant, expiry: Instant) {
        if after_failure {
            self.0.insert(key, Standing::Won, expiry);
        } else if self.standing(&key, now) == Standing::Failed {
            self.0.remove(&key);
        }
    }
}
