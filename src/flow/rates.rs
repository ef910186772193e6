//! Caps on a flow's rates, floors under them, and advice to a sender. No I/O and no clock.

use std::time::{Duration, Instant};

use crate::transport::Sample;

/// A cap lets this much of its rate go at once.
const BURST: Duration = Duration::from_millis(20);
/// RFC 9622 section 8.1.8.
const FLOOR_WINDOW: Duration = Duration::from_secs(1);
const ADVICE_PERIOD: Duration = Duration::from_millis(200);
/// Data that waits this much longer than a round trip shows that the path is too slow.
const TOLERABLE_DELAY: f64 = 0.05;
const BACK_OFF: f64 = 0.85;
/// In bytes per second. A sender that stopped altogether would never learn that the path is free.
const LEAST_ADVICE: f64 = 2000.0;
const PROBE: f64 = 1.12;

/// A token bucket. A message may overdraw it.
pub struct Cap {
    bytes_per_second: f64,
    credit: f64,
    at: Instant,
}

impl Cap {
    pub fn new(bits_per_second: u64, now: Instant) -> Self {
        let mut cap = Self { bytes_per_second: bits_per_second as f64 / 8.0, credit: 0.0, at: now };
        cap.credit = cap.burst() / 4.0;
        cap
    }

    fn burst(&self) -> f64 {
        (self.bytes_per_second * BURST.as_secs_f64()).max(4.0)
    }

    /// 0 until there is enough to be worth a system call.
    pub fn allowance(&mut self, now: Instant) -> usize {
        let earned = now.saturating_duration_since(self.at).as_secs_f64() * self.bytes_per_second;
        (self.credit, self.at) = ((self.credit + earned).min(self.burst()), now.max(self.at));
        if self.credit < self.burst() / 4.0 { 0 } else { self.credit as usize }
    }

    #[cold]
    pub fn spend(&mut self, bytes: usize) {
        self.credit -= bytes as f64;
    }

    /// `None` if it was open at the last look.
    pub fn opens_at(&self) -> Option<Instant> {
        let wait = (self.burst() / 4.0 - self.credit) / self.bytes_per_second;
        (wait > 0.0).then(|| self.at + Duration::from_secs_f64(wait) + Duration::from_micros(1))
    }
}

/// Notices a rate that falls below a minimum, once for each time that it does.
pub struct Floor {
    pub bits_per_second: u64,
    /// When the present window began, and the total at that time.
    window: Option<(Instant, u64)>,
    /// The total when the last report was made.
    reported_at: Option<u64>,
}

impl Floor {
    pub fn new(bits_per_second: u64) -> Self {
        Self { bits_per_second, window: None, reported_at: None }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.window.map(|(start, _)| start + FLOOR_WINDOW)
    }

    /// `is_trying` says that the application is not itself the limit. Returns a rate to report.
    pub fn observe(&mut self, total: u64, is_trying: bool, now: Instant) -> Option<u64> {
        let Some((start, before)) = self.window.filter(|_| is_trying) else {
            // A flow that stands still has been reported, and sleeps until it moves.
            self.window = (is_trying && self.reported_at != Some(total)).then_some((now, total));
            return None;
        };
        if now < start + FLOOR_WINDOW {
            return None;
        }
        let rate = (total.saturating_sub(before) as f64 * 8.0 / (now - start).as_secs_f64()) as u64;
        let is_news = self.reported_at.is_none();
        self.reported_at = (rate < self.bits_per_second).then_some(total);
        self.window = (rate > 0).then_some((now, total));
        self.reported_at.filter(|_| is_news).map(|_| rate)
    }
}

#[derive(Debug, PartialEq)]
pub enum Advice {
    /// In bits per second.
    SlowDown {
        rate: u32,
        is_ecn: bool,
    },
    Hint {
        rate: u32,
    },
}

#[derive(Clone, Copy)]
pub struct Observation {
    pub at: Instant,
    /// The bytes that the peer has acknowledged, and those that wait for that.
    pub delivered: u64,
    pub backlog: u64,
    pub sample: Sample,
}

/// Backs off below the rate that arrives when a backlog builds, and probes upwards while none does.
#[derive(Default)]
pub struct Advisor {
    last: Option<Observation>,
    /// In bytes per second.
    advised: f64,
    /// Periods since the last slowdown.
    calm: u32,
    /// The sender has stopped, so there is nothing to watch until it writes again.
    is_asleep: bool,
}

