//! What `taps_write` accepted and the transport has not yet taken, in the order of sending.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::time::{Duration, Instant};

use super::file::{FilePart, LentFiles};
use super::packed::{self, Packed};
use crate::error::{Error, Result, fail};
use crate::flow::event::Event;
use crate::flow::message::Label;
use crate::reactor::Clock;
use crate::security::MAX_EARLY_DATA;
use crate::transport::{ChannelBox, SendOptions};

/// Small writes to a stream are merged into chunks of up to this size.
const CHUNK: usize = 64 * 1024;
/// Acknowledgements raise no event, so those of a file are looked for.
const LOOK_AT_FILES: Duration = Duration::from_millis(100);
const PARTS_PER_CALL: usize = 64;

/// How a write relates to what came before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Joint {
    Message,
    /// The same, where the channel is known to take it as one.
    Whole,
    /// Bytes of a stream, whose boundaries may be given up.
    Bytes,
    /// The rest of a message that has begun to leave, or whose start is at the back of the queue.
    Rest,
}

/// What stands in the queue in place of bytes.
enum Other {
    File(FilePart),
    /// Nothing passes it, or leaves after it, until it is lifted.
    Barrier,
}

struct Chunk {
    data: Vec<u8>,
    other: Option<Box<Other>>,
    /// Set if `data` is several messages.
    packed: Option<Box<Packed>>,
    label: Label,
    /// Nothing may come between it and what went before.
    is_glued: bool,
}

#[derive(Default)]
pub struct SendQueue {
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk has been sent.
    offset: usize,
    bytes: usize,
    /// Those that are still in their files.
    file_bytes: u64,
    /// The messages that are packed behind another.
    followers: usize,
    /// A message whose last part has not been written yet.
    partial: Option<(Vec<u8>, Label)>,
    /// No message expires before this.
    next_expiry: Option<Instant>,
    /// The fates of tracked messages.
    reports: VecDeque<Event>,
    recycled: Vec<u8>,
    lent: LentFiles,
}

impl SendQueue {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn is_unused(&self) -> bool {
        self.is_empty() && self.reports.is_empty() && self.partial.is_none() && self.lent.is_empty()
    }

    fn bytes_in_memory(&self) -> usize {
        self.bytes + self.partial_length().unwrap_or(0)
    }

    pub fn bytes(&self) -> u64 {
        self.file_bytes.saturating_add(self.bytes_in_memory() as u64)
    }

    /// What counts towards the limit, which empty messages must reach too.
    pub fn load(&self) -> usize {
        self.bytes_in_memory().max(self.chunks.len() + self.followers)
    }

    pub fn is_at_barrier(&self) -> bool {
        matches!(self.chunks.front().and_then(|first| first.other.as_deref()), Some(Other::Barrier))
    }

    pub fn push_barrier(&mut self, label: Label) {
        let other = Some(Box::new(Other::Barrier));
        self.chunks.push_back(Chunk {
            data: Vec::new(),
            other,
            packed: None,
            label,
            is_glued: true,
        });
    }

    pub fn lift_barrier(&mut self) {
        if self.is_at_barrier() {
            self.chunks.pop_front();
        }
    }

    pub fn push_file(&mut self, file: FilePart, label: Label, joint: Joint) {
        self.file_bytes += file.left();
        let (place, other) = (self.place_for(&label, joint), Some(Box::new(Other::File(file))));
        self.chunks.insert(
            place,
            Chunk { data: Vec::new(), other, packed: None, label, is_glued: joint == Joint::Rest },
        );
    }

    /// Makes one write of the file at the front.
    fn send_file(&mut self, channel: &mut ChannelBox, most: usize) -> Result<Option<usize>> {
        let first = &mut self.chunks[0];
        let Some(Other::File(file)) = first.other.as_deref_mut() else { return Ok(None) };
        let taken = file.send(channel, &first.label.how, most, &mut self.recycled)?;
        first.is_glued |= taken.is_some();
        self.file_bytes -= taken.unwrap_or(0) as u64;
        if file.left() == 0 {
            self.reports.extend(first.label.context.map(|context| Event::Sent { context }));
            let sent = self.chunks.pop_front().and_then(|chunk| chunk.other);
            if let Some(Other::File(file)) = sent.map(|other| *other) {
                self.lent.add(file);
            }
        }
        Ok(taken)
    }

    /// `written` is all that the channel has taken. Lets go of the files that the peer has.
    pub fn release_files(&mut self, channel: &ChannelBox, written: u64) -> Result<()> {
        self.lent.check(channel, written)
    }

