//! The end of a connection's turn: what it waits for next, and whether it is over.

use std::time::{Duration, Instant};

use super::closer::{CloseProgress, Closer, Verdict};
use super::connection::{Connection, Link, Sending};
use super::event::Wants;
use super::sending::{BYTES_PER_PASS, CALLS_PER_PASS};
use crate::error::{Code, Error, Result, fail};
use crate::establish::Config;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Clock, Reactor, Task};
use crate::text;

const CONNECTIONLESS_IDLE: Duration = Duration::from_secs(60);

impl Connection {
    pub fn close(&mut self, properties: &PropertySet) {
        self.shutdown(properties);
        self.is_closing = true;
    }

    /// Drops input that nobody will read. Returns whether there was any.
    fn discard_input(&mut self, reactor: &Reactor) -> bool {
        let mut heard = false;
        for _ in 0..BYTES_PER_PASS / (64 * 1024) {
            let (true, Link::Up(_, channel)) = (self.is_readable(), &mut self.link) else { break };
            match reactor.with_scratch(|buffer| channel.read(buffer, true)) {
                Ok(received) => {
                    (heard, self.got_final) = (true, received.is_final);
                    self.is_answered |= received.length > 0;
                }
                Err(error) if error.is_would_block() => break,
                Err(error) => self.note(error),
            }
        }
        heard
    }

    fn outstanding(&self) -> u64 {
        let held = self.channel().map_or(0, |channel| {
            channel.unacknowledged().saturating_add((!channel.flushed()).into())
        });
        held.saturating_add(self.queue.as_ref().map_or(0, |queue| queue.load() as u64))
    }

    /// A peer that has all our data, and has said all it will, may leave as abruptly as it likes.
    /// One that ignores the closing alert of a secure stream resets it just as if it had ignored our
    /// data, so that is forgiven only if it has answered.
    fn forgives(&self, failure: &Error) -> bool {
        let is_secure = matches!(&self.link, Link::Up(stack, _) if stack.secure);
        let delivered =
            self.queue_is_empty() && self.channel().is_some_and(|c| c.unacknowledged() == 0);
        failure.code == Code::Remote
            && self.is_closing
            && (self.got_final || failure.is_truncation || is_secure && self.is_answered)
            && delivered
    }

    pub fn idle_timeout(&self, properties: &PropertySet) -> Option<Duration> {
        match properties.is_set(Id::IdleTimeout) {
            true => properties.time(Id::IdleTimeout),
            false => {
                (self.ends_when_idle && self.channel().is_some()).then_some(CONNECTIONLESS_IDLE)
            }
        }
    }

    /// Whether it is open, with nothing to send and nothing to watch, as most are between turns.
    #[inline(always)]
    pub fn is_at_rest(&self, properties: &PropertySet, wants: Wants) -> bool {
        (self.queue.is_none() && self.failure.is_none() && self.meters.is_none())
            && (self.sending == Sending::Open && !self.got_final && !self.must_commit)
            && !(wants.writable || wants.all_written && self.owes_all_written)
            && (properties.can_receive()
                && !self.ends_when_idle
                && !properties.is_set(Id::IdleTimeout))
    }

    /// Ends a turn: returns the outcome if the flow is over, or else arranges the next turn.
    pub fn settle(
        &mut self,
        properties: &PropertySet,
        wants: Wants,
        task: &Task,
        clock: &Clock,
    ) -> Option<Result<()>> {
        let is_at_rest = self.is_at_rest(properties, wants);
        if let Some(channel) = self.channel_mut().filter(|_| is_at_rest) {
            if wants.readable && channel.readable() {
                task.wake();
            }
            task.wake_at(channel.deadline());
            return None;
        }
        let now = clock.now();
        let owes_callback = |c: &Self| {
            wants.all_written && c.is_all_written()
                || c.queue.as_ref().is_some_and(|q| q.has_reports())
        };
        self.flush();
        let discards = self.is_closing || !properties.can_receive();
        let heard = discards && self.discard_input(task.reactor());
        // A handler that is still owed may write again, or set on_writable.
        let may_write = wants.writable && self.sending == Sending::Open && properties.can_send();
        if self.got_final
            && self.queue_is_empty()
            && !may_write
            && !owes_callback(self)
            && !properties.flag(Id::AllowHalfClose)
        {
            self.close(properties);
            self.flush();
        }
        let has_input =
            (discards || wants.readable && self.receive_allowance() > 0) && self.is_readable();
        let can_flush = !self.queue_is_empty()
            && self.failure.is_none()
            && self.send_allowance() > 0
            && self.channel().is_some_and(|c| c.writable());
        if owes_callback(self) || has_input && (self.failure.is_none() || self.did_read || heard) {
            task.wake();
            if self.failure.is_some() || owes_callback(self) && self.is_closing {
                return None;
            }
        } else if can_flush || may_write && self.is_writable() {
            task.wake();
        }
        if self.is_closing
            && self.failure.is_none()
            && let Some(Err(error)) = self.channel_mut().map(|channel| channel.stop_reading())
        {
            self.note(error);
        }
        if let Some(failure) = &self.failure {
            return Some(if self.forgives(failure) { Ok(()) } else { Err((**failure).clone()) });
        }
        let own_deadline = match &self.link {
            Link::Racing(opener) => Ok(opener.deadline(now)),
            Link::Joining(..) => Ok(self.joining_deadline(properties)),
            _ if self.is_closing => self.watch_close(properties, heard, now),
            _ => self.watch_idle(properties, now),
        };
        match own_deadline {
            Ok(deadline) => {
                let expiry = self.queue.as_ref().and_then(|queue| queue.next_expiry);
                let others = [
                    expiry,
                    self.meter_deadline(now),
                    self.channel().and_then(|channel| channel.deadline()),
                ];
                task.wake_at(others.into_iter().chain([deadline]).flatten().min());
            }
            Err(outcome) => return Some(outcome),
        }
        None
    }

