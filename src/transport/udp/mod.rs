//! UDP and UDP-Lite: a connected socket for each client, and one shared socket for a listener's flows.

mod batch;
mod client;
mod hub;
mod listener;
mod mailbox;
mod path;
mod peer;

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Protocol, Socket, Type};

use super::capabilities::Probe;
use super::datagram_socket::DatagramSocket;
use super::{Acceptor, Adopted, Capabilities, Channel, Setup, SocketKind, Transport};
use crate::error::{Code, Error, Result, fail};
use crate::properties::Id;
use crate::properties::endpoint::Endpoint;
use crate::sys;
pub use hub::InnerHeader;
pub use listener::Listener;
pub use path::longest_unfragmented;
use path::{fact, max_message, soft_error};
pub use peer::Follower;

const PLAIN: Capabilities = Capabilities {
    name: "UDP",
    provides: &[Id::PreserveMsgBoundaries, Id::FullChecksumSend, Id::FullChecksumRecv],
    offers: &[Id::SoftErrorNotify, Id::ZeroRttMsg],
    connectionless: true,
    is_reserve: false,
    port_space: "UDP",
    max_message: Some(65_507),
    can_meet: true,
    socket_kind: Some(SocketKind::Udp),
    ..Capabilities::BYTE_STREAM
};

const LITE: Capabilities = Capabilities {
    name: "UDP-Lite",
    provides: &[Id::PreserveMsgBoundaries],
    offers: &[Id::SoftErrorNotify, Id::ZeroRttMsg, Id::FullChecksumSend, Id::FullChecksumRecv],
    is_reserve: true,
    port_space: "UDP-Lite",
    can_meet: false,
    socket_kind: Some(SocketKind::UdpLite),
    ..PLAIN
};

pub enum Udp {
    Plain,
    Lite(Probe),
}

impl Udp {
    fn connected(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<DatagramSocket> {
        let socket = setup.connected_socket(remote, self.protocol())?;
        let socket = DatagramSocket::new(socket, setup.owner)?;
        socket.require_coverage(setup.properties)?;
        Ok(socket)
    }

    fn protocol(&self) -> Protocol {
        if let Self::Plain = self { Protocol::UDP } else { Protocol::UDPLITE }
    }
}

impl Transport for Udp {
    fn capabilities(&self) -> &Capabilities {
        if let Self::Plain = self { &PLAIN } else { &LITE }
    }

    fn status(&self) -> Result<()> {
        let Self::Lite(probe) = self else { return Ok(()) };
        let any = (Ipv4Addr::UNSPECIFIED, 0).into();
        probe.check(|| sys::socket::open(any, Type::DGRAM, Some(Protocol::UDPLITE)))
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = self.connected(remote, setup)?;
        Ok(Box::new(client::Client::new(socket, remote, setup.properties)))
    }

    fn meet(&self, path: Box<dyn Channel>, _: bool, _: &Setup<'_>) -> Result<Box<dyn Channel>> {
        Ok(path)
    }

    fn adopt(&self, adopted: &Adopted, _: bool, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        adopt_roomy(adopted, setup, None)
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let listener = Listener::new(self.protocol(), local, setup, |_| InnerHeader::default(), 0)?;
        if local.ip().is_multicast() && setup.adopted.is_none() {
            join(listener.socket(), local, setup)
                .map_err(|error| error.during("cannot join the group"))?;
        }
        Ok(Box::new(listener))
    }
}

/// A connected socket that the program has handed over, perhaps with buffers of `size` bytes.
pub fn adopt_roomy(
    adopted: &Adopted,
    setup: &Setup<'_>,
    size: Option<usize>,
) -> Result<Box<dyn Channel>> {
    let Some(remote) = adopted.remote else { fail!(BadArgument, "{adopted}, which has no peer") };
    let socket = DatagramSocket::new(setup.take_over(adopted)?, setup.owner)?;
    socket.source().share();
    socket.require_coverage(setup.properties)?;
    size.map_or(Ok(()), |size| socket.enlarge(size))?;
    Ok(Box::new(client::Client::new(socket, remote, setup.properties)))
}

/// With socket buffers of `size` bytes.
pub fn connect_roomy(
    remote: SocketAddr,
    setup: &Setup<'_>,
    size: usize,
) -> Result<Box<dyn Channel>> {
    let socket = Udp::Plain.connected(remote, setup)?;
    socket.enlarge(size)?;
    Ok(Box::new(client::Client::new(socket, remote, setup.properties)))
}

/// For a protocol inside UDP, which has a flow for each pair of its own ports, and lets the peer
/// send a `window` of bytes.
pub fn listen_sorted(
    local: SocketAddr,
    setup: &Setup<'_>,
    read_header: hub::ReadHeader,
    window: usize,
) -> Result<Listener> {
    Listener::new(Protocol::UDP, local, setup, read_header, window)
}

fn join(socket: &Socket, group: SocketAddr, setup: &Setup<'_>) -> Result<()> {
    let all = setup.properties.list(Id::MulticastSources);
    let literal = |text: &String| Some(Endpoint::parse(text).ok()?.literal()?.ip());
    let sources: Vec<_> =
        all.iter().filter_map(literal).filter(|ip| ip.is_ipv6() == group.is_ipv6()).collect();
    if sources.is_empty() && !all.is_empty() {
        fail!(BadArgument, "multicastSources has no address of its family");
    }
    let zone = if let SocketAddr::V6(group) = group { group.scope_id() } else { 0 };
    let interface = setup.device.and_then(sys::interfaces::index_of).unwrap_or(zone);
    sys::multicast::join(socket, group.ip(), interface, &sources).map_err(|error| {
        match error.raw_os_error() {
            Some(libc::ENODEV) => {
                Error::new(Code::Unable, "no route leads to it; set \"interface\"")
            }
            _ => error.into(),
        }
    })
}
