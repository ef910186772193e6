//! What `taps_write` accepted and the transport has not yet taken.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::IpAddr;

use crate::error::{Result, fail};
use crate::security::MAX_EARLY_DATA;
use crate::transport::{Channel, How};

/// Small writes to a stream are merged into chunks of up to this size.
const CHUNK: usize = 64 * 1024;
const PARTS_PER_CALL: usize = 64;

/// The tags of one write.
#[derive(Clone, Copy, Default)]
pub struct WriteOptions {
    pub context: i32,
    pub is_final: bool,
    pub unfinished: bool,
    pub destination: Option<IpAddr>,
    pub stream: u16,
    pub replayable: Option<bool>,
}

#[derive(Clone, Copy)]
pub struct Handling {
    /// The application wants to hear what becomes of the message.
    pub tracked: bool,
    pub may_batch: bool,
}

/// An empty queue that the context lends out, so that an idle flow holds none and a busy one
/// allocates none.
pub type Spare = Option<Box<SendQueue>>;

/// What is kept with a write.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Label {
    pub how: How,
    /// Set if the message is tracked.
    pub context: Option<i32>,
    pub is_replayable: bool,
}

struct Chunk {
    data: Vec<u8>,
    label: Label,
}

#[derive(Default)]
pub struct SendQueue {
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk has been sent.
    offset: usize,
    bytes: usize,
    /// The contexts of tracked messages that have left.
    sent: VecDeque<i32>,
    recycled: Vec<u8>,
}

impl SendQueue {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What counts towards the limit, which empty messages must reach too.
    pub fn load(&self) -> usize {
        self.bytes.max(self.chunks.len())
    }

    pub fn has_reports(&self) -> bool {
        !self.sent.is_empty()
    }

    /// `merge` gives up the boundary between this write and the last.
    pub fn push(&mut self, data: &[u8], label: Label, merge: bool) -> Result<()> {
        let fits = |last: &&mut Chunk| {
            merge
                && label.context.is_none()
                && label == last.label
                && last.data.len() + data.len() <= CHUNK
        };
        if let Some(last) = self.chunks.back_mut().filter(fits) {
            last.data.extend_from_slice(data);
        } else {
            let mut copy = std::mem::take(&mut self.recycled);
            if copy.try_reserve(data.len()).is_err() {
                fail!(OutOfMemory, "cannot allocate {} bytes for the send queue", data.len());
            }
            copy.extend_from_slice(data);
            self.chunks.push_back(Chunk { data: copy, label });
        }
        self.bytes += data.len();
        Ok(())
    }

    /// Makes one write. Returns the bytes taken, or `None` if the channel is full.
    pub fn send(&mut self, channel: &mut dyn Channel) -> Result<Option<usize>> {
        let Some(first) = self.chunks.front() else { return Ok(None) };
        let (how, first, limit) =
            (first.label.how, IoSlice::new(&first.data[self.offset..]), channel.max_message());
        let taken = match limit {
            Some(limit) if first.len() > limit => return Err(too_big(first.len(), limit)),
            None if first.is_empty() => Some(0),
            None if self.chunks.len() > 1 => {
                let mut parts = [first; PARTS_PER_CALL];
                let others = self.chunks.iter().skip(1).map(|chunk| IoSlice::new(&chunk.data));
                parts[1..].iter_mut().zip(others).for_each(|(part, other)| *part = other);
                let count = self
                    .chunks
                    .iter()
                    .take(PARTS_PER_CALL)
                    .take_while(|chunk| chunk.label.how == how)
                    .count();
                channel.write(&parts[..count], &how)?
            }
            _ => channel.write(&[first], &how)?,
        };
        Ok(taken.inspect(|&taken| self.advance(taken, limit.is_some())))
    }

    /// The replayable writes at the front, as far as they can be early data.
    pub fn early_data(&self) -> Vec<u8> {
        let replayable = self
            .chunks
            .iter()
            .take_while(|chunk| chunk.label.is_replayable && chunk.label.how == How::default());
        replayable.flat_map(|chunk| &chunk.data).take(MAX_EARLY_DATA).copied().collect()
    }

    /// Drops bytes that have been sent; if they are `one_message`, no more than that.
    pub fn advance(&mut self, taken: usize, one_message: bool) {
        self.bytes -= taken;
        self.offset += taken;
        while let Some(mut chunk) =
            self.chunks.pop_front_if(|chunk| chunk.data.len() <= self.offset)
        {
            self.offset -= chunk.data.len();
            self.sent.extend(chunk.label.context);
            if chunk.data.capacity() <= 2 * CHUNK {
                chunk.data.clear();
                self.recycled = chunk.data;
            }
            // An empty message that follows needs a write of its own.
            if one_message {
                break;
            }
        }
    }

    pub fn pop_sent(&mut self) -> Option<i32> {
        self.sent.pop_front()
    }

    /// Drops chunks up to the next tracked message, and returns its context and unsent bytes.
    pub fn pop_unsent(&mut self) -> Option<(i32, Vec<u8>)> {
        while let Some(Chunk { mut data, label }) = self.chunks.pop_front() {
            let offset = std::mem::take(&mut self.offset);
            self.bytes -= data.len() - offset;
            if let Some(context) = label.context {
                data.drain(..offset);
                return Some((context, data));
            }
        }
        None
    }

    /// Gives back the room that a burst took.
    pub fn trim(&mut self) {
        self.chunks.shrink_to(256);
        self.sent.shrink_to(256);
    }
}

pub fn too_big(length: usize, limit: usize) -> crate::error::Error {
    let message =
        format!("a message of {length} bytes is longer than the transport's limit of {limit}");
    crate::error::Error::new(crate::error::Code::MessageTooBig, message)
}
