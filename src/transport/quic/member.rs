//! One flow's streams within a connection.
//!
//! quiche forgets a stream once both directions are complete, and counts sending as complete when
//! the *data* is acknowledged. A FIN that travels alone can thus be lost for good. So until such a FIN
//! has surely arrived, no read may consume the peer's FIN: the end of what is readable stays in quiche.
//! Where the peer's is gone already, ours waits until no copy of the data is in flight.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use smallvec::SmallVec;

use super::buffer::{UnackedBytes, Write};
use super::streams::{UNIDIRECTIONAL, URGENCY, is_ours};
use super::window::Growth;
use super::{Connection, stop_error};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::scheduler::{Account, Scheduler};
use crate::transport::{Notice, Received};

/// One byte would guard a FIN, but a short answer should come in one read.
const KEPT_WHOLE: usize = 16 * 1024;

/// What the connection knows of its packets in flight.
#[derive(Clone, Copy)]
pub struct Flight {
    /// All that was sent is acknowledged.
    pub is_quiet: bool,
    pub acked_bytes: u64,
    pub retransmissions: usize,
    /// Lone FINs go before data, but take a packet each, so this much may pass before one is sent.
    pub competing_bytes: u64,
    pub now: Instant,
    /// When a packet that is lost now will have been sent again.
    pub repaired_at: Instant,
}

/// Decides that a frame has arrived, which quiche does not tell: once nothing is in flight, or on a
/// busy connection once there has been time, and acknowledgements, for four retransmissions, or
/// to see that none was needed.
#[derive(Clone, Copy, Default)]
pub struct Confirmation {
    rounds: u8,
    last: Option<Round>,
    retransmissions_before: Option<usize>,
}

/// When a round of a `Confirmation` is over.
#[derive(Clone, Copy)]
struct Round {
    repaired_at: Instant,
    acked_bytes: u64,
}

impl Confirmation {
    pub fn is_done(&mut self, flight: &Flight) -> bool {
        let is_over =
            |last: Round| flight.now >= last.repaired_at && flight.acked_bytes > last.acked_bytes;
        if self.last.is_none_or(is_over) {
            let acked_bytes = flight.acked_bytes + flight.competing_bytes;
            self.last = Some(Round { repaired_at: flight.repaired_at, acked_bytes });
            self.rounds = self.rounds.saturating_add(1);
        }
        let before = *self.retransmissions_before.get_or_insert(flight.retransmissions);
        flight.is_quiet || self.rounds > if before == flight.retransmissions { 2 } else { 5 }
    }
}

/// How a stream stands in quiche's own queue.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Turns {
    #[default]
    Takes,
    Skips,
    /// Behind all others.
    Parked,
}

#[derive(Clone, Copy, Default)]
pub enum Fin {
    #[default]
    Unsent,
    /// It was sent alone, and the data before it is not yet acknowledged.
    BesideData,
    Confirming(Confirmation),
    Done,
}

/// A stream, as the application sees it. If both ends speak first, it is half of each of two.
#[derive(Default)]
pub struct Stream {
    pub number: u16,
    pub tx: Option<u64>,
    pub rx: Option<u64>,
    pub fin: Fin,
    pub has_ended: bool,
    /// The unread bytes that came as early data.
    pub early: usize,
    /// The last read took all there was, and quiche has not reported the stream since.
    pub is_drained: bool,
    /// The bytes that quiche has taken.
    pub sent: u64,
    turns: Turns,
}

impl Stream {
    /// `None` until it has a stream of quiche's.
    pub fn id(&self) -> Option<u64> {
        self.tx.or(self.rx)
    }

    #[inline]
    fn has_data(&self, connection: &Connection) -> bool {
        self.available(connection, 1) > 0
    }

    /// How many bytes may be read, up to `most`.
    pub fn available(&self, connection: &Connection, most: usize) -> usize {
        let readable = |most| {
            self.rx
                .filter(|_| !self.is_drained)
                .map_or(0, |id| connection.stream_readable_len(id, most))
        };
        if !self.guards_fin() {
            return readable(most);
        }
        match readable(most.max(KEPT_WHOLE) + 1) {
            ..=KEPT_WHOLE => 0,
            length => (length - 1).min(most),
        }
    }

