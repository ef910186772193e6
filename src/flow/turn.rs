//! One flow's share of a pass: which callbacks are due, in which order.

use std::rc::Rc;

use super::connection::{Connection, Link};
use super::event::{Event, Wants};
use super::queue::Spare;
use super::{Flow, Role};
use crate::error::Result;
use crate::establish::{Arrival, Config};
use crate::properties::Id;
use crate::reactor::{Clock, Task};
use crate::sys;
use crate::transport::Notice;

/// The most accepts, reports or messages in one turn.
const SHARE: u8 = 128;

#[derive(Clone, Copy, Default)]
enum Step {
    #[default]
    Drive,
    Signals,
    Notices,
    Reports,
    AllWritten,
    Writable,
    Readable,
    ReadableAgain,
    /// The same, in a turn that found nothing but input.
    AtRest,
    Meters,
    Settle,
}

/// How far a turn has come.
#[derive(Default)]
pub struct Turn {
    step: Step,
    count: u8,
}

impl Turn {
    fn go(&mut self, step: Step) {
        *self = Self { step, count: 0 };
    }

    fn has_share(&mut self) -> bool {
        self.count += 1;
        self.count <= SHARE
    }
}

pub enum Next {
    Call(Event),
    Accept(Arrival),
    /// An accepted flow has ended before the application heard of it.
    Vanish(Result<()>),
    Done,
}

enum Due {
    Call(Event),
    Accept(Arrival),
    OnlyReceive,
}

pub struct Ending {
    pub outcome: Result<()>,
    pub is_reported: bool,
}

impl Flow {
    /// Fetches the start of what a turn will need, beyond the flow itself.
    #[inline]
    pub fn prefetch(&self) {
        sys::prefetch(Rc::as_ptr(&self.handler), 192);
        if let Role::Connection(connection) = &self.role
            && let Some(channel) = connection.channel()
        {
            sys::prefetch(channel, 64);
        }
    }

    /// Anything may change between two calls, so each looks afresh.
    #[inline(always)]
    pub fn next(&mut self, turn: &mut Turn, spare: &mut Spare, clock: &Clock) -> Next {
        if let Some(next) = self.next_at_rest(turn, clock) {
            return next;
        }
        let next = self.advance(turn, spare, clock);
        self.unsent_length = if let Next::Call(Event::SendFailure { unsent, .. }) = &next {
            unsent.len() as u32
        } else {
            0
        };
        next
    }

    /// The commonest turn by the shortest way: a byte stream at rest has nothing to report but input.
    /// `None` leaves the turn to `advance`, from where it stands.
    #[inline(always)]
    fn next_at_rest(&mut self, turn: &mut Turn, clock: &Clock) -> Option<Next> {
        let (Role::Connection(connection), None, false) =
            (&mut self.role, &self.ending, self.owes_network_event)
        else {
            return None;
        };
        match turn.step {
            // A rendezvous may have candidates to report.
            Step::Drive
                if connection.channel()?.has_only_input() && connection.meeting().is_none() => {}
            Step::AtRest => {}
            _ => return None,
        }
        self.seen = self.handler.wants();
        let Wants { readable: true, rates: false, .. } = self.seen else { return None };
        if !connection.is_announced || !connection.is_at_rest(&self.config.properties, self.seen) {
            return None;
        }
        if matches!(turn.step, Step::Drive) {
            connection.begin_turn();
            turn.go(Step::AtRest);
            return Some(Next::Call(Event::Readable { stream: 0 }));
        }
        connection.measure_if_due(clock);
        if connection.channel_mut()?.readable() {
            self.task.wake();
        }
        self.task.wake_at(None);
        Some(Next::Done)
    }

    #[inline(never)]
    fn advance(&mut self, turn: &mut Turn, spare: &mut Spare, clock: &Clock) -> Next {
        if self.ending.is_none() {
            if let Some((id, subject)) = self.agent().and_then(|agent| agent.next_question()) {
                return Next::Call(Event::Question(id, subject));
            }
            if std::mem::take(&mut self.owes_network_event) {
                return Next::Call(Event::PathChanged);
            }
            self.seen = self.handler.wants();
            let outcome = match &mut self.role {
                Role::Preconnection => None,
                Role::Listener(_) if !turn.has_share() => {
                    self.task.wake();
                    None
                }
                Role::Listener(listener) => {
                    match listener.next(&self.config.properties, &self.task, clock.now()) {
                        Ok(Some(arrival)) => return Next::Accept(arrival),
                        Ok(None) => {
                            self.task.wake_at(listener.deadline(clock.now()));
                            None
                        }
                        Err(error) => Some(Err(error)),
                    }
                }
                Role::Connection(connection) => {
                    match due(connection, turn, (&self.config, &self.task), self.seen, clock) {
                        Some(Due::Call(Event::Connected)) => {
                            self.settle_in(clock.now());
                            return Next::Call(Event::Connected);
                        }
                        Some(Due::Call(event)) => return Next::Call(event),
                        Some(Due::Accept(arrival)) => return Next::Accept(arrival),
                        Some(Due::OnlyReceive) => {
                            self.only_receive();
                            return self.advance(turn, spare, clock);
                        }
                        None => {}
                    }
                    let outcome =
                        connection.settle(&self.config.properties, self.seen, &self.task, clock);
                    if let Some(mut queue) = connection.queue.take_if(|queue| queue.is_unused()) {
                        queue.trim();
                        *spare = Some(queue);
                    }
                    outcome
                }
            };
            let Some(outcome) = outcome else { return Next::Done };
            if self.is_unknown() {
                return Next::Vanish(outcome);
            }
            self.end(outcome, clock.now());
        }
        if self.is_unknown() {
            // It was ended with its group.
            return Next::Vanish(Ok(()));
        }
        if let Role::Connection(Connection { link: Link::Up(stack, channel), .. }) = &mut self.role
            && let Some(channel) = channel.successor()
        {
            return Next::Accept(Arrival { stack: stack.clone(), channel });
        }
        self.last_event().map_or(Next::Done, Next::Call)
    }

