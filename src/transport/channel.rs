//! One flow's end of a transport, and the source of accepted ones.

use std::any::Any;
use std::cell::RefCell;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Received {
    pub length: usize,
    /// The peer's end of data, which comes alone.
    pub is_final: bool,
    /// More of this message follows.
    pub unfinished: bool,
    /// Which part of its message this is, from 0.
    pub part: u32,
    /// It may have overtaken other messages.
    pub unordered: bool,
    pub stream: u16,
    pub is_early: bool,
}

impl Received {
    pub const FINAL: Self = Self {
        length: 0,
        is_final: true,
        unfinished: false,
        part: 0,
        unordered: false,
        stream: 0,
        is_early: false,
    };

    /// Bytes of a stream, which is one long message (RFC 9622 section 9.3.2.2).
    pub fn bytes(length: usize) -> Self {
        Self { length, unfinished: true, ..Self::default() }
    }
}

pub enum Notice {
    SoftError(Error),
    PathChanged,
    /// The peer has chosen a stream on which only it can send.
    ReceiveOnly,
    /// The peer has added a flow to the group.
    Stream(Box<dyn Channel>),
}

/// How to send one write.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct How {
    pub stream: u16,
}

/// Where a multiplexed connection keeps its group for the layer above.
pub type GroupSlot = Rc<RefCell<Option<Rc<dyn Any>>>>;

/// A byte stream or a sequence of messages. It may own a socket, share one, or wrap another
/// channel. It wakes its owner when it has news, and never blocks.
pub trait Channel {
    /// Changes the task that is woken.
    fn set_owner(&mut self, owner: &Waker);

    /// Acts on events and timers, and says whether the whole stack is up. After an error, data
    /// that had already arrived can still be read.
    fn drive(&mut self, now: Instant) -> Result<bool>;

    /// When to call `drive` again, if no event comes first.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Whether `read` would return data or the end of data.
    fn readable(&mut self) -> bool;

    /// Reads at most one message; one longer than the buffer only `in_parts`.
    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received>;

    /// Copies the start of what a read would return, if there is anything.
    fn peek(&mut self, _buffer: &mut [u8]) -> Option<usize> {
        None
    }

    fn writable(&self) -> bool;

    /// A byte stream takes what it can of `parts`; a message channel takes the first part, whole.
    /// `None` means that it is full, and will wake its owner.
    fn write(&mut self, parts: &[IoSlice<'_>], how: &How) -> Result<Option<usize>>;

    /// The longest message; `None` for a byte stream.
    fn max_message(&self) -> Option<usize> {
        None
    }

    /// Whether nothing that was written is still held in this process.
    fn flushed(&self) -> bool {
        true
    }

    /// Sends at once what would otherwise wait for the end of the pass.
    fn push(&mut self) {}

    /// How much of the early data offered at set-up the channel has sent, and sees delivered.
    fn early_data_taken(&self) -> usize {
        0
    }

    /// The streams within this one flow.
    fn stream_count(&self) -> usize {
        1
    }

    /// The one that the next read takes from.
    fn next_stream(&self) -> u16 {
        0
    }

    /// Another flow on the same connection, if there can be one with these properties.
    fn open_stream(&self, _properties: &PropertySet, _owner: &Waker) -> Option<Box<dyn Channel>> {
        None
    }

    fn group_slot(&self) -> Option<&GroupSlot> {
        None
    }

    /// Whether the peer may yet reject our certificate, and with it all that we sent.
    fn awaits_verdict(&self) -> bool {
        false
    }

    /// Sends the end of data.
    fn shutdown(&mut self) -> Result<()>;

    /// The written bytes that the peer has yet to acknowledge.
    fn unacknowledged(&self) -> u64 {
        0
    }

    /// The written bytes that have not yet left this host.
    fn untransmitted(&self) -> u64 {
        0
    }

    /// Whether dropping the channel while the peer sends could destroy data that it has not read.
    fn lingers(&self) -> bool {
        false
    }

    /// Makes the peer see a reset when the channel is dropped.
    fn abort(&mut self);

    fn notice(&mut self) -> Option<Notice> {
        None
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()>;

    fn local(&self) -> Option<SocketAddr>;

    fn remote(&self) -> Option<SocketAddr>;

    /// A property whose value the transport knows best.
    fn fact(&self, id: Id) -> Option<Json>;
}

pub trait Acceptor {
    /// The next new channel. `None` means that the owner is woken when there is one; an error, that
    /// the host is short of something and the call should be tried again later.
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>>;

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()>;

    fn local(&self) -> SocketAddr;

    /// Datagrams dropped at a limit.
    fn dropped(&self) -> u64 {
        0
    }
}
