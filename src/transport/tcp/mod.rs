//! TCP: connecting and accepting.

mod options;
mod stream;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::rc::Rc;

use socket2::{Protocol, Socket, Type};

use super::{Acceptor, Capabilities, Channel, Setup, Transport, local_address};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys;
use options::Options;
use stream::Stream;

const FAST_OPEN_BACKLOG: i32 = 1024;

pub struct Tcp;

impl Transport for Tcp {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "TCP",
            provides: &[
                Id::Reliability,
                Id::PreserveOrder,
                Id::CongestionControl,
                Id::FullChecksumSend,
                Id::FullChecksumRecv,
            ],
            offers: &[Id::KeepAlive, Id::ActiveReadBeforeSend, Id::ZeroRttMsg],
            connectionless: false,
            is_reserve: false,
            port_space: "TCP",
            max_message: None,
        }
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.client_socket(remote, Type::STREAM, Protocol::TCP)?;
        Ok(Box::new(Stream::connect(socket, remote, setup)?))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let socket = setup.server_socket(local, Type::STREAM, Protocol::TCP)?;
        // Accepted sockets inherit these, so an accept costs no further call.
        Options::of(setup.properties).apply(&socket, local.is_ipv6(), &Options::KERNEL)?;
        let takes_early_data =
            setup.agent.is_none() && setup.properties.preference(Id::ZeroRttMsg).wants();
        if takes_early_data {
            sys::socket::accept_fast_open(&socket, FAST_OPEN_BACKLOG)?;
        }
        // The kernel cuts the backlog down to net.core.somaxconn.
        socket.listen(i32::MAX)?;
        let (source, local) = (Source::edge(&socket, setup.owner)?, local_address(&socket)?);
        Ok(Box::new(Listener {
            socket,
            source,
            local,
            owner: setup.owner.clone(),
            takes_early_data,
        }))
    }
}

struct Listener {
    socket: Socket,
    source: Source,
    local: SocketAddr,
    owner: Waker,
    takes_early_data: bool,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        while self.source.is(Ready::READ) {
            match sys::socket::accept(&self.socket) {
                Ok((socket, peer)) => {
                    let is_early = self.takes_early_data && sys::socket::had_syn_data(&socket);
                    let mut stream =
                        Stream::accepted(socket, peer.unwrap_or(self.local), &self.owner)?;
                    stream.is_early = is_early;
                    return Ok(Some(Box::new(stream)));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.source.clear(Ready::READ)
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        Ok(Options::of(new).apply(&self.socket, self.local.is_ipv6(), &Options::of(old))?)
    }

    fn local(&self) -> SocketAddr {
        self.local
    }
}
