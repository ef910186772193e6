//! One flow's end of a transport, and the source of accepted ones.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::CStr;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::delivery::Delivery;
use super::route::Paths;
use crate::error::{Error, Result};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;

/// What one read returned.
#[derive(Clone, Default)]
pub struct Received {
    pub length: usize,
    /// The peer's end of data, which comes alone.
    pub is_final: bool,
    /// More of this message follows.
    pub unfinished: bool,
    /// Which part of its message this is, from 0.
    pub part: u32,
    /// It came as a datagram, so it may have overtaken others.
    pub unordered: bool,
    pub stream: u16,
    pub is_early: bool,
    pub is_text: bool,
    pub traffic_class: Option<u8>,
    /// From a framer.
    pub metadata: Option<Rc<CStr>>,
}

impl Received {
    pub fn end() -> Self {
        Self { is_final: true, ..Self::default() }
    }

    /// Bytes of a stream, which is one long message (RFC 9622 section 9.3.2.2).
    pub fn bytes(length: usize) -> Self {
        Self { length, unfinished: true, ..Self::default() }
    }

    pub fn datagram(traffic_class: Option<u8>) -> Self {
        Self { unordered: true, traffic_class, ..Self::default() }
    }
}

pub enum Notice {
    SoftError(Error),
    PathChanged,
    /// The peer has stopped acknowledging what is sent, or with `false`, has begun again.
    Stalled(bool),
    /// The peer has chosen a stream on which only it can send.
    ReceiveOnly,
    /// The peer reads no more, but may go on sending. `has_lost` says that it lacks some of what was written.
    #[cfg_attr(not(feature = "boringssl"), expect(dead_code))]
    Stopped {
        cause: Error,
        has_lost: bool,
    },
    /// The peer has closed the connection that this flow stands for, in good order.
    Finished,
    /// The peer has added a flow to the group.
    Stream(Box<dyn Channel>),
}

/// When a partly reliable transport gives a message up (RFC 3758, RFC 7496).
#[derive(Clone, Copy, PartialEq)]
pub enum Abandon {
    AfterMilliseconds(u32),
    AfterRetransmissions(u32),
}

impl Abandon {
    /// As Linux numbers it.
    pub fn policy(self) -> (u16, u32) {
        match self {
            Self::AfterMilliseconds(value) => (0x10, value),
            Self::AfterRetransmissions(value) => (0x20, value),
        }
    }
}

/// How to send one write.
#[derive(Clone, PartialEq)]
pub struct SendOptions {
    pub stream: u16,
    /// Send it only once, on a flow that is otherwise reliable.
    pub is_unreliable: bool,
    /// These two are set only where messages are reliable.
    pub is_unordered: bool,
    pub abandon: Option<Abandon>,
    /// The bytes that a partial checksum has to cover.
    pub coverage: Option<u16>,
    /// In place of the flow's, where each message is a packet.
    pub traffic_class: Option<u8>,
    /// For framers.
    pub metadata: Option<Rc<CStr>>,
    /// If a byte stream takes all of it, `shutdown` follows at once.
    pub is_last: bool,
    pub is_text: bool,
}

impl SendOptions {
    /// Those of a write with no tags.
    pub const PLAIN: &Self = &Self {
        stream: 0,
        is_unreliable: false,
        is_unordered: false,
        abandon: None,
        coverage: None,
        traffic_class: None,
        metadata: None,
        is_last: false,
        is_text: false,
    };
}

