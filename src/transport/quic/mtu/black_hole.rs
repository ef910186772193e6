//! Notices that long packets no longer pass (RFC 8899 section 4.3). No I/O and no clock.
//!
//! quiche tells only how many bytes were acknowledged and lost. More acknowledged than the short
//! packets can account for proves that a long one has arrived.

use std::time::{Duration, Instant};

use super::{LEAST, Progress};

/// Packets with the same data differ by about this much, for the acknowledgements that they carry.
const SLACK: usize = 32;
const LOSSES: usize = 3;

/// From a loss until a packet as long is known to have arrived.
struct Suspicion {
    since: Instant,
    length: usize,
    lost: usize,
    acked: usize,
    /// The short packets that were in flight as it began. Some are lost, so they count only for a time.
    short_before: usize,
}

#[derive(Default)]
pub struct BlackHoleDetector {
    short_in_flight: usize,
    long_acked: usize,
    /// In this period and the last, which together cover all that can be found lost now.
    longest_sent: [usize; 2],
    period_ends: Option<Instant>,
    suspicion: Option<Suspicion>,
    /// What is lost until then was sent before the last verdict.
    deaf_until: Option<Instant>,
}

impl BlackHoleDetector {
    fn long(&self, packet: usize) -> usize {
        self.suspicion.as_ref().map_or(packet, |suspicion| suspicion.length) - SLACK
    }

    /// `packet` is the length of a full one.
    pub fn on_sent(&mut self, length: usize, packet: usize) {
        self.longest_sent[0] = self.longest_sent[0].max(length);
        if length < self.long(packet) {
            self.short_in_flight += length;
        }
    }

    pub fn restart(&mut self, repair_time: Duration, now: Instant) {
        *self = Self { deaf_until: Some(now + repair_time), ..Self::default() };
    }

    /// Returns the length of the packets that do not pass.
    pub fn observe(&mut self, progress: &Progress, packet: usize, now: Instant) -> Option<usize> {
        let Progress { acked, lost, window, repair_time } = *progress;
        let longest_lost = lost.min(self.longest_sent[0].max(self.longest_sent[1])).min(packet);
        if self.period_ends.is_none_or(|time| time <= now) {
            self.longest_sent = [0, self.longest_sent[0]];
            self.period_ends = Some(now + 2 * repair_time);
        }
        let mut unexplained = acked;
        if let Some(suspicion) = &mut self.suspicion {
            if now >= suspicion.since + repair_time {
                suspicion.short_before = 0;
            }
            unexplained = acked.saturating_sub(suspicion.short_before);
            suspicion.short_before = suspicion.short_before.saturating_sub(acked);
        }
        self.long_acked += unexplained.saturating_sub(self.short_in_flight);
        self.short_in_flight = self.short_in_flight.saturating_sub(unexplained).min(window);
        if self.long_acked >= self.long(packet) {
            (self.long_acked, self.suspicion) = (0, None);
            return None;
        }
        if longest_lost > LEAST && self.deaf_until.is_none_or(|time| time <= now) {
            let suspicion = self.suspicion.get_or_insert_with(|| {
                let short_before = std::mem::take(&mut self.short_in_flight);
                Suspicion { since: now, length: longest_lost, lost: 0, acked: 0, short_before }
            });
            // Packets that were counted as short would now be proof, so the time for one begins anew.
            if longest_lost + SLACK < suspicion.length {
                suspicion.short_before += std::mem::take(&mut self.short_in_flight);
                (suspicion.since, suspicion.length) = (now, longest_lost);
            }
            suspicion.lost += lost;
        }
        let suspicion = self.suspicion.as_mut()?;
        suspicion.acked += acked;
        // Where much gets through, as at a full queue, a proof must have had the time to come.
        let is_ripe =
            suspicion.lost > 4 * suspicion.acked || now >= suspicion.since + 2 * repair_time;
        let is_often = suspicion.lost >= LOSSES * (suspicion.length - SLACK);
        (is_ripe && is_often).then_some(suspicion.length)
    }
}
