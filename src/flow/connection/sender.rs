//! The sending half of a connection: it takes writes, and gets them to the channel.

use std::time::Instant;

use super::failure::Failure;
use super::file::FilePart;
use super::habit::Habit;
use super::link::Link;
use super::meters::allowance;
use super::queue::{Joint, SendQueue};
use super::refusal;
use crate::error::{Error, Result, fail};
use crate::establish::Config;
use crate::flow::event::Event;
use crate::flow::message::{Label, WriteOptions};
use crate::flow::rates::Cap;
use crate::properties::PropertySet;
use crate::reactor::Clock;
use crate::transport::framing::BuiltIn;
use crate::transport::{ChannelBox, EarlyData, Half, SendOptions};

/// Shorter writes in a callback are merged, and leave when it returns.
const BATCH_BELOW: usize = 16 * 1024;
/// A flow's share of one pass.
const CALLS_PER_PASS: usize = 64;
const BYTES_PER_PASS: u64 = 1024 * 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    /// The last write to a stream did not end its message.
    InsideMessage,
    /// The end of data follows what is queued.
    Ending,
    Ended,
    /// The peer reads no more.
    Stopped,
    /// The same, and it lacks some of what was written.
    StoppedShort,
}

/// One call of `taps_write`.
pub struct Write<'a> {
    pub data: &'a [u8],
    /// `None` if it has no tags.
    pub options: Option<&'a WriteOptions>,
    /// The application wants to hear what becomes of the message.
    pub is_tracked: bool,
    /// The flow's turn follows at once.
    pub may_batch: bool,
}

/// The other parts of the connection, as far as sending needs them.
pub struct Outlet<'a> {
    pub link: &'a mut Link,
    pub failure: &'a mut Failure,
    pub cap: Option<&'a mut Cap>,
    pub is_metered: bool,
    pub clock: &'a Clock,
}

/// What the senders of a context have in common.
#[derive(Default)]
pub struct Commons {
    /// An empty queue that is lent out, so that an idle flow holds none and a busy one allocates none.
    spare: Option<Box<SendQueue>>,
    /// That of the flows that are new.
    habit: Habit,
}

impl Commons {
    #[inline(never)]
    fn take_back(&mut self, lent: &mut Option<Box<SendQueue>>) {
        if let Some(mut queue) = lent.take_if(|queue| queue.is_unused()) {
            queue.trim();
            self.spare = Some(queue);
        }
    }
}

#[derive(Default)]
pub struct Sender {
    state: State,
    queue: Option<Box<SendQueue>>,
    bytes: u64,
    habit: Habit,
    owes_all_written: bool,
    /// The channel may have gathered writes.
    must_commit: bool,
    is_kept_short: bool,
    has_delimiter: bool,
}

impl Sender {
    pub fn new(properties: &PropertySet) -> Self {
        Self { has_delimiter: BuiltIn::has_delimiter(properties), ..Self::default() }
    }

