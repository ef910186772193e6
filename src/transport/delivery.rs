//! What has become of the data that was written to a channel.

use std::time::{Duration, Instant};

/// It costs no system call to make. The counts may cost one, so they are asked for separately.
pub struct Delivery<'a> {
    /// Nothing that was written is still held in this process.
    pub is_flushed: bool,
    /// Dropping the channel while the peer sends could destroy data that the peer has not read.
    pub lingers: bool,
    /// The peer may yet reject our certificate, and with it all that we sent.
    pub awaits_verdict: bool,
    /// How much of the early data that was offered at set-up the channel has taken.
    pub early_data: usize,
    /// When its data last had to wait while another flow of its connection sent.
    pub yielded_at: Option<Instant>,
    pub backlog: &'a dyn Backlog,
}

impl Delivery<'_> {
    /// Of datagrams that nobody acknowledges.
    pub fn best_effort(is_flushed: bool) -> Self {
        Self {
            is_flushed,
            lingers: false,
            awaits_verdict: false,
            early_data: 0,
            yielded_at: None,
            backlog: &NoBacklog,
        }
    }
}

/// The written bytes that are on their way.
pub trait Backlog {
    /// Those that the peer has yet to acknowledge.
    fn unacknowledged(&self) -> u64;

    /// Those that have not yet left this host.
    fn untransmitted(&self) -> u64;

    /// `None` if the transport shows nothing of its congestion control.
    fn congestion(&self) -> Option<Sample>;
}

/// For a channel that is done with a write once the system has it.
pub struct NoBacklog;

impl Backlog for NoBacklog {
    fn unacknowledged(&self) -> u64 {
        0
    }

    fn untransmitted(&self) -> u64 {
        0
    }

    fn congestion(&self) -> Option<Sample> {
        None
    }
}

/// What a congestion-controlled transport has seen of its path so far.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub least_rtt: Duration,
    pub losses: u64,
    /// Packets that were marked with ECN's "congestion experienced".
    pub marks: u64,
}
