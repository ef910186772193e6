//! Seals a listener's session tickets.
//!
//! A ticket is a random salt, then its time of issue and the session under AES-256-GCM. The key is
//! derived from a secret and the salt, so none is used twice, however many servers share the secret.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::error::Result;
use crate::{sys, text};

const SALT: usize = 16;
pub const OVERHEAD: usize = SALT + 8 + 16;

pub struct Tickets {
    /// The first seals. With them, when they were last rotated, unless the application gave them.
    secrets: Mutex<(Vec<Vec<u8>>, Option<u64>)>,
    pub lifetime: Duration,
    /// A ticket opens only for a listener with the same.
    audience: String,
}

/// In seconds since 1970.
pub(super) fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// What was sealed for one `purpose` opens for no other.
fn key(secret: &[u8], purpose: &str, salt: &[u8]) -> Option<LessSafeKey> {
    let derived = super::mac(secret, &[b"libtaps ticket 1 ", purpose.as_bytes(), salt].concat());
    UnboundKey::new(&AES_256_GCM, &derived).ok().map(LessSafeKey::new)
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

impl Tickets {
    pub fn new(given: &[String], lifetime: Duration, audience: String) -> Result<Self> {
        let secrets = match given {
            [] => (vec![sys::random::<32>()?.into()], Some(now())),
            _ => (given.iter().filter_map(|secret| text::from_hex(secret)).collect(), None),
        };
        Ok(Self { secrets: Mutex::new(secrets), lifetime, audience })
    }

    pub fn seal(&self, purpose: &str, session: &[u8]) -> Option<Vec<u8>> {
        let (secrets, rotated) = &mut *self.secrets.lock().unwrap_or_else(PoisonError::into_inner);
        // Forgetting old secrets keeps old sessions safe from a later break-in.
        if rotated.is_some_and(|time| now() > time + self.lifetime.as_secs()) {
            *secrets = vec![sys::random::<32>().ok()?.into(), secrets.swap_remove(0)];
            *rotated = Some(now());
        }
        let salt = sys::random::<SALT>().ok()?;
        let mut sealed = [&now().to_be_bytes(), session].concat();
        key(secrets.first()?, &[purpose, &self.audience].concat(), &salt)?
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut sealed)
            .ok()?;
        Some([&salt, &sealed[..]].concat())
    }

    pub fn open(&self, purpose: &str, ticket: &[u8]) -> Option<Vec<u8>> {
        let (salt, sealed) = ticket.split_at_checked(SALT)?;
        let (secrets, _) = &*self.secrets.lock().unwrap_or_else(PoisonError::into_inner);
        secrets.iter().find_map(|secret| {
            let mut copy = sealed.to_vec();
            let opened = key(secret, &[purpose, &self.audience].concat(), salt)?
                .open_in_place(nonce(), Aad::empty(), &mut copy)
                .ok()?;
            let (issued, session) = opened.split_first_chunk()?;
            (now().saturating_sub(u64::from_be_bytes(*issued)) <= self.lifetime.as_secs())
                .then(|| session.to_vec())
        })
    }
}
