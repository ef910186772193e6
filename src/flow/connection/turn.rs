//! A connection's turn: which callbacks are due, in which order.

use super::Connection;
use super::meters::Reading;
use super::sender::Commons;
use crate::error::Error;
use crate::establish::{Arrival, Config};
use crate::flow::event::{Event, Wants};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Clock, Waker};
use crate::transport::{Channel, Notice};

/// The most accepts, reports or messages in one turn.
const SHARE: u8 = 128;

#[derive(Clone, Copy, Default, PartialEq)]
enum Step {
    #[default]
    Drive,
    Connected,
    Notices,
    Reports,
    AllWritten,
    Writable,
    Readable,
    Meters,
    Settle,
}

/// How far a turn has come.
#[derive(Default)]
pub struct Turn {
    step: Step,
    /// The events of this step so far.
    count: u8,
}

impl Turn {
    fn go(&mut self, step: Step) {
        *self = Self { step, count: 0 };
    }

    pub(super) fn has_offered_input(&self) -> bool {
        self.step == Step::Readable && self.count > 0
    }

    /// Counts an event, and returns whether it is within the turn's share.
    pub fn has_share(&mut self) -> bool {
        self.count += 1;
        self.count <= SHARE
    }
}

pub enum Due {
    Call(Event),
    /// The peer has added a flow to the group.
    Accept(Arrival),
    /// The peer has chosen a stream on which only it can send.
    OnlyReceive,
}

impl Connection {
    /// Takes the turn to its next event. After the last, `settle` ends it.
    #[inline(always)]
    pub fn next_due(
        &mut self,
        turn: &mut Turn,
        config: &Config,
        wants: Wants,
        owner: &Waker,
        clock: &Clock,
    ) -> Option<Due> {
        let properties = &*config.properties;
        if turn.step == Step::Drive {
            self.sender.begin_turn();
            self.receiver.forget_progress();
            turn.go(Step::Connected);
            if self.drive(config, owner, clock) {
                return Some(Due::Call(Event::Secured));
            }
        }
        if turn.step == Step::Connected {
            if let Some(line) = self.link.meeting().and_then(|meeting| meeting.next_signal()) {
                return Some(Due::Call(Event::LocalCandidate(line)));
            }
            if self.link.channel().is_none() {
                // A write can expire during the race.
                return self.sender.next_report().map(Due::Call);
            }
            turn.go(Step::Notices);
            if self.link.announce() {
                return Some(Due::Call(Event::Connected));
            }
        }
        while turn.step == Step::Notices {
            match self.link.channel_mut()?.notice() {
                None => turn.go(Step::Reports),
                Some(notice) => {
                    if let Some(due) = self.follow_notice(notice, turn, properties, clock) {
                        return Some(due);
                    }
                }
            }
        }
        if let Some(event) = self.sending_event(turn, properties, wants, clock) {
            return Some(Due::Call(event));
        }
        if let Some(stream) = self.offer_input(turn, properties, wants, clock) {
            return Some(Due::Call(Event::Readable { stream }));
        }
        if turn.step == Step::Meters {
            self.flush(clock);
            self.measure_if_due(clock);
            if (wants.rates || !self.meters.is_unused())
                && let Some(event) = self.meter_event(wants, clock)
            {
                return Some(Due::Call(event));
            }
            turn.go(Step::Settle);
        }
        None
    }

    #[inline(never)]
    fn follow_notice(
        &mut self,
        notice: Notice,
        turn: &mut Turn,
        properties: &PropertySet,
        clock: &Clock,
    ) -> Option<Due> {
        match notice {
            Notice::SoftError(error) => {
                log::debug!("{error}");
                if !turn.has_share() || self.is_closing() {
                    turn.go(Step::Reports);
                }
                soft_error(error, properties).map(Due::Call)
            }
            Notice::Stopped { cause, has_lost } => {
                self.sender.stop(&cause, has_lost);
                soft_error(cause, properties).map(Due::Call)
            }
            Notice::Finished => {
                self.close(properties, clock);
                None
            }
            Notice::PathChanged => {
                self.link.note_move(self.bytes().iter().sum(), clock.now());
                Some(Due::Call(Event::PathChanged))
            }
            Notice::Stalled(is_stalled) => {
                self.link.note_stall(is_stalled, clock.now());
                None
            }
            Notice::ReceiveOnly => Some(Due::OnlyReceive),
            Notice::Stream(channel) => self.arrival(channel).map(Due::Accept),
        }
    }

