//! Bounds what a server sends to an address that may be forged. No I/O and no clock.
//!
//! BoringSSL has no cookie exchange. So an address gets three times what came from it (as in RFC 9000
//! section 8), and a grace from the listener's budget. A flight goes whole or not at all, because a client
//! that has a part of one stops repeating its ClientHello.

use std::time::{Duration, Instant};

const AMPLIFICATION: usize = 3;
/// Enough for a usual certificate chain.
const FIRST_GRACE: usize = 4096;
/// The grace is raised to a whole flight when the client repeats itself, this many times at most.
const MAX_REPEATS: u8 = 4;
/// And this long after a flight has left, as a part of it may have been lost.
const RESEND_AFTER: Duration = Duration::from_millis(2500);

pub struct AmplificationLimit {
    credit: usize,
    grace: usize,
    /// The bytes that are paid for, and have yet to leave.
    paid: usize,
    longest_flight: usize,
    repeats: u8,
    resend_at: Option<Instant>,
}

impl AmplificationLimit {
    pub fn new() -> Self {
        Self {
            credit: 0,
            grace: FIRST_GRACE,
            paid: 0,
            longest_flight: 0,
            repeats: 0,
            resend_at: None,
        }
    }

    pub fn on_received(&mut self, length: usize) {
        self.credit += AMPLIFICATION * length;
        if self.longest_flight > self.credit + self.grace && self.repeats < MAX_REPEATS {
            self.repeats += 1;
            self.grace = self.longest_flight;
        }
    }

    /// Whether all of `waiting` may leave. `spend` takes bytes from the listener's budget, if it has them.
    pub fn allows(
        &mut self,
        waiting: usize,
        now: Instant,
        spend: impl FnOnce(usize) -> bool,
    ) -> bool {
        let owed = waiting.saturating_sub(self.paid);
        if owed == 0 {
            return true;
        }
        self.longest_flight = self.longest_flight.max(owed);
        if self.resend_at.take_if(|time| *time <= now).is_some() {
            self.grace = self.grace.max(self.longest_flight);
        }
        let short = owed.saturating_sub(self.credit);
        if short > self.grace || !spend(short) {
            return false;
        }
        (self.credit, self.grace) = (self.credit - (owed - short), self.grace - short);
        self.paid = waiting;
        self.resend_at.get_or_insert(now + RESEND_AFTER);
        true
    }

    pub fn on_sent(&mut self, length: usize) {
        self.paid = self.paid.saturating_sub(length);
    }
}
