//! Unix domain sockets: addresses, connecting and accepting.

pub mod credentials;
mod datagrams;
mod packets;

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use socket2::{SockAddr, Socket, Type};

use super::tcp::Stream;
use super::{Acceptor, Adopted, Capabilities, Channel, Setup, SocketKind, Transport};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, Preference, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys;
use packets::Packets;

#[derive(Clone, Copy, PartialEq)]
pub enum Unix {
    Stream,
    Packets,
    Datagrams,
}

const STREAM: Capabilities = Capabilities {
    name: "UNIX",
    port_space: "UNIX",
    has_own_addresses: true,
    socket_kind: Some(SocketKind::UnixStream),
    ..Capabilities::BYTE_STREAM
};

const PACKETS: Capabilities = Capabilities {
    provides: Capabilities::RELIABLE_MESSAGES.provides,
    max_message: Some(packets::LONGEST),
    socket_kind: Some(SocketKind::UnixPackets),
    ..STREAM
};

const DATAGRAMS: Capabilities = Capabilities {
    provides: &[
        Id::PreserveMsgBoundaries,
        Id::PreserveOrder,
        Id::FullChecksumSend,
        Id::FullChecksumRecv,
    ],
    offers: &[Id::SoftErrorNotify],
    connectionless: true,
    socket_kind: Some(SocketKind::UnixDatagrams),
    ..PACKETS
};

impl Unix {
    fn dial(self, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let (socket, address) = self.open(false, setup)?;
        if self == Self::Datagrams {
            sys::unix::bind_any(&socket)?;
        }
        let refused = |cause| Error::new(Code::Refused, cause);
        socket.connect(&address).map_err(|error| match error.raw_os_error() {
            Some(libc::ENOENT) => refused("there is no such socket"),
            Some(libc::EAGAIN) => {
                refused("the listener's backlog is full").with(|error| error.is_busy = true)
            }
            Some(libc::EPROTOTYPE) if self == Self::Datagrams => {
                refused("the listener is not for datagrams, so reliability cannot be prohibited")
            }
            Some(libc::EPROTOTYPE) => refused("the listener differs in preserveMsgBoundaries"),
            _ => error.into(),
        })?;
        if self != Self::Datagrams {
            return self.channel(socket, setup.owner);
        }
        let mut packets = Packets::new(socket, setup.owner)?;
        packets.receiver = Some(Box::new(address));
        Ok(Box::new(packets))
    }

    fn open(self, is_listener: bool, setup: &Setup<'_>) -> Result<(Socket, SockAddr)> {
        let address = sys::unix::address(setup.address.unwrap_or_default())
            .map_err(|_| Error::new(Code::BadArgument, "the path is longer than 107 bytes"))?;
        let kind = match self {
            Self::Stream => Type::STREAM,
            Self::Packets => Type::SEQPACKET,
            Self::Datagrams => Type::DGRAM,
        };
        let socket = sys::unix::open(kind)?;
        setup.offer(&socket, &address, is_listener)?;
        Ok((socket, address))
    }

    fn bind(self, setup: &Setup<'_>) -> Result<(Socket, Option<SocketFile>)> {
        let (socket, address) = self.open(true, setup)?;
        // The file gets the socket's mode less the umask, so it is never more open than was asked.
        if let Some(mode) = mode_of(setup.properties) {
            fs::File::from(OwnedFd::from(socket.try_clone()?)).set_permissions(mode)?;
        }
        socket.bind(&address).or_else(|error| match address.as_pathname() {
            Some(path) if error.kind() == ErrorKind::AddrInUse && is_abandoned(&address) => {
                fs::remove_file(path).and_then(|()| socket.bind(&address))
            }
            _ => Err(error),
        })?;
        Ok((socket, address.as_pathname().and_then(SocketFile::new)))
    }

    fn channel(self, socket: Socket, owner: &Waker) -> Result<Box<dyn Channel>> {
        Ok(match self {
            Self::Stream => Box::new(Stream::unix(socket, owner)?),
            Self::Packets | Self::Datagrams => Box::new(Packets::new(socket, owner)?),
        })
    }
}

