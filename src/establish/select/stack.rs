//! A transport with or without security, and what that can offer.

use std::fmt::{self, Display};
use std::rc::Rc;

use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::transport::{self, Capabilities, Channel, Setup, SocketKind, Transport};

/// The selection properties that describe a transport.
pub const SELECTION: [Id; 13] = [
    Id::Reliability,
    Id::PreserveMsgBoundaries,
    Id::PerMsgReliability,
    Id::PreserveOrder,
    Id::ZeroRttMsg,
    Id::Multistreaming,
    Id::FullChecksumSend,
    Id::FullChecksumRecv,
    Id::CongestionControl,
    Id::KeepAlive,
    Id::SoftErrorNotify,
    Id::ActiveReadBeforeSend,
    Id::Multihoming,
];

/// A transport, with or without security.
#[derive(Clone)]
pub struct Stack {
    pub transport: Rc<dyn Transport>,
    pub secure: bool,
    /// A framer makes messages of it.
    framed: bool,
}

impl Stack {
    pub fn new(transport: Rc<dyn Transport>, secure: bool) -> Self {
        Self { transport, secure, framed: false }
    }

    pub fn capabilities(&self) -> &Capabilities {
        self.transport.capabilities()
    }

    pub fn name(&self) -> &'static str {
        self.capabilities().name
    }

    pub fn framed(self, framed: bool) -> Self {
        Self { framed, ..self }
    }

    /// Whether TLS or DTLS is put on top.
    pub fn is_layered(&self) -> bool {
        self.secure
            && !self.capabilities().has_own_security()
            && !self.capabilities().runs_over_dtls
    }

    pub fn secure_if_layered(
        &self,
        channel: Box<dyn Channel>,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        match setup.agent.filter(|_| self.is_layered()) {
            Some(agent) => transport::secure(channel, agent, setup),
            None => Ok(channel),
        }
    }

    /// Whether a flow on it has a security handshake, now or after `taps_start_tls`.
    pub fn needs_agent(&self, properties: &PropertySet) -> bool {
        self.secure || properties.flag(Id::StartTls)
    }

    /// A proxy relays TCP.
    pub fn can_pass_proxy(&self) -> bool {
        matches!(self.capabilities().socket_kind, Some(SocketKind::Tcp | SocketKind::Mptcp))
    }

    /// Whether connecting shows that someone is there.
    pub fn has_handshake(&self) -> bool {
        self.secure || !self.capabilities().connectionless
    }

    pub fn max_message(&self) -> Option<usize> {
        self.capabilities().longest_message(self.secure)
    }

    /// The longest write that one of `stacks` could carry.
    pub fn max_message_of_any(stacks: &[Self]) -> Option<usize> {
        stacks.iter().try_fold(0, |most, stack| Some(stack.max_message()?.max(most)))
    }

    /// DTLS has no empty records.
    pub fn drops_empty_messages(&self) -> bool {
        let is_dtls = self.is_layered() && self.max_message().is_some();
        (is_dtls || self.capabilities().drops_empty_messages) && !self.framed
    }

    pub fn can_have(&self, id: Id) -> bool {
        let Capabilities { offers, .. } = self.capabilities();
        // DTLS has no early data.
        (self.must_have(id) || offers.contains(&id))
            && !(id == Id::ZeroRttMsg && self.is_layered() && self.max_message().is_some())
    }

    pub fn must_have(&self, id: Id) -> bool {
        self.capabilities().provides.contains(&id) || self.framed && id == Id::PreserveMsgBoundaries
    }
}

impl Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_layered() {
            true => write!(f, "{}/{}", self.capabilities().security().name(), self.name()),
            false if self.secure && !self.capabilities().has_own_security() => {
                f.write_str(&self.name().replacen('/', "/DTLS/", 1))
            }
            false => f.write_str(self.name()),
        }
    }
}
