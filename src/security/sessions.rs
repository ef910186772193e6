//! A client's sessions, kept for resumption.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::client::{Tls12ClientSessionValue, Tls13ClientSessionValue};

use super::sha256;
use super::ticket_file::{PER_SERVER, TicketFile};
use crate::properties::{Id, PropertySet};
use crate::text;

pub enum Session {
    Tls12(Tls12ClientSessionValue),
    Tls13(Tls13ClientSessionValue),
    /// As BoringSSL serialises it.
    Bytes(Vec<u8>),
}

pub struct Sessions {
    capacity: usize,
    lifetime: Duration,
    /// Oldest first.
    entries: Mutex<VecDeque<(String, Instant, Session)>>,
    file: Option<TicketFile>,
    /// Keeps the sessions of differently configured clients apart in one file.
    scope: [u8; 32],
}

impl Sessions {
    pub fn new(properties: &PropertySet, lifetime: Duration, scope: [u8; 32]) -> Self {
        let capacity = properties.limit(Id::MaxCachedSessions);
        let file = properties
            .text(Id::TicketStore)
            .map(|path| TicketFile::new(path.into(), capacity, lifetime));
        Self { capacity, lifetime, entries: Mutex::default(), file, scope }
    }

    fn live(&self) -> MutexGuard<'_, VecDeque<(String, Instant, Session)>> {
        let mut entries = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        while entries.pop_front_if(|(_, expiry, _)| *expiry <= now).is_some() {}
        entries
    }

    fn file_key(&self, key: &str) -> String {
        text::hex(&sha256(&[&self.scope, key.as_bytes()].concat()))
    }

    pub fn put(&self, key: &str, session: Session) {
        if let (Some(file), Session::Bytes(bytes)) = (&self.file, &session) {
            return file.put(&self.file_key(key), bytes);
        }
        let mut entries = self.live();
        let own: Vec<_> = (0..entries.len()).filter(|&place| entries[place].0 == key).collect();
        if own.len() >= PER_SERVER {
            entries.remove(own[0]);
        }
        entries.push_back((key.to_owned(), Instant::now() + self.lifetime, session));
        if entries.len() > self.capacity {
            entries.pop_front();
        }
    }

    /// Removes the newest session that is `wanted`. Using one twice would link the connections.
    pub fn take(&self, key: &str, wanted: impl Fn(&Session) -> bool) -> Option<Session> {
        let mut entries = self.live();
        let place =
            entries.iter().rposition(|(known, _, session)| known == key && wanted(session))?;
        entries.remove(place).map(|(_, _, session)| session)
    }

    /// Only for those in memory.
    pub fn has(&self, key: &str) -> bool {
        self.live().iter().any(|(known, ..)| known == key)
    }

    pub fn forget(&self, key: &str) {
        self.live().retain(|(known, ..)| known != key);
        if let Some(file) = &self.file {
            file.forget(&self.file_key(key));
        }
    }

    pub fn take_bytes(&self, key: &str) -> Option<Vec<u8>> {
        if let Some(file) = &self.file {
            return file.take(&self.file_key(key));
        }
        match self.take(key, |session| matches!(session, Session::Bytes(_)))? {
            Session::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }
}
