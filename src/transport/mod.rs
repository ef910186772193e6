//! What every transport offers.

mod adopted;
mod capabilities;
mod catalogue;
mod channel;
mod channel_box;
pub mod custom;
mod datagram_socket;
mod delivery;
#[cfg(feature = "boringssl")]
mod dtls;
pub mod framing;
pub mod ice;
mod inbox;
mod offered;
mod preamble;
#[cfg(feature = "boringssl")]
mod premature;
#[cfg_attr(not(feature = "boringssl"), path = "quic/absent.rs")]
mod quic;
mod route;
mod scheduler;
mod sctp;
mod setup;
mod sharing;
mod tcp;
mod tls;
mod udp;
mod unix;

use std::net::SocketAddr;
use std::rc::Rc;

use crate::error::{Result, fail};
use crate::properties::PropertySet;
use crate::reactor::Waker;
use crate::security::{self, Agent, Negotiation};
pub use adopted::{Adopted, SocketKind};
pub use capabilities::Capabilities;
pub use catalogue::{built_in, describe};
pub use channel::{
    Abandon, Acceptor, Carrier, Channel, GroupSlot, Half, Notice, Received, SendOptions, Side,
    Streams,
};
use channel::{DRAINING_GRACE, NO_MORE_STREAMS};
pub use channel_box::ChannelBox;
pub use delivery::{Backlog, Delivery, NoBacklog, Sample};
pub use offered::{MoveCause, OfferedPath, PathChoice, PathList, PathWatch};
pub use preamble::{Parser, Preamble};
pub use route::{Edit, Migrating, Multihomed, Paths, Route};
pub use setup::{EarlyData, EarlyStream, Setup, no_source};
use setup::{accept, connect_failure, local_address, reaches_itself};

/// Puts TLS on a byte stream, or DTLS on a message channel.
pub fn secure(
    inner: Box<dyn Channel>,
    agent: &Rc<Agent>,
    setup: &Setup<'_>,
) -> Result<Box<dyn Channel>> {
    let port = setup.service_port.or(inner.remote().map(|remote| remote.port())).unwrap_or(0);
    let has_early_data = !setup.early_data.is_empty();
    let negotiation = |protocol| {
        Negotiation::new(agent, protocol, setup.properties, port, setup.owner, has_early_data)
    };
    Ok(match inner.max_message() {
        None => Box::new(tls::Tls::new(inner, negotiation(security::Protocol::Tls), setup)?),
        #[cfg(feature = "boringssl")]
        Some(_) => {
            Box::new(dtls::Dtls::new(inner, negotiation(security::Protocol::Dtls), setup.owner)?)
        }
        #[cfg(not(feature = "boringssl"))]
        Some(_) => fail!(Unable, "this build lacks DTLS"),
    })
}

/// Puts TLS on a byte stream that has been in use, below its framers. What they hold of the input, and
/// the application has not read, goes to TLS.
pub fn start_tls(
    channel: Box<dyn Channel>,
    agent: &Rc<Agent>,
    setup: &Setup<'_>,
) -> Result<Box<dyn Channel>> {
    framing::replace_stream(channel, |stream, unread| {
        let (port, protocol) = (setup.service_port.unwrap_or(0), security::Protocol::Tls);
        let negotiation =
            Negotiation::new(agent, protocol, setup.properties, port, setup.owner, false);
        Ok(Box::new(tls::Tls::new(stream, negotiation, setup)?.with_input(unread)))
    })
}

/// Whether a peer has begun with a TLS or DTLS handshake record; `None` until it has sent something.
pub fn begins_securely(channel: &mut dyn Channel) -> Option<bool> {
    let mut start = [0; 2];
    let length = channel.carrier()?.peek(&mut start)?;
    let version = if channel.max_message().is_some() { 0xfe } else { 3 };
    Some(length > 0 && start[..length] == [22, version][..length])
}

pub trait Transport {
    fn capabilities(&self) -> &Capabilities;

    /// Whether this host can use it; `WouldBlock` while that is being found out.
    fn status(&self) -> Result<()> {
        Ok(())
    }

    /// What it needs of a flow's properties, and does not find there.
    fn objection(&self, _properties: &PropertySet) -> Option<String> {
        None
    }

    /// Set if it offers paths of its own to choose from.
    fn paths(&self, _address: &str, _port: u16, _owner: &Waker) -> Option<Box<dyn PathWatch>> {
        None
    }

    /// Its form that runs over an added transport, if it has one.
    fn over(&self, _carrier: &Rc<dyn Transport>) -> Option<Rc<dyn Transport>> {
        None
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>>;
    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>>;

    /// Runs over a socket of its `socket_kind` that is connected already.
    fn adopt(
        &self,
        _adopted: &Adopted,
        _is_client: bool,
        _setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        fail!(Unable, "{} cannot take over a connected socket", self.capabilities().name)
    }

    /// Runs over the datagram path that a rendezvous has found. For those with `can_meet`.
    fn meet(
        &self,
        _path: Box<dyn Channel>,
        _is_client: bool,
        _setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        fail!(Unable, "{} cannot be used for a rendezvous", self.capabilities().name)
    }
}
