//! Reads and writes of a bare stream socket, made from the caller's own stack frame.
//!
//! A system call wipes the processor's record of return addresses, so each frame between the program
//! and the call costs a mispredicted return. Ten of them make a 64-byte echo several percent dearer.
//! So all that lies between `taps_read` or `taps_write` and the C library is inlined.

use std::io::IoSlice;

use super::{Channel, Received, SendOptions};
use crate::error::Result;

impl dyn Channel {
    #[inline(always)]
    pub fn read_inline(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        match self.as_socket() {
            Some(socket) => socket.read(buffer, in_parts),
            None => self.read(buffer, in_parts),
        }
    }

    /// Writes to a byte stream. `None` if the channel is full, or carries messages.
    #[inline(always)]
    pub fn write_inline(&mut self, data: &[u8]) -> Result<Option<usize>> {
        match self.as_socket() {
            Some(socket) => write(socket, data),
            None => write(self, data),
        }
    }
}

#[inline(always)]
fn write(channel: &mut (impl Channel + ?Sized), data: &[u8]) -> Result<Option<usize>> {
    if channel.max_message().is_some() || !channel.writable() {
        return Ok(None);
    }
    channel.write(&[IoSlice::new(data)], &SendOptions::default())
}
