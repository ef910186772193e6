//! What is different where the first flow stands for the connection (`quic.streamMode`).

use super::Streams;
use crate::reactor::Waker;
use crate::transport::quic::Connection;
use crate::transport::quic::member::{Fin, Member};
use crate::transport::{EarlyStream, Notice};

impl Streams {
    pub fn is_explicit(&self) -> bool {
        self.streams_in_first_flow == 0
    }

    /// Whether this member has no stream, and stands for the connection.
    pub fn is_connection(&self, key: usize) -> bool {
        self.is_explicit() && self.first == Some(key)
    }

    /// Opens the streams of the clones that wait for the handshake.
    pub fn open_early(
        &mut self,
        connection: &mut Connection,
        streams: &[EarlyStream],
        owner: &Waker,
    ) {
        let keys: Vec<_> =
            streams.iter().map(|early| self.open(&early.properties, owner)).collect();
        self.grant_credit(connection);
        for (&key, EarlyStream { data, .. }) in keys.iter().zip(streams) {
            if self.members[key].streams[0].tx.is_some() && !data.bytes.is_empty() {
                self.stage_early(key, &data.bytes, data.is_final);
            }
        }
        self.unclaimed = keys.into();
    }

    /// Ends a flow's sending half if the peer has stopped it, and the flow has yet to hear of that.
    pub fn take_stop(&mut self, key: usize) -> Option<Notice> {
        let member = &mut self.members[key];
        let has_lost = member.stop_report.take()? || member.staged > 0;
        member.outbox.clear();
        (member.staged, member.is_ending, member.streams[0].fin) = (0, true, Fin::Done);
        self.scheduler.remove(&mut member.account);
        Some(Notice::Stopped { cause: member.stopped.clone()?, has_lost })
    }

    /// Once the connection is over: whether a flow is spared the error, for now. A protocol may have its own
    /// code for a good end, so what has arrived waits to be read, and what was delivered counts as such.
    pub fn outlives_close(&mut self, connection: &mut Connection, key: usize) -> bool {
        let member = &mut self.members[key];
        if !connection.peer_error().is_some_and(|error| error.is_app) || self.first == Some(key) {
            return false;
        }
        member.streams[0].fin = Fin::Done;
        member.probe(connection);
        let awaits_nothing = member.is_closing && (member.only_sends || member.has_stopped_reading);
        awaits_nothing && member.unacked.held.get() == 0
            || member.readable_stream(connection).is_some()
    }

    /// Whether the connection's flow is closing, and has nothing left to wait for.
    pub fn is_ready_to_close(&self) -> bool {
        let is_closing = |key| self.is_explicit() && self.members[key].is_closing;
        self.first.is_some_and(is_closing) && self.outstanding() == 0
    }

    /// What a close of the connection waits for: unacknowledged bytes, and one for each stream that has
    /// yet to open, to end or to close.
    pub fn outstanding(&self) -> u64 {
        let of = |(key, member): (usize, &Member)| {
            let is_pending = member.owes_fin() || member.is_closing && self.first != Some(key);
            member.unacked.held.get() + u64::from(is_pending)
        };
        let waiting = self.creditless.len() + self.resets.len();
        self.members.iter().map(of).sum::<u64>() + waiting as u64
    }
}
