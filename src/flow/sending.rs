//! A connection's writes: checking them, and getting them to the transport.

use std::io::IoSlice;
use std::time::Instant;

use super::connection::{Connection, Link, Sending};
use super::message::{Label, WriteOptions, too_big};
use super::queue::{Joint, SendQueue, Spare};
use crate::error::{Code, Error, Result, fail};
use crate::establish::Config;
use crate::properties::{Id, PropertySet};
use crate::transport::framing::{BuiltIn, Framer};

/// Shorter writes in a callback are merged, and leave when it returns.
const BATCH_BELOW: usize = 16 * 1024;
const LONE_TURNS: u8 = 4;
/// A flow's share of one pass.
pub const CALLS_PER_PASS: usize = 64;
pub const BYTES_PER_PASS: usize = 1024 * 1024;

#[derive(Clone, Copy)]
pub struct Handling {
    /// The application wants to hear what becomes of the message.
    pub tracked: bool,
    /// The flow's turn follows at once.
    pub may_batch: bool,
}

impl Connection {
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
        match self.queue.as_ref().and_then(|queue| queue.partial_length()) {
            Some(earlier) if earlier + length > limit => {
                fail!(MessageTooBig, "the parts of the message would pass sendQueueLimit ({limit})")
            }
            _ if length > limit => fail!(
                WouldBlock,
                "a write of {length} bytes can never fit sendQueueLimit ({limit}); split it"
            ),
            _ if load + length.max(1) > limit => Err(Error::new(
                Code::WouldBlock,
                "the send queue is at sendQueueLimit; wait for on_all_written",
            )),
            _ => Ok(()),
        }
    }

    /// As far as that can be known yet.
    fn fit(&self, config: &Config, data: &[u8], length: usize, label: &mut Label) -> Result<()> {
        if config.properties.is_set(Id::Framer) && config.framers.is_empty() {
            let framer = BuiltIn::of(&config.properties);
            framer.as_ref().map_or(Ok(()), |framer| framer.check(data))?;
            if let Some(limit) =
                framer.map(|framer| framer.longest(usize::MAX)).filter(|&limit| length > limit)
            {
                return Err(too_big(length, limit));
            }
        }
        let streams = || config.properties.limit(Id::StreamCount);
        match &self.link {
            Link::Up(stack, channel) => label.fit(length, stack, &**channel, &config.properties),
            Link::Racing(opener) => match opener.max_message() {
                Some(limit) if length > limit => Err(too_big(length, limit)),
                Some(_) if length == 0 && opener.drops_empty_messages() => {
                    fail!(Unable, "DTLS and SCTP cannot carry an empty message")
                }
                _ if streams() > 1 && usize::from(label.how.stream) >= streams() => {
                    fail!(
                        BadArgument,
                        "there is no stream {}; streamCount is {}",
                        label.how.stream,
                        streams()
                    )
                }
                _ => Ok(()),
            },
            _ => Ok(()),
        }
    }

    fn queue(&mut self, spare: &mut Spare) -> &mut SendQueue {
        self.queue.get_or_insert_with(|| spare.take().unwrap_or_default())
    }

    /// The commonest write by the shortest way: untagged bytes that a stream can take at once. Returns
    /// false, having done nothing, for any other.
    #[inline(always)]
    pub fn write_plainly(
        &mut self,
        properties: &PropertySet,
        data: &[u8],
        may_batch: bool,
    ) -> bool {
        self.writes_in_turn = self.writes_in_turn.saturating_add(1);
        // Holding a write back is of no use to a flow that makes one in each turn.
        let is_lone = self.lone_turns >= LONE_TURNS && self.writes_in_turn == 1;
        let is_plain = (!may_batch || is_lone || data.len() >= BATCH_BELOW)
            && (self.queue.is_none() && self.failure.is_none() && self.meters.is_none())
            && (self.sending == Sending::Open && !self.is_inside_message)
            && !Label::has_defaults(properties)
            && properties.can_send()
            && (1..=properties.limit(Id::SendQueueLimit)).contains(&data.len());
        let Some(channel) = self.channel_mut().filter(|_| is_plain) else { return false };
        let taken = match channel.write_inline(data) {
            Ok(Some(taken)) => taken,
            Ok(None) => return false,
            // The data is queued, and so counts as lost when the failure is reported.
            Err(error) => self.note_none(error).unwrap_or(0),
        };
        self.bytes_sent += taken as u64;
        (self.owes_all_written, self.was_active, self.is_answered) = (true, true, false);
        if taken < data.len() {
            self.queue_rest(properties, &data[taken..]);
        }
        true
    }

    #[cold]
    fn queue_rest(&mut self, properties: &PropertySet, rest: &[u8]) {
        let label = Label::new(&WriteOptions::default(), properties, false, true);
        let pushed = self.queue(&mut None).push(rest, label, Joint::Rest);
        pushed.unwrap_or_else(|error| self.note(error));
    }

    pub fn begin_turn(&mut self) {
        self.did_read = false;
        match std::mem::take(&mut self.writes_in_turn) {
            0 => {}
            1 => self.lone_turns = self.lone_turns.saturating_add(1),
            _ => self.lone_turns = 0,
        }
    }

    #[inline(never)]
    pub fn write(
        &mut self,
        config: &Config,
        data: &[u8],
        options: &WriteOptions,
        handling: Handling,
        spare: &mut Spare,
    ) -> Result<()> {
        self.check_write(&config.properties, data.len(), options)?;
        let earlier = self.queue.as_ref().and_then(|queue| queue.partial_length());
        let mut label =
            Label::new(options, &config.properties, handling.tracked, self.channel().is_some());
        let partial = self.queue.as_ref().and_then(|queue| queue.partial());
        // A delimiter may begin in the parts before.
        let joined = partial
            .filter(|_| config.properties.is_set(Id::Framer))
            .map(|(start, _)| [&start[start.len().saturating_sub(255)..], data].concat());
        let ends_sending = label.is_final() || partial.is_some_and(|(_, first)| first.is_final());
        self.fit(
            config,
            joined.as_deref().unwrap_or(data),
            earlier.unwrap_or(0) + data.len(),
            &mut label,
        )?;
        let is_stream = self.channel().is_some_and(|channel| channel.longest(&label.how).is_none());
        let (is_final, may_batch) =
            (ends_sending && !options.unfinished, handling.may_batch || options.in_batch);
        if label.is_scheduled() {
            self.keep_short();
        }
        if earlier.is_some()
            || options.unfinished
                && (!is_stream || handling.tracked || label.is_scheduled() || ends_sending)
        {
            // Only a whole message can be sent as one, overtake others, expire or be reported.
            self.queue(spare).add_part(data, label);
            if !options.unfinished {
                self.finish_partial(&config.properties);
            }
        } else {
            let is_rest = std::mem::replace(&mut self.is_inside_message, options.unfinished);
            let joint = if is_rest {
                Joint::Rest
            } else if is_stream {
                Joint::Bytes
            } else {
                Joint::Message
            };
            self.send_or_queue(
                data,
                label,
                joint,
                may_batch && is_stream && data.len() < BATCH_BELOW,
                spare,
            )?;
        }
        (self.owes_all_written, self.was_active, self.is_answered) = (true, true, false);
        if is_final {
            self.shutdown(&config.properties);
        }
        if !may_batch {
            self.flush();
        }
        Ok(())
    }

    fn keep_short(&mut self) {
        if self.channel().is_some() && !std::mem::replace(&mut self.is_kept_short, true) {
            self.channel_mut().into_iter().for_each(|channel| channel.keep_short(true));
        }
    }

    fn finish_partial(&mut self, properties: &PropertySet) {
        let Some(queue) = &mut self.queue else { return };
        let Some((data, mut label)) = queue.take_partial() else { return };
        let fits = match &self.link {
            Link::Up(stack, channel) => label.fit(data.len(), stack, &**channel, properties),
            _ => Ok(()),
        };
        let joint =
            if std::mem::take(&mut self.is_inside_message) { Joint::Rest } else { Joint::Message };
        // The parts have been accepted, so it is too late to refuse them.
        if let Err(error) = fits.and_then(|()| queue.push(&data, label, joint)) {
            self.note(error);
        }
    }

    fn send_or_queue(
        &mut self,
        data: &[u8],
        label: Label,
        joint: Joint,
        is_batched: bool,
        spare: &mut Spare,
    ) -> Result<()> {
        if joint != Joint::Message && data.is_empty() && label.context.is_none() {
            return Ok(());
        }
        let is_direct =
            !is_batched && label.context.is_none() && self.send_allowance() == usize::MAX;
        if is_direct && joint == Joint::Bytes && !label.is_scheduled() {
            self.flush();
        }
        let is_first = is_direct && self.queue_is_empty() && self.failure.is_none();
        let channel = self.channel_mut().filter(|channel| is_first && channel.writable());
        let taken =
            channel.map_or(Ok(None), |channel| channel.write(&[IoSlice::new(data)], &label.how));
        let Some(taken) = taken.unwrap_or_else(|error| self.note_none(error)) else {
            return self.queue(spare).push(data, label, joint);
        };
        (self.bytes_sent, self.must_commit) = (self.bytes_sent + taken as u64, true);
        // Part has left, so the write cannot be refused any more.
        if taken < data.len()
            && let Err(error) = self.queue(spare).push(&data[taken..], label, Joint::Rest)
        {
            self.note(error);
        }
        Ok(())
    }

    fn note_none<T>(&mut self, error: Error) -> Option<T> {
        self.note(error);
        None
    }

    /// Once the transport is known: settles the writes that were made before.
    pub fn fit_queue(&mut self, properties: &PropertySet) {
        let (Link::Up(stack, channel), Some(queue)) = (&self.link, &mut self.queue) else { return };
        let mut is_scheduled = false;
        let outcome = queue.fit_all(|label, length| {
            is_scheduled |= label.is_scheduled();
            label.fit(length, stack, &**channel, properties)
        });
        outcome.unwrap_or_else(|error| self.note(error));
        if is_scheduled {
            self.keep_short();
        }
    }

    /// An unfinished message goes as it is.
    pub fn shutdown(&mut self, properties: &PropertySet) {
        if self.sending == Sending::Open {
            self.finish_partial(properties);
            self.sending = Sending::Ending;
        }
    }

    /// A shared connection may send before this flow's next turn, and the end should go with the data.
    pub fn pass_end_on(&mut self) {
        if self.channel().is_some_and(|channel| channel.group_slot().is_some()) {
            self.flush();
        }
    }

    /// Sends a pass's share of the queue, and the end of data if that is next.
    #[inline]
    pub fn flush(&mut self) {
        if (self.queue.is_some() || self.must_commit || self.sending == Sending::Ending)
            && self.failure.is_none()
            && let Err(error) = self.try_flush()
        {
            self.note(error);
        }
    }

    #[inline(never)]
    fn try_flush(&mut self) -> Result<()> {
        if let Some(queue) = self.queue.as_mut().filter(|queue| queue.next_expiry.is_some()) {
            queue.expire(Instant::now());
        }
        let enough = self.bytes_sent + BYTES_PER_PASS as u64;
        for _ in 0..CALLS_PER_PASS {
            if self.queue_is_empty() || self.bytes_sent >= enough {
                break;
            }
            let most = self.send_allowance();
            let (Link::Up(_, channel), Some(queue)) = (&mut self.link, &mut self.queue) else {
                break;
            };
            let Some(taken) = (if most > 0 && channel.writable() {
                queue.send(&mut **channel, most, self.sending == Sending::Ending)?
            } else {
                None
            }) else {
                break;
            };
            self.meters
                .iter_mut()
                .flat_map(|meters| &mut meters.send_cap)
                .for_each(|cap| cap.spend(taken));
            (self.bytes_sent, self.was_active, self.must_commit) =
                (self.bytes_sent + taken as u64, true, true);
        }
        let ends = self.sending == Sending::Ending && self.queue_is_empty();
        let Link::Up(_, channel) = &mut self.link else { return Ok(()) };
        if std::mem::take(&mut self.must_commit) {
            channel.commit()?;
        }
        if ends {
            self.sending = Sending::Ended;
            channel.shutdown()?;
        }
        Ok(())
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
}
