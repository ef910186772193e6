//! Spreads packets over the round trip (RFC 9002 section 7.7). No I/O and no clock.

use std::time::{Duration, Instant};

/// Timers are not worth setting for less, so this much of the schedule may go as a burst.
const BURST: Duration = Duration::from_millis(1);
const FIRST_WINDOW_PACKETS: usize = 10;

/// A round trip may grow by this much for other reasons than a queue.
const JITTER: Duration = Duration::from_millis(2);
/// A loss-based flow that shares the queue overflows it at least this often.
const LOSS_MEMORY: Duration = Duration::from_secs(15);
/// A flow begins to give way when its round trip has grown by this factor, and keeps this share of its best rate.
const QUEUE_ALLOWED: f64 = 1.15;
const LEAST_SHARE: f64 = 0.6;
/// BBR takes what arrived as the rate to send at next, so steady loss would wear that down.
const LOSS_GAIN: f64 = 1.05;

/// Rates are in bytes per second.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Pace {
    Off,
    Steady(f64),
    /// As BBR says, but within these. Acknowledgements and probes wait behind the data, hence the least.
    Bbr {
        least: f64,
        most: f64,
        gain: f64,
    },
}

/// What congestion control knows of the path.
pub struct Estimates {
    pub window: usize,
    pub rtt: Duration,
    pub least_rtt: Duration,
    pub packets_lost: usize,
    /// Set for BBR, with whether it has found the path's capacity.
    pub bandwidth: Option<(u64, bool)>,
}

pub struct Pacer {
    /// When the packets sent so far would all have left at the pacing rate.
    schedule: Instant,
    /// The same by quiche's reckoning.
    release: Instant,
    best_rate: u64,
    packets_lost: usize,
    lost_at: Option<Instant>,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { schedule: now, release: now, best_rate: 0, packets_lost: 0, lost_at: None }
    }

    pub fn pace(&mut self, path: &Estimates, packet: usize, now: Instant) -> Pace {
        let [rate, first_rate] = [path.window, FIRST_WINDOW_PACKETS * packet]
            .map(|window| window as f64 / path.rtt.as_secs_f64().max(1e-6));
        match path.bandwidth {
            Some((bandwidth, has_started)) => {
                self.best_rate = self.best_rate.max(bandwidth);
                if std::mem::replace(&mut self.packets_lost, path.packets_lost) != path.packets_lost
                {
                    self.lost_at = Some(now);
                }
                let has_lost_within =
                    |time| has_started && self.lost_at.is_some_and(|at| now < at + time);
                Pace::Bbr {
                    least: (bandwidth as f64 / 2.0).max(first_rate / 4.0),
                    most: if has_lost_within(LOSS_MEMORY) {
                        self.fair_rate(path)
                    } else {
                        f64::MAX
                    },
                    gain: if has_lost_within(path.rtt) { LOSS_GAIN } else { 1.0 },
                }
            }
            // Twice the window in a round trip leaves room for slow start.
            None if path.window > FIRST_WINDOW_PACKETS * packet => Pace::Steady(2.0 * rate),
            None => Pace::Off,
        }
    }

    /// BBR would fill a queue of one round trip by itself, and so starve cubic. This leaves part of it to
    /// others. While there is no queue, it is above what the path carries.
    fn fair_rate(&self, path: &Estimates) -> f64 {
        let best_rate = (self.best_rate as f64).max(1.0);
        // The window is two or so round trips of data, and follows a longer route sooner than `least_rtt`.
        let empty_rtt = path.least_rtt.as_secs_f64().max(path.window as f64 / best_rate / 2.5);
        let rtt = path.rtt.saturating_sub(JITTER).as_secs_f64().max(1e-9);
        best_rate * (QUEUE_ALLOWED * empty_rtt / rtt).powi(2).max(LEAST_SHARE)
    }

    /// When the next burst may begin, unless it may now.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        (self.schedule > now + BURST).then(|| self.schedule - BURST)
    }

    /// How many bytes a burst may have. Two packets are acknowledged at once.
    pub fn burst(&self, pace: Pace, packet: usize) -> usize {
        match pace {
            Pace::Off => usize::MAX,
            Pace::Steady(rate) => {
                ((rate * BURST.as_secs_f64()) as usize).max(FIRST_WINDOW_PACKETS * packet)
            }
            Pace::Bbr { least, .. } => {
                ((4.0 * least * BURST.as_secs_f64()) as usize).max(2 * packet)
            }
        }
    }

    /// After a burst that began at `now`. `release` is when quiche would send the next packet.
    pub fn charge(&mut self, pace: Pace, bytes: usize, release: Instant, now: Instant) {
        let at_rate = |rate: f64| Duration::from_secs_f64(bytes as f64 / rate);
        let by_quiche = release.saturating_duration_since(self.release.max(now));
        let cost = match pace {
            Pace::Off => Duration::ZERO,
            Pace::Steady(rate) => at_rate(rate),
            Pace::Bbr { least, most, gain } => {
                by_quiche.div_f64(gain).min(at_rate(least)).max(at_rate(most))
            }
        };
        self.schedule = self.schedule.max(now) + cost;
        self.release = release;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_long_round_trip_does_not_slow_a_flow_within_its_first_window() {
        let now = Instant::now();
        let pace = |window| {
            let rtt = Duration::from_millis(500);
            let path = Estimates { window, rtt, least_rtt: rtt, packets_lost: 0, bandwidth: None };
            Pacer::new(now).pace(&path, 1472, now)
        };
        assert_eq!([pace(14_720), pace(20_000)], [Pace::Off, Pace::Steady(80_000.0)]);
    }

    #[test]
    fn bbr_gives_way_only_to_a_queue_that_overflows() {
        let (now, ms) = (Instant::now(), Duration::from_millis);
        let most = |rtt, packets_lost| {
            let (least_rtt, bandwidth) = (ms(50), Some((1_000_000, true)));
            let path =
                Estimates { window: 100_000, rtt: ms(rtt), least_rtt, packets_lost, bandwidth };
            let Pace::Bbr { most, .. } = Pacer::new(now).pace(&path, 1472, now) else { panic!() };
            most / 1e6
        };
        assert!(most(52, 1) > 1.0 && most(100, 0) > 1.0 && most(100, 1) < 0.75);
        assert_eq!(most(1000, 1), LEAST_SHARE);
    }

    #[test]
    fn a_poor_estimate_of_bbr_leaves_no_debt() {
        let (now, ms) = (Instant::now(), Duration::from_millis);
        let (mut pacer, pace) =
            (Pacer::new(now), Pace::Bbr { least: 100_000.0, most: f64::MAX, gain: 1.0 });
        pacer.charge(pace, 1000, now + ms(60_000), now);
        assert_eq!(pacer.blocked_until(now), Some(now + ms(9)));
        pacer.charge(pace, 1000, now + ms(60_003), now + ms(10));
        assert_eq!(pacer.blocked_until(now), Some(now + ms(12)));
    }
}