impl Transport for Unix {
    fn capabilities(&self) -> &Capabilities {
        match self {
            Self::Stream => &STREAM,
            Self::Packets => &PACKETS,
            Self::Datagrams => &DATAGRAMS,
        }
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        if *self == Self::Datagrams
            && properties.preference(Id::Reliability) != Preference::Prohibit
        {
            return Some("has datagrams only if reliability is prohibited".into());
        }
        (!properties.is_set(Id::TransportAddress))
            .then(|| "needs a path in transportAddress".into())
    }

    fn connect(&self, _: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        // A datagram socket keeps messages whole and in order too, and its sender waits rather than lose one.
        self.dial(setup).or_else(|error| match self {
            Self::Packets if error.code == Code::Refused && !error.is_busy => {
                Self::Datagrams.dial(setup).or(Err(error))
            }
            _ => Err(error),
        })
    }

    fn adopt(&self, adopted: &Adopted, _: bool, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        Ok(match self {
            Self::Stream => Box::new(Stream::adopted(adopted.take()?, None, setup.owner)?),
            Self::Packets | Self::Datagrams => {
                Box::new(Packets::adopted(adopted.take()?, setup.owner)?)
            }
        })
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let (socket, file) = match setup.adopted {
            // Its file is for its maker to remove.
            Some(adopted) => (adopted.take()?, None),
            None => self.bind(setup)?,
        };
        if let Some(mode) = mode_of(setup.properties) {
            let address = socket.local_addr()?;
            let Some(path) = address.as_pathname() else {
                fail!(
                    BadArgument,
                    "unix.mode needs a path, as anyone may connect to a name that begins with @"
                )
            };
            fs::set_permissions(path, mode)
                .map_err(|error| Error::from(error).during("cannot set unix.mode"))?;
        }
        if *self == Self::Datagrams {
            return Ok(Box::new(datagrams::Listener::new(socket, file, local, setup)?));
        }
        socket.listen(i32::MAX)?;
        let (source, owner) = (Source::edge(&socket, setup.owner)?, setup.owner.clone());
        setup.note_origin(&source);
        Ok(Box::new(Listener { kind: *self, socket, source, owner, local, file }))
    }
}

fn mode_of(properties: &PropertySet) -> Option<fs::Permissions> {
    u32::from_str_radix(properties.text(Id::UnixMode)?, 8).ok().map(fs::Permissions::from_mode)
}

/// A socket file whose owner has gone. Asking with a datagram socket makes no connection to a live one.
fn is_abandoned(address: &SockAddr) -> bool {
    let metadata = address.as_pathname().and_then(|path| fs::symlink_metadata(path).ok());
    let answer = sys::unix::open(Type::DGRAM).and_then(|socket| socket.connect(address));
    metadata.is_some_and(|file| file.file_type().is_socket())
        && answer.as_ref().map_err(io::Error::kind) == Err(ErrorKind::ConnectionRefused)
}

struct Listener {
    kind: Unix,
    source: Source,
    socket: Socket,
    owner: Waker,
    local: SocketAddr,
    /// It goes after the socket.
    file: Option<SocketFile>,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let accepted = super::accept(&self.socket, &self.source)?;
        accepted.map(|(socket, _)| self.kind.channel(socket, &self.owner)).transpose()
    }

    fn configure(&mut self, _: &PropertySet, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn export(&self) -> Option<RawFd> {
        self.source.share();
        Some(self.socket.as_raw_fd())
    }

    fn drain(&mut self) -> Duration {
        self.source.set(Ready::READ);
        Duration::ZERO
    }
}

struct SocketFile {
    path: PathBuf,
    inode: u64,
    /// Another process may still listen, after a fork or a hand-over.
    is_shared: bool,
}

impl SocketFile {
    fn new(path: &Path) -> Option<Self> {
        Some(Self {
            path: std::path::absolute(path).ok()?,
            inode: fs::symlink_metadata(path).ok()?.ino(),
            is_shared: false,
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(file) = &mut self.file {
            file.is_shared = self.source.is_shared();
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let Self { path, inode, is_shared } = &*self;
        if fs::symlink_metadata(path).is_ok_and(|file| file.ino() == *inode)
            && (!is_shared || SockAddr::unix(path).is_ok_and(|address| is_abandoned(&address)))
            && let Err(error) = fs::remove_file(path)
        {
            log::warn!("cannot remove {}: {error}", path.display());
        }
    }
}
