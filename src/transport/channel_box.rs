//! The channel of a flow that is up. A message takes a dozen calls of it, so those of the two commonest
//! kinds are made directly. A socket's are also inlined; `ffi/transfer.rs` has the reason.

use std::any::Any;
use std::fs::File;
use std::io::IoSlice;
use std::ops::{Deref, DerefMut};

use super::framing::Framed;
use super::tcp::Stream;
use super::{Channel, Received, SendOptions, Streams};
use crate::error::Result;

pub struct ChannelBox(Kind);

enum Kind {
    Socket(Box<Stream>),
    Framed(Box<Framed>),
    Other(Box<dyn Channel>),
}

/// The same expression, for whichever kind it is.
macro_rules! dispatch {
    ($kind:expr, $channel:ident => $call:expr) => {
        match $kind {
            Kind::Socket($channel) => $call,
            Kind::Framed($channel) => $call,
            Kind::Other($channel) => $call,
        }
    };
}

fn downcast<T: Channel>(
    channel: Box<dyn Channel>,
) -> std::result::Result<Box<T>, Box<dyn Channel>> {
    if !(&*channel as &dyn Any).is::<T>() {
        return Err(channel);
    }
    Ok((channel as Box<dyn Any>).downcast().expect("its type has been checked"))
}

impl ChannelBox {
    pub fn new(channel: Box<dyn Channel>) -> Self {
        let known =
            downcast(channel).map(Kind::Socket).or_else(|it| downcast(it).map(Kind::Framed));
        Self(known.unwrap_or_else(Kind::Other))
    }

    pub fn into_inner(self) -> Box<dyn Channel> {
        dispatch!(self.0, channel => channel)
    }

    #[inline(always)]
    pub fn readable(&mut self) -> bool {
        dispatch!(&mut self.0, channel => channel.readable())
    }

    #[inline(always)]
    pub fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        dispatch!(&mut self.0, channel => channel.read(buffer, in_parts))
    }

    #[inline(always)]
    pub fn writable(&self) -> bool {
        dispatch!(&self.0, channel => channel.writable())
    }

    #[inline(always)]
    pub fn write_one(&mut self, data: &[u8], how: &SendOptions) -> Result<Option<usize>> {
        dispatch!(&mut self.0, channel => channel.write(&[IoSlice::new(data)], how))
    }

    #[inline(always)]
    pub fn max_message(&self) -> Option<usize> {
        dispatch!(&self.0, channel => channel.longest(SendOptions::PLAIN))
    }

    #[inline(always)]
    pub fn has_messages(&self) -> bool {
        matches!(self.0, Kind::Framed(_)) || self.max_message().is_some()
    }

    /// Whether a read can leave something that has arrived for the next: another message, or the
    /// end of a stream.
    #[inline(always)]
    pub fn has_more_reads(&self) -> bool {
        let is_at_end = || self.own_streams().is_some_and(Streams::is_at_end);
        self.has_messages() || is_at_end()
    }

    /// The stream, within the flow, that the next read is for.
    #[inline(always)]
    pub fn next_to_read(&self) -> u16 {
        self.own_streams().map_or(0, Streams::next_to_read)
    }

    /// A framer makes one sequence of messages, whatever lies below it.
    #[inline(always)]
    fn own_streams(&self) -> Option<&dyn Streams> {
        if let Kind::Other(channel) = &self.0 { channel.streams() } else { None }
    }

    /// Whether input that nobody wants can be left unread, because the connection is over.
    pub fn has_closed(&mut self) -> bool {
        if let Kind::Socket(socket) = &mut self.0 { socket.has_closed() } else { false }
    }

    /// Like a write, from the kernel's cache. `None` leaves it to the caller to read the file, and so to
    /// find out what is wrong with that.
    pub fn send_file(
        &mut self,
        file: &File,
        offset: u64,
        length: usize,
    ) -> Option<Result<Option<usize>>> {
        let Kind::Socket(socket) = &mut self.0 else { return None };
        socket.send_file(file, offset, length)
    }
}

impl Deref for ChannelBox {
    type Target = dyn Channel;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        dispatch!(&self.0, channel => &**channel)
    }
}

impl DerefMut for ChannelBox {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        dispatch!(&mut self.0, channel => &mut **channel)
    }
}