    pub fn guards_fin(&self) -> bool {
        matches!(self.fin, Fin::BesideData | Fin::Confirming(_)) && self.rx == self.tx
    }

    /// Whether quiche can be kept from forgetting the stream that it sends on.
    pub fn can_guard_fin(&self) -> bool {
        self.tx.is_some_and(|id| id & UNIDIRECTIONAL == 0) && !self.has_ended
    }

    /// A peer whose flow has gone can refuse data only if no FIN comes with it. On a stream that the peer
    /// opened, it says so unasked. On ours, its end may be behind what we have yet to read.
    pub fn must_hold_fin(&self, connection: &Connection) -> bool {
        let is_ended = |id| self.has_ended || connection.stream_readable(id);
        self.tx.is_some_and(|id| is_ours(connection, id) && is_ended(id))
    }

    pub fn set_turns(&mut self, connection: &mut Connection, turns: Turns) {
        if let Some(id) = self.tx.filter(|_| std::mem::replace(&mut self.turns, turns) != turns) {
            let urgency = if turns == Turns::Parked { u8::MAX } else { URGENCY };
            // This fails only for a stream that is over.
            let _ = connection.stream_priority(id, urgency, turns != Turns::Skips);
        }
    }

    /// Its stream, if that has a FIN or a reset with no data before it, and that may be consumed.
    fn bare_end(&self, connection: &Connection) -> Option<u64> {
        self.rx.filter(|&id| !self.guards_fin() && is_bare(connection, id))
    }
}

/// Whether a stream has ended or been reset, with nothing left to read.
pub fn is_bare(connection: &Connection, id: u64) -> bool {
    connection.stream_readable_len(id, 1) == 0 && connection.stream_readable(id)
}

pub struct Staged {
    pub stream: usize,
    pub write: Write,
    pub stamp: u64,
}

pub struct Member {
    pub owner: Waker,
    /// The first is stream 0; others are added on first use.
    pub streams: SmallVec<[Stream; 1]>,
    next_stream: usize,
    /// Written, and waiting for the scheduler.
    pub outbox: VecDeque<Staged>,
    pub staged: usize,
    pub unacked: Rc<UnackedBytes>,
    pub account: Account,
    /// Its stream is, or will be, unidirectional and its own.
    pub only_sends: bool,
    pub is_from_peer: bool,
    pub has_written: bool,
    /// The connection's count of retransmissions when the flow first sent. If that has grown, a copy of
    /// acknowledged data may still be in flight, and this waits it out.
    pub copies: Option<(usize, Confirmation)>,
    /// The connection's count of timeouts when quiche last had nothing of this flow.
    pub timeouts_before: u32,
    /// The same when it first sent.
    pub timeouts_at_start: Option<u32>,
    /// How often its fresh data has been left for the next flush.
    pub flushes_waited: u8,
    pub bytes_read: usize,
    /// Set once it has read enough for its window to grow.
    pub growth: Option<Box<Growth>>,
    pub is_ending: bool,
    /// quiche has its last data, with the FIN. So that FIN needs no watching.
    pub has_sent_all: bool,
    pub is_aborted: bool,
    pub is_kept_short: bool,
    /// Its flow is closing; and it has told the peer that it reads no more.
    pub is_closing: bool,
    pub has_stopped_reading: bool,
    /// The peer's STOP_SENDING leaves the receiving half as it is.
    pub is_explicit: bool,
    /// Set once the peer has stopped reading.
    pub stopped: Option<Error>,
    /// Set until the flow hears of that, with whether data was lost by it.
    pub stop_report: Option<bool>,
    /// The application error codes: ours, and the peer's last.
    pub error_code: Option<u64>,
    pub peer_code: Option<u64>,
    /// The bytes that it gave to the handshake.
    pub early_data: usize,
    pub failure: Option<Error>,
    pub notices: VecDeque<Notice>,
}