impl Advisor {
    pub fn deadline(&self) -> Option<Instant> {
        self.last
            .filter(|_| !self.is_asleep)
            .map(|last| last.at + ADVICE_PERIOD.max(2 * last.sample.least_rtt))
    }

    pub fn observe(&mut self, now: Observation) -> Option<Advice> {
        let last = *self.last.get_or_insert(now);
        self.is_asleep = now.at > last.at && now.delivered == last.delivered && now.backlog == 0;
        if self.is_asleep || now.at < last.at + ADVICE_PERIOD {
            return None;
        }
        self.last = Some(now);
        let rate =
            now.delivered.saturating_sub(last.delivered) as f64 / (now.at - last.at).as_secs_f64();
        let tolerable = rate * (now.sample.least_rtt.as_secs_f64() + TOLERABLE_DELAY);
        let is_ecn = now.sample.marks > last.sample.marks;
        // One large write is not a backlog; one that outlasts a period is.
        let is_behind = now.backlog.min(last.backlog) as f64 > tolerable / 2.0
            && now.backlog as f64 > tolerable;
        let is_lossy = now.sample.losses > last.sample.losses + 1;
        let bits = |rate: f64| (rate * 8.0) as u32;
        self.calm += 1;
        if is_ecn || is_lossy || is_behind {
            let is_recovering = self.advised > 0.0 && now.backlog < last.backlog && !is_ecn;
            if is_recovering || self.calm < 2 && self.advised > 0.0 {
                return None;
            }
            // A stall tells nothing of the path's rate.
            let wanted = if rate == 0.0 { self.advised / 2.0 } else { rate * BACK_OFF };
            (self.advised, self.calm) = (wanted.max(LEAST_ADVICE), 0);
            return Some(Advice::SlowDown { rate: bits(self.advised), is_ecn });
        }
        // A sender that does not use what it was offered has no use for more.
        if self.calm < 3 || rate < 0.85 * self.advised || now.backlog as f64 > tolerable {
            return None;
        }
        self.advised = self.advised.max(rate) * PROBE;
        Some(Advice::Hint { rate: bits(self.advised) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_keeps_large_messages_to_its_rate() {
        let start = Instant::now();
        let (mut cap, mut now, mut sent) = (Cap::new(8_000_000, start), start, 0);
        while now < start + Duration::from_secs(100) {
            assert!(cap.allowance(now) > 0);
            cap.spend(50_000);
            (sent, now) = (sent + 50_000, cap.opens_at().unwrap());
        }
        assert_eq!(sent / 100_000, 1000);
    }

    #[test]
    fn a_floor_reports_each_fall_once_and_sleeps_while_nothing_moves() {
        let (start, mut floor, mut total) = (Instant::now(), Floor::new(800), 0);
        let steps = [0, 200, 50, 20, 200, 0, 0].into_iter().zip(0..).map(|(bytes, second)| {
            total += bytes;
            floor.observe(total, true, start + Duration::from_secs(second))
        });
        assert_eq!(steps.collect::<Vec<_>>(), [None, None, Some(400), None, None, Some(0), None]);
        assert_eq!(floor.deadline(), None);
    }

    #[test]
    fn a_sender_that_follows_the_advice_tracks_the_link() {
        let (start, mut advisor) = (Instant::now(), Advisor::default());
        let (mut rate, mut backlog, mut delivered, mut means) = (1e5, 0.0_f64, 0.0, Vec::new());
        for (phase, link) in [1e6, 5e5, 1e6].into_iter().enumerate() {
            let mut sum = 0.0;
            for period in 0..100 {
                let moved = (backlog + rate * 0.2).min(link * 0.2);
                (backlog, delivered) = (backlog + rate * 0.2 - moved, delivered + moved);
                let at = start + ADVICE_PERIOD * (100 * phase as u32 + period);
                let seen = Observation {
                    at,
                    delivered: delivered as u64,
                    backlog: backlog as u64,
                    sample: Sample::default(),
                };
                if let Some(Advice::SlowDown { rate: bits, .. } | Advice::Hint { rate: bits }) =
                    advisor.observe(seen)
                {
                    rate = f64::from(bits) / 8.0;
                }
                sum += if period >= 50 { rate / link / 50.0 } else { 0.0 };
            }
            means.push(sum);
            assert!(backlog < link, "the backlog stays under a second");
        }
        assert!(means.iter().all(|mean| (0.8..1.1).contains(mean)), "{means:?}");
    }
}
