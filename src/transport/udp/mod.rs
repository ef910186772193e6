//! UDP and UDP-Lite: a connected socket for a client, and one shared socket for a listener's flows and for
//! further flows from the same port.

mod batch;
mod client;
mod hub;
mod listener;
mod mailbox;
mod path;
mod peer;
mod ports;

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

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
use ports::Ports;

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

#[derive(Default)]
pub struct Udp {
    /// Set for UDP-Lite.
    lite: Option<Probe>,
    ports: Rc<Ports>,
}

impl Udp {
    pub fn lite() -> Self {
        Self { lite: Some(Probe::default()), ports: Rc::default() }
    }

    fn protocol(&self) -> Protocol {
        if self.lite.is_some() { Protocol::UDPLITE } else { Protocol::UDP }
    }
}

fn connect(protocol: Protocol, remote: SocketAddr, setup: &Setup<'_>) -> Result<DatagramSocket> {
    Ok(DatagramSocket::new(setup.connected_socket(remote, protocol)?, setup.owner)?)
}

/// Whether a connected socket sends to a multicast or broadcast address.
fn is_group(socket: &Socket, remote: SocketAddr) -> bool {
    remote.ip().is_multicast() || remote.is_ipv4() && socket.broadcast().unwrap_or(false)
}

impl Transport for Udp {
    fn capabilities(&self) -> &Capabilities {
        if self.lite.is_some() { &LITE } else { &PLAIN }
    }

    fn status(&self) -> Result<()> {
        let Some(probe) = &self.lite else { return Ok(()) };
        let any = (Ipv4Addr::UNSPECIFIED, 0).into();
        probe.check(|| sys::socket::open(any, Type::DGRAM, Some(Protocol::UDPLITE)))
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        if let Some(source) = setup.source.filter(|&source| self.ports.is_in_use(source)) {
            return Ok(Box::new(self.ports.open(self.protocol(), source, remote, setup)?));
        }
        let socket = connect(self.protocol(), remote, setup)?;
        Ok(Box::new(client::Client::new(socket, remote, setup.properties)?.listed_in(&self.ports)))
    }

    fn meet(&self, path: Box<dyn Channel>, _: bool, _: &Setup<'_>) -> Result<Box<dyn Channel>> {
        Ok(path)
    }

    fn adopt(&self, adopted: &Adopted, _: bool, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        adopt_roomy(adopted, setup, None)
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let listener = Listener(self.ports.bind(self.protocol(), local, setup)?);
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
    size.map_or(Ok(()), |size| socket.enlarge(size))?;
    Ok(Box::new(client::Client::new(socket, remote, setup.properties)?))
}

/// With socket buffers of `size` bytes.
pub fn connect_roomy(
    remote: SocketAddr,
    setup: &Setup<'_>,
    size: usize,
) -> Result<Box<dyn Channel>> {
    let socket = connect(Protocol::UDP, remote, setup)?;
    socket.enlarge(size)?;
    Ok(Box::new(client::Client::new(socket, remote, setup.properties)?))
}

/// For a protocol inside UDP, which has a flow for each pair of its own ports, and lets the peer
/// send a `window` of bytes.
pub fn listen_sorted(
    local: SocketAddr,
    setup: &Setup<'_>,
    read_header: hub::ReadHeader,
    window: usize,
) -> Result<Listener> {
    let sorting = hub::Sorting { read_header, least_room: window };
    hub::Hub::new(Protocol::UDP, local, setup, sorting, None, false).map(Listener)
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
