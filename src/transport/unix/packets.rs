//! A sequenced-packet connection.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{Shutdown, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;
use socket2::{SockAddr, Socket};

use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys;
use crate::transport::inbox::Inbox;
use crate::transport::{
    Carrier, Channel, Delivery, Half, NoBacklog, Notice, Paths, Received, SendOptions, Side,
    Streams,
};

/// A message has to fit the socket's send buffer, which is 208 KiB by default.
pub const LONGEST: usize = 128 * 1024;

pub struct Packets {
    source: Source,
    socket: Socket,
    owner: Waker,
    /// Holds the next message only.
    inbox: Inbox,
    /// A datagram socket has no end of data, and no credentials of its peer.
    is_datagram: bool,
    /// Where a datagram socket connects again once its receiver has gone.
    pub receiver: Option<Box<SockAddr>>,
    soft_error: Option<Error>,
    has_ended: bool,
    failure: Option<Error>,
}

impl Packets {
    pub fn new(socket: Socket, owner: &Waker) -> io::Result<Self> {
        sys::unix::mark_messages(&socket)?;
        let source = Source::edge(&socket, owner)?;
        source.set(Ready::WRITE);
        let (owner, inbox) = (owner.clone(), Inbox::default());
        let is_datagram = socket.r#type()? == socket2::Type::DGRAM;
        Ok(Self {
            is_datagram,
            receiver: None,
            soft_error: None,
            socket,
            source,
            owner,
            inbox,
            has_ended: false,
            failure: None,
        })
    }

    pub fn adopted(socket: Socket, owner: &Waker) -> io::Result<Self> {
        Self::new(socket, owner).inspect(|packets| packets.source.share())
    }

    fn note(&mut self, error: io::Error) -> Error {
        let error = match Error::from(error) {
            error if error.code == Code::Remote => {
                Error::new(Code::Remote, "the peer reset the connection")
            }
            error => error,
        };
        self.owner.wake();
        self.failure.get_or_insert(error).clone()
    }

    fn take_next(&mut self) -> io::Result<()> {
        let Some(length) = sys::unix::next_length(&self.socket)? else {
            self.has_ended = true;
            return Ok(());
        };
        let mut message = vec![0; length];
        sys::socket::receive(&self.socket, &mut message, false)?;
        self.inbox.push(&message, &Received::default());
        Ok(())
    }
}

impl Channel for Packets {
    fn set_owner(&mut self, owner: &Waker) {
        self.source.set_owner(owner);
        self.owner = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        if self.source.take(Ready::ERROR)
            && let Some(error) = self.socket.take_error()?
        {
            self.note(error);
        }
        self.failure.clone().map_or(Ok(true), Err)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        self.soft_error.take().map(Notice::SoftError)
    }

    fn readable(&mut self) -> bool {
        // The kernel reports a reset ahead of the messages that came before it.
        for _ in 0..2 {
            if self.inbox.is_empty() && !self.has_ended && self.source.is(Ready::READ) {
                match self.take_next() {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        self.source.clear(Ready::READ)
                    }
                    Err(error) => drop(self.note(error)),
                    Ok(()) => {}
                }
            }
        }
        !self.inbox.is_empty() || self.has_ended && self.failure.is_none()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_readable = self.readable();
        self.inbox.read_or_end(buffer, in_parts, is_readable, self.failure.as_ref())
    }

    fn writable(&self) -> bool {
        self.source.is(Ready::WRITE)
    }

    fn write(&mut self, parts: &[IoSlice<'_>], _: &SendOptions) -> Result<Option<usize>> {
        let send = || sys::socket::send(&self.socket, &parts[..1]);
        let sent = send().or_else(|error| match (&self.receiver, error.kind()) {
            // Like syslog(3), it follows a receiver that has restarted.
            (Some(receiver), ErrorKind::ConnectionRefused | ErrorKind::NotConnected) => self
                .socket
                .connect(receiver)
                .map_err(|_| io::Error::from_raw_os_error(libc::ECONNREFUSED))
                .and_then(|()| send()),
            _ => Err(error),
        });
        match sent {
            Ok(length) => Ok(Some(length)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.source.clear(Ready::WRITE);
                Ok(None)
            }
            Err(error) if self.is_datagram => {
                self.soft_error = Some(Error::from(error).during("a datagram was not delivered"));
                self.owner.wake();
                Ok(Some(parts[0].len()))
            }
            Err(error) => Err(self.note(error)),
        }
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(LONGEST)
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery {
            is_flushed: true,
            lingers: !self.is_datagram,
            awaits_verdict: false,
            early_data: 0,
            yielded_at: None,
            backlog: &NoBacklog,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        if half == Half::Receiving || self.is_datagram {
            return Ok(());
        }
        self.socket.shutdown(Shutdown::Write).map_err(|error| self.note(error))
    }

    fn abort(&mut self) {
        // Closing tells the peer nothing while a child still has the socket. This cannot fail.
        if self.source.is_shared() && !self.is_datagram {
            let _ = self.socket.shutdown(std::net::Shutdown::Both);
        }
    }

    fn configure(&mut self, _: &PropertySet, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn address(&self, _: Side) -> Option<SocketAddr> {
        None
    }

    fn fact(&self, id: Id) -> Option<Json> {
        super::credentials::peer_fact(&self.socket, id).filter(|_| !self.is_datagram)
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}