    /// When a message expires, or it is time for `release_files`.
    pub fn deadline(&self, clock: &Clock) -> Option<Instant> {
        let look_at = (!self.lent.is_empty()).then(|| clock.now() + LOOK_AT_FILES);
        self.next_expiry.into_iter().chain(look_at).min()
    }

    pub fn has_reports(&self) -> bool {
        !self.reports.is_empty()
    }

    pub fn partial(&self) -> Option<&(Vec<u8>, Label)> {
        self.partial.as_ref()
    }

    pub fn partial_length(&self) -> Option<usize> {
        self.partial.as_ref().map(|(data, _)| data.len())
    }

    /// A message takes the label of its first part.
    pub fn add_part(&mut self, data: &[u8], label: Label) {
        self.partial.get_or_insert((Vec::new(), label)).0.extend_from_slice(data);
    }

    pub fn take_partial(&mut self) -> Option<(Vec<u8>, Label)> {
        self.partial.take()
    }

    /// Where a message goes: after all that it may not overtake, and never inside another.
    fn place_for(&self, label: &Label, joint: Joint) -> usize {
        if joint == Joint::Rest {
            return self.chunks.len();
        }
        let may_pass = |chunk: &&Chunk| {
            label.overtakes(&chunk.label) && !matches!(chunk.other.as_deref(), Some(Other::Barrier))
        };
        let passed = self.chunks.iter().rev().take_while(may_pass).count();
        let first = self.chunks.len() - passed;
        first + self.chunks.range(first..).take_while(|chunk| chunk.is_glued).count()
    }

    pub fn push(&mut self, data: &[u8], label: Label, joint: Joint) -> Result<()> {
        let place = self.place_for(&label, joint);
        let fits = |last: &&mut Chunk| {
            let length = last.data.len() + data.len();
            let has_room = match joint {
                Joint::Bytes => !label.is_scheduled() && length <= CHUNK,
                Joint::Whole => label.expires.is_none() && !last.is_glued && length <= packed::ROOM,
                Joint::Message | Joint::Rest => false,
            };
            has_room && label.context.is_none() && last.other.is_none() && label == last.label
        };
        if let Some(last) = place.checked_sub(1).map(|last| &mut self.chunks[last]).filter(fits) {
            if joint == Joint::Whole {
                let first = || Box::new(Packed::new(last.data.len()));
                last.packed.get_or_insert_with(first).add(data.len());
                self.followers += 1;
            }
            last.data.extend_from_slice(data);
        } else {
            let mut copy = std::mem::take(&mut self.recycled);
            if copy.try_reserve(data.len()).is_err() {
                fail!(OutOfMemory, "cannot allocate {} bytes for the send queue", data.len());
            }
            copy.extend_from_slice(data);
            self.next_expiry = self.next_expiry.into_iter().chain(label.expires).min();
            self.chunks.insert(
                place,
                Chunk {
                    data: copy,
                    other: None,
                    packed: None,
                    label,
                    is_glued: joint == Joint::Rest,
                },
            );
        }
        self.bytes += data.len();
        Ok(())
    }

    /// Makes one write, of at most `most` bytes unless it is a message. Returns the bytes taken, or
    /// `None` if the channel is full. `is_ending` says that the end of data follows the queue.
    pub fn send(
        &mut self,
        channel: &mut ChannelBox,
        most: usize,
        is_ending: bool,
    ) -> Result<Option<usize>> {
        let Some(Chunk { data, other, packed, label: Label { how, .. }, .. }) = self.chunks.front()
        else {
            return Ok(None);
        };
        if let Some(packed) = packed {
            let taken = channel.write(&[IoSlice::new(packed.first(data))], how)?;
            return Ok(taken.inspect(|&taken| self.advance_packed(taken)));
        }
        if other.is_some() {
            return self.send_file(channel, most);
        }
        let (first, is_message) = (&data[self.offset..], channel.longest(how).is_some());
        let taken = if is_message {
            channel.write(&[IoSlice::new(first)], how)?
        } else if first.is_empty() {
            Some(0)
        } else if is_ending && self.chunks.len() == 1 && first.len() <= most {
            channel.write(&[IoSlice::new(first)], &SendOptions { is_last: true, ..how.clone() })?
        } else if self.chunks.len() == 1 || most != usize::MAX {
            channel.write(&[IoSlice::new(&first[..first.len().min(most)])], how)?
        } else {
            let mut parts = [IoSlice::new(first); PARTS_PER_CALL];
            let others = self
                .chunks
                .iter()
                .skip(1)
                .take_while(|chunk| chunk.other.is_none() && chunk.label.how == *how);
            let count = 1 + parts[1..]
                .iter_mut()
                .zip(others)
                .map(|(part, chunk)| *part = IoSlice::new(&chunk.data))
                .count();
            channel.write(&parts[..count], how)?
        };
        Ok(taken.inspect(|&taken| self.advance(taken, is_message)))
    }

