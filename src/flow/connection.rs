//! A flow that carries data: how it comes up, and its reads.

use std::rc::Rc;
use std::time::Instant;

use super::closer::Closer;
use super::metering::Meters;
use super::queue::SendQueue;
use crate::error::{Code, Error, Result, fail};
use crate::establish::{Config, Destination, Opener, Record, Stack};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Clock, Waker};
use crate::transport::{Channel, GroupSlot, Received, framing};

pub enum Link {
    Racing(Box<dyn Opener>),
    /// A stream that waits for its connection to allow it, or for the handshakes of its framers.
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
    /// It was accepted, and its transport never says that the peer has gone.
    pub ends_when_idle: bool,
    pub owes_all_written: bool,
    /// A read succeeded since this was last cleared.
    pub did_read: bool,
    /// Held back while the application reads what came before it.
    pub failure: Option<Box<Error>>,
    pub meters: Option<Box<Meters>>,
    /// The channel may have gathered writes.
    pub must_commit: bool,
    /// The last write to a stream did not end its message.
    pub is_inside_message: bool,
    pub is_kept_short: bool,
    pub writes_in_turn: u8,
    /// How many of the last turns that wrote did so just once.
    pub lone_turns: u8,
    pub closer: Option<Box<Closer>>,
    /// The peer has sent something since our last write.
    pub is_answered: bool,
    pub was_active: bool,
    pub active_at: Instant,
    /// The unacknowledged bytes when `idleTimeout` last ran out.
    pub last_held: u32,
}

impl Connection {
    fn new(link: Link, now: Instant) -> Self {
        Self {
            is_client: true,
            link,
            record: None,
            queue: None,
            bytes_sent: 0,
            bytes_received: 0,
            sending: Sending::Open,
            got_final: false,
            is_closing: false,
            is_announced: false,
            ends_when_idle: false,
            owes_all_written: false,
            did_read: false,
            failure: None,
            meters: None,
            must_commit: false,
            is_inside_message: false,
            is_kept_short: false,
            writes_in_turn: 0,
            lone_turns: 0,
            closer: None,
            is_answered: true,
            was_active: true,
            active_at: now,
            last_held: 0,
        }
    }

    pub fn racing(opener: Box<dyn Opener>, now: Instant) -> Self {
        Self::new(Link::Racing(opener), now)
    }

    pub fn accepted(
        stack: Stack,
        channel: Box<dyn Channel>,
        config: &Config,
        owner: &Waker,
        now: Instant,
    ) -> Self {
        let ends_when_idle = stack.capabilities().connectionless;
        let mut connection =
            Self { is_client: false, ends_when_idle, ..Self::new(Link::Down, now) };
        connection.attach(stack, channel, config, owner, now);
        connection
    }

    /// Puts the framers on a channel, or if there are none, starts to use it.
    fn attach(
        &mut self,
        stack: Stack,
        channel: Box<dyn Channel>,
        config: &Config,
        owner: &Waker,
        now: Instant,
    ) {
        if config.properties.has_framer() {
            let is_client =
                self.meeting().map_or(self.is_client, |meeting| meeting.is_controlling());
            let channel =
                framing::wrap(channel, &config.properties, &config.framers, is_client, owner);
            self.active_at = now;
            return self.leave_race(Link::Joining(stack, channel), now);
        }
        let taken =
            if matches!(self.link, Link::Racing(_)) { channel.early_data_taken() } else { 0 };
        self.queue.iter_mut().filter(|_| taken > 0).for_each(|queue| queue.advance(taken, false));
        self.bytes_sent = taken as u64;
        self.come_up(stack, channel, &config.properties, now);
    }

    fn come_up(
        &mut self,
        stack: Stack,
        channel: Box<dyn Channel>,
        properties: &PropertySet,
        now: Instant,
    ) {
        self.leave_race(Link::Up(stack, channel), now);
        self.was_active = true;
        self.update_meters(properties, now);
        self.fit_queue(properties);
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
        let destination =
            self.record().filter(|record| record.meeting.is_none())?.destination.clone();
        match &self.link {
            Link::Racing(_) => Some(destination),
            Link::Up(stack, channel) | Link::Joining(stack, channel) => Some(Destination {
                pinned: channel.remote().map(|remote| (stack.clone(), remote)),
                ..destination
            }),
            Link::Down => None,
        }
    }

