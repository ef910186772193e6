//! Unix domain sockets: addresses, connecting and accepting.

mod packets;

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;
use std::rc::Rc;

use socket2::{SockAddr, Socket, Type};

use super::tcp::Stream;
use super::{Acceptor, Capabilities, Channel, Setup, Transport};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Source, Waker};
use crate::sys;
use packets::Packets;

#[derive(Clone, Copy, PartialEq)]
pub enum Unix {
    Stream,
    Packets,
}

const STREAM: Capabilities = Capabilities {
    name: "UNIX",
    port_space: "UNIX",
    has_own_addresses: true,
    ..Capabilities::BYTE_STREAM
};

const PACKETS: Capabilities = Capabilities {
    provides: Capabilities::RELIABLE_MESSAGES.provides,
    max_message: Some(packets::LONGEST),
    ..STREAM
};

impl Unix {
    fn open(self, setup: &Setup<'_>) -> Result<(Socket, SockAddr)> {
        let address = sys::unix::address(setup.address.unwrap_or_default())
            .map_err(|_| Error::new(Code::BadArgument, "the path is longer than 107 bytes"))?;
        let kind = if self == Self::Stream { Type::STREAM } else { Type::SEQPACKET };
        Ok((sys::unix::open(kind)?, address))
    }

    fn channel(self, socket: Socket, owner: &Waker) -> Result<Box<dyn Channel>> {
        Ok(match self {
            Self::Stream => Box::new(Stream::unix(socket, owner)?),
            Self::Packets => Box::new(Packets::new(socket, owner)?),
        })
    }
}

impl Transport for Unix {
    fn capabilities(&self) -> &Capabilities {
        if *self == Self::Stream { &STREAM } else { &PACKETS }
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        (!properties.is_set(Id::TransportAddress))
            .then(|| "needs a path in transportAddress".into())
    }

    fn connect(&self, _: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let (socket, address) = self.open(setup)?;
        let refused = |cause| Error::new(Code::Refused, cause);
        socket.connect(&address).map_err(|error| match error.raw_os_error() {
            Some(libc::ENOENT) => refused("there is no such socket"),
            Some(libc::EAGAIN) => refused("the listener's backlog is full"),
            Some(libc::EPROTOTYPE) => refused("the listener differs in preserveMsgBoundaries"),
            _ => error.into(),
        })?;
        self.channel(socket, setup.owner)
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let (socket, address) = self.open(setup)?;
        socket.bind(&address).or_else(|error| match address.as_pathname() {
            Some(path) if error.kind() == ErrorKind::AddrInUse && is_abandoned(&address) => {
                fs::remove_file(path).and_then(|()| socket.bind(&address))
            }
            _ => Err(error),
        })?;
        let file = address.as_pathname().and_then(|path| {
            Some((std::path::absolute(path).ok()?, fs::symlink_metadata(path).ok()?.ino()))
        });
        socket.listen(i32::MAX)?;
        let (source, owner) = (Source::edge(&socket, setup.owner)?, setup.owner.clone());
        Ok(Box::new(Listener { kind: *self, socket, source, owner, local, file }))
    }
}

/// A socket file whose owner has gone. Asking as another type makes no connection to a live one.
fn is_abandoned(address: &SockAddr) -> bool {
    let metadata = address.as_pathname().and_then(|path| fs::symlink_metadata(path).ok());
    let answer = sys::unix::open(Type::DGRAM).and_then(|socket| socket.connect(address));
    metadata.is_some_and(|file| file.file_type().is_socket())
        && answer.as_ref().map_err(io::Error::kind) == Err(ErrorKind::ConnectionRefused)
}

struct Listener {
    kind: Unix,
    socket: Socket,
    source: Source,
    owner: Waker,
    local: SocketAddr,
    /// The path and inode of the socket's file.
    file: Option<(PathBuf, u64)>,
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
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((path, inode)) = &self.file
            && fs::symlink_metadata(path).is_ok_and(|file| file.ino() == *inode)
            && let Err(error) = fs::remove_file(path)
        {
            log::warn!("cannot remove {}: {error}", path.display());
        }
    }
}
