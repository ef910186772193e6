//! Resets streams so that the peer cannot take one for complete.
//!
//! quiche sends a FIN where a stream was cut off, if the stream is in its queue as it is reset. That FIN can
//! reach the peer before the reset. A stream leaves the queue only as its last data goes into a packet.
//!
//! So a stream that may be stuck in the queue gets one more byte, in a packet that is never sent. That takes
//! it off the queue, and leaves a gap before the final size.

use quiche::Shutdown;

use super::pending_reset::{PATIENCE, PendingReset};
use super::{FIRST_URGENCY, Streams};
use crate::transport::quic::buffer::Write;
use crate::transport::quic::member::{Confirmation, Member};
use crate::transport::quic::{ABORTED, Connection};

impl Streams {
    /// If one copy of some data is acknowledged while another waits, the stream stays in the queue for good.
    fn may_be_stuck_in_queue(&self, timeouts_at_start: Option<u32>) -> bool {
        timeouts_at_start.is_some_and(|count| count != self.timeouts)
    }

    /// The reset waits until all that quiche has of the stream has been acknowledged.
    pub(super) fn reset(&mut self, connection: &mut Connection, id: u64, member: &Member) {
        let Member { unacked, timeouts_at_start, .. } = member;
        let (code, timeouts_at_start) = (member.error_code.unwrap_or(ABORTED), *timeouts_at_start);
        // These fail for a stream that is over.
        if unacked.is_in_quiche() {
            let _ = connection.stream_priority(id, FIRST_URGENCY, true);
        } else if !self.may_be_stuck_in_queue(timeouts_at_start) {
            let _ = connection.stream_shutdown(id, Shutdown::Write, code);
            return;
        }
        let unacked = unacked.clone();
        self.resets.push(PendingReset {
            id,
            code,
            unacked,
            timeouts_at_start,
            flushes_waited: 0,
            gap: None,
        });
    }

    fn send_reset(
        &mut self,
        connection: &mut Connection,
        PendingReset { id, code, .. }: PendingReset,
    ) {
        let _ = connection.stream_shutdown(id, Shutdown::Write, code);
        if let Some(stop) = self.orphans.get_mut(&id).and_then(|it| it.stopping.as_mut()) {
            *stop = Confirmation::default();
        }
    }

    pub(super) fn send_due_resets(&mut self, connection: &mut Connection) {
        // One gap in a flush, or they would take the place of every probe after a timeout.
        let mut has_gap = self.resets.iter().any(|reset| reset.gap.is_some());
        for mut reset in std::mem::take(&mut self.resets) {
            let must_wait = match &reset.gap {
                // If it is gone already, the peer has stopped the stream.
                Some(byte) => !byte.has_begun(),
                None if reset.unacked.is_in_quiche() => true,
                None if !self.may_be_stuck_in_queue(reset.timeouts_at_start) => false,
                None => {
                    // While it waits, it must not block the streams behind it.
                    connection.stream_priority(reset.id, u8::MAX, true).is_ok()
                        && (has_gap || reset.offer_gap(connection))
                }
            };
            has_gap |= reset.gap.is_some();
            if must_wait {
                self.resets.push(reset);
            } else {
                self.send_reset(connection, reset);
            }
        }
    }

    /// Call it for every packet that quiche makes for the active path. If it returns true, drop that packet.
    pub fn is_gap(&mut self, connection: &mut Connection) -> bool {
        let has_left = |reset: &PendingReset| reset.gap.as_ref().is_some_and(Write::has_begun);
        let Some(place) = self.resets.iter().position(has_left) else { return false };
        let reset = self.resets.swap_remove(place);
        self.send_reset(connection, reset);
        true
    }

    /// With nothing in flight, no more room will come. Returns whether a reset was waiting for it.
    pub(super) fn hurry_resets(&mut self) -> bool {
        if self.resets.iter().any(|reset| reset.gap.is_some()) {
            return false;
        }
        let is_due = |reset: &&mut PendingReset| !reset.unacked.is_in_quiche();
        self.resets.iter_mut().filter(is_due).map(|reset| reset.flushes_waited = PATIENCE).count()
            > 0
    }
}
