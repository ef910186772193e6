//! Whether a client could be given the very port that it calls.
//!
//! Asking the socket afterwards takes a system call, which is 2% of a short connection. So a context
//! that connects often reads the kernel's range of ephemeral ports, and asks only for a port within that.

use std::cell::Cell;

use crate::sys::{self, events::coarse_time};

/// In milliseconds. The range may change at any time, so it is trusted no longer.
const PERIOD: u64 = 100;
/// Reading the range costs about as much as asking this many sockets.
const OFTEN: u8 = 16;

#[derive(Default)]
pub struct EphemeralPorts {
    period_ends: Cell<u64>,
    /// The connections of this period, and the range once there have been many.
    count: Cell<u8>,
    range: Cell<Option<[u16; 2]>>,
}

impl EphemeralPorts {
    /// Call it once for each connection.
    pub fn may_have(&self, port: u16) -> bool {
        let now = coarse_time();
        if now >= self.period_ends.get() {
            self.period_ends.set(now + PERIOD);
            self.count.set(0);
            self.range.set(None);
        }
        if self.count.replace(self.count.get().saturating_add(1)) == OFTEN {
            self.range.set(sys::socket::ephemeral_ports());
        }
        self.range.get().is_none_or(|[first, last]| (first..=last).contains(&port))
    }
}
