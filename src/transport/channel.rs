//! One flow's end of a transport, and the source of accepted ones.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::CStr;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::{Edit, Route, StreamSocket};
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
#[derive(Clone, Default, PartialEq)]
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
}

/// What a congestion-controlled transport has seen of its path so far.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub least_rtt: Duration,
    pub losses: u64,
    /// Packets that were marked with ECN's "congestion experienced".
    pub marks: u64,
}

/// Where a multiplexed connection keeps its group for the layer above.
pub type GroupSlot = Rc<RefCell<Option<Rc<dyn Any>>>>;

/// A byte stream or a sequence of messages. It may own a socket, share one, or wrap another
/// channel, to which the provided methods then turn. It wakes its owner when it has news, and never
/// blocks.
pub trait Channel {
    fn below(&self) -> Option<&dyn Channel> {
        None
    }

    fn below_mut(&mut self) -> Option<&mut dyn Channel> {
        None
    }

    /// Set if it is a stream socket and nothing more.
    fn as_socket(&mut self) -> Option<&mut StreamSocket> {
        None
    }

    /// Changes the task that is woken.
    fn set_owner(&mut self, owner: &Waker);

    /// Acts on events and timers, and says whether the whole stack is up. After an error, data
    /// that had already arrived can still be read.
    fn drive(&mut self) -> Result<bool>;

    /// Whether the stack came up before the error that `drive` returned.
    fn has_started(&self) -> bool {
        false
    }

    /// When to call `drive` again, if no event comes first.
    fn deadline(&self) -> Option<Instant> {
        self.below()?.deadline()
    }

    /// A byte stream with no deadline may say that stream 0 is surely readable, and that `drive` and
    /// `notice` would find nothing. Its flow's turn is then shorter.
    fn has_only_input(&self) -> bool {
        false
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
    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>>;

    /// Ends a run of writes, which the channel may have gathered.
    fn commit(&mut self) -> Result<()> {
        self.below_mut().map_or(Ok(()), |below| below.commit())
    }

    /// Sends at once what would otherwise wait for the end of the pass.
    fn push(&mut self) {
        self.below_mut().into_iter().for_each(|below| below.push());
    }

    /// Asks the channel to hold little unsent data, or lets it hold as much as it can.
    fn keep_short(&mut self, is_short: bool) {
        self.below_mut().into_iter().for_each(|below| below.keep_short(is_short));
    }

    /// The longest message that can be sent in this way; `None` for bytes of a stream.
    fn longest(&self, _how: &SendOptions) -> Option<usize> {
        None
    }

    fn max_message(&self) -> Option<usize> {
        self.longest(&SendOptions::default())
    }

    /// Whether nothing that was written is still held in this process.
    fn flushed(&self) -> bool {
        true
    }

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
    fn open_stream(&self, properties: &PropertySet, owner: &Waker) -> Option<Box<dyn Channel>> {
        self.below()?.open_stream(properties, owner)
    }

    /// As the last flow of a connection ends: a stream from the peer that still waits for a flow.
    fn successor(&mut self) -> Option<Box<dyn Channel>> {
        self.below_mut()?.successor()
    }

    fn group_slot(&self) -> Option<&GroupSlot> {
        self.below()?.group_slot()
    }

    /// Sends the end of data.
    fn shutdown(&mut self) -> Result<()> {
        Ok(())
    }

    /// Says, perhaps repeatedly, that the flow is closing and wants no more input.
    fn stop_reading(&mut self) -> Result<()> {
        self.below_mut().map_or(Ok(()), |below| below.stop_reading())
    }

    /// A handshake above has shown that the peer is at this address, so older flows from there are dead.
    fn claim_address(&mut self) {}

    /// The written bytes that the peer has yet to acknowledge.
    fn unacknowledged(&self) -> u64 {
        self.below().map_or(0, |below| below.unacknowledged())
    }

    /// The written bytes that have not yet left this host.
    fn untransmitted(&self) -> u64 {
        self.below().map_or(0, |below| below.untransmitted())
    }

    /// When its data last had to wait while another flow of its connection sent.
    fn yielded_at(&self) -> Option<Instant> {
        self.below()?.yielded_at()
    }

    /// Whether dropping the channel while the peer sends could destroy data that it has not read.
    fn lingers(&self) -> bool {
        self.below().is_some_and(|below| below.lingers())
    }

    /// Whether the peer may yet reject our certificate, and with it all that we sent.
    fn awaits_verdict(&self) -> bool {
        self.below().is_some_and(|below| below.awaits_verdict())
    }

    /// Makes the peer see a reset when the channel is dropped.
    fn abort(&mut self) {
        self.below_mut().into_iter().for_each(|below| below.abort());
    }

    fn notice(&mut self) -> Option<Notice> {
        self.below_mut()?.notice()
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.below_mut().map_or(Ok(()), |below| below.configure(old, new))
    }

    fn local(&self) -> Option<SocketAddr> {
        self.below()?.local()
    }

    fn remote(&self) -> Option<SocketAddr> {
        self.below()?.remote()
    }

    /// Whether it is a client that can move to the paths that `reroute` gives it.
    fn can_roam(&self) -> bool {
        self.below().is_some_and(|below| below.can_roam())
    }

    /// All the paths that it may use from now on, best first.
    fn reroute(&mut self, routes: Vec<Route>) {
        if let Some(below) = self.below_mut() {
            below.reroute(routes);
        }
    }

    /// `None` if it does not manage several addresses by itself.
    fn edit_endpoint(&mut self, edit: &Edit) -> Option<Result<()>> {
        self.below_mut()?.edit_endpoint(edit)
    }

    fn sample(&self) -> Option<Sample> {
        self.below()?.sample()
    }

    /// A property whose value the transport knows best.
    fn fact(&self, id: Id) -> Option<Json> {
        self.below()?.fact(id)
    }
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

/// The value of `localAddresses` or `remoteAddresses`.
pub fn address_list(addresses: Vec<SocketAddr>) -> Json {
    let mut texts = Vec::new();
    for text in addresses.into_iter().map(address_text) {
        texts.extend((!texts.contains(&text)).then_some(text));
    }
    texts.into()
}
