//! An association that the kernel holds.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::Socket;

use super::{Association, Figures, Input};
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::Endpoint;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys::sctp;
use crate::sys::sctp::Envelope;
use crate::transport::{Abandon, Edit, Notice, local_address};

/// Sets the options that differ between two sets of properties.
pub fn apply(socket: &Socket, old: &PropertySet, new: &PropertySet) -> Result<()> {
    if let Some(Some(period)) = new.keep_alive().filter(|&wish| Some(wish) != old.keep_alive()) {
        sctp::set_heartbeat(socket, period)?;
    }
    match new.traffic_class() {
        class if class == old.traffic_class() => {}
        class if local_address(socket)?.is_ipv6() => socket.set_tclass_v6(class.into())?,
        class => socket.set_tos_v4(class.into())?,
    }
    Ok(())
}

/// The kernel's association.
pub struct Native {
    pub source: Source,
    socket: Socket,
    remote: SocketAddr,
    /// Set until the association is up.
    starting: Option<Rc<PropertySet>>,
    /// The start of a message, and how long it may grow.
    partial: Vec<u8>,
    limit: usize,
    /// Something was sent since all was last seen acknowledged. A failure empties the kernel's queue.
    is_owed: Cell<bool>,
    has_ended: bool,
    failure: Option<Error>,
}

impl Native {
    pub fn new(
        socket: Socket,
        remote: SocketAddr,
        properties: &Rc<PropertySet>,
        owner: &Waker,
    ) -> io::Result<Self> {
        Ok(Self {
            source: Source::edge(&socket, owner)
                .inspect_err(|_| _ = socket.set_linger(Some(Duration::ZERO)))?,
            socket,
            remote,
            starting: Some(properties.clone()),

            partial: Vec::new(),
            limit: super::longest_received(properties),
            is_owed: Cell::new(false),
            has_ended: false,
            failure: None,
        })
    }

    fn note(&mut self, error: io::Error) -> Error {
        let error = match error.raw_os_error() {
            Some(libc::ECONNRESET) => Error::new(Code::Remote, "the peer reset the connection"),
            Some(libc::EPIPE | libc::ESHUTDOWN) => {
                Error::new(Code::Remote, "the peer has closed the association")
            }
            Some(libc::ENOPROTOOPT) => Error::new(Code::Refused, "the peer's host has no SCTP"),
            _ => error.into(),
        };
        if self.failure.is_none() {
            // The event for the last input may not have been seen yet.
            self.source.set(Ready::READ);
            self.source.wake_owner();
        }
        self.failure.get_or_insert(error).clone()
    }

    fn check_error(&mut self) {
        if let Ok(Some(error)) = self.socket.take_error() {
            self.note(error);
        }
    }

    fn edit(&self, &Edit { is_local, mut address, is_added }: &Edit) -> Result<()> {
        let all = self.all_addresses(is_local);
        let other = all.iter().find(|known| known.ip() != address.ip());
        match other {
            _ if all.iter().any(|known| known.ip() == address.ip()) == is_added => Ok(()),
            None if !is_added => fail!(Unable, "no other path would be left"),
            _ if is_local && !sctp::can_rebind(&self.socket) => {
                fail!(
                    Unable,
                    "to change an association's addresses, both ends must set \"multipath\""
                )
            }
            _ if is_local => {
                address.set_port(local_address(&self.socket)?.port());
                Ok(sctp::rebind(&self.socket, address, is_added)?)
            }
            // The kernel goes on watching the address, and falls back on it if the others fail.
            Some(&other) if !is_added => match self.addresses() {
                Some([_, primary]) if primary.ip() != address.ip() => Ok(()),
                _ => Ok(sctp::set_primary(&self.socket, other)?),
            },
            _ => fail!(Unable, "only the peer can add to its addresses in an SCTP association"),
        }
    }

    fn set_primary(&self, properties: &PropertySet) -> Result<()> {
        let Some(text) = properties.text(Id::SctpPrimaryAddress) else { return Ok(()) };
        let address = Endpoint::parse(text)?.or_port(self.remote.port()).literal();
        if sctp::set_primary(&self.socket, address.unwrap_or(self.remote)).is_err() {
            fail!(BadArgument, "sctp.primaryAddress {text} is not an address of the peer");
        }
        Ok(())
    }
}

impl Association for Native {
    fn set_owner(&mut self, owner: &Waker) {
        self.source.set_owner(owner);
    }

    fn drive(&mut self, _: Instant) -> Result<bool> {
        if self.source.take(Ready::ERROR) {
            self.check_error();
        }
        self.failure.clone().map_or(Ok(()), Err)?;
        // The notification that it is up is the first thing to read.
        if let Some(properties) = self.starting.take_if(|_| self.source.is(Ready::READ)) {
            self.set_primary(&properties)?;
        }
        Ok(self.starting.is_none())
    }

