//! Whose data goes to quiche next, and ending streams.

use std::cmp::Reverse;

use crate::error::{Code, Error};
use crate::transport::quic::buffer::Buffer;
use crate::transport::quic::member::{Confirmation, Fin, Flight, Staged};
use crate::transport::quic::{Connection, STOPPED};
use crate::transport::scheduler::{PACKET, Policy};

use super::{SHORT_QUEUE, Streams, URGENCY};

impl Streams {
    pub fn stage(&mut self, key: usize, number: u16, data: Vec<u8>) {
        let (member, stamp) = (&mut self.members[key], self.scheduler.stamp());
        (member.staged, member.has_written) = (member.staged + data.len(), true);
        let staged = Staged {
            lane: member.lane(number),
            buffer: Buffer::new(data, Some(&member.ledger)),
            stamp,
        };
        member.outbox.push_back(staged);
        if self.is_backlogged {
            self.scheduler.enqueue(key, &mut member.account, stamp);
        } else if member.outbox.len() == 1 {
            self.fresh.push(key);
        }
    }

    /// Schedules the flows that have begun to wait. If each has less than a packet, there is nothing
    /// to share out, and they are left to `feed`, in the order that suits the kernel: quiche gives each a
    /// packet of its own, and only packets of one size can be sent in one call.
    fn admit_fresh(&mut self) {
        let is_brief = |&key: &usize| self.members[key].staged <= PACKET;
        if self.scheduler.policy != Policy::FirstCome && self.fresh.iter().all(is_brief) {
            self.fresh.sort_by_cached_key(|&key| {
                let member = &self.members[key];
                (member.account.priority, Reverse(member.frame_length()))
            });
            self.brief.extend(self.fresh.drain(..).rev());
        }
        for key in self.fresh.drain(..) {
            self.members[key].enqueue(key, &mut self.scheduler);
        }
    }

    /// Hands quiche the next brief write that it takes, and returns whether there was one. quiche sorts
    /// the streams that have data, which is cheap while there is just one.
    pub fn feed(&mut self, connection: &mut Connection) -> bool {
        while let Some(key) = self.brief.pop() {
            let before = self.members[key].staged;
            while self.members[key].staged > 0 && self.send(connection, key, None) {}
            let member = &mut self.members[key];
            member.enqueue(key, &mut self.scheduler);
            self.is_backlogged |= member.staged > 0;
            if member.staged < before {
                return true;
            }
        }
        false
    }

    /// Whether `confirm` has anything to do.
    pub fn awaits_confirmation(&self) -> bool {
        !self.ending.is_empty() || !self.orphans.is_empty()
    }

    pub fn count_ending(&self) -> usize {
        self.ending.len()
    }

    pub fn end(&mut self, key: usize) {
        self.members[key].is_ending = true;
        self.ending.push(key);
    }

    /// Whether anything is gained by deciding late what goes next.
    pub fn is_contested(&self) -> bool {
        self.is_backlogged
            && self.scheduler.next(None).is_some_and(|(ticket, _)| {
                self.members[ticket.flow].is_kept_short
                    || self.scheduler.next(Some(ticket)).is_some()
            })
    }

    /// Hands quiche what the scheduler picks, while the congestion window has room. So nothing
    /// queues below the scheduler.
    pub fn pump(&mut self, connection: &mut Connection) {
        self.grant_credit(connection);
        self.admit_fresh();
        let mut skipped = None;
        while let Some((ticket, quantum)) = self.scheduler.next(skipped) {
            if !self.send(connection, ticket.flow, Some(quantum)) {
                skipped = Some(ticket);
            }
        }
        self.is_backlogged = skipped.is_some();
        for place in 0..self.ending.len() {
            let key = self.ending[place];
            let member = &self.members[key];
            if member.ledger.held.get() == 0
                && member.copies.is_none_or(|(count, _)| count == retransmissions(connection))
            {
                self.send_fins(connection, key);
            }
        }
    }

