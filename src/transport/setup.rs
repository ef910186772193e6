//! Making sockets as a flow's properties ask.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use socket2::{Protocol, SockAddr, Socket, Type};

use super::adopted::Adopted;
use super::ice::Terms;
use super::offered::PathChoice;
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::security::Agent;
use crate::sys;

const NO_PORT: &str = "no local port or address is free to connect from";

/// Writes that a client may send with its handshake.
#[derive(Clone, Default)]
pub struct EarlyData {
    pub bytes: Vec<u8>,
    /// The end of data follows them.
    pub is_final: bool,
}

/// The early data of a clone, which is to be a stream of the connection.
pub struct EarlyStream {
    #[cfg_attr(not(feature = "boringssl"), expect(dead_code))]
    pub properties: Rc<PropertySet>,
    pub data: EarlyData,
}

/// What a transport needs to make a socket.
pub struct Setup<'a> {
    pub owner: &'a Waker,
    pub properties: &'a Rc<PropertySet>,
    /// Where to connect from.
    pub source: Option<SocketAddr>,
    /// All the local endpoints, for a transport that can use several at once.
    pub others: &'a [SocketAddr],
    /// For a transport with addresses of its own.
    pub address: Option<&'a str>,
    /// For one that offers paths.
    pub path: Option<&'a Rc<PathChoice>>,
    pub device: Option<&'a str>,
    /// Set if the stack is secure.
    pub agent: Option<&'a Rc<Agent>>,
    /// The server's port, where the socket's peer is a proxy.
    pub service_port: Option<u16>,
    /// Writes that a client may send with its handshake.
    pub early_data: &'a [u8],
    #[cfg_attr(not(feature = "boringssl"), expect(dead_code))]
    pub ends_early: bool,
    #[cfg_attr(not(feature = "boringssl"), expect(dead_code))]
    pub early_streams: &'a [EarlyStream],
    /// For WebRTC: what the peer's description says.
    pub terms: Option<&'a Terms>,
    /// A listener's socket, in place of a new one.
    pub adopted: Option<&'a Adopted>,
}

impl<'a> Setup<'a> {
    pub fn new(owner: &'a Waker, properties: &'a Rc<PropertySet>) -> Self {
        Self {
            owner,
            properties,
            source: None,
            others: &[],
            address: None,
            path: None,
            device: None,
            agent: None,
            service_port: None,
            early_data: &[],
            ends_early: false,
            early_streams: &[],
            terms: None,
            adopted: None,
        }
    }

    pub(super) fn socket(
        &self,
        address: SocketAddr,
        kind: Type,
        protocol: Protocol,
    ) -> io::Result<Socket> {
        let socket = sys::socket::open(address, kind, Some(protocol))?;
        if let Some(device) = self.device {
            let mut ends = self.source.into_iter().chain([address]);
            if let Some(stray) = ends.find(|&end| !sys::interfaces::fits_zone(device, end)) {
                return Err(io::Error::other(Error::new(
                    Code::Unable,
                    format!("{stray} is not on {device}"),
                )));
            }
            socket.bind_device(Some(device.as_bytes()))?;
        }
        self.limit_hops(&socket, address)?;
        Ok(socket)
    }

    fn limit_hops(&self, socket: &Socket, address: SocketAddr) -> io::Result<()> {
        match (self.properties.number(Id::HopLimit).map(|hops| hops as u32), address) {
            (None, _) => {}
            (Some(hops), SocketAddr::V4(to)) if to.ip().is_multicast() => {
                socket.set_multicast_ttl_v4(hops)?
            }
            (Some(hops), SocketAddr::V6(to)) if to.ip().is_multicast() => {
                socket.set_multicast_hops_v6(hops)?
            }
            (Some(hops), SocketAddr::V4(_)) => socket.set_ttl_v4(hops)?,
            (Some(hops), SocketAddr::V6(_)) => socket.set_unicast_hops_v6(hops)?,
        }
        Ok(())
    }

    /// Shows the socket to the program's hook, if it has one.
    pub(super) fn offer(
        &self,
        socket: &Socket,
        address: &SockAddr,
        is_listener: bool,
    ) -> io::Result<()> {
        match &self.properties.socket_hook {
            Some(hook) if !hook(socket.as_raw_fd(), address, is_listener) => {
                Err(io::Error::other(Error::new(Code::Unable, "the socket hook has refused it")))
            }
            _ => Ok(()),
        }
    }

    /// The program may have other descriptors of a socket that it has handed over.
    pub(super) fn note_origin(&self, source: &Source) {
        if self.adopted.is_some() {
            source.share();
        }
    }

    /// Applies `useTemporaryLocalAddress`.
    pub(super) fn choose_source_kind(
        &self,
        socket: &Socket,
        remote: SocketAddr,
        protocol: Protocol,
    ) -> io::Result<()> {
        let temporary = self.properties.preference(Id::UseTemporaryLocalAddress);
        // MPTCP sockets lack the option.
        if remote.is_ipv6()
            && protocol != Protocol::MPTCP
            && (temporary.wants() || temporary.avoids_or_prohibits())
        {
            sys::socket::prefer_temporary_source(socket, temporary.wants())?;
        }
        Ok(())
    }

