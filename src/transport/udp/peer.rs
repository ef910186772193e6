//! A UDP flow on a socket that it shares with a listener or with other flows.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;
use socket2::Type;

use super::batch::Batch;
use super::client::Client;
use super::hub::Hub;
use super::mailbox::Mailbox;
use super::soft_error;
use crate::error::{Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::{self, datagram::Departure};
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};

pub struct Peer {
    hub: Rc<Hub>,
    mailbox: Rc<Mailbox>,
    batch: Batch,
    traffic_class: u8,
    hop_limit: u8,
    /// Only a socket of its own can answer from a port that the firewall has diverted.
    diverted: Option<Box<Client>>,
}

impl Peer {
    pub fn accepted(hub: Rc<Hub>, mailbox: Rc<Mailbox>, properties: &PropertySet) -> Self {
        let (batch, traffic_class) = (Batch::default(), properties.datagram_class());
        let mut peer = Self { hub, mailbox, batch, traffic_class, hop_limit: 0, diverted: None };
        if peer.mailbox.original_port != 0 {
            match peer.bind_original(properties) {
                Ok(client) => peer.diverted = Some(Box::new(client)),
                Err(error) => peer
                    .mailbox
                    .report(error.during(format_args!("cannot answer from {}", peer.local()))),
            }
        }
        peer
    }

    pub fn opened(
        hub: Rc<Hub>,
        mailbox: Rc<Mailbox>,
        properties: &PropertySet,
        is_for_group: bool,
    ) -> Self {
        Self {
            hub,
            mailbox,
            batch: Batch::new(is_for_group),
            traffic_class: properties.datagram_class(),
            hop_limit: properties.number(Id::HopLimit).unwrap_or(0) as u8,
            diverted: None,
        }
    }

    fn bind_original(&self, properties: &PropertySet) -> Result<Client> {
        let (local, remote) = (self.local(), self.mailbox.remote.get());
        let socket =
            sys::socket::open(local, Type::DGRAM, self.hub.socket().as_socket().protocol()?)?;
        sys::socket::make_transparent(&socket, local.is_ipv6())?;
        socket.set_reuse_address(true)?;
        socket.bind(&local.into())?;
        socket.connect(&remote.into())?;
        Client::new(DatagramSocket::new(socket, &self.mailbox.owner.borrow())?, remote, properties)
    }

    fn local(&self) -> SocketAddr {
        let mut local = self.hub.socket().local;
        local.set_ip(
            self.mailbox.local.filter(|_| !local.ip().is_multicast()).unwrap_or(local.ip()),
        );
        if self.mailbox.original_port != 0 {
            local.set_port(self.mailbox.original_port);
        }
        if let SocketAddr::V6(local) = &mut local
            && local.ip().is_unicast_link_local()
        {
            local.set_scope_id(self.mailbox.interface);
        }
        local
    }

    pub fn follower(&self) -> Follower {
        Follower { hub: self.hub.clone(), mailbox: self.mailbox.clone() }
    }
}

/// Lets a flow follow its peer to other ports, as when a NAT has given it a new one.
pub struct Follower {
    hub: Rc<Hub>,
    mailbox: Rc<Mailbox>,
}

impl Follower {
    /// `tag` is the secret by which the peer's datagrams are known.
    pub fn follow(self, tag: u32) {
        self.hub.follow(&self.mailbox, tag);
    }
}

impl Channel for Peer {
    fn set_owner(&mut self, owner: &Waker) {
        self.mailbox.owner.replace(owner.clone());
        self.diverted.iter_mut().for_each(|own| own.set_owner(owner));
    }

    fn drive(&mut self) -> Result<bool> {
        self.hub.check_custody(&self.mailbox)?;
        if self.mailbox.is_replaced.get() {
            fail!(Remote, "the peer has begun a new connection from the same port");
        }
        self.commit()?;
        self.diverted.as_mut().map_or(Ok(true), |own| own.drive())
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        self.mailbox
            .soft_error
            .take()
            .map(Notice::SoftError)
            .or_else(|| self.diverted.as_mut()?.notice())
    }

    fn readable(&mut self) -> bool {
        !self.mailbox.inbox.borrow().is_empty()
            || self.diverted.as_mut().is_some_and(|own| own.readable())
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let mut inbox = self.mailbox.inbox.borrow_mut();
        if let Some(own) = self.diverted.as_mut().filter(|_| inbox.is_empty()) {
            return own.read(buffer, in_parts);
        }
        let others = self.hub.queued.get() - inbox.size();
        let received = inbox.read(buffer, in_parts);
        self.hub.queued.set(others + inbox.size());
        received
    }

    fn writable(&self) -> bool {
        if let Some(own) = &self.diverted {
            return own.writable();
        }
        let writable = self.hub.socket().writable();
        if !writable {
            self.hub.wake_when_writable(&self.mailbox);
        }
        writable
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        self.hub.check_custody(&self.mailbox)?;
        if let Some(own) = &mut self.diverted {
            return own.write(parts, how);
        }
        let (remote, local) = (self.mailbox.remote.get(), self.mailbox.local);
        let how = Departure {
            peer: Some(remote),
            local,
            interface: self.mailbox.interface,
            hop_limit: self.hop_limit,
            traffic_class: how.traffic_class.unwrap_or(self.traffic_class),
            segment: 0,
            coverage: how.coverage,
        };
        let is_taken = self.batch.add(self.hub.socket(), &parts[0], how);
        if !is_taken {
            self.hub.wake_when_writable(&self.mailbox);
        }
        Ok(is_taken.then_some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        if !self.batch.send(self.hub.socket()) {
            self.hub.wake_when_writable(&self.mailbox);
        }
        if let Some(error) = self.batch.failure.take() {
            self.mailbox.report(soft_error(self.mailbox.remote.get(), error));
        }
        self.diverted.as_mut().map_or(Ok(()), |own| own.commit())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(super::max_message(self.mailbox.remote.get()))
    }

    fn delivery(&self) -> Delivery<'_> {
        self.diverted
            .as_ref()
            .map_or(Delivery::best_effort(self.batch.is_empty()), |own| own.delivery())
    }

    fn shutdown(&mut self, _: Half) -> Result<()> {
        Ok(())
    }

    fn abort(&mut self) {}

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        if self.hub.socket().is_lite()
            && old.get(Id::RecvChecksumLen) != new.get(Id::RecvChecksumLen)
        {
            fail!(
                Unable,
                "an accepted flow shares its listener's socket, so set recvChecksumLen there"
            );
        }
        self.traffic_class = new.datagram_class();
        self.mailbox.limit.set(self.hub.room(new));
        self.diverted.as_mut().map_or(Ok(()), |own| own.configure(old, new))
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => Some(self.local()),
            Side::Remote => Some(self.mailbox.remote.get()),
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        match id {
            Id::DatagramsDropped => Some(self.mailbox.dropped.get().into()),
            _ => super::fact(id, self.hub.socket(), self.mailbox.remote.get()),
        }
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        Some(self)
    }
}

impl Carrier for Peer {
    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.mailbox.inbox.borrow().peek(buffer)
    }

    fn claim_address(&mut self) {
        self.mailbox.is_proven.set(true);
        if let Some(old) = self.hub.twin(&self.mailbox) {
            self.hub.replace(&old);
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.hub.forget(&self.mailbox);
    }
}