impl Default for SendOptions {
    fn default() -> Self {
        Self::PLAIN.clone()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Half {
    Sending,
    Receiving,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Local,
    Remote,
}

/// Where a multiplexed connection keeps its group for the layer above.
pub type GroupSlot = Rc<RefCell<Option<Rc<dyn Any>>>>;

/// A byte stream or a sequence of messages. It may own a socket, share one, or wrap another channel.
/// It wakes its owner when it has news, and never blocks.
///
/// No method has a default, so that the compiler asks each transport every question.
pub trait Channel: Any {
    /// Changes the task that is woken.
    fn set_owner(&mut self, owner: &Waker);

    /// Acts on events and timers, and says whether the whole stack is up. If it fails in the call in which it
    /// comes up, the program would never hear of its data, so that failure is for the next call. After a
    /// failure, the data that came before it can still be read.
    fn drive(&mut self) -> Result<bool>;

    /// When to call `drive` again, if no event comes first.
    fn deadline(&self) -> Option<Instant>;

    fn notice(&mut self) -> Option<Notice>;

    /// Whether `read` would return data or the end of data.
    fn readable(&mut self) -> bool;

    /// Reads at most one message; one longer than the buffer only `in_parts`.
    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received>;

    fn writable(&self) -> bool;

    /// A byte stream takes what it can of `parts`; a message channel takes the first part, whole.
    /// `None` means that it is full, and will wake its owner.
    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>>;

    /// Ends a run of writes, which the channel may have gathered.
    fn commit(&mut self) -> Result<()>;

    /// Asks the channel to hold little unsent data, or lets it hold as much as it can.
    fn keep_short(&mut self, is_short: bool);

    /// The longest message that can be sent in this way; `None` for bytes of a stream.
    fn longest(&self, how: &SendOptions) -> Option<usize>;

    fn delivery(&self) -> Delivery<'_>;

    /// For the sending half, sends the end of data. For the receiving half, says that the flow is
    /// closing and wants no more input; that may be said many times.
    fn shutdown(&mut self, half: Half) -> Result<()>;

    /// Makes the peer see a reset when the channel is dropped.
    fn abort(&mut self);

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()>;

    /// `None` if it has no IP address.
    fn address(&self, side: Side) -> Option<SocketAddr>;

    /// A property whose value the transport knows best.
    fn fact(&self, id: Id) -> Option<Json>;

    fn streams(&self) -> Option<&dyn Streams>;

    fn paths(&self) -> Paths<'_>;

    fn carrier(&mut self) -> Option<&mut dyn Carrier>;
}

impl dyn Channel {
    pub fn local(&self) -> Option<SocketAddr> {
        self.address(Side::Local)
    }

    pub fn remote(&self) -> Option<SocketAddr> {
        self.address(Side::Remote)
    }

    pub fn max_message(&self) -> Option<usize> {
        self.longest(SendOptions::PLAIN)
    }

    /// The streams within this one flow.
    pub fn stream_count(&self) -> usize {
        self.streams().map_or(1, Streams::count)
    }

    pub fn group_slot(&self) -> Option<&GroupSlot> {
        self.streams()?.group_slot()
    }
}

pub const NO_MORE_STREAMS: &str =
    "the peer takes no more streams on this connection, and has seen nothing of this one";

/// A channel whose connection has several streams, within one flow or for several.
pub trait Streams {
    /// Those within this one flow.
    fn count(&self) -> usize;

    /// The one that the next read takes from.
    fn next_to_read(&self) -> u16;

    /// Whether the peer's end of data is all that is left to read.
    fn is_at_end(&self) -> bool;

    /// Another flow on the same connection. `None` if, with these properties, it needs a connection of its own.
    fn open(&self, properties: &PropertySet, owner: &Waker) -> Result<Option<Box<dyn Channel>>>;

    /// Tells the peer, if the protocol can, that this flow reads no more. What still comes is discarded.
    fn stop_reading(&self);

    /// As the last flow of a connection ends: a stream from the peer that still waits for a flow.
    fn successor(&self) -> Option<Box<dyn Channel>>;

    /// Set if flows can share the connection.
    fn group_slot(&self) -> Option<&GroupSlot>;

    /// Has the connection refuse the streams that the peer opens from now on.
    fn refuse_more(&self);

    /// Sends at once what would otherwise wait for the connection's turn.
    fn send_now(&self);
}

/// An accepted channel on which a listener can put TLS or DTLS.
pub trait Carrier {
    /// Copies the start of what a read would return, if there is anything.
    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize>;

    /// The handshake has shown that the peer is at its address, so older flows from there are dead.
    fn claim_address(&mut self);
}

/// How long a listener that drains waits for peers that are on their way to it.
pub const DRAINING_GRACE: Duration = Duration::from_millis(300);

pub trait Acceptor {
    /// The next new channel. `None` means that the owner is woken when there is one; an error, that
    /// the host is short of something and the call should be tried again later.
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>>;

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()>;

    fn local(&self) -> SocketAddr;

    /// Its socket, for the program to hand to a successor. `None` if it has none.
    fn export(&self) -> Option<RawFd>;

    /// Takes no new peers. Returns for how long `accept` may still bring some that were on their way.
    fn drain(&mut self) -> Duration;

    /// Datagrams dropped at a limit.
    fn dropped(&self) -> u64 {
        0
    }
}

/// The value of `localAddresses` or `remoteAddresses`.
pub fn address_list(addresses: Vec<SocketAddr>) -> Json {
    let mut texts = Vec::new();
    for text in addresses.into_iter().map(address_text) {
        texts.extend((!texts.contains(&text)).then_some(text));
    }
    texts.into()
}
