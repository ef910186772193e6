//! Short messages that share one chunk of the send queue. A chunk for each would take a hundred times
//! the memory that `sendQueueLimit` counts.

use std::collections::VecDeque;

/// The most bytes in such a chunk.
pub const ROOM: usize = 16 * 1024;

/// Where the messages lie in their chunk's data.
pub struct Packed {
    /// That of the first which has not been sent.
    start: usize,
    lengths: VecDeque<u16>,
}

impl Packed {
    pub fn new(first_length: usize) -> Self {
        Self { start: 0, lengths: [first_length as u16].into() }
    }

    pub fn add(&mut self, length: usize) {
        self.lengths.push_back(length as u16);
    }

    pub fn first<'a>(&self, data: &'a [u8]) -> &'a [u8] {
        &data[self.start..][..self.lengths[0].into()]
    }

    /// Returns whether any is left.
    pub fn drop_first(&mut self) -> bool {
        self.start += self.lengths.pop_front().map_or(0, usize::from);
        !self.lengths.is_empty()
    }
}
