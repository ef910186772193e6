//! Streams that nobody reads: those whose flows have gone, or have stopped reading.

use quiche::Shutdown;

use super::{Streams, UNIDIRECTIONAL, is_ours};
use crate::transport::quic::Connection;
use crate::transport::quic::member::Confirmation;

/// A stream whose flow has gone, or a half of one that its flow does not use.
#[derive(Default)]
pub struct Orphan {
    /// For its STOP_SENDING.
    code: u64,
    /// Set once the peer has been told to stop.
    pub stopping: Option<Confirmation>,
}

impl Orphan {
    pub fn new(code: u64, is_told: bool) -> Self {
        Self { code, stopping: is_told.then(Confirmation::default) }
    }
}

impl Streams {
    /// Tells the peer to stop sending. Returns false if that is said, or cannot be.
    ///
    /// quiche gives a stream's credit back when a read or an acknowledgement completes it. A unidirectional
    /// stream that was stopped has neither. So that a peer never runs out, only so many are stopped, and
    /// the rest are read to their ends.
    fn stop(&mut self, connection: &mut Connection, id: u64, code: u64) -> bool {
        let costs_credit = id & UNIDIRECTIONAL != 0 && !is_ours(connection, id);
        let is_told = !(costs_credit && self.unidirectional_stops == 0)
            && connection.stream_shutdown(id, Shutdown::Read, code).is_ok();
        self.unidirectional_stops -= usize::from(is_told && costs_credit);
        is_told
    }

    pub(super) fn stop_orphan(&mut self, connection: &mut Connection, id: u64) {
        let code = self.orphans.get(&id).map_or(0, |orphan| orphan.code);
        if self.stop(connection, id, code) {
            self.orphans.insert(id, Orphan::new(code, true));
        }
    }

    pub(super) fn drain_orphan(&mut self, connection: &mut Connection, id: u64) {
        let is_told = self.orphans.get(&id).is_some_and(|orphan| orphan.stopping.is_some());
        match connection.stream_discard(id, usize::MAX / 2) {
            // Nobody will read this, which its writer must learn.
            Ok((1.., false)) => self.stop_orphan(connection, id),
            Err(quiche::Error::Done) if is_told || !connection.stream_finished(id) => {}
            _ => drop(self.orphans.remove(&id)),
        }
    }

    /// For a flow that goes on sending. It discards what the peer cannot be told to keep.
    pub fn stop_reading(&mut self, connection: &mut Connection, key: usize) {
        let member = &self.members[key];
        let [stream] = &member.streams[..] else { return };
        let Some(id) = stream.rx.or(stream.tx).filter(|_| !stream.has_ended) else { return };
        // A stop would let quiche forget the stream, and our FIN with it. It follows when the flow has gone.
        if stream.guards_fin() {
            return;
        }
        let code = member.error_code.unwrap_or(0);
        // One that has come whole gives its credit back if it is read.
        let is_whole = id & UNIDIRECTIONAL != 0
            && matches!(connection.stream_discard(id, usize::MAX / 2), Ok((_, true)));
        if is_whole || self.stop(connection, id, code) {
            let member = &mut self.members[key];
            (member.has_stopped_reading, member.streams[0].has_ended) = (true, true);
        }
    }
}