    pub fn group_slot(&self) -> Option<GroupSlot> {
        let (Link::Up(_, channel) | Link::Joining(_, channel)) = &self.link else { return None };
        channel.group_slot().cloned()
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
            Link::Racing(opener) => opener.max_message(),
            Link::Up(_, channel) | Link::Joining(_, channel) => channel.max_message(),
            Link::Down => None,
        }
    }

    /// False if closing now would only cancel a race.
    pub fn has_purpose(&self) -> bool {
        self.channel().is_some()
            || !self.queue_is_empty()
            || self.queued() > 0
            || self.failure.is_some()
    }

    #[cold]
    pub fn note(&mut self, error: Error) {
        self.failure.get_or_insert_with(|| Box::new(error));
    }

    pub fn leave_race(&mut self, link: Link, now: Instant) {
        if let Link::Racing(opener) = std::mem::replace(&mut self.link, link) {
            self.record = Some(Box::new(opener.finish(now)));
        }
    }

    /// Ends a flow that is not up. A peer that has heard of it must not see a clean end.
    pub fn give_up(&mut self, now: Instant) {
        if let Link::Joining(_, channel) = &mut self.link {
            channel.abort();
        }
        self.leave_race(Link::Down, now);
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
        self.update_meters(new, now);
        match &mut self.link {
            Link::Racing(opener) => opener.configure(new),
            Link::Up(_, channel) | Link::Joining(_, channel) => channel.configure(old, new),
            Link::Down => Ok(()),
        }
    }

    pub fn joining_deadline(&self, properties: &PropertySet) -> Option<Instant> {
        properties
            .time(if self.is_client { Id::InitiateTimeout } else { Id::HandshakeTimeout })
            .map(|timeout| self.active_at + timeout)
    }

    /// Lets the race or the transport act on its events and timers.
    #[inline]
    pub fn drive(&mut self, config: &Config, owner: &Waker, clock: &Clock) {
        if self.channel().is_none()
            && let Err(error) = self.establish(config, owner, clock.now())
        {
            self.give_up(clock.now());
            self.note(error);
        }
        if let Some(Err(error)) = self.channel_mut().map(|channel| channel.drive()) {
            self.note(error);
        }
    }

    #[inline(never)]
    fn establish(&mut self, config: &Config, owner: &Waker, now: Instant) -> Result<()> {
        let properties = &config.properties;
        if let Link::Racing(opener) = &mut self.link {
            if let Some(early_data) = opener.early_data()
                && !properties.preference(Id::ZeroRttMsg).avoids_or_prohibits()
                && !properties.has_framer()
            {
                *early_data =
                    self.queue.as_mut().map(|queue| queue.early_data()).unwrap_or_default();
            }
            let Some((stack, channel)) = opener.poll(now)? else { return Ok(()) };
            self.attach(stack, channel, config, owner, now);
        }
        let Link::Joining(_, channel) = &mut self.link else { return Ok(()) };
        // A failure after the start is reported when what came before it has been read.
        if channel.drive().or_else(|error| channel.has_started().then_some(true).ok_or(error))? {
            if let Link::Joining(stack, channel) = std::mem::replace(&mut self.link, Link::Down) {
                self.come_up(stack, channel, properties, now);
            }
        } else if self.joining_deadline(properties).is_some_and(|deadline| deadline <= now) {
            let cause = if properties.has_framer() {
                "the framer's handshake did not end"
            } else {
                "the peer allowed no further stream"
            };
            fail!(TimedOut, "{cause} in time");
        }
        Ok(())
    }

    #[inline(always)]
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
        let allowance = self.receive_allowance();
        let result = match &mut self.link {
            _ if self.is_closing => fail!(Closed, "the flow is closing, and discards its input"),
            Link::Up(_, channel)
                if allowance == usize::MAX || allowance > 0 && channel.max_message().is_some() =>
            {
                channel.read_inline(buffer, in_parts)
            }
            Link::Up(_, channel) if allowance > 0 => {
                let room = buffer.len().min(allowance);
                channel.read(&mut buffer[..room], in_parts)
            }
            Link::Down => fail!(Closed, "the flow has ended"),
            _ => Err(Error::would_block()),
        };
        match &result {
            Ok(received) => {
                self.bytes_received += received.length as u64;
                self.meters
                    .iter_mut()
                    .flat_map(|meters| &mut meters.receive_cap)
                    .for_each(|cap| cap.spend(received.length));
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

    pub fn is_readable(&mut self) -> bool {
        !self.got_final && self.channel_mut().is_some_and(|channel| channel.readable())
    }
}
