//! Ending streams.

use super::{FIRST_URGENCY, Streams, retransmissions};
use crate::transport::quic::Connection;
use crate::transport::quic::buffer::Buffer;
use crate::transport::quic::member::{Confirmation, Fin, Flight};

/// Returns false for a stream that is over.
fn send_lone_fin(connection: &mut Connection, id: u64) -> bool {
    // Only a stream that is over has no priority to set, and sending then fails too.
    let _ = connection.stream_priority(id, FIRST_URGENCY, true);
    connection.stream_send_zc(id, Buffer::empty(), true).is_ok()
}

impl Streams {
    /// Whether `confirm` has anything to do.
    pub fn awaits_confirmation(&self) -> bool {
        !self.ending.is_empty() || !self.orphans.is_empty() || !self.resets.is_empty()
    }

    pub fn count_ending(&self) -> usize {
        self.ending.len()
    }

    pub fn end(&mut self, key: usize) {
        // Its end may have gone with its early data.
        if !std::mem::replace(&mut self.members[key].is_ending, true) {
            self.ending.push(key);
        }
    }

    /// After each flush. The acknowledgement of its data tells such a flow that it has ended.
    pub fn forget_fins_on_data(&mut self) {
        self.ending.retain(|&key| !self.members[key].has_sent_all);
    }

    /// Sends the FINs that could not ride on data.
    pub(super) fn send_due_fins(&mut self, connection: &mut Connection) {
        for place in 0..self.ending.len() {
            let key = self.ending[place];
            let member = &mut self.members[key];
            if member.staged > 0 || !member.owes_fin() {
                continue;
            }
            let is_lossless =
                member.copies.is_none_or(|(count, _)| count == retransmissions(connection));
            let is_acknowledged = member.unacked.held.get() == 0;
            for stream in &mut member.streams {
                let Some(id) = stream.tx else { continue };
                stream.fin = match stream.fin {
                    Fin::Unsent
                        if !is_acknowledged
                            && stream.can_guard_fin()
                            && !stream.must_hold_fin(connection) =>
                    {
                        if send_lone_fin(connection, id) { Fin::BesideData } else { Fin::Done }
                    }
                    // quiche forgets a FIN that is written, or lost, while earlier data waits to be sent again.
                    Fin::BesideData if is_acknowledged => {
                        if !is_lossless {
                            send_lone_fin(connection, id);
                        }
                        Fin::Confirming(Confirmation::default())
                    }
                    unchanged => unchanged,
                };
            }
            if is_acknowledged && is_lossless {
                self.send_fins(connection, key);
            }
        }
    }

    pub(super) fn send_fins(&mut self, connection: &mut Connection, key: usize) {
        for place in 0..self.members[key].streams.len() {
            if matches!(self.members[key].streams[place].fin, Fin::Unsent)
                && let Some(id) = self.tx(connection, key, place)
            {
                let is_sent = send_lone_fin(connection, id);
                self.members[key].streams[place].fin =
                    if is_sent { Fin::Confirming(Confirmation::default()) } else { Fin::Done };
            }
        }
    }

    /// After the connection has sent what it can. Returns whether it now has more to send.
    pub fn confirm(&mut self, connection: &mut Connection, flight: &Flight) -> bool {
        let mut has_more = flight.is_quiet && self.hurry_resets();
        self.ending.retain(|&key| {
            let member = &mut self.members[key];
            let is_unsent = member.streams.iter().any(|stream| matches!(stream.fin, Fin::Unsent));
            if member.unacked.held.get() == 0 && is_unsent {
                has_more |= member.copies.take_if(|(_, wait)| wait.is_done(flight)).is_some()
                    && member.owes_fin();
            }
            member.confirm_fins(connection, flight);
            let is_delivered = !member.owes_fin() && member.unacked.held.get() == 0;
            if is_delivered {
                member.owner.wake();
            }
            !is_delivered
        });
        // quiche forgets a stream that was told to stop only when a frame of it is acknowledged, and
        // until then does not renew the peer's credit. A second FIN is such a frame.
        let before = self.orphans.len();
        self.orphans.retain(|&id, orphan| {
            let is_over = connection.stream_finished(id)
                && self.resets.iter().all(|reset| reset.id != id)
                && orphan.stopping.as_mut().is_some_and(|stop| stop.is_done(flight));
            if is_over {
                let _ = connection.stream_send_zc(id, Buffer::empty(), true);
            }
            !is_over
        });
        has_more || self.orphans.len() < before
    }
}
