//! Whose data goes to quiche next. It gets a little at a time, so that nothing queues below the scheduler.

use std::cmp::Reverse;
use std::time::Instant;

use crate::transport::quic::Connection;
use crate::transport::quic::buffer::{Bytes, Write};
use crate::transport::quic::member::{Confirmation, Fin, Staged, Turns};
use crate::transport::scheduler::{PACKET, Policy, Ticket};

use super::{SHORT_QUEUE, Streams, retransmissions};

/// What a connection keeps for a peer that acknowledges everything but its oldest data.
const MOST_UNACKNOWLEDGED: usize = 64 * 1024 * 1024;
/// A flow takes up to two more turns to hear of the peer's end and to close, and each has two flushes.
const FLUSHES_FOR_A_FIN: u8 = 4;

/// One flush's way through the scheduler's queue.
pub struct Round {
    /// How much quiche is to have ready to send.
    backlog: usize,
    /// The last flow that quiche took nothing of.
    skipped: Option<Ticket>,
    is_over: bool,
    now: Instant,
}

impl Streams {
    pub fn stage(&mut self, key: usize, number: u16, data: Bytes) {
        let (member, stamp) = (&mut self.members[key], self.scheduler.stamp());
        (member.staged, member.has_written) = (member.staged + data.len(), true);
        let staged = Staged {
            stream: member.stream(number),
            write: Write::new(data, &member.unacked),
            stamp,
        };
        member.outbox.push_back(staged);
        if !self.scheduler.is_empty() {
            member.enqueue(key, &mut self.scheduler);
        } else if member.outbox.len() == 1 {
            member.flushes_waited = 0;
            self.fresh.push(key);
        }
    }

    pub fn stage_early(&mut self, key: usize, data: &[u8], is_final: bool) {
        self.stage(key, 0, data.into());
        self.members[key].early_data = data.len();
        if is_final {
            self.end(key);
        }
    }

    /// Schedules the flows that have begun to wait. If each has less than a packet, there is nothing
    /// to share out, and they are left to `feed`, in the order that suits the kernel: quiche gives each a
    /// packet of its own, and only packets of one size can be sent in one call.
    fn admit_fresh(&mut self, may_wait: bool) {
        // An answer to a peer that has ended is mostly followed at once by our own end. A FIN
        // that misses the last data has to wait a round trip, so the data waits a few passes for it.
        let awaits_fin = |key: &mut usize| {
            let member = &mut self.members[*key];
            member.flushes_waited += 1;
            may_wait
                && member.streams[0].has_ended
                && !member.is_ending
                && member.flushes_waited <= FLUSHES_FOR_A_FIN
                && member.owner.is_woken()
        };
        let waiting: Vec<_> = self.fresh.extract_if(.., awaits_fin).collect();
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
        self.fresh.extend(waiting);
    }

    /// Whether a write has been left for the next flush.
    pub fn awaits_flush(&self) -> bool {
        !self.fresh.is_empty()
    }

    /// Opens, ends and resets the streams that wait for it. Without `may_wait`, there is no next flush.
    pub fn begin_round(
        &mut self,
        connection: &mut Connection,
        backlog: usize,
        may_wait: bool,
        now: Instant,
    ) -> Round {
        self.grant_credit(connection);
        self.admit_fresh(may_wait);
        self.send_due_resets(connection);
        self.send_due_fins(connection);
        Round { backlog, skipped: None, is_over: false, now }
    }

    /// Before each packet: hands quiche what the scheduler picks, until it has enough.
    pub fn feed(&mut self, connection: &mut Connection, round: &mut Round) {
        if self.feed_brief(connection) {
            return;
        }
        while !round.is_over && self.holdings.unsent.get() < round.backlog {
            let next = self.scheduler.next(round.skipped);
            match next.filter(|_| self.holdings.unacknowledged.get() < MOST_UNACKNOWLEDGED) {
                None => round.is_over = true,
                Some((ticket, quantum)) => {
                    if self.send(connection, ticket.flow, Some(quantum.min(round.backlog))) {
                        self.last_served = Some((ticket, round.now));
                    } else {
                        round.skipped = Some(ticket);
                    }
                }
            }
        }
    }

    /// Hands quiche the next brief write that it takes, and returns whether there was one. quiche sorts
    /// the streams that have data, which is cheap while there is just one.
    pub fn feed_brief(&mut self, connection: &mut Connection) -> bool {
        while let Some(key) = self.brief.pop() {
            let before = self.members[key].staged;
            while self.members[key].staged > 0 && self.send(connection, key, None) {}
            let member = &mut self.members[key];
            member.enqueue(key, &mut self.scheduler);
            if member.staged < before {
                return true;
            }
        }
        false
    }

    /// When a flow that is ahead of this one in the queue last sent.
    pub fn yielded_at(&self, key: usize) -> Option<Instant> {
        let (served, time) = self.last_served?;
        (served.flow != key && self.members[key].account.is_behind(served)).then_some(time)
    }

    /// Returns whether anything was taken. A brief write has no `quantum`.
    fn send(&mut self, connection: &mut Connection, key: usize, quantum: Option<usize>) -> bool {
        let Some(place) = self.members[key].outbox.front().map(|staged| staged.stream) else {
            return false;
        };
        let Some(id) = self.tx(connection, key, place) else { return false };
        let member = &mut self.members[key];
        member.copies.get_or_insert_with(|| (retransmissions(connection), Confirmation::default()));
        member.timeouts_at_start.get_or_insert(self.timeouts);
        if !member.unacked.is_in_quiche() {
            member.timeouts_before = self.timeouts;
        }
        let is_last = member.is_ending
            && member.outbox.len() == 1
            && matches!(&member.streams[..], [stream] if !stream.must_hold_fin(connection));
        let write = &member.outbox[0].write;
        let length = write.left().min(quantum.unwrap_or(usize::MAX));
        let is_final = is_last && length == write.left();
        let sent = match connection.stream_send_zc(id, write.next_piece(length), is_final) {
            Ok((sent, _)) => sent,
            // quiche also says this of a stream that it has forgotten.
            Err(quiche::Error::Done) if connection.stream_capacity(id).is_ok() => return false,
            Err(error) => {
                match error {
                    quiche::Error::Done => member.note_stop(None, true),
                    quiche::Error::StreamStopped(code) => member.note_stop(Some(code), true),
                    other => member.fail(other.into()),
                }
                self.scheduler.remove(&mut member.account);
                return false;
            }
        };
        write.advance(sent);
        let is_done = write.left() == 0;
        // Taking turns costs quiche a few percent of each packet.
        let is_alone = quantum.is_none() || !self.is_shared && self.streams_in_first_flow == 1;
        let stream = &mut member.streams[place];
        stream.set_turns(connection, if is_alone { Turns::Skips } else { Turns::Takes });
        stream.sent += sent as u64;
        if is_done {
            member.outbox.pop_front();
            stream.fin = if is_last { Fin::Done } else { Fin::Unsent };
        }
        // The first flow may yet get more streams from the peer.
        member.has_sent_all = is_last && is_done && self.first != Some(key);
        // A flow that was held back must refill at once, or it would run dry and lose its share.
        if member.staged >= SHORT_QUEUE || member.is_ending && !member.has_sent_all {
            member.owner.wake();
        }
        member.staged -= sent;
        self.scheduler.charge(&mut member.account, sent, is_done);
        member.enqueue(key, &mut self.scheduler);
        true
    }
}
