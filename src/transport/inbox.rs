//! Messages that have arrived and wait to be read, whole or in parts.

use std::collections::VecDeque;

use super::Received;
use crate::error::{Error, Result, fail};

/// What a message costs beyond its bytes, so that empty ones count towards limits too.
const OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Inbox {
    messages: VecDeque<Box<[u8]>>,
    /// How much of the first message has been read, and in how many parts.
    offset: usize,
    parts: u32,
    size: usize,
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
        self.size
    }

    pub fn push(&mut self, message: impl Into<Box<[u8]>>) {
        let message = message.into();
        self.size += Self::cost(&message);
        self.messages.push_back(message);
    }

    pub fn peek(&self, buffer: &mut [u8]) -> Option<usize> {
        std::io::Read::read(&mut &self.messages.front()?[self.offset..], buffer).ok()
    }

    pub fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let Some(message) = self.messages.front() else { return Err(Error::would_block()) };
        let rest = &message[self.offset..];
        let unfinished = rest.len() > buffer.len();
        if unfinished && !in_parts {
            let (length, room) = (rest.len(), buffer.len());
            fail!(
                MessageTooBig,
                "the message has {length} bytes but the buffer holds {room}; \
                 pass TAPS_TAG_END_OF_MESSAGE to read it in parts"
            );
        }
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        let received = Received {
            length,
            unfinished,
            part: self.parts,
            unordered: true,
            ..Received::default()
        };
        if unfinished {
            self.offset += length;
            self.parts += u32::from(length > 0);
        } else {
            self.size -= Self::cost(message);
            (self.offset, self.parts) = (0, 0);
            self.messages.pop_front();
            if self.messages.is_empty() {
                self.messages.shrink_to(4);
            }
        }
        Ok(received)
    }
}
