//! One flow's share of a pass, whatever its role, and its last callbacks.

use std::rc::Rc;
use std::time::Instant;

use super::connection::{Commons, Due, Settled, Turn};
use super::event::Event;
use super::{Flow, Role};
use crate::error::Result;
use crate::establish::Arrival;
use crate::reactor::Clock;
use crate::sys;

pub enum Next {
    Call(Event),
    /// The same for `on_readable`, without the cost of moving an event.
    Readable(u16),
    Accept(Arrival),
    /// An accepted flow has ended before the application heard of it.
    Vanish(Result<()>),
    Done,
}

impl Flow {
    /// Fetches the start of what a turn will need, beyond the flow itself.
    #[inline]
    pub fn prefetch(&self) {
        sys::prefetch(Rc::as_ptr(&self.handler), 192);
        if let Some(channel) = self.link().and_then(|link| link.channel()) {
            sys::prefetch(channel, 64);
        }
    }

    /// Anything may change between two calls, so each looks afresh.
    #[inline(always)]
    pub fn next(&mut self, turn: &mut Turn, commons: &mut Commons, clock: &Clock) -> Next {
        self.seen = self.handler.wants();
        if let (Role::Connection(connection), None) = (&mut self.role, &self.ending) {
            let properties = &*self.config.properties;
            if let Some(Settled::GoesOn { has_work, deadline }) =
                connection.settle_at_rest(turn, properties, self.seen, clock)
            {
                return self.sleep(has_work, deadline);
            }
            // In a run of messages, this is the step that `advance` would come to.
            if let Some(stream) = connection.offer_input(turn, properties, self.seen, clock) {
                return Next::Readable(stream);
            }
        }
        let next = match self.ending {
            None => self.advance(turn, commons, clock),
            Some(_) => self.wind_up(),
        };
        self.unsent_length = match &next {
            Next::Call(Event::SendFailure { unsent, .. }) => unsent.len() as u32,
            _ => 0,
        };
        next
    }

    #[inline(always)]
    fn advance(&mut self, turn: &mut Turn, commons: &mut Commons, clock: &Clock) -> Next {
        if let Some((id, subject)) = self.agent().and_then(|agent| agent.next_question()) {
            return Next::Call(Event::Question(id, subject));
        }
        if std::mem::take(&mut self.owes_network_event) {
            return Next::Call(Event::PathChanged);
        }
        let settled = match &mut self.role {
            Role::Preconnection => return Next::Done,
            Role::Listener(_) if !turn.has_share() => {
                Settled::GoesOn { has_work: true, deadline: None }
            }
            Role::Listener(listener) => {
                match listener.next(&self.config.properties, &self.task, clock.now()) {
                    Ok(Some(arrival)) => return Next::Accept(arrival),
                    Ok(None) if listener.is_drained() => match listener.must_wait_a_turn() {
                        true => Settled::GoesOn { has_work: true, deadline: None },
                        false => Settled::Over(Ok(())),
                    },
                    Ok(None) => Settled::GoesOn {
                        has_work: false,
                        deadline: listener.deadline(clock.now()),
                    },
                    Err(error) => Settled::Over(Err(error)),
                }
            }
            Role::Connection(connection) => {
                match connection.next_due(turn, &self.config, self.seen, &self.task, clock) {
                    Some(Due::Call(Event::Connected)) => {
                        self.settle_in(clock.now());
                        return Next::Call(Event::Connected);
                    }
                    Some(Due::Call(Event::Readable { stream })) => return Next::Readable(stream),
                    Some(Due::Call(event)) => return Next::Call(event),
                    Some(Due::Accept(arrival)) => return Next::Accept(arrival),
                    Some(Due::OnlyReceive) => return self.turn_one_way(turn, commons, clock),
                    None => {}
                }
                let properties = &self.config.properties;
                let settled = connection.settle(properties, self.seen, self.task.reactor(), clock);
                connection.release_queue(commons);
                settled
            }
        };
        match settled {
            Settled::GoesOn { has_work, deadline } => self.sleep(has_work, deadline),
            Settled::Over(outcome) if self.is_unknown() => Next::Vanish(outcome),
            Settled::Over(outcome) => {
                self.end(outcome, clock.now());
                self.wind_up()
            }
        }
    }

    #[inline]
    fn sleep(&self, has_work: bool, deadline: Option<Instant>) -> Next {
        if has_work {
            self.task.wake();
        }
        self.task.wake_at(deadline);
        Next::Done
    }

    #[cold]
    #[inline(never)]
    fn turn_one_way(&mut self, turn: &mut Turn, commons: &mut Commons, clock: &Clock) -> Next {
        self.only_receive();
        self.advance(turn, commons, clock)
    }

    /// The fate of each message, then the failure if there was one, then the close.
    #[inline(never)]
    fn wind_up(&mut self) -> Next {
        if self.is_unknown() {
            // It was ended with its group.
            return Next::Vanish(Ok(()));
        }
        if let Role::Connection(connection) = &mut self.role {
            if let Some(arrival) = connection.successor() {
                return Next::Accept(arrival);
            }
            if let Some(report) = connection.last_report(&self.config.properties) {
                return Next::Call(report);
            }
        }
        let Some(ending) = &mut self.ending else { return Next::Done };
        Next::Call(match &ending.outcome {
            Err(error) if !std::mem::replace(&mut ending.is_reported, true) => {
                Event::Failed(error.clone())
            }
            outcome => Event::Closed(outcome.clone()),
        })
    }
}
