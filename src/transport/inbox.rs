//! Messages that have arrived and wait to be read, whole or in parts.

use std::collections::VecDeque;

use super::Received;
use crate::error::{Code, Error, Result};

/// What a message costs beyond its bytes, so that empty ones count towards limits too.
const OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Inbox {
    bytes: Vec<u8>,
    /// How many of those have been read.
    start: usize,
    /// What is left of each message, and how it came.
    messages: VecDeque<Received>,
}

impl Inbox {
    pub fn cost(message: &[u8]) -> usize {
        message.len() + OVERHEAD
    }

    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// The sum of the messages' costs.
    pub fn size(&self) -> usize {
        self.unread().len() + self.messages.len() * OVERHEAD
    }

    /// Whether a read with this much room empties it.
    pub fn is_last_read(&self, room: usize) -> bool {
        self.messages.len() == 1 && self.unread().len() <= room
    }

    #[inline]
    pub fn push(&mut self, message: &[u8], how: Received) {
        // A second message mostly has others behind it, and growing step by step would cost more.
        if self.messages.len() == 1 {
            self.messages.reserve(15);
            self.bytes.reserve(1024);
        }
        // What has been read makes room, if moving the rest costs no more than that gains.
        if self.bytes.capacity() - self.bytes.len() < message.len()
            && self.start >= self.unread().len()
        {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        self.bytes.extend_from_slice(message);
        self.messages.push_back(Received {
            length: message.len(),
            part: 0,
            unfinished: false,
            ..how
        });
    }

    pub fn next(&self) -> Option<&Received> {
        self.messages.front()
    }

    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn peek(&self, buffer: &mut [u8]) -> Option<usize> {
        let length = self.messages.front()?.length.min(buffer.len());
        buffer[..length].copy_from_slice(&self.unread()[..length]);
        Some(length)
    }

    /// A channel's read: the next message, else the end of data, else its failure.
    #[inline]
    pub fn read_or_end(
        &mut self,
        buffer: &mut [u8],
        in_parts: bool,
        has_ended: bool,
        failure: Option<&Error>,
    ) -> Result<Received> {
        match failure {
            _ if !self.is_empty() => self.read(buffer, in_parts),
            _ if has_ended => Ok(Received::end()),
            Some(failure) => Err(failure.clone()),
            None => Err(Error::would_block()),
        }
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let Some(left) = self.messages.front().map(|message| message.length) else {
            return Err(Error::would_block());
        };
        let length = left.min(buffer.len());
        if length < left && !in_parts {
            return Err(too_long(left, length));
        }
        buffer[..length].copy_from_slice(&self.unread()[..length]);
        self.start += length;
        if length < left {
            let message = &mut self.messages[0];
            let received = Received { length, unfinished: true, ..message.clone() };
            (message.length, message.part) = (left - length, message.part + u32::from(length > 0));
            return Ok(received);
        }
        let received = self.messages.pop_front().ok_or_else(Error::would_block)?;
        // An idle flow holds no buffer.
        if self.messages.is_empty() {
            *self = Self::default();
        }
        Ok(received)
    }
}

#[cold]
fn too_long(length: usize, room: usize) -> Error {
    let message = format!(
        "the message has {length} bytes but the buffer holds {room}; pass TAPS_TAG_END_OF_MESSAGE to read it in parts"
    );
    Error::new(Code::MessageTooBig, message)
}
