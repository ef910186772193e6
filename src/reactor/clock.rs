//! The time within a pass. Most turns never ask for it, so it is read only for those that do.

use std::cell::Cell;
use std::time::Instant;

#[derive(Default)]
pub struct Clock {
    reading: Cell<Option<Instant>>,
    is_current: Cell<bool>,
}

impl Clock {
    /// One that reads `now` until it expires.
    pub fn at(now: Instant) -> Self {
        Self { reading: Cell::new(Some(now)), is_current: Cell::new(true) }
    }

    /// No earlier than the last `expire`.
    pub fn now(&self) -> Instant {
        if !self.is_current.replace(true) {
            self.reading.set(None);
        }
        self.recent()
    }

    /// Some time within this pass.
    pub fn recent(&self) -> Instant {
        let time = self.reading.get().unwrap_or_else(Instant::now);
        self.reading.set(Some(time));
        time
    }

    /// After work that may have taken any time, such as a callback.
    pub fn expire(&self) {
        self.is_current.set(false);
    }
}

/// Of two deadlines, where `None` is never.
#[inline]
pub fn earlier(one: Option<Instant>, other: Option<Instant>) -> Option<Instant> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        _ => one.or(other),
    }
}