    /// When to look again, or else the outcome.
    fn watch_close(
        &mut self,
        properties: &PropertySet,
        heard: bool,
        now: Instant,
    ) -> std::result::Result<Option<Instant>, Result<()>> {
        let must_linger = !self.got_final
            && (self.bytes_sent > 0 || properties.has_framer())
            && self.channel().is_some_and(|channel| channel.lingers());
        let is_unsure = self.channel().is_some_and(|channel| channel.awaits_verdict());
        // Waiting for our own cap is no stall.
        let is_capped = !self.queue_is_empty() && self.send_allowance() == 0;
        self.closer.take_if(|_| is_capped);
        let (mut closer, timeout) = (
            self.closer.take().unwrap_or_else(|| Box::new(Closer::new(now))),
            properties.time(Id::CloseTimeout),
        );
        let progress = || CloseProgress {
            outstanding: self.outstanding(),
            must_linger: must_linger || is_unsure,
            heard: heard || is_unsure,
            yielded_at: self.channel().and_then(|channel| channel.yielded_at()),
        };
        let verdict = match closer.first_look(timeout, now) {
            Some(time) if must_linger => Verdict::Wait(time),
            _ => closer.assess(&progress(), timeout, now),
        };
        self.closer = Some(closer);
        match verdict {
            Verdict::Wait(until) => Ok(Some(until)),
            Verdict::Done => Err(Ok(())),
            Verdict::Stalled(left) => {
                let time = text::duration(timeout.unwrap_or_default());
                // A transport may count the end of data as a byte.
                let rest =
                    if left > 1 { format!("{left} bytes were") } else { "the end was".into() };
                let message = format!(
                    "the peer took nothing for {time} (closeTimeout); {rest} not delivered"
                );
                Err(Err(Error::new(Code::TimedOut, message)))
            }
        }
    }

    fn watch_idle(
        &mut self,
        properties: &PropertySet,
        now: Instant,
    ) -> std::result::Result<Option<Instant>, Result<()>> {
        if std::mem::take(&mut self.was_active) {
            self.active_at = now;
        }
        let timeout = self.idle_timeout(properties);
        if timeout.is_some_and(|timeout| now >= self.active_at + timeout) {
            // What the transport holds drains without any event.
            let held = self.channel().map_or(0, |channel| channel.unacknowledged());
            if std::mem::replace(&mut self.last_held, held as u32) != held as u32 {
                self.active_at = now;
            }
            if let Some(time) = self.channel().and_then(|channel| channel.yielded_at()) {
                self.active_at = self.active_at.max(time);
            }
        }
        match timeout {
            Some(timeout) if now >= self.active_at + timeout => {
                let message =
                    format!("the flow was idle for {} (idleTimeout)", text::duration(timeout));
                Err(Err(Error::new(Code::TimedOut, message)))
            }
            timeout => Ok(timeout.map(|timeout| self.active_at + timeout)),
        }
    }

    /// Gives the transport all that it takes without waiting.
    pub fn hand_over(&mut self, config: &Config, task: &Task) -> Result<()> {
        let (properties, reactor) = (&config.properties, task.reactor());
        if self.channel().is_some() {
            self.drive(config, task, &Clock::default());
        }
        self.meters = None;
        if self.is_kept_short {
            self.channel_mut().into_iter().for_each(|channel| channel.keep_short(false));
        }
        self.close(properties);
        loop {
            let before = self.queue.as_ref().map(|queue| queue.load());
            self.flush();
            if self.queue.as_ref().map(|queue| queue.load()) == before {
                break;
            }
        }
        // What could not arrive whole would only use up the room that a reset needs.
        if self.queue_is_empty() {
            self.channel_mut().into_iter().for_each(|channel| channel.push());
        }
        // Unread input would turn the close into a reset.
        for _ in 0..CALLS_PER_PASS {
            if !self.discard_input(reactor) {
                break;
            }
        }
        match &self.failure {
            Some(failure) if !self.forgives(failure) => Err((**failure).clone()),
            None if !self.queue_is_empty()
                || self.channel().is_some_and(|channel| !channel.flushed()) =>
            {
                fail!(
                    Closed,
                    "the context was freed before all data was sent ({} bytes queued)",
                    self.queued()
                )
            }
            _ => Ok(()),
        }
    }

    /// The channel stays until the flow goes, so that the last callbacks can read what is left.
    pub fn end(&mut self, outcome: &Result<()>, now: Instant) {
        self.sending = Sending::Ended;
        if outcome.is_ok() {
            self.measure(now);
        }
        if self.failure.as_ref().is_some_and(|failure| failure.code == Code::TimedOut)
            && self.channel().is_some_and(|channel| channel.unacknowledged() > 0)
        {
            self.note_stall(true, now);
        }
        if let (Some(queue), Err(cause)) = (&mut self.queue, outcome) {
            queue.fail_all(cause);
        }
        match &mut self.link {
            Link::Racing(_) | Link::Joining(..) => self.give_up(now),
            Link::Up(_, channel) if outcome.is_err() => channel.abort(),
            _ => {}
        }
    }
}
