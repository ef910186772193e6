//! A socket that the program hands over, and what it is.

use std::fmt::{self, Display};
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileTypeExt;

use socket2::{Domain, Protocol, Socket, Type};

use crate::error::{Error, Result, fail};
use crate::sys;

#[derive(Clone, Copy, PartialEq)]
pub enum SocketKind {
    Tcp,
    Mptcp,
    Sctp,
    Udp,
    UdpLite,
    UnixStream,
    UnixPackets,
    UnixDatagrams,
}

impl SocketKind {
    fn of(socket: &Socket) -> Result<Self> {
        let (domain, kind) = (socket.domain()?, socket.r#type()?);
        let is_ip = domain == Domain::IPV4 || domain == Domain::IPV6;
        let other = match (kind, socket.protocol()?) {
            (Type::STREAM, _) if domain == Domain::UNIX => return Ok(Self::UnixStream),
            (Type::SEQPACKET, _) if domain == Domain::UNIX => return Ok(Self::UnixPackets),
            _ if domain == Domain::UNIX => return Ok(Self::UnixDatagrams),
            _ if i32::from(domain) == libc::AF_NETLINK => "a netlink socket".into(),
            _ if domain == Domain::PACKET => "a packet socket".into(),
            _ if !is_ip => format!("a socket of address family {}", i32::from(domain)),
            (Type::STREAM, Some(Protocol::TCP)) => return Ok(Self::Tcp),
            (Type::STREAM, Some(Protocol::MPTCP)) => return Ok(Self::Mptcp),
            (Type::STREAM, Some(Protocol::SCTP)) => return Ok(Self::Sctp),
            (Type::DGRAM, Some(Protocol::UDP)) => return Ok(Self::Udp),
            (Type::DGRAM, Some(Protocol::UDPLITE)) => return Ok(Self::UdpLite),
            (Type::RAW, _) => "a raw IP socket".into(),
            (Type::SEQPACKET, Some(Protocol::SCTP)) => "a one-to-many SCTP socket".into(),
            (_, protocol) => format!("a socket of IP protocol {}", protocol.map_or(0, i32::from)),
        };
        fail!(BadArgument, "it is {other}, which no transport uses")
    }

    /// As in the property `transport`.
    pub fn transport(self) -> &'static str {
        match self {
            Self::Tcp => "TCP",
            Self::Mptcp => "MPTCP",
            Self::Sctp => "SCTP",
            Self::Udp => "UDP",
            Self::UdpLite => "UDP-Lite",
            Self::UnixStream | Self::UnixPackets | Self::UnixDatagrams => "UNIX",
        }
    }

    pub fn is_datagram(self) -> bool {
        matches!(self, Self::Udp | Self::UdpLite | Self::UnixDatagrams)
    }
}

impl Display for SocketKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UnixStream => "Unix stream",
            Self::UnixPackets => "Unix sequenced-packet",
            Self::UnixDatagrams => "Unix datagram",
            _ => self.transport(),
        })
    }
}

/// It works on a copy of the descriptor, so that the program keeps its own if anything fails.
pub struct Adopted {
    socket: Socket,
    pub fd: RawFd,
    /// Until it is ours for good, it is to block again if it did.
    must_block: bool,
    pub kind: SocketKind,
    pub is_connected: bool,
    /// These two are `None` in the Unix domain.
    pub local: Option<SocketAddr>,
    pub remote: Option<SocketAddr>,
    /// The address of a Unix socket, if it has one.
    pub path: Option<String>,
}

fn as_socket(copy: OwnedFd) -> Result<Socket> {
    let file = File::from(copy);
    let other = match file.metadata()?.file_type() {
        kind if kind.is_socket() => return Ok(OwnedFd::from(file).into()),
        kind if kind.is_file() => "a regular file",
        kind if kind.is_dir() => "a directory",
        kind if kind.is_fifo() => "a pipe",
        kind if kind.is_char_device() => "a terminal or another character device",
        kind if kind.is_block_device() => "a block device",
        _ => "a special file, such as an eventfd or an epoll set",
    };
    fail!(BadArgument, "it is {other}, not a socket")
}

impl Adopted {
    pub fn new(fd: RawFd) -> Result<Self> {
        Self::examine(fd)
            .map_err(|error| error.during(format_args!("cannot adopt descriptor {fd}")))
    }

    fn examine(fd: RawFd) -> Result<Self> {
        let copy = match sys::events::duplicate(fd) {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => {
                fail!(BadArgument, "it is not open")
            }
            copy => copy.map_err(Error::from)?,
        };
        let socket = as_socket(copy)?;
        let (kind, own, peer) =
            (SocketKind::of(&socket)?, socket.local_addr()?, socket.peer_addr().ok());
        let (local, path) = (own.as_socket(), sys::unix::text_of(&own));
        let is_connected = peer.is_some() && !socket.is_listener()?;
        if !is_connected && path.is_none() && local.is_none_or(|local| local.port() == 0) {
            fail!(BadArgument, "it is a {kind} socket that is neither bound nor connected");
        }
        if !is_connected
            && matches!(kind, SocketKind::Tcp | SocketKind::Mptcp)
            && !socket.is_listener()?
            && sys::socket::has_been_used(&socket)
        {
            fail!(
                BadArgument,
                "it is a {kind} socket that is still connecting, or whose connection has ended"
            );
        }
        let remote = peer.and_then(|peer| peer.as_socket());
        Ok(Self {
            must_block: !socket.nonblocking()?,
            socket,
            fd,
            kind,
            is_connected,
            local,
            remote,
            path,
        })
    }

    pub fn copy(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Once nothing can fail any more: closes the program's descriptor.
    pub fn keep(mut self) {
        self.must_block = false;
        sys::socket::close(self.fd);
    }

    /// Another descriptor of it, which does not block.
    pub fn take(&self) -> io::Result<Socket> {
        let socket = self.socket.try_clone()?;
        socket.set_nonblocking(true)?;
        Ok(socket)
    }
}

impl Display for Adopted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match (self.is_connected, self.kind.is_datagram()) {
            (true, _) => "connected",
            (false, true) => "bound",
            (false, false) => "listening",
        };
        write!(f, "descriptor {} is a {state} {} socket", self.fd, self.kind)
    }
}

impl Drop for Adopted {
    fn drop(&mut self) {
        if self.must_block {
            // This cannot fail on a descriptor that is open.
            let _ = self.socket.set_nonblocking(false);
        }
    }
}
