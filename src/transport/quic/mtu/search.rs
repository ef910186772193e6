//! Finds how long packets may be again, after they had to shrink. No I/O and no clock.
//!
//! Only quiche can pad a probe, so here a probe is a packet of data that is longer than the others.
//! If it is lost, its data is sent again like any other.

use std::time::{Duration, Instant};

use super::Progress;

/// RFC 8899 section 5.1.2.
const MAX_PROBES: u8 = 3;
/// A smaller gain is not worth more probes.
const PRECISION: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

struct Probe {
    length: usize,
    sent_at: Instant,
    /// Long datagrams cannot be cut, so others may go with it. These count all of them.
    sent: usize,
    lost: usize,
}

pub struct Search {
    /// The length that is known to pass.
    pub length: usize,
    /// When a longer packet was last found not to.
    pub failed_at: Option<Instant>,
    /// No length above it is tried before the next pause.
    ceiling: usize,
    is_bisecting: bool,
    probe: Option<Probe>,
    /// The bytes of longer packets whose loss may yet show.
    at_risk: usize,
    failures: u8,
    pause: Duration,
    paused_until: Option<Instant>,
    repair_time: Duration,
}

impl Search {
    /// It tries the longest first.
    pub fn new(length: usize, ceiling: usize) -> Self {
        Self {
            length,
            failed_at: None,
            ceiling,
            is_bisecting: false,
            probe: None,
            at_risk: 0,
            failures: 0,
            pause: FIRST_PAUSE,
            paused_until: None,
            repair_time: Duration::ZERO,
        }
    }

    /// The length of the probe that is due, if any.
    pub fn wanted(&mut self, largest: usize, now: Instant) -> Option<usize> {
        if self.probe.is_some() || self.paused_until.is_some_and(|time| now < time) {
            return None;
        }
        let ceiling = self.ceiling.min(largest);
        if ceiling < self.length + if self.is_bisecting { PRECISION } else { 1 } {
            self.paused_until = Some(now + self.pause);
            self.pause = (2 * self.pause).min(LONGEST_PAUSE);
            (self.ceiling, self.is_bisecting) = (usize::MAX, false);
            return None;
        }
        Some(if self.is_bisecting { self.length.midpoint(ceiling + 1) } else { ceiling })
    }

    pub fn on_sent(&mut self, length: usize, now: Instant) {
        if length <= self.length {
            return;
        }
        self.at_risk += length;
        match &mut self.probe {
            None => self.probe = Some(Probe { length, sent_at: now, sent: length, lost: 0 }),
            Some(probe) if now < probe.sent_at + self.repair_time => probe.sent += length,
            Some(_) => {}
        }
    }

    /// The part of a loss that probes cannot account for.
    pub fn unexplained(&mut self, lost: usize) -> usize {
        let explained = lost.min(self.at_risk);
        self.at_risk -= explained;
        lost - explained
    }

    pub fn observe(&mut self, progress: &Progress, now: Instant) {
        self.repair_time = progress.repair_time;
        let Some(probe) = &mut self.probe else { return };
        // The loss of full packets of the usual length says nothing of the probe.
        if progress.lost >= probe.length && !progress.lost.is_multiple_of(self.length) {
            probe.lost += progress.lost;
        }
        // An acknowledgement this late is for a later packet, and would have shown a loss.
        if progress.acked == 0 || now < probe.sent_at + 2 * progress.repair_time {
            return;
        }
        // A path that is too narrow loses them all. A full queue loses only some.
        if 10 * probe.lost < 9 * probe.sent {
            (self.length, self.failures, self.at_risk) = (probe.length, 0, 0);
        } else if self.failures + 1 < MAX_PROBES {
            self.failures += 1;
        } else {
            (self.ceiling, self.is_bisecting) = (probe.length - 1, true);
            (self.failures, self.failed_at) = (0, Some(now));
        }
        self.probe = None;
    }
}
