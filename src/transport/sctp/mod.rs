//! SCTP, in the kernel or over UDP: what the two share, and what each has to supply.

mod channel;
mod kernel;
mod native;
mod over_udp;
mod packet;
mod session;
mod stream_resets;
mod tunnel;
mod turns;
mod unread;
mod webrtc;

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::{Abandon, Capabilities, Edit, Notice};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::sctp::Envelope;
pub use kernel::Kernel;
pub use over_udp::OverUdp;
pub use webrtc::WebRtc;

/// A message has to fit the kernel's send buffer, which is 208 KiB by default.
const LONGEST: usize = 128 * 1024;
/// The streams that a group asks for. Each serves one flow.
const GROUP_STREAMS: u16 = 2048;

const COMMON: Capabilities = Capabilities {
    max_message: Some(LONGEST),
    drops_empty_messages: true,
    ..Capabilities::RELIABLE_MESSAGES
};

fn streams_wanted(properties: &PropertySet) -> u16 {
    let own = properties.limit(Id::StreamCount) as u16;
    if properties.flag(Id::SctpCloneStreams) { own.max(GROUP_STREAMS) } else { own }
}

/// A framer applies the limit itself, and needs room for its headers.
fn longest_received(properties: &PropertySet) -> usize {
    properties.limit(Id::RecvMsgMaxLen) + if properties.has_framer() { LONGEST } else { 0 }
}

enum Input {
    Message(Envelope, Vec<u8>),
    /// The peer has shut the association down, and all that it sent has been read.
    End,
    Notice(Notice),
}

struct Figures {
    /// In each direction.
    streams: u16,
    /// The longest message that takes one packet.
    fragment: usize,
    window: usize,
    rtt: Duration,
}

impl Figures {
    fn path_stats(&self) -> Json {
        json!({"rttMs": self.rtt.as_secs_f64() * 1000.0, "congestionWindow": self.window})
    }
}

/// One association. It wakes its owner when it has news, and never blocks.
trait Association {
    fn set_owner(&mut self, owner: &Waker);
    /// Acts on events and timers, and says whether it has come up. Input outlasts an error.
    fn drive(&mut self, now: Instant) -> Result<bool>;
    fn deadline(&self) -> Option<Instant>;
    fn receive(&mut self) -> Result<Option<Input>>;
    fn writable(&self) -> bool;
    /// Returns false if it is full.
    fn send(&mut self, data: &[u8], envelope: Envelope, abandon: Option<Abandon>) -> Result<bool>;
    /// Ends a run of sends or receives.
    fn commit(&mut self) -> Result<()>;
    /// About how many bytes; 0 only when all is acknowledged.
    fn unacknowledged(&self) -> u64;
    /// Delivers what was sent, and then ends both directions.
    fn shutdown(&mut self) -> Result<()>;
    fn abort(&mut self);
    /// Whether it still has to be driven, for the peer to see it end.
    fn is_unfinished(&self) -> bool;
    fn configure(&mut self, old: &PropertySet, new: &PropertySet) -> Result<()>;
    fn figures(&self) -> Option<Figures>;
    /// The local one, and the peer's primary.
    fn addresses(&self) -> Option<[SocketAddr; 2]>;

    /// Fails if what it runs over has gone to another process, after a fork.
    fn check_custody(&mut self) -> Result<()>;

    /// Its socket, if the kernel holds it.
    fn descriptor(&self) -> Option<RawFd> {
        None
    }

    /// A property that the channel below it knows, such as those of DTLS.
    fn fact(&self, _id: Id) -> Option<Json> {
        None
    }

    /// All the addresses of one end.
    fn all_addresses(&self, is_local: bool) -> Vec<SocketAddr> {
        self.addresses().map(|both| both[usize::from(!is_local)]).into_iter().collect()
    }

    fn edit_endpoint(&mut self, _edit: &Edit) -> Option<Result<()>> {
        None
    }
}