impl Member {
    pub fn new(owner: &Waker, unacked: UnackedBytes, properties: &PropertySet) -> Self {
        let mut member = Self {
            owner: owner.clone(),
            streams: [Stream::default()].into(),
            next_stream: 0,
            outbox: VecDeque::new(),
            staged: 0,
            unacked: Rc::new(unacked),
            account: Account::default(),
            only_sends: !properties.can_receive(),
            is_from_peer: false,
            has_written: false,
            copies: None,
            timeouts_before: 0,
            timeouts_at_start: None,
            flushes_waited: 0,
            bytes_read: 0,
            growth: None,
            is_ending: false,
            has_sent_all: false,
            is_aborted: false,
            is_kept_short: false,
            is_closing: false,
            has_stopped_reading: false,
            is_explicit: properties.has_explicit_streams(),
            stopped: None,
            stop_report: None,
            error_code: None,
            peer_code: None,
            early_data: 0,
            failure: None,
            notices: VecDeque::new(),
        };
        member.configure(properties);
        member
    }

    pub fn configure(&mut self, properties: &PropertySet) {
        self.account.priority = properties.limit(Id::ConnPriority) as u32;
        self.error_code = properties.number(Id::QuicErrorCode);
    }

    /// The place in `streams` of the stream with this number.
    pub fn stream(&mut self, number: u16) -> usize {
        self.streams.iter().position(|stream| stream.number == number).unwrap_or_else(|| {
            self.streams.push(Stream { number, ..Stream::default() });
            self.streams.len() - 1
        })
    }

    /// The parts that vary of a STREAM frame with all that is staged (RFC 9000 section 19.8).
    pub fn frame_length(&self) -> usize {
        let varint = |number: u64| match number {
            ..0x40 => 1,
            0x40..0x4000 => 2,
            0x4000..0x4000_0000 => 4,
            _ => 8,
        };
        let stream = &self.streams[self.outbox.front().map_or(0, |staged| staged.stream)];
        varint(stream.tx.unwrap_or(0)) + varint(stream.sent) + self.staged
    }

