//! A pair of candidates: when it is checked, and whether it works. No I/O and no clock.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::candidate::{Candidate, Kind};
use super::stun::TransactionId;

/// An answer allows data for this long (RFC 7675 section 5.1).
pub const CONSENT: Duration = Duration::from_secs(30);
/// With up to 2 s more, at random.
const CONSENT_INTERVAL: Duration = Duration::from_secs(4);
/// For a pair that works and is not in use. NATs forget a mapping after 30 s at the soonest.
const SPARE_INTERVAL: Duration = Duration::from_secs(12);
const FIRST_WAIT: Duration = Duration::from_millis(250);
/// The wait doubles this often.
const BACK_OFFS: u32 = 3;
/// After this many checks without an answer, it no longer works.
const DOUBT_AFTER: u32 = 3;
/// After this many it rests, if another pair works.
const REST_AFTER: u32 = 7;

struct Check {
    id: TransactionId,
    sent_at: Instant,
    nominates: bool,
    as_controlling: bool,
}

pub struct Pair {
    /// A host or relayed candidate.
    pub local: Candidate,
    pub remote: Candidate,
    /// The latest in which the peer has named or used this address.
    pub generation: u32,
    /// The peer has proved itself from this address.
    pub is_proven: bool,
    pub is_nominated: bool,
    pub rtt: Duration,
    checks: VecDeque<Check>,
    unanswered: u32,
    /// When the last check that was answered had been sent.
    confirmed_at: Option<Instant>,
    due: Instant,
    is_triggered: bool,
}

impl Pair {
    pub fn new(local: Candidate, remote: Candidate, generation: u32, now: Instant) -> Self {
        Self {
            local,
            remote,
            generation,
            is_proven: false,
            is_nominated: false,
            rtt: Duration::ZERO,
            checks: VecDeque::new(),
            unanswered: 0,
            confirmed_at: None,
            due: now,
            is_triggered: false,
        }
    }

    pub fn ends(&self) -> (SocketAddr, SocketAddr) {
        (self.local.address, self.remote.address)
    }

    pub fn is_relayed(&self) -> bool {
        [self.local.kind, self.remote.kind].contains(&Kind::Relayed)
    }

    /// RFC 8445 section 6.1.2.3.
    pub fn priority(&self, is_controlling: bool) -> u64 {
        let [own, peer] = [self.local.priority, self.remote.priority].map(u64::from);
        let breaks_tie = if is_controlling { own > peer } else { peer > own };
        (own.min(peer) << 32).saturating_add(2 * own.max(peer) + u64::from(breaks_tie))
    }

    pub fn consent_ends(&self) -> Option<Instant> {
        self.confirmed_at.map(|time| time + CONSENT)
    }

    pub fn has_consent(&self, now: Instant) -> bool {
        self.consent_ends().is_some_and(|time| now < time)
    }

    pub fn works(&self, now: Instant) -> bool {
        self.unanswered < DOUBT_AFTER && self.has_consent(now)
    }

    /// When its next check is, and its place among others that are due. `None` while it rests.
    pub fn turn(&self, may_rest: bool) -> Option<(Instant, u32)> {
        let place = if self.is_triggered { 0 } else { 1 + self.unanswered.min(REST_AFTER) };
        (!may_rest || self.is_triggered || self.unanswered < REST_AFTER)
            .then_some((self.due, place))
    }

    /// Has it checked before others (RFC 8445 section 7.3.1.4).
    pub fn trigger(&mut self, now: Instant) {
        (self.due, self.is_triggered) = (self.due.min(now), true);
    }

    /// The network has changed, so what it has shown no longer counts.
    pub fn start_over(&mut self, now: Instant) {
        self.unanswered = self.unanswered.min(DOUBT_AFTER);
        self.due = self.due.min(now);
    }

    pub fn on_sent(
        &mut self,
        id: TransactionId,
        nominates: bool,
        as_controlling: bool,
        now: Instant,
    ) {
        self.checks.drain(..self.checks.len().saturating_sub(REST_AFTER as usize));
        self.checks.push_back(Check { id, sent_at: now, nominates, as_controlling });
        self.due = now + FIRST_WAIT.max(2 * self.rtt) * 2u32.pow(self.unanswered.min(BACK_OFFS));
        (self.unanswered, self.is_triggered) = (self.unanswered.saturating_add(1), false);
    }

    /// Whether that check was sent as the controlling end. `None` if it is not one of this pair's.
    pub fn role_in(&self, id: TransactionId) -> Option<bool> {
        self.checks.iter().find(|check| check.id == id).map(|check| check.as_controlling)
    }

    pub fn on_answer(&mut self, id: TransactionId, is_in_use: bool, now: Instant) {
        let Some(place) = self.checks.iter().position(|check| check.id == id) else { return };
        let Check { sent_at, nominates, .. } = self.checks[place];
        self.checks.drain(..=place);
        (self.unanswered, self.is_proven, self.confirmed_at) = (0, true, Some(sent_at));
        self.rtt = now.saturating_duration_since(sent_at);
        self.is_nominated |= nominates;
        if !self.is_triggered {
            let jitter = Duration::from_millis((u128::from(id) % 2000) as u64);
            self.due = now + jitter + if is_in_use { CONSENT_INTERVAL } else { SPARE_INTERVAL };
        }
    }
}
