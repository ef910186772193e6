//! What was last seen of quiche's counts.

use std::time::Instant;

/// The bytes of all packets that were acknowledged, and lost.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub acked: u64,
    pub lost: u64,
}

#[derive(Default)]
pub struct Census {
    pub totals: Totals,
    /// The RESET_STREAM and STOP_SENDING frames that have been dealt with.
    pub resets: u64,
    pub stops: u64,
    pub spurious_losses: usize,
    pub is_owed: bool,
    pub not_before: Option<Instant>,
    pub search_at: Option<Instant>,
}