    fn check_custody(&mut self) -> Result<()> {
        Ok(())
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn receive(&mut self) -> Result<Option<Input>> {
        while self.source.is(Ready::READ) && !self.has_ended {
            let reactor = self.source.reactor().clone();
            let input = reactor.with_scratch(|buffer| {
                sctp::receive(&self.socket, buffer).inspect(|input| {
                    if let sctp::Input::Data(_, length, _) = *input {
                        self.partial.extend_from_slice(&buffer[..length]);
                    }
                })
            });
            let notice = match input {
                Ok(sctp::Input::Data(envelope, _, is_whole))
                    if is_whole || self.partial.len() > self.limit =>
                {
                    return Ok(Some(Input::Message(envelope, std::mem::take(&mut self.partial))));
                }
                Ok(sctp::Input::Data(..) | sctp::Input::Other) => continue,
                Ok(sctp::Input::Cut) => {
                    self.partial.clear();
                    continue;
                }
                Ok(sctp::Input::End) if self.failure.is_some() => break,
                Ok(sctp::Input::End | sctp::Input::Shutdown) => {
                    self.has_ended = true;
                    return Ok(Some(Input::End));
                }
                Ok(sctp::Input::Restart) => fail!(Remote, "the peer has restarted"),
                Ok(sctp::Input::PathChanged) => Notice::PathChanged,
                Ok(sctp::Input::SendFailed) if self.failure.is_some() => continue,
                Ok(sctp::Input::SendFailed) => Notice::SoftError(Error::new(
                    Code::Io,
                    "a message was abandoned before the peer had acknowledged it",
                )),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(self.note(error)),
            };
            return Ok(Some(Input::Notice(notice)));
        }
        self.source.clear(Ready::READ);
        Ok(None)
    }

    fn writable(&self) -> bool {
        self.source.is(Ready::WRITE)
    }

    fn send(&mut self, data: &[u8], envelope: Envelope, abandon: Option<Abandon>) -> Result<bool> {
        match sctp::send(&self.socket, data, envelope, abandon.map(Abandon::policy)) {
            Ok(()) => self.is_owed.set(true),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.source.clear(Ready::WRITE);
                return Ok(false);
            }
            Err(error) => return Err(self.note(error)),
        }
        Ok(true)
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn unacknowledged(&self) -> u64 {
        let held = sctp::held(&self.socket).unwrap_or(u64::MAX);
        // The queue counts as delivered if it is empty while the association lives, or has ended well.
        let is_sound = || self.has_ended || sctp::status(&self.socket).is_ok();
        self.is_owed.set(self.is_owed.get() && (held > 0 || self.failure.is_some() || !is_sound()));
        held.max(self.is_owed.get().into())
    }

    fn shutdown(&mut self) -> Result<()> {
        match self.socket.shutdown(Shutdown::Write) {
            Err(error) if error.kind() != ErrorKind::NotConnected => Err(self.note(error)),
            _ => Ok(()),
        }
    }

    fn abort(&mut self) {
        if let Err(error) = self.socket.set_linger(Some(Duration::ZERO)) {
            log::warn!("cannot reset the association with {}: {error}", self.remote);
        }
    }

    fn is_unfinished(&self) -> bool {
        false
    }

    fn configure(&mut self, old: &PropertySet, new: &PropertySet) -> Result<()> {
        self.limit = super::longest_received(new);
        match &mut self.starting {
            Some(properties) => *properties = Rc::new(new.clone()),
            None if old.get(Id::SctpPrimaryAddress) == new.get(Id::SctpPrimaryAddress) => {}
            None => self.set_primary(new)?,
        }
        apply(&self.socket, old, new)
    }

    fn figures(&self) -> Option<Figures> {
        let sctp::Status { streams, fragment, window, rtt, .. } =
            sctp::status(&self.socket).ok()?;
        Some(Figures { streams, fragment: fragment as usize, window: window as usize, rtt })
    }

    fn addresses(&self) -> Option<[SocketAddr; 2]> {
        let primary = sctp::status(&self.socket).ok().and_then(|status| status.primary);
        Some([local_address(&self.socket).ok()?, primary.unwrap_or(self.remote)])
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.socket.as_raw_fd())
    }

    fn all_addresses(&self, is_local: bool) -> Vec<SocketAddr> {
        sctp::addresses(&self.socket, is_local).unwrap_or_default()
    }

    fn edit_endpoint(&mut self, edit: &Edit) -> Option<Result<()>> {
        Some(self.edit(edit))
    }
}
