//! What the search and the black hole detector go by.

use std::time::Duration;

/// What fits an MTU of 552, the least that Linux believes. TCP goes on over such a path, so we do too.
pub const LEAST: usize = 524;

/// What has become of the bytes in flight since the last look, and the state of the path.
#[derive(Clone, Copy)]
pub struct Progress {
    pub acked: usize,
    pub lost: usize,
    pub window: usize,
    pub repair_time: Duration,
}