    /// The replayable writes at the front, as far as they can be early data. They are then fixed in
    /// their places, as they may have left.
    pub fn early_data(&mut self) -> Vec<u8> {
        let mut early = Vec::new();
        for chunk in &mut self.chunks {
            if !chunk.label.is_early
                || chunk.label.how != *SendOptions::PLAIN
                || early.len() == MAX_EARLY_DATA
            {
                break;
            }
            early.extend(chunk.data.iter().take(MAX_EARLY_DATA - early.len()));
            chunk.is_glued = true;
        }
        early
    }

    /// Drops bytes that have been sent; if they are `one_message`, no more than that.
    pub fn advance(&mut self, taken: usize, one_message: bool) {
        self.bytes -= taken;
        self.offset += taken;
        // An empty datagram needs a write of its own.
        let is_sent = |chunk: &Chunk, offset| {
            chunk.data.len() <= offset
                && chunk.other.is_none()
                && (one_message || !chunk.label.how.is_unreliable)
        };
        while let Some(mut chunk) = self.chunks.pop_front_if(|chunk| is_sent(chunk, self.offset)) {
            self.offset -= chunk.data.len();
            self.reports.extend(chunk.label.context.map(|context| Event::Sent { context }));
            if chunk.data.capacity() <= 2 * CHUNK {
                chunk.data.clear();
                self.recycled = chunk.data;
            }
            if one_message {
                break;
            }
        }
        if let Some(first) = self.chunks.front_mut() {
            first.is_glued |= self.offset > 0;
        }
    }

    /// Drops the first message of a packed chunk.
    fn advance_packed(&mut self, length: usize) {
        self.bytes -= length;
        if self.chunks[0].packed.as_mut().is_some_and(|packed| packed.drop_first()) {
            self.followers -= 1;
        } else {
            self.chunks.pop_front();
        }
    }

    /// Drops the messages whose time is up, unless they have begun to leave.
    #[inline]
    pub fn expire(&mut self, clock: &Clock) {
        if self.next_expiry.take_if(|expiry| *expiry <= clock.now()).is_some() {
            self.drop_expired(clock.now());
        }
    }

    fn drop_expired(&mut self, now: Instant) {
        self.chunks.retain(|chunk| match chunk.label.expires.filter(|_| !chunk.is_glued) {
            Some(expiry) if expiry <= now => {
                self.bytes -= chunk.data.len();
                self.reports.extend(chunk.label.context.map(|context| Event::Expired { context }));
                false
            }
            later => {
                self.next_expiry = self.next_expiry.into_iter().chain(later).min();
                true
            }
        });
    }

    /// Checks the writes that were made before the transport was known. One that cannot go is
    /// reported on its own if it is tracked; otherwise the whole flow has to fail.
    /// `fit` gets no length for a file.
    pub fn fit_all(
        &mut self,
        mut fit: impl FnMut(&mut Label, Option<usize>) -> Result<()>,
    ) -> Result<()> {
        let (mut outcome, mut has_begun) = (Ok(()), self.offset > 0);
        self.chunks.retain_mut(|Chunk { data, other, label, .. }| {
            // One that has partly left as early data cannot be taken back.
            if std::mem::take(&mut has_begun) {
                return true;
            }
            let length = other.is_none().then_some(data.len());
            match (fit(label, length), length.and(label.context)) {
                (Err(cause), Some(context)) => {
                    self.bytes -= data.len();
                    self.reports.push_back(Event::SendFailure {
                        context,
                        unsent: std::mem::take(data),
                        cause,
                    });
                    false
                }
                (result, _) => {
                    outcome = outcome.clone().and(result);
                    true
                }
            }
        });
        self.next_expiry = self.chunks.iter().filter_map(|chunk| chunk.label.expires).min();
        outcome
    }

    pub fn pop_report(&mut self) -> Option<Event> {
        self.reports.pop_front()
    }

    /// Gives up on everything that is left.
    pub fn fail_all(&mut self, cause: &Error) {
        let chunks = self.chunks.drain(..).map(|chunk| (chunk.data, chunk.label));
        for (mut unsent, label) in chunks.chain(self.partial.take()) {
            unsent.drain(..std::mem::take(&mut self.offset));
            self.reports.extend(label.context.map(|context| Event::SendFailure {
                context,
                unsent,
                cause: cause.clone(),
            }));
        }
        (self.bytes, self.file_bytes, self.followers, self.lent) = Default::default();
    }

    /// Gives back the room that a burst took.
    pub fn trim(&mut self) {
        self.next_expiry = None;
        self.chunks.shrink_to(256);
        self.reports.shrink_to(256);
    }
}