    /// Those that the channel has taken.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::InsideMessage)
    }

    /// Whether the peer stopped reading before it had all that was written.
    pub fn has_lost(&self) -> bool {
        self.state == State::StoppedShort
    }

    pub fn queued(&self) -> u64 {
        self.queue.as_ref().map_or(0, |queue| queue.bytes())
    }

    /// The same, but an empty message counts too.
    pub fn load(&self) -> u64 {
        self.queue.as_ref().map_or(0, |queue| queue.bytes().max(queue.load() as u64))
    }

    pub fn is_at_barrier(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.is_at_barrier())
    }

    pub fn lift_barrier(&mut self) {
        if let Some(queue) = &mut self.queue {
            queue.lift_barrier();
        }
    }

    /// Puts a barrier behind all that has been written, and sends that.
    pub fn hold_later_writes(
        &mut self,
        properties: &PropertySet,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) {
        self.finish_partial(properties, outlet);
        self.state = State::Open;
        let label = Label::lasting(properties, false, outlet.clock);
        self.queue(commons).push_barrier(label);
        self.flush(outlet);
    }

    /// Whether no whole message waits.
    pub fn is_drained(&self) -> bool {
        self.queue.as_ref().is_none_or(|queue| queue.is_empty())
    }

    pub fn has_reports(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.has_reports())
    }

    pub fn next_report(&mut self) -> Option<Event> {
        self.queue.as_mut()?.pop_report()
    }

    /// When `flush` has something to do, if nothing else happens.
    pub fn deadline(&self, clock: &Clock) -> Option<Instant> {
        self.queue.as_ref()?.deadline(clock)
    }

    pub fn owes_all_written(&self) -> bool {
        self.owes_all_written
    }

    pub fn is_all_written(&self, channel: Option<&ChannelBox>) -> bool {
        self.owes_all_written
            && self.is_drained()
            && !self.has_reports()
            && channel.is_some_and(|channel| channel.delivery().is_flushed || channel.writable())
    }

    pub fn report_all_written(&mut self) -> Event {
        self.owes_all_written = false;
        Event::AllWritten
    }

    pub fn begin_turn(&mut self) {
        self.habit.begin_turn();
    }

    /// Hands an empty queue to the context, for the next flow that needs one.
    #[inline]
    pub fn release_queue(&mut self, commons: &mut Commons) {
        if self.queue.is_some() {
            commons.take_back(&mut self.queue);
        }
    }

    pub fn early_data(&mut self) -> EarlyData {
        let bytes = self.queue.as_mut().map(|queue| queue.early_data()).unwrap_or_default();
        EarlyData {
            is_final: self.state == State::Ending && bytes.len() as u64 == self.load(),
            bytes,
        }
    }

    /// Once the link is up, and has taken `early` bytes: settles the writes that were made before.
    pub fn start(&mut self, early: usize, properties: &PropertySet, outlet: &mut Outlet<'_>) {
        self.bytes = early as u64;
        let (Some((stack, channel)), Some(queue)) = (outlet.link.up(), &mut self.queue) else {
            return;
        };
        if early > 0 {
            queue.advance(early, false);
        }
        let mut is_scheduled = false;
        outlet.failure.note(queue.fit_all(|label, length| {
            is_scheduled |= label.is_scheduled();
            match length {
                Some(length) => label.fit(length, stack, channel, properties, outlet.clock),
                None => refusal::fit_file(label, outlet.link, properties, outlet.clock),
            }
        }));
        if is_scheduled {
            self.keep_short(true, outlet.link);
        }
    }

    pub fn keep_short(&mut self, is_short: bool, link: &mut Link) {
        if let Some(channel) = link.channel_mut()
            && std::mem::replace(&mut self.is_kept_short, is_short) != is_short
        {
            channel.keep_short(is_short);
        }
    }

    #[inline(always)]
    fn check_state(&self, failure: &Failure, properties: &PropertySet) -> Result<()> {
        if self.is_open() && !failure.is_set() && properties.can_send() {
            return Ok(());
        }
        let is_stopped = matches!(self.state, State::Stopped | State::StoppedShort);
        Err(refusal::of_state(self.is_open(), is_stopped, failure))
    }

    /// An error refuses the write, and leaves the flow as it was.
    #[inline(always)]
    pub fn write(
        &mut self,
        write: &Write<'_>,
        config: &Config,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) -> Result<()> {
        let properties = &*config.properties;
        self.check_state(outlet.failure, properties)?;
        if let Some(wanted) = write.options.and_then(|options| options.destination) {
            refusal::check_destination(wanted, outlet.link)?;
        }
        refusal::check_room(write.data.len(), self.queue.as_deref(), properties)?;
        let is_plain = write.options.is_none() && !write.is_tracked;
        if is_plain && self.write_unlabelled(write, config, outlet, commons) {
            return Ok(());
        }
        self.write_labelled(write, config, outlet, commons)
    }

    /// Spares the commonest write its label, which would say nothing. Returns false, having done
    /// nothing, if the channel does not take it at once.
    #[inline(always)]
    fn write_unlabelled(
        &mut self,
        write: &Write<'_>,
        config: &Config,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) -> bool {
        let (data, properties) = (write.data, &*config.properties);
        let is_lone =
            write.may_batch && self.habit.is_lone_write(&mut commons.habit) && !outlet.is_metered;
        let is_held = write.may_batch && !is_lone && data.len() < BATCH_BELOW;
        let is_whole = self.state == State::Open && self.queue.is_none() && !data.is_empty();
        let Some(channel) = outlet.link.channel() else { return false };
        if !is_whole || Label::has_defaults(properties) {
            return false;
        }
        let longest = channel.max_message();
        let must_go_long_way = match longest {
            None => is_held,
            Some(longest) => {
                data.len() > longest
                    || self.has_delimiter && refusal::check_framing(&[], data, config).is_err()
            }
        };
        if must_go_long_way {
            return false;
        }
        let Some(taken) = self.send_directly(data, SendOptions::PLAIN, outlet) else {
            return false;
        };
        self.owes_all_written = true;
        if taken < data.len() {
            let label = Label::new(&WriteOptions::default(), properties, false, true, outlet.clock);
            outlet.failure.note(self.queue(commons).push(&data[taken..], label, Joint::Rest));
        } else if longest.is_some() {
            self.must_commit = true;
            if !write.may_batch {
                self.flush(outlet);
            }
        }
        true
    }

    #[inline(never)]
    fn write_labelled(
        &mut self,
        write: &Write<'_>,
        config: &Config,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) -> Result<()> {
        let untagged = WriteOptions::default();
        let options = write.options.unwrap_or(&untagged);
        let (data, properties) = (write.data, &*config.properties);
        let is_up = outlet.link.channel().is_some();
        let mut label = Label::new(options, properties, write.is_tracked, is_up, outlet.clock);
        let partial = self.queue.as_ref().and_then(|queue| queue.partial());
        let earlier = partial.map_or(&[][..], |(start, _)| start);
        refusal::check_framing(earlier, data, config)?;
        if partial.map_or(&label, |(_, first)| first).how.is_text && !options.unfinished {
            refusal::check_text(earlier, data)?;
        }
        refusal::fit(
            &mut label,
            earlier.len() + data.len(),
            outlet.link,
            properties,
            outlet.clock,
        )?;

        let ends_sending = label.is_final() || partial.is_some_and(|(_, first)| first.is_final());
        let is_stream =
            outlet.link.channel().is_some_and(|channel| channel.longest(&label.how).is_none());
        // Only a whole message can be sent as one, overtake others, expire or be reported.
        let must_be_whole = !is_stream || write.is_tracked || label.is_scheduled() || ends_sending;
        let is_part = partial.is_some() || options.unfinished && must_be_whole;
        if label.is_scheduled() {
            self.keep_short(true, outlet.link);
        }
        if is_part {
            self.queue(commons).add_part(data, label);
            if !options.unfinished {
                self.finish_partial(properties, outlet);
            }
        } else {
            let joint = match self.state {
                State::InsideMessage => Joint::Rest,
                _ if is_stream => Joint::Bytes,
                _ if is_up => Joint::Whole,
                _ => Joint::Message,
            };
            self.state = if options.unfinished { State::InsideMessage } else { State::Open };
            let is_held =
                is_stream && (write.may_batch || options.in_batch) && data.len() < BATCH_BELOW;
            self.send_or_queue(data, label, joint, is_held, outlet, commons)?;
        }
        self.owes_all_written = true;
        if ends_sending && !options.unfinished {
            self.shutdown(properties, outlet);
        }
        if !write.may_batch && !options.in_batch {
            self.flush(outlet);
        }
        Ok(())
    }

    pub fn write_file(
        &mut self,
        write: &Write<'_>,
        file: FilePart,
        properties: &PropertySet,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) -> Result<()> {
        self.check_state(outlet.failure, properties)?;
        refusal::check_room(0, self.queue.as_deref(), properties)?;
        if self.queue.as_ref().is_some_and(|queue| queue.partial().is_some()) {
            fail!(BadArgument, "a file cannot be part of a message that is being collected");
        }
        let mut label = Label::lasting(properties, write.is_tracked, outlet.clock);
        refusal::fit_file(&mut label, outlet.link, properties, outlet.clock)?;
        let is_final = label.is_final();
        let joint = if self.state == State::InsideMessage { Joint::Rest } else { Joint::Bytes };
        self.queue(commons).push_file(file, label, joint);
        (self.state, self.owes_all_written) = (State::Open, true);
        if is_final {
            self.shutdown(properties, outlet);
        }
        if !write.may_batch {
            self.flush(outlet);
        }
        Ok(())
    }

    fn queue(&mut self, commons: &mut Commons) -> &mut SendQueue {
        self.queue.get_or_insert_with(|| commons.spare.take().unwrap_or_default())
    }

    fn send_or_queue(
        &mut self,
        data: &[u8],
        label: Label,
        joint: Joint,
        is_held: bool,
        outlet: &mut Outlet<'_>,
        commons: &mut Commons,
    ) -> Result<()> {
        if matches!(joint, Joint::Bytes | Joint::Rest) && data.is_empty() && label.context.is_none()
        {
            return Ok(());
        }
        let is_direct = !is_held && label.context.is_none();
        if is_direct && joint == Joint::Bytes && !label.is_scheduled() && outlet.cap.is_none() {
            self.flush(outlet);
        }
        let taken = if is_direct { self.send_directly(data, &label.how, outlet) } else { None };
        let Some(taken) = taken else { return self.queue(commons).push(data, label, joint) };
        self.must_commit = true;
        if taken < data.len() {
            // Part has left, so the write cannot be refused any more.
            outlet.failure.note(self.queue(commons).push(&data[taken..], label, Joint::Rest));
        }
        Ok(())
    }

    /// Gives a write to the channel, if nothing makes it wait. Returns how much was taken.
    #[inline(always)]
    fn send_directly(
        &mut self,
        data: &[u8],
        how: &SendOptions,
        outlet: &mut Outlet<'_>,
    ) -> Option<usize> {
        let is_clear = self.is_drained() && outlet.cap.is_none() && !outlet.failure.is_set();
        let channel = outlet.link.channel_mut()?;
        if !is_clear || !channel.writable() {
            return None;
        }
        let taken = outlet.failure.note(channel.write_one(data, how))??;
        self.bytes += taken as u64;
        Some(taken)
    }

    fn finish_partial(&mut self, properties: &PropertySet, outlet: &mut Outlet<'_>) {
        let Some(queue) = &mut self.queue else { return };
        let Some((data, mut label)) = queue.take_partial() else { return };
        let fits = match outlet.link.up() {
            Some((stack, channel)) => {
                label.fit(data.len(), stack, channel, properties, outlet.clock)
            }
            None => Ok(()),
        };
        let joint = if self.state == State::InsideMessage { Joint::Rest } else { Joint::Message };
        self.state = State::Open;
        // The parts have been accepted, so it is too late to refuse them.
        outlet.failure.note(fits.and_then(|()| queue.push(&data, label, joint)));
    }

    /// An unfinished message goes as it is.
    pub fn shutdown(&mut self, properties: &PropertySet, outlet: &mut Outlet<'_>) {
        if self.is_open() {
            self.finish_partial(properties, outlet);
            self.state = State::Ending;
        }
    }

    /// Nothing more will be sent. With a `cause`, each message that is left is reported.
    pub fn end(&mut self, cause: Option<&Error>) {
        self.state = State::Ended;
        if let Some((queue, cause)) = self.queue.as_mut().zip(cause) {
            queue.fail_all(cause);
        }
    }

    /// The peer reads no more. `has_lost` says that the channel has dropped data for that.
    pub fn stop(&mut self, cause: &Error, has_lost: bool) {
        let has_lost = has_lost || self.load() > 0;
        self.end(Some(cause));
        self.state = if has_lost { State::StoppedShort } else { State::Stopped };
        self.owes_all_written &= !has_lost;
    }

    /// Whether `flush` has anything to do.
    pub fn is_busy(&self) -> bool {
        self.queue.is_some() || self.must_commit || self.state == State::Ending
    }

    /// Sends a pass's share of the queue, and the end of data if that is next. Returns whether the
    /// channel took anything.
    pub fn flush(&mut self, outlet: &mut Outlet<'_>) -> bool {
        if !self.is_busy() || outlet.failure.is_set() {
            return false;
        }
        if let Some(queue) = &mut self.queue {
            queue.expire(outlet.clock);
        }
        let Some(channel) = outlet.link.channel_mut() else { return false };
        let result = self.drain(channel, outlet.cap.as_deref_mut(), outlet.clock);
        outlet.failure.note(result).unwrap_or(false)
    }

    fn drain(
        &mut self,
        channel: &mut ChannelBox,
        mut cap: Option<&mut Cap>,
        clock: &Clock,
    ) -> Result<bool> {
        let is_ending = self.state == State::Ending;
        let enough = self.bytes + BYTES_PER_PASS;
        let mut calls = 0;
        while let Some(queue) = self.queue.as_mut().filter(|queue| !queue.is_empty())
            && calls < CALLS_PER_PASS
            && self.bytes < enough
            && let most @ 1.. = allowance(cap.as_deref_mut(), clock)
            && channel.writable()
            && let Some(taken) = queue.send(channel, most, is_ending)?
        {
            if let Some(cap) = &mut cap {
                cap.spend(taken);
            }
            self.bytes += taken as u64;
            calls += 1;
        }
        if std::mem::take(&mut self.must_commit) || calls > 0 {
            channel.commit()?;
        }
        if let Some(queue) = &mut self.queue {
            queue.release_files(channel, self.bytes)?;
        }
        if is_ending && self.is_drained() {
            self.state = State::Ended;
            channel.shutdown(Half::Sending)?;
        }
        Ok(calls > 0)
    }
}