    pub fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
        self.owner.wake();
    }

    /// If it has anything staged.
    pub fn enqueue(&mut self, key: usize, scheduler: &mut Scheduler) {
        if let Some(next) = self.outbox.front() {
            scheduler.enqueue(key, &mut self.account, next.stamp);
        }
    }

    /// Consumes each FIN or reset that has no data before it.
    pub fn probe(&mut self, connection: &mut Connection) {
        if self.streams.iter().any(|stream| stream.bare_end(connection).is_some()) {
            // quiche may then forget the stream, and with it that it was stopped.
            let stop = self.find_stop(connection);
            self.take_ends(connection, stop);
        }
    }

    /// Notes that the peer has stopped reading, if it has.
    pub fn check_stop(&mut self, connection: &mut Connection) {
        if let stop @ Some(_) = self.find_stop(connection) {
            self.take_ends(connection, stop);
        }
    }

    /// The code of the peer's STOP_SENDING.
    fn find_stop(&self, connection: &mut Connection) -> Option<u64> {
        let stop = |id| match connection.stream_capacity(id) {
            Err(quiche::Error::StreamStopped(code)) => Some(code),
            _ => None,
        };
        self.streams.iter().filter_map(|stream| stream.tx).find_map(stop)
    }

    /// A reset is a better explanation than a stop, so it is looked for first.
    fn take_ends(&mut self, connection: &mut Connection, stop: Option<u64>) {
        for place in 0..self.streams.len() {
            if let Some(id) = self.streams[place].bare_end(connection) {
                self.streams[place].has_ended = true;
                if let Err(error) = connection.stream_recv(id, &mut [0]) {
                    if let quiche::Error::StreamReset(code) = error {
                        self.peer_code = Some(code);
                    }
                    self.fail(error.into());
                }
            }
        }
        if stop.is_some() && self.stopped.is_none() {
            self.note_stop(stop, self.unacked.has_released.get() || self.staged > 0);
        }
    }

    /// The peer reads no more. Its `code` is unknown if quiche has forgotten the stream.
    pub fn note_stop(&mut self, code: Option<u64>, has_lost: bool) {
        let is_new = self.stopped.is_none();
        let error = self.stopped.get_or_insert_with(|| stop_error(code, self.is_explicit)).clone();
        self.peer_code = self.peer_code.or(code);
        if self.is_explicit && !self.only_sends {
            self.stop_report =
                self.stop_report.or(is_new.then_some(false)).map(|had| had || has_lost);
        } else if has_lost || self.is_explicit && !self.is_ending {
            self.fail(error);
        }
        self.owner.wake();
    }

    pub fn paused_until(&self) -> Option<Instant> {
        self.growth.as_ref()?.paused_until
    }

    /// quiche tells nobody of a FIN that comes with a second copy of data that has been read, nor of
    /// a reset that follows a FIN. The two look alike, so after any reset neither counts as a clean end.
    pub fn find_silent_ends(&mut self, connection: &Connection, may_be_reset: bool) {
        let is_over = |id| connection.stream_finished(id) && !connection.stream_readable(id);
        for place in 0..self.streams.len() {
            let stream = &mut self.streams[place];
            if !stream.has_ended && self.failure.is_none() && stream.rx.is_some_and(is_over) {
                stream.has_ended = true;
                // One that was reset before it had a flow has had nothing read.
                if may_be_reset || self.bytes_read == 0 {
                    self.fail(Error::new(Code::Remote, "the peer reset the stream"));
                }
                self.owner.wake();
            }
        }
    }

    /// The streams take turns.
    #[inline]
    pub fn readable_stream(&self, connection: &Connection) -> Option<usize> {
        match &self.streams[..] {
            _ if self.paused_until().is_some() => None,
            [only] => only.has_data(connection).then_some(0),
            _ => self.next_readable_stream(connection),
        }
    }

    #[inline(never)]
    fn next_readable_stream(&self, connection: &Connection) -> Option<usize> {
        let mut places = (self.next_stream..self.streams.len()).chain(0..self.next_stream);
        places.find(|&place| self.streams[place].has_data(connection))
    }

    pub fn has_ended(&self) -> bool {
        self.failure.is_none()
            && !self.has_stopped_reading
            && self.streams[0].has_ended
            && self.streams.iter().all(|stream| stream.has_ended || stream.rx.is_none())
    }

    pub fn read(&mut self, connection: &mut Connection, buffer: &mut [u8]) -> Result<Received> {
        let Some(place) = self.readable_stream(connection) else {
            return if self.has_ended() {
                Ok(Received::end())
            } else {
                Err(self.failure.clone().unwrap_or_else(Error::would_block))
            };
        };
        self.next_stream = place + 1;
        let stream = &mut self.streams[place];
        let room = if stream.early > 0 { stream.early.min(buffer.len()) } else { buffer.len() };
        let room = if stream.guards_fin() { stream.available(connection, room) } else { room };
        let (length, fin) = match stream.rx {
            Some(id) if room > 0 => connection.stream_recv(id, &mut buffer[..room])?,
            _ => (0, false),
        };
        stream.is_drained = length < room;
        self.bytes_read += length;
        let received = Received {
            stream: stream.number,
            is_early: stream.early > 0,
            ..Received::bytes(length)
        };
        (stream.early, stream.has_ended) = (stream.early.saturating_sub(length), fin);
        Ok(received)
    }

    /// Whether it has no bidirectional stream.
    pub fn is_one_way(&self) -> bool {
        self.streams[0].tx.is_none_or(|id| id & UNIDIRECTIONAL != 0)
    }

    pub fn owes_fin(&self) -> bool {
        self.is_ending
            && self.stopped.is_none()
            && self.streams.iter().any(|stream| !matches!(stream.fin, Fin::Done))
    }

    /// Moves each FIN along, after the connection has sent what it can.
    pub fn confirm_fins(&mut self, connection: &mut Connection, flight: &Flight) {
        let mut has_confirmed = false;
        for stream in &mut self.streams {
            if let (Fin::Confirming(confirmation), Some(id)) = (&mut stream.fin, stream.tx)
                && (confirmation.is_done(flight) || connection.stream_capacity(id).is_err())
            {
                (stream.fin, has_confirmed) = (Fin::Done, true);
            }
        }
        if has_confirmed {
            self.owner.wake();
            self.probe(connection);
        }
    }
}
