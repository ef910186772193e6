//! The ice-ufrag and ice-pwd of both ends. Each restart (RFC 8445 section 9) begins a new generation of them.

use super::stun::{self, Key};
use crate::error::{Result, fail};
use crate::{sys, text};

/// The earlier ones serve their pairs until the new ones work.
const GENERATIONS_KEPT: usize = 4;

#[derive(Clone)]
pub struct Generation {
    pub number: u32,
    pub own_fragment: String,
    pub own_password: String,
    pub own_key: Key,
    /// The peer's ice-ufrag and ice-pwd, which may come one at a time.
    peer: [Option<String>; 2],
}

#[derive(Clone, Copy)]
pub enum Half {
    Fragment,
    Password,
}

impl Generation {
    fn new(number: u32) -> Result<Self> {
        let own_password = text::hex(&sys::random::<16>()?);
        Ok(Self {
            number,
            own_fragment: text::hex(&sys::random::<8>()?),
            own_key: stun::short_term_key(&own_password),
            own_password,
            peer: [None, None],
        })
    }

    pub fn peer_fragment(&self) -> Option<&str> {
        self.peer[0].as_deref()
    }

    pub fn is_complete(&self) -> bool {
        self.peer.iter().all(Option::is_some)
    }

    /// The user name and the key of our checks.
    pub fn for_checks(&self) -> Option<(String, Key)> {
        let [Some(fragment), Some(password)] = &self.peer else { return None };
        Some((format!("{fragment}:{}", self.own_fragment), stun::short_term_key(password)))
    }
}

/// Oldest first, and never empty.
#[derive(Clone)]
pub struct Credentials(Vec<Generation>);

impl Credentials {
    pub fn new() -> Result<Self> {
        Ok(Self(vec![Generation::new(0)?]))
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Generation> {
        self.0.iter()
    }

    pub fn latest(&self) -> &Generation {
        &self.0[self.0.len() - 1]
    }

    /// What to check a candidate with that came in generation `number`.
    pub fn for_checks(&self, number: u32) -> Option<(String, Key)> {
        let complete = || self.all().filter(|each| each.is_complete());
        complete().rfind(|each| each.number <= number).or(complete().next())?.for_checks()
    }

    /// It does nothing while the peer has yet to answer the last.
    pub fn restart(&mut self) -> Result<()> {
        if self.latest().is_complete() {
            self.0.push(Generation::new(self.latest().number + 1)?);
            self.0.drain(..self.0.len().saturating_sub(GENERATIONS_KEPT));
        }
        Ok(())
    }

    /// A new value, once the peer has given both, is its restart. One that is known changes nothing.
    pub fn take(&mut self, half: Half, value: String) -> Result<()> {
        if self.all().any(|each| each.own_fragment == value) {
            fail!(BadArgument, "these lines are this flow's own, not its peer's");
        }
        if self.all().any(|each| each.peer[half as usize].as_ref() == Some(&value)) {
            return Ok(());
        }
        self.restart()?;
        let last = self.0.len() - 1;
        if self.0[last].peer[half as usize].replace(value).is_some() {
            fail!(
                Unable,
                "the peer's credentials have changed before it gave both its ice-ufrag and its ice-pwd"
            );
        }
        Ok(())
    }
}
