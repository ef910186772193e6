//! What every transport offers, and the list of transports.

mod channel;
mod datagram_socket;
mod dtls;
pub mod framing;
mod inbox;
mod quic;
mod scheduler;
mod tcp;
mod tls;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use socket2::{Protocol, Socket, Type};

use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::{self, Agent, Negotiation};
use crate::sys;
pub use channel::{Acceptor, Channel, GroupSlot, How, Notice, Received, Sample};

/// In order of rank, where the properties leave a tie.
pub fn built_in() -> Vec<Rc<dyn Transport>> {
    vec![
        Rc::new(quic::Quic::Streams),
        Rc::new(tcp::Tcp),
        Rc::new(udp::Udp),
        Rc::new(quic::Quic::Datagrams),
    ]
}

/// Every name that `transport` accepts. Those that have no entry above are skipped.
pub const NAMES: &[&str] = &["TCP", "MPTCP", "UDP", "UDP-Lite", "QUIC", "SCTP", "SCTP/UDP", "UNIX"];

pub struct Capabilities {
    pub name: &'static str,
    /// Selection properties that always hold.
    pub provides: &'static [Id],
    /// Those that hold when asked for, so that prohibiting them rules nothing out.
    pub offers: &'static [Id],
    /// There is no handshake, so a candidate proves nothing by connecting.
    pub connectionless: bool,
    /// Unless it is named, it joins a race only when no usual transport fits.
    pub is_reserve: bool,
    /// Transports with the same cannot listen on one port number together.
    pub port_space: &'static str,
    /// The longest message on any path; `None` for a byte stream.
    pub max_message: Option<usize>,
}

impl Capabilities {
    /// What secures this transport.
    pub fn security(&self) -> security::Protocol {
        match self.max_message {
            _ if self.has_own_security() => security::Protocol::Quic,
            Some(_) => security::Protocol::Dtls,
            None => security::Protocol::Tls,
        }
    }

    /// It is always secure, and takes no layer for that.
    pub fn has_own_security(&self) -> bool {
        self.provides.contains(&Id::Security)
    }

    pub fn longest_message(&self, is_secure: bool) -> Option<usize> {
        self.max_message
            .map(|longest| if is_secure { longest.min(dtls::MAX_MESSAGE) } else { longest })
    }
}

/// Puts TLS on a byte stream, or DTLS on a message channel.
pub fn secure(
    inner: Box<dyn Channel>,
    agent: &Rc<Agent>,
    setup: &Setup<'_>,
) -> Result<Box<dyn Channel>> {
    let port = inner.remote().map_or(0, |remote| remote.port());
    let negotiation = |protocol| {
        Negotiation::new(
            agent,
            protocol,
            setup.properties,
            port,
            setup.owner,
            !setup.early_data.is_empty(),
        )
    };
    Ok(match inner.max_message() {
        None => Box::new(tls::Tls::new(inner, negotiation(security::Protocol::Tls), setup)?),
        Some(_) => {
            Box::new(dtls::Dtls::new(inner, negotiation(security::Protocol::Dtls), setup.owner)?)
        }
    })
}

/// Whether a peer has begun with a TLS or DTLS handshake record; `None` until it has sent something.
pub fn begins_securely(channel: &mut dyn Channel) -> Option<bool> {
    let mut start = [0; 2];
    let length = channel.peek(&mut start)?;
    let version = if channel.max_message().is_some() { 0xfe } else { 3 };
    Some(length > 0 && start[..length] == [22, version][..length])
}

pub trait Transport {
    fn capabilities(&self) -> &Capabilities;
    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>>;
    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>>;
}

/// What a transport needs to make a socket.
pub struct Setup<'a> {
    pub owner: &'a Waker,
    pub properties: &'a Rc<PropertySet>,
    /// Where to connect from.
    pub source: Option<SocketAddr>,
    pub device: Option<&'a str>,
    /// Set if the stack is secure.
    pub agent: Option<&'a Rc<Agent>>,
    /// Writes that a client may send with its handshake.
    pub early_data: &'a [u8],
}

impl<'a> Setup<'a> {
    pub fn new(owner: &'a Waker, properties: &'a Rc<PropertySet>) -> Self {
        Self { owner, properties, source: None, device: None, agent: None, early_data: &[] }
    }

    fn socket(&self, address: SocketAddr, kind: Type, protocol: Protocol) -> io::Result<Socket> {
        let socket = sys::socket::open(address, kind, Some(protocol))?;
        if let Some(device) = self.device {
            socket.bind_device(Some(device.as_bytes()))?;
        }
        Ok(socket)
    }

    /// A socket that is ready to connect.
    fn client_socket(&self, remote: SocketAddr, kind: Type, protocol: Protocol) -> Result<Socket> {
        let socket = self.socket(remote, kind, protocol)?;
        let temporary = self.properties.preference(Id::UseTemporaryLocalAddress);
        if remote.is_ipv6() && (temporary.wants() || temporary.shuns()) {
            sys::socket::prefer_temporary_source(&socket, temporary.wants())?;
        }
        if let Some(source) = self.source {
            // Racing candidates share a fixed port. On a datagram socket the option would let
            // another take its traffic.
            socket.set_reuse_address(source.port() != 0 && kind != Type::DGRAM)?;
            if source.ip().is_unspecified() && source.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            let failed = |error| Error::from(error).during(format_args!("cannot bind to {source}"));
            socket.bind(&source.into()).map_err(failed)?;
        }
        Ok(socket)
    }

    /// A bound socket of one address family.
    fn server_socket(
        &self,
        local: SocketAddr,
        kind: Type,
        protocol: Protocol,
    ) -> io::Result<Socket> {
        let socket = self.socket(local, kind, protocol)?;
        if local.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(kind != Type::DGRAM)?;
        socket.set_reuse_port(self.properties.flag(Id::ReusePort))?;
        socket.bind(&local.into())?;
        Ok(socket)
    }
}

fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}