    /// The fate of each message, then the failure if there was one, then the close.
    fn last_event(&mut self) -> Option<Event> {
        let ending = self.ending.as_mut()?;
        // The last datagram may have been refused.
        if let Role::Connection(connection) = &mut self.role
            && connection.channel().is_some_and(|channel| channel.group_slot().is_none())
            && let Some(Notice::SoftError(error)) =
                connection.channel_mut().and_then(|channel| channel.notice())
            && !self.config.properties.preference(Id::SoftErrorNotify).avoids_or_prohibits()
        {
            return Some(Event::SoftError(error));
        }
        if let Role::Connection(Connection { queue: Some(queue), .. }) = &mut self.role
            && let Some(report) = queue.pop_report()
        {
            return Some(report);
        }
        Some(match &ending.outcome {
            Err(error) if !std::mem::replace(&mut ending.is_reported, true) => {
                Event::Failed(error.clone())
            }
            outcome => Event::Closed(outcome.clone()),
        })
    }
}

fn due(
    connection: &mut Connection,
    turn: &mut Turn,
    (config, task): (&Config, &Task),
    wants: Wants,
    clock: &Clock,
) -> Option<Due> {
    let properties = &*config.properties;
    loop {
        match turn.step {
            Step::Drive => {
                connection.drive(config, task, clock);
                connection.begin_turn();
                turn.go(Step::Signals);
            }
            Step::Signals => {
                if let Some(event) = connection.next_signal() {
                    return Some(Due::Call(event));
                }
                turn.go(Step::Notices);
                let Link::Up(stack, channel) = &connection.link else {
                    // A write can expire during the race.
                    turn.go(Step::Signals);
                    return connection.queue.as_mut()?.pop_report().map(Due::Call);
                };
                if !std::mem::replace(&mut connection.is_announced, true) {
                    log::info!(
                        "connected: {stack} with {}",
                        channel.remote().map(|r| r.to_string()).unwrap_or_default()
                    );
                    return Some(Due::Call(Event::Connected));
                }
            }
            Step::Notices => match connection.channel_mut()?.notice() {
                Some(Notice::SoftError(error)) => {
                    log::debug!("{error}");
                    if !turn.has_share() || connection.is_closing {
                        turn.go(Step::Reports);
                    }
                    if !properties.preference(Id::SoftErrorNotify).avoids_or_prohibits() {
                        return Some(Due::Call(Event::SoftError(error)));
                    }
                }
                Some(Notice::PathChanged) => return Some(Due::Call(Event::PathChanged)),
                Some(Notice::Stalled(is_stalled)) => connection.note_stall(is_stalled, clock.now()),
                Some(Notice::ReceiveOnly) => return Some(Due::OnlyReceive),
                Some(Notice::Stream(channel)) => {
                    let Link::Up(stack, _) = &connection.link else { return None };
                    return Some(Due::Accept(Arrival { stack: stack.clone(), channel }));
                }
                None => turn.go(Step::Reports),
            },
            Step::Reports => {
                if turn.count == 0 {
                    connection.flush();
                }
                match connection
                    .queue
                    .as_mut()
                    .filter(|_| turn.has_share())
                    .and_then(|queue| queue.pop_report())
                {
                    Some(event) => return Some(Due::Call(event)),
                    None => turn.go(Step::AllWritten),
                }
            }
            Step::AllWritten => {
                turn.go(Step::Writable);
                if wants.all_written && connection.is_all_written() {
                    connection.owes_all_written = false;
                    return Some(Due::Call(Event::AllWritten));
                }
            }
            Step::Writable => {
                turn.go(Step::Readable);
                let must_wait = wants.all_written && connection.owes_all_written;
                if wants.writable && !must_wait && properties.can_send() && connection.is_writable()
                {
                    return Some(Due::Call(Event::Writable));
                }
            }
            Step::AtRest => turn.go(Step::ReadableAgain),
            Step::Readable | Step::ReadableAgain => {
                // A read takes one message, and a shared socket brings many in a pass.
                let again = matches!(turn.step, Step::ReadableAgain);
                let goes_on = !again
                    || connection.max_message().is_some()
                        && std::mem::take(&mut connection.did_read);
                turn.step = Step::ReadableAgain;
                let is_wanted =
                    wants.readable && !connection.is_closing && properties.can_receive();
                if goes_on
                    && is_wanted
                    && turn.has_share()
                    && connection.receive_allowance() > 0
                    && connection.is_readable()
                {
                    return Some(Due::Call(Event::Readable {
                        stream: connection.channel()?.next_stream(),
                    }));
                }
                connection.did_read |= again && goes_on;
                turn.go(Step::Meters);
            }
            Step::Meters => {
                connection.flush();
                connection.measure_if_due(clock);
                match connection.meter(wants, clock) {
                    Some(event) => return Some(Due::Call(event)),
                    None => turn.go(Step::Settle),
                }
            }
            Step::Settle => return None,
        }
    }
}
