//! A flow that carries data: its reads, its writes, and how it ends.

use std::io::IoSlice;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::closer::{Closer, Sighting, Verdict};
use super::event::Wants;
use super::queue::{Handling, Label, SendQueue, Spare, WriteOptions, too_big};
use crate::error::{Code, Error, Result, fail};
use crate::establish::{Connector, Destination, Record, Stack};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Reactor, Task};
use crate::text;
use crate::transport::{Channel, How, Received};

/// Shorter writes in a callback are merged, and leave when it returns.
const BATCH_BELOW: usize = 16 * 1024;
/// A flow's share of one pass, for sending and for discarding input.
const CALLS_PER_PASS: usize = 64;
const BYTES_PER_PASS: usize = 1024 * 1024;
const CONNECTIONLESS_IDLE: Duration = Duration::from_secs(60);

pub enum Link {
    Racing(Box<Connector>),
    /// A stream that waits for its connection to allow it.
    Joining(Stack, Box<dyn Channel>),
    Up(Stack, Box<dyn Channel>),
    Down,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sending {
    Open,
    /// The end of data follows what is queued.
    Ending,
    Ended,
}

pub struct Connection {
    pub link: Link,
    /// Set for a client whose race is over.
    pub record: Option<Box<Record>>,
    pub queue: Option<Box<SendQueue>>,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub sending: Sending,
    /// The peer's end of data has been read.
    pub got_final: bool,
    pub is_closing: bool,
    pub is_client: bool,
    pub is_announced: bool,
    pub owes_all_written: bool,
    /// A read succeeded since this was last cleared.
    pub did_read: bool,
    /// Held back while the application reads what came before it.
    pub failure: Option<Box<Error>>,
    closer: Option<Box<Closer>>,
    /// The peer has sent something since our last write.
    is_answered: bool,
    was_active: bool,
    active_at: Instant,
    /// The unacknowledged bytes when `idleTimeout` last ran out.
    last_held: u32,
}

impl Connection {
    fn new(link: Link, now: Instant) -> Self {
        Self {
            is_client: !matches!(link, Link::Up(..)),
            link,
            record: None,
            queue: None,
            bytes_sent: 0,
            bytes_received: 0,
            sending: Sending::Open,
            got_final: false,
            is_closing: false,
            is_announced: false,
            owes_all_written: false,
            did_read: false,
            failure: None,
            closer: None,
            is_answered: true,
            was_active: true,
            active_at: now,
            last_held: 0,
        }
    }

    pub fn racing(connector: Connector, now: Instant) -> Self {
        Self::new(Link::Racing(Box::new(connector)), now)
    }

    pub fn accepted(stack: Stack, channel: Box<dyn Channel>, now: Instant) -> Self {
        Self::new(Link::Up(stack, channel), now)
    }

    pub fn joining(stack: Stack, channel: Box<dyn Channel>, parent: &Self, now: Instant) -> Self {
        let record = parent
            .record
            .as_ref()
            .map(|record| Box::new(Record { sent_early_data: false, ..(**record).clone() }));
        Self { record, ..Self::new(Link::Joining(stack, channel), now) }
    }

    /// Where a clone would connect to.
    pub fn destination(&self) -> Option<Destination> {
        match &self.link {
            Link::Racing(connector) => Some(connector.destination().clone()),
            Link::Up(stack, channel) | Link::Joining(stack, channel) => {
                let pinned = channel.remote().map(|remote| (stack.clone(), remote));
                Some(Destination { pinned, ..self.record.as_ref()?.destination.clone() })
            }
            Link::Down => None,
        }
    }

    pub fn channel(&self) -> Option<&dyn Channel> {
        if let Link::Up(_, channel) = &self.link { Some(&**channel) } else { None }
    }

    pub fn channel_mut(&mut self) -> Option<&mut (dyn Channel + 'static)> {
        if let Link::Up(_, channel) = &mut self.link { Some(&mut **channel) } else { None }
    }

    pub fn queued(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.bytes())
    }

    pub fn queue_is_empty(&self) -> bool {
        self.queue.as_ref().is_none_or(|queue| queue.is_empty())
    }

    pub fn max_message(&self) -> Option<usize> {
        match &self.link {
            Link::Racing(connector) => connector.max_message(),
            Link::Up(_, channel) | Link::Joining(_, channel) => channel.max_message(),
            Link::Down => None,
        }
    }

