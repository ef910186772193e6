//! The end of a connection's turn: what it waits for next, and whether it is over.

use std::time::Instant;

use super::Connection;
use super::lifetime::{Outlook, Remainder};
use super::meters::allowance;
use super::turn::Turn;
use crate::error::{Code, Error, Result, fail};
use crate::establish::Config;
use crate::flow::event::Wants;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Clock, Reactor, Waker, earlier};
use crate::transport::Half;

/// How often a context that is being freed discards a flow's input, a mebibyte at a time.
const LAST_DISCARDS: usize = 64;

pub enum Settled {
    /// The next turn comes at once if it `has_work`, and otherwise with an event or at the deadline.
    GoesOn {
        has_work: bool,
        deadline: Option<Instant>,
    },
    Over(Result<()>),
}

impl Connection {
    /// With nothing to send: whether only input can concern it, as holds for most flows most of the time.
    #[inline]
    fn is_at_rest(&self, properties: &PropertySet, wants: Wants) -> bool {
        let owes_callback =
            wants.writable || wants.rates || wants.all_written && self.sender.owes_all_written();
        let is_open = self.sender.is_open() && self.receiver.is_open() && !self.failure.is_set();
        let is_watched = || !self.meters.is_unused() || self.idle_timeout(properties).is_some();
        is_open && !owes_callback && !is_watched() && properties.can_receive()
    }

    /// What the rest of the turn comes to, for a byte stream at rest that has had its `on_readable`.
    /// The simulation checks that the long way gives the same.
    #[inline(always)]
    pub fn settle_at_rest(
        &mut self,
        turn: &Turn,
        properties: &PropertySet,
        wants: Wants,
        clock: &Clock,
    ) -> Option<Settled> {
        if !turn.has_offered_input()
            || self.sender.is_busy()
            || self.link.channel()?.has_messages()
            || !self.is_at_rest(properties, wants)
        {
            return None;
        }
        let has_work = wants.readable && self.is_readable();
        if has_work && self.link.channel()?.has_more_reads() {
            return None;
        }
        self.measure_if_due(clock);
        Some(Settled::GoesOn { has_work, deadline: self.link.channel()?.deadline() })
    }

    #[inline]
    pub fn settle(
        &mut self,
        properties: &PropertySet,
        wants: Wants,
        reactor: &Reactor,
        clock: &Clock,
    ) -> Settled {
        self.flush(clock);
        let discards = self.discards_input(properties);
        let heard = discards && self.discard_input(reactor);
        // A handler that is still owed may write again, or set on_writable.
        let may_write = wants.writable && self.sender.is_open() && properties.can_send();
        // A flow that has stopped reading does not hear of the peer's end, and goes on until its own.
        let has_finished = match self.receiver.is_stopped() {
            true => !self.sender.is_open() || !properties.can_send(),
            false => self.receiver.has_ended(),
        };
        if has_finished
            && self.sender.is_drained()
            && !may_write
            && !self.owes_callback(wants)
            && !properties.flag(Id::AllowHalfClose)
        {
            self.close(properties, clock);
            self.flush(clock);
        }

        let is_listening = discards || wants.readable && self.receive_allowance(clock) > 0;
        let has_input = is_listening && self.is_readable();
        // A failure waits for the input before it, as long as that is being read.
        let is_reading = !self.failure.is_set() || self.receiver.has_progressed() || heard;
        let owes_callback = self.owes_callback(wants);
        let has_news = owes_callback || has_input && is_reading;
        if has_news && self.failure.is_set() || owes_callback && self.is_closing() {
            return Settled::GoesOn { has_work: true, deadline: None };
        }
        let has_work = has_news
            || self.can_flush(clock)
            || may_write && self.is_writable()
            || self.is_ready_for_handshake();

        match self.outlook(properties, heard, clock) {
            // What would prevent the timeout may still wait in a shared socket.
            Outlook::Over(Err(_)) if !self.failure.is_set() && reactor.is_catching_up() => {
                Settled::GoesOn { has_work: false, deadline: Some(clock.now()) }
            }
            Outlook::Over(outcome) => Settled::Over(outcome),
            Outlook::Wait(own) => {
                let mut deadline = earlier(own, self.link.deadline(properties, || clock.now()));
                deadline = earlier(deadline, self.sender.deadline(clock));
                deadline =
                    earlier(deadline, self.meters.deadline(!self.sender.is_drained(), clock));
                Settled::GoesOn { has_work, deadline }
            }
        }
    }

    fn owes_callback(&self, wants: Wants) -> bool {
        wants.all_written && self.sender.is_all_written(self.link.channel())
            || self.sender.has_reports()
    }

    fn has_room(&self) -> bool {
        !self.failure.is_set() && self.link.channel().is_some_and(|channel| channel.writable())
    }

