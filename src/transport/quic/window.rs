//! Keeps the growth of receive windows within what a context allows. No I/O and no clock.
//!
//! quiche doubles a stream's window when half of it is read within two round trips, up to a limit
//! that is fixed as the connection starts. So a stream that reads that fast must first take the memory
//! from its context. If none is left, its reads are spaced until the window stays as it is.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::properties::{Id, PropertySet};

/// In first windows: what every stream may grow to, and what it may with the context's memory.
const OWN_GROWTH: usize = 4;
const SHARED_GROWTH: usize = 16;
/// Reading is timed in steps of this part of the window.
const STEPS: usize = 8;

/// The bytes by which the windows of one context have grown past their own share.
pub type SharedGrowth = Rc<Cell<usize>>;

/// The sizes of a stream's window.
#[derive(Clone, Copy)]
pub struct Windows {
    pub first: usize,
    own: usize,
    pub largest: usize,
    shared_limit: usize,
}

impl Windows {
    pub fn of(properties: &PropertySet) -> Self {
        let first = properties.limit(Id::RecvQueueLimit).clamp(4096, 1 << 30);
        let shared_limit = properties.limit(Id::QuicSharedWindowLimit);
        let own = OWN_GROWTH * first;
        // A program that sets its own limit means it, and a flow with several streams has several windows.
        let is_fixed = properties.is_set(Id::RecvQueueLimit)
            || properties.limit(Id::StreamCount) > 1
            || shared_limit < own;
        let largest = if is_fixed { own } else { SHARED_GROWTH * first };
        Self { first, own, largest, shared_limit }
    }

    /// Whether a stream that has read this much may be about to need the context's memory.
    pub fn must_watch(&self, bytes_read: usize) -> bool {
        self.largest > self.own && bytes_read >= self.first
    }
}

pub struct Growth {
    windows: Windows,
    shared: SharedGrowth,
    allowed: usize,
    step_began: Instant,
    read_in_step: usize,
    pub paused_until: Option<Instant>,
}

impl Growth {
    pub fn new(windows: Windows, shared: &SharedGrowth, now: Instant) -> Self {
        let (shared, allowed) = (shared.clone(), windows.own);
        Self { windows, shared, allowed, step_began: now, read_in_step: 0, paused_until: None }
    }

    /// Returns whether a step is complete, and `end_step` is due.
    pub fn count(&mut self, length: usize) -> bool {
        self.read_in_step += length;
        self.allowed < self.windows.largest && self.read_in_step >= self.allowed / STEPS
    }

    pub fn end_step(&mut self, rtt: Duration, now: Instant) {
        // Wherever half a window begins, it spans all but one of its steps in full.
        let spanned = self.allowed / 2 - self.allowed / STEPS;
        let share = std::mem::take(&mut self.read_in_step) as f64 / spanned as f64;
        let safe_end = self.step_began + (2 * rtt).mul_f64(share);
        self.step_began = now;
        if now >= safe_end {
            return;
        }
        if self.shared.get() + self.allowed <= self.windows.shared_limit {
            self.shared.update(|bytes| bytes + self.allowed);
            self.allowed *= 2;
        } else {
            (self.paused_until, self.step_began) = (Some(safe_end), safe_end);
        }
    }
}

impl Drop for Growth {
    fn drop(&mut self) {
        self.shared.update(|bytes| bytes - (self.allowed - self.windows.own));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;
    const RTT: Duration = Duration::from_millis(100);

    /// Reads 64 MiB as fast as it may, and returns how long that took.
    fn read(growth: &mut Growth) -> Duration {
        let began = growth.step_began;
        let mut now = began;
        for _ in 0..1024 {
            if growth.count(MIB / 16) {
                growth.end_step(RTT, now);
            }
            now = growth.paused_until.take().unwrap_or(now);
        }
        now - began
    }

    #[test]
    fn windows_share_the_limit_and_give_it_back() {
        let windows =
            Windows { first: MIB, own: 4 * MIB, largest: 16 * MIB, shared_limit: 16 * MIB };
        let (shared, now) = (SharedGrowth::default(), Instant::now());
        let mut streams = [(); 3].map(|()| Growth::new(windows, &shared, now));
        let times = streams.each_mut().map(read);
        assert_eq!(streams.each_ref().map(|stream| stream.allowed / MIB), [16, 8, 4]);
        // Half a window takes more than two round trips.
        assert!(times[0].is_zero() && times[1] > 16 * 2 * RTT && times[2] > 32 * 2 * RTT);
        let [first, _second, mut third] = streams;
        drop(first);
        read(&mut third);
        assert_eq!((third.allowed, shared.get()), (16 * MIB, 16 * MIB));
    }
}