    fn drops_empty_messages(&self) -> bool {
        match &self.link {
            Link::Racing(connector) => connector.drops_empty_messages(),
            Link::Up(stack, _) | Link::Joining(stack, _) => stack.drops_empty_messages(),
            Link::Down => false,
        }
    }

    /// False if closing now would only cancel a race.
    pub fn has_purpose(&self) -> bool {
        self.channel().is_some() || !self.queue_is_empty() || self.failure.is_some()
    }

    fn note(&mut self, error: Error) {
        self.failure.get_or_insert_with(|| Box::new(error));
    }

    fn leave_race(&mut self, link: Link, now: Instant) {
        if let Link::Racing(connector) = std::mem::replace(&mut self.link, link) {
            self.record = Some(Box::new(connector.finish(now)));
        }
    }

    pub fn configure(
        &mut self,
        old: &PropertySet,
        new: &Rc<PropertySet>,
        now: Instant,
    ) -> Result<()> {
        if old.get(Id::IdleTimeout) != new.get(Id::IdleTimeout) {
            self.active_at = now;
        }
        match &mut self.link {
            Link::Racing(connector) => connector.configure(new),
            Link::Up(_, channel) | Link::Joining(_, channel) => channel.configure(old, new),
            Link::Down => Ok(()),
        }
    }

    fn joining_deadline(&self, properties: &PropertySet) -> Option<Instant> {
        properties.time(Id::InitiateTimeout).map(|timeout| self.active_at + timeout)
    }

    /// Lets the race or the transport act on its events and timers.
    pub fn drive(&mut self, properties: &PropertySet, now: Instant) {
        let outcome = match &mut self.link {
            Link::Racing(connector) => {
                if connector.is_fresh() && !properties.preference(Id::ZeroRttMsg).shuns() {
                    connector.early_data =
                        self.queue.as_ref().map(|queue| queue.early_data()).unwrap_or_default();
                }
                connector.poll(now)
            }
            Link::Joining(_, channel) => {
                match (channel.drive(now), self.joining_deadline(properties)) {
                    (Ok(true), _) => match std::mem::replace(&mut self.link, Link::Down) {
                        Link::Joining(stack, channel) => Ok(Some((stack, channel))),
                        _ => Ok(None),
                    },
                    (Ok(false), Some(deadline)) if deadline <= now => Err(Error::new(
                        Code::TimedOut,
                        "the peer allowed no further stream within initiateTimeout",
                    )),
                    (result, _) => result.map(|_| None),
                }
            }
            _ => Ok(None),
        };
        match outcome {
            Ok(None) => {}
            Ok(Some((stack, channel))) => {
                let taken = if matches!(self.link, Link::Racing(_)) {
                    channel.early_data_taken()
                } else {
                    0
                };
                self.queue
                    .iter_mut()
                    .filter(|_| taken > 0)
                    .for_each(|queue| queue.advance(taken, false));
                (self.bytes_sent, self.was_active) = (taken as u64, true);
                self.leave_race(Link::Up(stack, channel), now);
            }
            Err(error) => {
                self.leave_race(Link::Down, now);
                self.note(error);
            }
        }
        if let Some(Err(error)) = self.channel_mut().map(|channel| channel.drive(now)) {
            self.note(error);
        }
    }

    pub fn read(
        &mut self,
        properties: &PropertySet,
        buffer: &mut [u8],
        in_parts: bool,
    ) -> Result<Received> {
        if !properties.can_receive() {
            fail!(Unable, "the flow cannot receive: its direction is \"unidirectional send\"");
        }
        if self.got_final {
            fail!(Closed, "the peer's end of data has already been read");
        }
        let result = match &mut self.link {
            _ if self.is_closing => fail!(Closed, "the flow is closing, and discards its input"),
            Link::Up(_, channel) => channel.read(buffer, in_parts),
            Link::Racing(_) | Link::Joining(..) => Err(Error::would_block()),
            Link::Down => fail!(Closed, "the flow has ended"),
        };
        match &result {
            Ok(received) => {
                self.bytes_received += received.length as u64;
                self.got_final = received.is_final;
                self.is_answered |= received.length > 0;
                self.did_read |= !buffer.is_empty();
                self.was_active = true;
            }
            Err(error) if matches!(error.code, Code::WouldBlock | Code::MessageTooBig) => {}
            Err(error) => self.note(error.clone()),
        }
        result
    }

