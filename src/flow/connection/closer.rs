//! Decides when a graceful close is complete, or has stalled. No I/O and no clock.

use std::time::{Duration, Instant};

/// Closing a socket that the peer still sends to resets the connection, and the peer may then drop
/// what it has not read. So after the last acknowledgement, wait until it has been quiet this long,
const QUIET: Duration = Duration::from_millis(250);
/// but no longer than this in all.
const LINGER: Duration = Duration::from_secs(5);
/// Acknowledgements of data raise no event, so they are looked for.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

/// Most peers answer our end of data with theirs sooner, which spares asking what is outstanding.
const FIRST_LOOK: Duration = Duration::from_millis(50);

pub struct CloseProgress {
    /// The bytes that are queued or unacknowledged.
    pub outstanding: u64,
    /// The peer may still be reading, and a reset could cost it data.
    pub must_linger: bool,
    /// Input arrived since the last look.
    pub heard: bool,
    /// When another flow of its connection last went first. That wait is not the peer's fault.
    pub yielded_at: Option<Instant>,
}

impl CloseProgress {
    pub fn is_complete(&self) -> bool {
        self.outstanding == 0 && !self.must_linger
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Done,
    /// With this many bytes outstanding.
    Stalled(u64),
    Wait(Instant),
}

pub struct Closer {
    began: Instant,
    outstanding: u64,
    progress_at: Instant,
    heard_at: Instant,
}

impl Closer {
    pub fn new(now: Instant) -> Self {
        Self { began: now, outstanding: u64::MAX, progress_at: now, heard_at: now }
    }

    pub fn began(&self) -> Instant {
        self.began
    }

    /// When to call `assess` for the first time, on a flow that must linger. `None` once that has come.
    pub fn first_look(began: Instant, timeout: Option<Duration>, now: Instant) -> Option<Instant> {
        let delay = timeout.map_or(FIRST_LOOK, |timeout| FIRST_LOOK.min(timeout / 8));
        Some(began + delay).filter(|&time| now < time)
    }

    pub fn assess(
        &mut self,
        progress: &CloseProgress,
        timeout: Option<Duration>,
        now: Instant,
    ) -> Verdict {
        if progress.outstanding < self.outstanding {
            self.progress_at = now;
        }
        self.progress_at = self.progress_at.max(progress.yielded_at.unwrap_or(self.began));
        self.outstanding = progress.outstanding;
        if progress.heard {
            self.heard_at = now;
        }
        if self.outstanding == 0 {
            let longest = timeout.map_or(LINGER, |timeout| timeout.min(LINGER));
            let until =
                (self.progress_at.max(self.heard_at) + QUIET).min(self.progress_at + longest);
            let is_done = progress.is_complete() || now >= until;
            return if is_done { Verdict::Done } else { Verdict::Wait(until) };
        }
        match timeout {
            Some(timeout) if now >= self.progress_at + timeout => {
                Verdict::Stalled(self.outstanding)
            }
            Some(timeout) => {
                Verdict::Wait((now + LOOK_AGAIN.min(timeout / 4)).min(self.progress_at + timeout))
            }
            None => Verdict::Wait(now + LOOK_AGAIN),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Follows the closer's own deadlines, and returns its verdict with the time in milliseconds.
    fn run(progress: impl Fn(u64) -> CloseProgress) -> (Verdict, u64) {
        let zero = Instant::now();
        let (mut closer, mut now) = (Closer::new(zero), zero);
        loop {
            let elapsed = (now - zero).as_millis() as u64;
            match closer.assess(&progress(elapsed), Some(Duration::from_secs(30)), now) {
                Verdict::Wait(until) => now = until,
                verdict => return (verdict, elapsed),
            }
        }
    }

    #[test]
    fn a_silent_peer_stalls_the_close_at_the_timeout() {
        let stuck =
            |_| CloseProgress { outstanding: 5, must_linger: true, heard: true, yielded_at: None };
        assert_eq!(run(stuck), (Verdict::Stalled(5), 30_000));
    }

    #[test]
    fn the_first_look_takes_little_of_the_timeout() {
        let (zero, ms) = (Instant::now(), Duration::from_millis);
        assert_eq!(Closer::first_look(zero, None, zero), Some(zero + ms(50)));
        assert_eq!(Closer::first_look(zero, Some(ms(80)), zero + ms(9)), Some(zero + ms(10)));
        assert_eq!(Closer::first_look(zero, Some(ms(80)), zero + ms(10)), None);
    }

    #[test]
    fn a_slow_peer_may_take_longer_than_the_timeout() {
        let slow = |ms| CloseProgress {
            outstanding: 10 - ms / 20_000,
            must_linger: false,
            heard: false,
            yielded_at: None,
        };
        assert_eq!(run(slow), (Verdict::Done, 200_000));
    }

    #[test]
    fn lingering_ends_with_quiet_or_at_its_limit() {
        let talking = |until| {
            move |ms| CloseProgress {
                outstanding: 0,
                must_linger: true,
                heard: ms <= until,
                yielded_at: None,
            }
        };
        assert_eq!(run(talking(500)), (Verdict::Done, 750));
        assert_eq!(run(talking(u64::MAX)), (Verdict::Done, 5000));
    }
}
