//! Message framers (RFC 9622 section 9.1.2): what one is, and putting a stack of them on a channel.

mod built_in;
mod layer;

use std::ffi::CStr;
use std::rc::Rc;

use super::inbox::Inbox;
use super::{Channel, Received};
use crate::error::{Code, Error, Result};
use crate::properties::PropertySet;
use crate::reactor::Waker;
pub use built_in::BuiltIn;

pub enum Parsed {
    /// This many bytes were dealt with.
    Used(usize),
    /// Nothing can be done until there are this many; 0 if that is not known.
    Needs(usize),
}

/// What a framer acts on, during a call.
pub struct Framing {
    /// Towards the network.
    pub output: Vec<u8>,
    /// Set if the call has sent something, be it nothing.
    pub has_sent: bool,
    /// The start or stop handshake has ended.
    pub is_done: bool,
    pub failure: Option<Error>,
    inbox: Inbox,
    /// How the bytes that are being parsed came.
    origin: Received,
    /// `recvMsgMaxLen`.
    limit: usize,
    /// For the headers of the framers above.
    headroom: usize,
}

impl Framing {
    pub fn send(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
        self.has_sent = true;
    }

    pub fn check_length(&self, length: usize) -> Result<()> {
        let message = || {
            format!(
                "the peer's message of at least {length} bytes is longer than recvMsgMaxLen ({})",
                self.limit
            )
        };
        if length.saturating_sub(self.headroom) > self.limit {
            Err(Error::new(Code::MessageTooBig, message()))
        } else {
            Ok(())
        }
    }

    /// Without `metadata`, the message keeps that of the framer below.
    pub fn deliver(&mut self, message: &[u8], metadata: Option<&CStr>) -> Result<()> {
        self.check_length(message.len())?;
        let metadata = metadata.map(Rc::from).or(self.origin.metadata.clone());
        self.inbox.push(message, Received { metadata, ..self.origin });
        Ok(())
    }
}

/// One flow's instance of a framer.
pub trait Framer {
    /// Returns whether the flow is ready; if not, the framer sets `is_done` later.
    fn start(&mut self, _framing: &mut Framing, _is_client: bool) -> Result<bool> {
        Ok(true)
    }

    fn send(
        &mut self,
        framing: &mut Framing,
        message: &[u8],
        metadata: Option<&CStr>,
    ) -> Result<()>;

    fn receive(&mut self, framing: &mut Framing, bytes: &[u8]) -> Result<Parsed>;

    /// Returns whether sending may end now; if not, the framer sets `is_done` later.
    fn stop(&mut self, _framing: &mut Framing) -> Result<bool> {
        Ok(true)
    }

    /// The longest message, given the longest that the channel below takes.
    fn longest(&self, below: usize) -> usize {
        below
    }
}

pub type Factory = Rc<dyn Fn() -> Box<dyn Framer>>;

/// The built-in framer is nearest the network, and each of `added` goes on top of those before it.
pub fn wrap(
    mut channel: Box<dyn Channel>,
    properties: &PropertySet,
    added: &[Factory],
    is_client: bool,
    owner: &Waker,
) -> Box<dyn Channel> {
    let built_in = BuiltIn::of(properties).map(|framer| Box::new(framer) as Box<dyn Framer>);
    let framers = built_in.into_iter().chain(added.iter().map(|make| make()));
    let mut framers = framers.peekable();
    while let Some(framer) = framers.next() {
        let is_top = framers.peek().is_none();
        channel =
            Box::new(layer::Framed::new(channel, framer, properties, is_client, is_top, owner));
    }
    channel
}