    fn can_flush(&mut self, clock: &Clock) -> bool {
        !self.sender.is_drained()
            && !self.sender.is_at_barrier()
            && allowance(self.meters.send_cap(), clock) > 0
            && self.has_room()
    }

    pub(super) fn is_writable(&self) -> bool {
        self.sender.is_open() && self.sender.is_drained() && self.has_room()
    }

    #[inline(always)]
    pub(super) fn is_readable(&mut self) -> bool {
        self.receiver.is_readable(self.link.input())
    }

    fn discard_input(&mut self, reactor: &Reactor) -> bool {
        let channel = self.link.input();
        channel.is_some_and(|channel| self.receiver.discard(channel, reactor, &mut self.failure))
    }

    #[inline]
    fn outlook(&mut self, properties: &PropertySet, heard: bool, clock: &Clock) -> Outlook {
        if self.is_closing() {
            return self.closing_outlook(properties, heard, clock);
        }
        if let Some(cause) = self.failure.cause() {
            return Outlook::Over(Err(cause.clone()));
        }
        match self.link.channel().zip(self.idle_timeout(properties)) {
            Some((channel, timeout)) => {
                self.lifetime.watch_idle(timeout, || channel.delivery(), clock.now())
            }
            None => Outlook::Wait(None),
        }
    }

    #[inline(never)]
    fn closing_outlook(&mut self, properties: &PropertySet, heard: bool, clock: &Clock) -> Outlook {
        if let Some(channel) = self.link.channel_mut().filter(|_| !self.failure.is_set()) {
            self.failure.note(channel.shutdown(Half::Receiving));
        }
        if let Some(cause) = self.failure.cause() {
            return Outlook::Over(if self.forgives(cause) { Ok(()) } else { Err(cause.clone()) });
        }
        let Some(channel) = self.link.channel() else { return Outlook::Wait(None) };
        let has_sent = self.sender.bytes() > 0 || properties.has_framer();
        let remainder = Remainder {
            queued: self.sender.load(),
            is_capped: !self.sender.is_drained() && allowance(self.meters.send_cap(), clock) == 0,
            peer_may_be_reading: has_sent && !self.receiver.has_ended(),
            heard,
        };
        let timeout = properties.time(Id::CloseTimeout);
        match self.lifetime.watch_close(timeout, &channel.delivery(), &remainder, clock.now()) {
            Outlook::Over(Ok(())) if self.sender.has_lost() => Outlook::Over(Err(stopped_short())),
            outlook => outlook,
        }
    }

    /// A peer that has all our data, and has said all it will, may leave as abruptly as it likes.
    /// One that ignores the closing alert of a secure stream resets it just as if it had ignored our
    /// data, so that is forgiven only if it has answered.
    fn forgives(&self, cause: &Error) -> bool {
        let Some((stack, channel)) = self.link.up() else { return false };
        let has_said_all = self.receiver.has_ended()
            || cause.is_truncation
            || stack.secure && !self.receiver.awaits_answer();
        cause.code == Code::Remote
            && has_said_all
            && !self.sender.has_lost()
            && self.sender.is_drained()
            && channel.delivery().backlog.unacknowledged() == 0
    }

    /// Closes, and gives the transport all that it takes without waiting.
    pub fn hand_over(&mut self, config: &Config, owner: &Waker, clock: &Clock) -> Result<()> {
        if self.link.channel().is_some() {
            self.drive(config, owner, clock);
        }
        self.meters = Default::default();
        self.sender.keep_short(false, &mut self.link);
        self.close(&config.properties, clock);
        loop {
            let before = self.sender.load();
            self.flush(clock);
            if self.sender.load() == before {
                break;
            }
        }
        // What could not arrive whole would only use up the room that a reset needs.
        if let Some(streams) = self.link.channel().and_then(|channel| channel.streams())
            && self.sender.is_drained()
        {
            streams.send_now();
        }
        // Unread input would turn the close into a reset.
        for _ in 0..LAST_DISCARDS {
            if !self.discard_input(owner.reactor()) {
                break;
            }
        }
        let is_flushed = self.link.channel().is_none_or(|channel| channel.delivery().is_flushed);
        match self.failure.cause() {
            Some(cause) if !self.forgives(cause) => Err(cause.clone()),
            None if self.link.is_upgrading() => {
                fail!(Closed, "the context was freed before TLS had started")
            }
            None if !self.sender.is_drained() => fail!(
                Closed,
                "the context was freed before all data was sent ({} bytes queued)",
                self.sender.queued()
            ),
            None if !is_flushed => fail!(Closed, "the context was freed before all data was sent"),
            _ if self.sender.has_lost() => Err(stopped_short()),
            _ => Ok(()),
        }
    }
}

fn stopped_short() -> Error {
    Error::new(Code::Remote, "the peer stopped reading before it had all that was written")
}
