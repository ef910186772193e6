//! What a framer is, and what it acts on.

use std::ffi::CStr;

use crate::error::{Code, Error, Result};
use crate::transport::Received;
use crate::transport::inbox::Inbox;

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
    pub(super) inbox: Inbox,
    /// How the bytes that are being parsed came.
    pub(super) origin: Received,
    /// How many of them are left.
    pub(super) unparsed: usize,
    /// `recvMsgMaxLen`.
    pub(super) limit: usize,
    /// For the headers of the framers above.
    pub(super) headroom: usize,
}

impl Framing {
    #[inline]
    pub fn send(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
        self.has_sent = true;
    }

    #[inline]
    pub fn check_length(&self, length: usize) -> Result<()> {
        let fits = length.saturating_sub(self.headroom) <= self.limit;
        if fits { Ok(()) } else { Err(self.too_long(length)) }
    }

    #[cold]
    fn too_long(&self, length: usize) -> Error {
        let message = format!(
            "the peer's message of at least {length} bytes is longer than recvMsgMaxLen ({})",
            self.limit
        );
        Error::new(Code::MessageTooBig, message)
    }

    /// Without `metadata`, the message keeps that of the framer below.
    #[inline(always)]
    pub fn deliver(&mut self, message: &[u8], metadata: Option<&CStr>) -> Result<()> {
        self.check_length(message.len())?;
        if self.inbox.is_empty() {
            self.inbox.expect(self.unparsed);
        }
        match metadata {
            None => self.inbox.push(message, &self.origin),
            Some(own) => self.deliver_with(message, own),
        }
        Ok(())
    }

    #[inline(never)]
    fn deliver_with(&mut self, message: &[u8], metadata: &CStr) {
        self.inbox.push(message, &Received { metadata: Some(metadata.into()), ..self.origin });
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

    /// Whether it may keep bytes that it has used, for a later message.
    fn may_keep_input(&self) -> bool {
        true
    }

    /// The bytes that it has seen and not used will not come again.
    fn forget_input(&mut self) {}

    /// The longest message, given the longest that the channel below takes.
    fn longest(&self, below: usize) -> usize {
        below
    }
}
