//! What a connection remembers of its peer's answers.

use std::time::Instant;

use super::streams::Totals;
use crate::error::{Code, Error};

/// Timeouts in a row, each of which left packets in flight.
#[derive(Clone, Copy)]
pub struct Unanswered {
    pub acked_bytes: u64,
    pub timeouts: u8,
}

/// The last moment at which data was getting through, or none had to.
pub struct Checkpoint {
    pub at: Instant,
    pub totals: Totals,
    pub deliveries: u32,
    /// The totals when the flows were last told of a stall.
    pub reported: Option<Totals>,
}

impl Checkpoint {
    pub fn new(at: Instant, totals: Totals, deliveries: u32) -> Self {
        Self { at, totals, deliveries, reported: None }
    }
}

pub fn idle_failure() -> Error {
    Error::new(Code::TimedOut, "the peer was silent for QUIC's idle timeout")
}