    /// Returns whether anything was taken. A brief write has no `quantum`.
    fn send(&mut self, connection: &mut Connection, key: usize, quantum: Option<usize>) -> bool {
        let Some(place) = self.members[key].outbox.front().map(|staged| staged.lane) else {
            return false;
        };
        let Some(id) = self.tx(connection, key, place) else { return false };
        let member = &mut self.members[key];
        member.copies.get_or_insert_with(|| (retransmissions(connection), Confirmation::default()));
        // Taking turns costs quiche a few percent of each packet.
        let skips_turns = quantum.is_none() || !self.is_shared && self.lane_count == 1;
        if std::mem::replace(&mut member.lanes[place].skips_turns, skips_turns) != skips_turns {
            // This fails for a stream that is over, as sending then does.
            let _ = connection.stream_priority(id, URGENCY, !skips_turns);
        }
        let is_last = member.is_ending && member.outbox.len() == 1 && member.lanes.len() == 1;
        let buffer = &mut member.outbox[0].buffer;
        let room = match self.window_spent {
            0 => usize::MAX,
            spent => connection.stream_capacity(id).map_or(1, |room| room.saturating_sub(spent)),
        };
        if room == 0 {
            return false;
        }
        let length = buffer.len().min(quantum.unwrap_or(usize::MAX)).min(room);
        let sent = match connection.stream_send_zc(
            id,
            buffer.prefix(length),
            is_last && length == buffer.len(),
        ) {
            Ok((sent, _)) => sent,
            // quiche also says this of a stream that it has forgotten.
            Err(quiche::Error::Done) if connection.stream_capacity(id).is_ok() => return false,
            Err(error) => {
                let error = match error {
                    quiche::Error::Done => Error::new(Code::Remote, STOPPED),
                    other => other.into(),
                };
                member.fail(member.stopped.clone().unwrap_or(error));
                self.scheduler.remove(&mut member.account);
                return false;
            }
        };
        buffer.advance(sent);
        member.lanes[place].sent += sent as u64;
        let is_done = buffer.len() == 0;
        if is_done {
            member.outbox.pop_front();
            member.lanes[place].fin = if is_last { Fin::Done } else { Fin::Unsent };
        }
        // A flow that was held back must refill at once, or it would run dry and lose its share.
        if member.staged >= SHORT_QUEUE || member.is_ending {
            member.owner.wake();
        }
        member.staged -= sent;
        self.scheduler.charge(&mut member.account, sent, is_done);
        member.enqueue(key, &mut self.scheduler);
        true
    }

    pub(super) fn send_fins(&mut self, connection: &mut Connection, key: usize) {
        for place in 0..self.members[key].lanes.len() {
            if matches!(self.members[key].lanes[place].fin, Fin::Unsent)
                && let Some(id) = self.tx(connection, key, place)
            {
                // Only a stream that is over has no priority to set, and sending then fails too.
                let _ = connection.stream_priority(id, 0, true);
                let is_sent =
                    connection.stream_send_zc(id, Buffer::new(Vec::new(), None), true).is_ok();
                self.members[key].lanes[place].fin =
                    if is_sent { Fin::Confirming(Confirmation::default()) } else { Fin::Done };
            }
        }
    }

    /// After the connection has sent what it can. Returns whether it now has more to send.
    pub fn confirm(&mut self, connection: &mut Connection, flight: &Flight) -> bool {
        let mut has_more = false;
        self.ending.retain(|&key| {
            let member = &mut self.members[key];
            if member.ledger.held.get() == 0 {
                has_more |= member.copies.take_if(|(_, wait)| wait.is_done(flight)).is_some()
                    && member.owes_fin();
            }
            member.confirm_fins(connection, flight);
            let is_delivered = !member.owes_fin() && member.ledger.held.get() == 0;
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
                && orphan.stopping.as_mut().is_some_and(|stop| stop.is_done(flight));
            if is_over {
                let _ = connection.stream_send_zc(id, Buffer::new(Vec::new(), None), true);
            }
            !is_over
        });
        has_more || self.orphans.len() < before
    }
}

/// From the paths, because the connection's own counts take a visit to every stream.
fn retransmissions(connection: &Connection) -> usize {
    connection.path_stats().map(|path| path.retrans).sum()
}