    fn arrival(&self, channel: Box<dyn Channel>) -> Option<Arrival> {
        Some(Arrival { stack: self.link.up()?.0.clone(), channel, client: None })
    }

    /// The steps that concern writes.
    #[inline(always)]
    fn sending_event(
        &mut self,
        turn: &mut Turn,
        properties: &PropertySet,
        wants: Wants,
        clock: &Clock,
    ) -> Option<Event> {
        if turn.step == Step::Reports {
            if turn.count == 0 {
                self.flush(clock);
            }
            if self.sender.has_reports() && turn.has_share() {
                return self.sender.next_report();
            }
            turn.go(Step::AllWritten);
        }
        if turn.step == Step::AllWritten {
            turn.go(Step::Writable);
            if wants.all_written && self.sender.is_all_written(self.link.channel()) {
                return Some(self.sender.report_all_written());
            }
        }
        if turn.step == Step::Writable {
            turn.go(Step::Readable);
            let must_wait = wants.all_written && self.sender.owes_all_written();
            if wants.writable && !must_wait && properties.can_send() && self.is_writable() {
                return Some(Event::Writable);
            }
        }
        None
    }

    /// The step of `on_readable`, if the turn is at that. Returns the stream that the next call is for.
    #[inline(always)]
    pub fn offer_input(
        &mut self,
        turn: &mut Turn,
        properties: &PropertySet,
        wants: Wants,
        clock: &Clock,
    ) -> Option<u16> {
        if turn.step != Step::Readable {
            return None;
        }
        let stream =
            if wants.readable { self.readable_stream(turn, properties, clock) } else { None };
        if stream.is_none() {
            turn.go(Step::Meters);
        }
        stream
    }

    #[inline(always)]
    fn readable_stream(
        &mut self,
        turn: &mut Turn,
        properties: &PropertySet,
        clock: &Clock,
    ) -> Option<u16> {
        let is_again = turn.count > 0;
        if is_again && !(self.receiver.has_progressed() && self.link.channel()?.has_more_reads()) {
            return None;
        }
        let is_wanted = !self.discards_input(properties);
        if !(is_wanted
            && turn.has_share()
            && self.receive_allowance(clock) > 0
            && self.is_readable())
        {
            return None;
        }
        if is_again {
            self.receiver.forget_progress();
        }
        Some(self.link.channel()?.next_to_read())
    }

    #[inline(never)]
    fn meter_event(&mut self, wants: Wants, clock: &Clock) -> Option<Event> {
        let is_open = !self.is_closing();
        let reading = Reading {
            backlog: self.link.channel()?.delivery().backlog,
            sent: self.sender.bytes(),
            queued: self.sender.queued(),
            received: self.receiver.bytes(),
            is_receiving: wants.readable && is_open && self.receiver.is_open(),
            wants_advice: wants.rates && is_open,
        };
        self.meters.next_event(&reading, clock.now())
    }

    /// After the turn: an idle flow holds no queue.
    #[inline]
    pub fn release_queue(&mut self, commons: &mut Commons) {
        self.sender.release_queue(commons);
    }

    /// After `end`: a stream from the peer that no other flow is left to announce.
    pub fn successor(&self) -> Option<Arrival> {
        self.arrival(self.link.channel()?.streams()?.successor()?)
    }

    /// After `end`: the fate of each message.
    pub fn last_report(&mut self, properties: &PropertySet) -> Option<Event> {
        // The last datagram may have been refused.
        if let Some(channel) =
            self.link.channel_mut().filter(|channel| channel.group_slot().is_none())
            && let Some(Notice::SoftError(error)) = channel.notice()
            && let Some(event) = soft_error(error, properties)
        {
            return Some(event);
        }
        self.sender.next_report()
    }
}

fn soft_error(error: Error, properties: &PropertySet) -> Option<Event> {
    let is_wanted = !properties.preference(Id::SoftErrorNotify).avoids_or_prohibits();
    is_wanted.then_some(Event::SoftError(error))
}
