//! After the loop has stalled, deadlines wait until the input that came meanwhile has been read.
//! Otherwise a flow whose data waits in the kernel would time out as idle.

use std::cell::Cell;

use crate::sys::events::coarse_time;

/// Times here are in milliseconds.
const SHORTEST: u64 = 50;
/// Enough to empty a socket's buffer. A flood can hold the deadlines up for no longer.
const LONGEST_CATCHING_UP: u64 = 1000;

pub struct Stall {
    /// When events were last collected.
    polled_at: Cell<u64>,
    /// Set while the loop catches up.
    give_up_at: Cell<Option<u64>>,
    /// A shared socket had more input than its share of this pass.
    has_backlog: Cell<bool>,
}

impl Stall {
    pub fn new() -> Self {
        Self {
            polled_at: Cell::new(coarse_time()),
            give_up_at: Cell::new(None),
            has_backlog: Cell::new(false),
        }
    }

    pub fn is_catching_up(&self) -> bool {
        self.give_up_at.get().is_some()
    }

    /// Returns whether it has been long since events were collected, and if so starts to catch up.
    pub fn detect(&self) -> bool {
        let now = coarse_time();
        let has_stalled = now >= self.polled_at.get() + SHORTEST;
        if has_stalled && !self.is_catching_up() {
            self.give_up_at.set(Some(now + LONGEST_CATCHING_UP));
        }
        has_stalled
    }

    pub fn note_poll(&self) {
        self.polled_at.set(coarse_time());
        self.has_backlog.set(false);
    }

    pub fn note_backlog(&self) {
        self.has_backlog.set(true);
    }

    /// After the shared sockets have had their turn. Returns whether the loop has now caught up.
    pub fn review(&self, has_more_events: bool) -> bool {
        let Some(give_up_at) = self.give_up_at.get() else { return false };
        let is_behind = (has_more_events || self.has_backlog.get()) && coarse_time() < give_up_at;
        self.give_up_at.set(is_behind.then_some(give_up_at));
        !is_behind
    }
}