    /// A socket that is ready to connect.
    pub(super) fn client_socket(
        &self,
        remote: SocketAddr,
        kind: Type,
        protocol: Protocol,
    ) -> Result<Socket> {
        let socket = self.socket(remote, kind, protocol)?;
        self.choose_source_kind(&socket, remote, protocol)?;
        self.offer(&socket, &remote.into(), false)?;
        if let Some(source) = self.source {
            // Racing candidates share a fixed port. On a datagram socket the option would let
            // another take its traffic.
            socket.set_reuse_address(source.port() != 0 && kind != Type::DGRAM)?;
            if source.ip().is_unspecified() && source.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            if source.port() == 0 && matches!(protocol, Protocol::TCP | Protocol::MPTCP) {
                // MPTCP has the option since Linux 6.3. Without it, a port serves one destination.
                let _ = sys::socket::defer_port(&socket);
            }
            socket.bind(&source.into()).map_err(|error| match error.kind() {
                io::ErrorKind::AddrInUse if source.port() == 0 => Error::new(Code::Unable, NO_PORT),
                _ => Error::from(error).during(format_args!("cannot bind to {source}")),
            })?;
        }
        Ok(socket)
    }

    /// A connected datagram socket.
    pub(super) fn connected_socket(
        &self,
        remote: SocketAddr,
        protocol: Protocol,
    ) -> Result<Socket> {
        let open = || -> Result<Socket> {
            let socket = self.client_socket(remote, Type::DGRAM, protocol)?;
            self.connect_datagrams(&socket, remote)?;
            Ok(socket)
        };
        let (socket, is_fixed) = (open()?, self.source.is_some_and(|source| source.port() != 0));
        // While that one is open, the next gets another port.
        if !is_fixed && reaches_itself(&socket, remote) { open() } else { Ok(socket) }
    }

    /// A handshake needs a single peer, so only a flow without one may broadcast.
    pub(super) fn connect_datagrams(&self, socket: &Socket, remote: SocketAddr) -> Result<()> {
        let outcome = match self.agent {
            None => sys::socket::connect_to_any(socket, remote),
            Some(_) => socket.connect(&remote.into()),
        };
        outcome.map_err(|error| connect_failure(error, remote))
    }

    /// A bound socket of one address family.
    pub(super) fn server_socket(
        &self,
        local: SocketAddr,
        kind: Type,
        protocol: Protocol,
    ) -> io::Result<Socket> {
        self.bound_socket(local, kind, protocol, self.properties.flag(Id::ReusePort))
    }

    pub(super) fn bound_socket(
        &self,
        local: SocketAddr,
        kind: Type,
        protocol: Protocol,
        shares_port: bool,
    ) -> io::Result<Socket> {
        if let Some(adopted) = self.adopted {
            return self.take_over(adopted);
        }
        let socket = self.socket(local, kind, protocol)?;
        if local.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(kind != Type::DGRAM || local.ip().is_multicast())?;
        socket.set_reuse_port(shares_port)?;
        if self.properties.flag(Id::TransparentProxy) {
            match sys::socket::make_transparent(&socket, local.is_ipv6()) {
                Ok(()) if kind == Type::DGRAM => {
                    sys::datagram::ask_original_port(&socket, local.is_ipv6())?
                }
                Ok(()) => {}
                Err(error) => log::warn!("transparentProxy has no effect on {local}: {error}"),
            }
        }
        self.offer(&socket, &local.into(), true)?;
        socket.bind(&local.into())?;
        Ok(socket)
    }

    pub(super) fn take_over(&self, adopted: &Adopted) -> io::Result<Socket> {
        let socket = adopted.take()?;
        if let Some(address) = adopted.remote.or(adopted.local) {
            self.limit_hops(&socket, address)?;
            if adopted.kind.is_datagram() && address.is_ipv6() && !socket.only_v6()? {
                sys::datagram::prepare_mapped(&socket)?;
            }
        }
        Ok(socket)
    }
}

pub(super) fn local_address(socket: &Socket) -> io::Result<SocketAddr> {
    socket.local_addr()?.as_socket().ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

/// With nothing listening on a local port, the kernel may give a client the very port that it calls.
/// It takes the unspecified address for one of its own.
pub(super) fn reaches_itself(socket: &Socket, remote: SocketAddr) -> bool {
    local_address(socket).is_ok_and(|local| {
        local.port() == remote.port() && (local.ip() == remote.ip() || remote.ip().is_unspecified())
    })
}

pub fn no_source(remote: SocketAddr) -> Error {
    let family = if remote.is_ipv6() { "IPv6" } else { "IPv4" };
    Error::new(
        Code::Unable,
        format!("this host has no {family} address to connect from; {family} may be switched off"),
    )
}

/// When the ports have run out, connect(2) gives EAGAIN for UDP, and EADDRNOTAVAIL for TCP. It also gives
/// the latter when there is no source address.
pub(super) fn connect_failure(error: io::Error, remote: SocketAddr) -> Error {
    let lacks_source = || {
        sys::route::source_for(remote, None, true)
            .is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
    };
    match error.raw_os_error() {
        Some(libc::EADDRNOTAVAIL) if lacks_source() => no_source(remote),
        Some(libc::EAGAIN | libc::EADDRNOTAVAIL) => Error::new(Code::Unable, NO_PORT),
        _ => error.into(),
    }
}

/// The next connection of a listening socket, and its peer if that has an IP address.
pub(super) fn accept(
    listener: &Socket,
    source: &Source,
) -> Result<Option<(Socket, Option<SocketAddr>)>> {
    while source.is(Ready::READ) {
        match sys::socket::accept(listener) {
            Ok(accepted) => return Ok(Some(accepted)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => source.clear(Ready::READ),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(None)
}