    fn check_write(
        &self,
        properties: &PropertySet,
        length: usize,
        options: &WriteOptions,
    ) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err((**failure).clone().during("cannot write"));
        }
        if self.sending != Sending::Open {
            fail!(Closed, "cannot write after the flow was shut down or closed");
        }
        if !properties.can_send() {
            fail!(Unable, "the flow cannot send: its direction is \"unidirectional receive\"");
        }
        match self.max_message() {
            Some(limit) if length > limit => return Err(too_big(length, limit)),
            Some(_) if length == 0 && self.drops_empty_messages() => {
                fail!(Unable, "DTLS cannot carry an empty message")
            }
            Some(_) if options.unfinished => {
                fail!(Unable, "this transport cannot send a message in parts")
            }
            _ => {}
        }
        if let Some(wanted) = options.destination
            && self
                .channel()
                .and_then(|channel| channel.remote())
                .is_none_or(|remote| remote.ip() != wanted)
        {
            fail!(Unable, "cannot send to {wanted}: the flow is not connected to that address");
        }
        let (load, limit) = (
            self.queue.as_ref().map_or(0, |queue| queue.load()),
            properties.limit(Id::SendQueueLimit),
        );
        if length > limit {
            fail!(
                WouldBlock,
                "a write of {length} bytes can never fit sendQueueLimit ({limit}); split it"
            );
        }
        if load + length.max(1) > limit {
            return Err(Error::new(
                Code::WouldBlock,
                "the send queue is at sendQueueLimit; wait for on_all_written",
            ));
        }
        Ok(())
    }

    pub fn write(
        &mut self,
        properties: &PropertySet,
        data: &[u8],
        options: &WriteOptions,
        handling: Handling,
        spare: &mut Spare,
    ) -> Result<()> {
        self.check_write(properties, data.len(), options)?;
        let streams = self
            .channel()
            .map_or(properties.limit(Id::StreamCount), |channel| channel.stream_count());
        if streams > 1 && usize::from(options.stream) >= streams {
            fail!(BadArgument, "there is no stream {}; streamCount is {streams}", options.stream);
        }
        let label = Label {
            how: How { stream: if streams > 1 { options.stream } else { 0 } },
            context: handling.tracked.then_some(options.context),
            is_replayable: self.channel().is_none()
                && options.replayable.unwrap_or(properties.flag(Id::SafelyReplayable)),
        };
        let is_stream = self.channel().is_some_and(|channel| channel.max_message().is_none());
        let batch = handling.may_batch && is_stream && data.len() < BATCH_BELOW;
        let mut rest =
            Some(data).filter(|data| !(is_stream && data.is_empty()) || handling.tracked);
        if !batch && !handling.tracked && rest.is_some() {
            self.flush();
            if self.queue_is_empty() {
                rest = self.send_directly(data, &label.how);
            }
        }
        if let Some(rest) = rest {
            let queue = self.queue.get_or_insert_with(|| spare.take().unwrap_or_default());
            match queue.push(rest, label, is_stream) {
                // Part has left, so the write cannot be refused any more.
                Err(error) if rest.len() < data.len() => self.note(error),
                result => result?,
            }
        }
        (self.owes_all_written, self.was_active, self.is_answered) = (true, true, false);
        if options.is_final {
            self.shutdown();
        }
        if !handling.may_batch {
            self.flush();
        }
        Ok(())
    }

    /// Returns what is left to queue.
    fn send_directly<'a>(&mut self, data: &'a [u8], how: &How) -> Option<&'a [u8]> {
        let channel = self.channel_mut().filter(|channel| channel.writable());
        match channel.map_or(Ok(None), |channel| channel.write(&[IoSlice::new(data)], how)) {
            Ok(None) => Some(data),
            Ok(Some(taken)) => {
                self.bytes_sent += taken as u64;
                Some(&data[taken..]).filter(|rest| !rest.is_empty())
            }
            Err(error) => {
                self.note(error);
                Some(data)
            }
        }
    }

    pub fn shutdown(&mut self) {
        if self.sending == Sending::Open {
            self.sending = Sending::Ending;
        }
    }

    pub fn close(&mut self) {
        self.shutdown();
        self.is_closing = true;
    }

    /// Sends a pass's share of the queue, and the end of data if that is next.
    pub fn flush(&mut self) {
        if (self.queue.is_some() || self.sending == Sending::Ending)
            && self.failure.is_none()
            && let Err(error) = self.try_flush()
        {
            self.note(error);
        }
    }

    fn try_flush(&mut self) -> Result<()> {
        let Link::Up(_, channel) = &mut self.link else { return Ok(()) };
        if let Some(queue) = &mut self.queue {
            let (mut calls, enough) = (0, self.bytes_sent + BYTES_PER_PASS as u64);
            while !queue.is_empty()
                && calls < CALLS_PER_PASS
                && self.bytes_sent < enough
                && channel.writable()
            {
                let Some(taken) = queue.send(&mut **channel)? else { break };
                self.bytes_sent += taken as u64;
                self.was_active = true;
                calls += 1;
            }
            if !queue.is_empty() {
                return Ok(());
            }
        }
        if self.sending == Sending::Ending {
            self.sending = Sending::Ended;
            channel.shutdown()?;
        }
        Ok(())
    }

    pub fn is_readable(&mut self) -> bool {
        !self.got_final && self.channel_mut().is_some_and(|channel| channel.readable())
    }

    pub fn is_writable(&self) -> bool {
        let is_open = self.sending == Sending::Open && self.failure.is_none();
        is_open && self.queue_is_empty() && self.channel().is_some_and(|channel| channel.writable())
    }

    pub fn is_all_written(&self) -> bool {
        self.owes_all_written
            && self.queue.as_ref().is_none_or(|queue| queue.is_empty() && !queue.has_reports())
            && self.channel().is_some_and(|channel| channel.flushed() || channel.writable())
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
        match &self.link {
            _ if properties.is_set(Id::IdleTimeout) => properties.time(Id::IdleTimeout),
            Link::Up(stack, _) if !self.is_client && stack.capabilities().connectionless => {
                Some(CONNECTIONLESS_IDLE)
            }
            _ => None,
        }
    }

    /// Ends a turn: returns the outcome if the flow is over, or else arranges the next turn.
    pub fn settle(
        &mut self,
        properties: &PropertySet,
        wants: Wants,
        task: &Task,
        now: Instant,
    ) -> Option<Result<()>> {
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
            self.close();
            self.flush();
        }
        let has_input = (discards || wants.readable) && self.is_readable();
        let can_flush = !self.queue_is_empty()
            && self.failure.is_none()
            && self.channel().is_some_and(|c| c.writable());
        if owes_callback(self) || has_input && (self.failure.is_none() || self.did_read || heard) {
            task.wake();
            if self.failure.is_some() || owes_callback(self) && self.is_closing {
                return None;
            }
        } else if can_flush || may_write && self.is_writable() {
            task.wake();
        }
        if let Some(failure) = &self.failure {
            return Some(if self.forgives(failure) { Ok(()) } else { Err((**failure).clone()) });
        }
        let own_deadline = match &self.link {
            Link::Racing(connector) => Ok(connector.deadline(now)),
            Link::Joining(..) => Ok(self.joining_deadline(properties)),
            _ if self.is_closing => self.watch_close(properties, heard, now),
            _ => self.watch_idle(properties, now),
        };
        match own_deadline {
            Ok(deadline) => task.wake_at(
                deadline.into_iter().chain(self.channel().and_then(|c| c.deadline())).min(),
            ),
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
            && self.bytes_sent > 0
            && self.channel().is_some_and(|channel| channel.lingers());
        let is_unsure = self.channel().is_some_and(|channel| channel.awaits_verdict());
        let sighting = Sighting {
            outstanding: self.outstanding(),
            must_linger: must_linger || is_unsure,
            heard: heard || is_unsure,
        };
        let timeout = properties.time(Id::CloseTimeout);
        match self
            .closer
            .get_or_insert_with(|| Box::new(Closer::new(now)))
            .assess(&sighting, timeout, now)
        {
            Verdict::Wait(until) => Ok(Some(until)),
            Verdict::Done => Err(Ok(())),
            Verdict::Stalled => {
                let (left, time) =
                    (sighting.outstanding, text::duration(timeout.unwrap_or_default()));
                let message = format!(
                    "the peer took nothing for {time} (closeTimeout); {left} bytes were not delivered"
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
    pub fn hand_over(
        &mut self,
        properties: &PropertySet,
        reactor: &Reactor,
        now: Instant,
    ) -> Result<()> {
        if self.channel().is_some() {
            self.drive(properties, now);
        }
        self.close();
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
        match &mut self.link {
            Link::Racing(_) | Link::Joining(..) => self.leave_race(Link::Down, now),
            Link::Up(_, channel) if outcome.is_err() => channel.abort(),
            _ => {}
        }
    }
}
