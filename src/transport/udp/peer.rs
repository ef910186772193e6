//! A UDP flow on its listener's socket.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::batch::Batch;
use super::hub::Hub;
use super::mailbox::Mailbox;
use super::soft_error;
use crate::error::{Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::datagram::Departure;
use crate::transport::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};

pub struct Peer {
    hub: Rc<Hub>,
    mailbox: Rc<Mailbox>,
    batch: Batch,
    traffic_class: u8,
}

impl Peer {
    pub fn new(hub: Rc<Hub>, mailbox: Rc<Mailbox>, properties: &PropertySet) -> Self {
        Self { hub, mailbox, batch: Batch::default(), traffic_class: properties.datagram_class() }
    }

    fn local(&self) -> SocketAddr {
        let mut local = self.hub.socket().local;
        local.set_ip(
            self.mailbox.local.filter(|_| !local.ip().is_multicast()).unwrap_or(local.ip()),
        );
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
    }

    fn drive(&mut self) -> Result<bool> {
        self.hub.check_custody(&self.mailbox)?;
        if self.mailbox.is_replaced.get() {
            fail!(Remote, "the peer has begun a new connection from the same port");
        }
        self.commit().map(|()| true)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        self.mailbox.soft_error.take().map(Notice::SoftError)
    }

    fn readable(&mut self) -> bool {
        !self.mailbox.inbox.borrow().is_empty()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let mut inbox = self.mailbox.inbox.borrow_mut();
        let others = self.hub.queued.get() - inbox.size();
        let received = inbox.read(buffer, in_parts);
        self.hub.queued.set(others + inbox.size());
        received
    }

    fn writable(&self) -> bool {
        let writable = self.hub.socket().writable();
        if !writable {
            self.hub.wake_when_writable(&self.mailbox);
        }
        writable
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        self.hub.check_custody(&self.mailbox)?;
        let (remote, local) = (self.mailbox.remote.get(), self.mailbox.local);
        let how = Departure {
            peer: Some(remote),
            local,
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
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(super::max_message(self.mailbox.remote.get()))
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery::best_effort(self.batch.is_empty())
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
        Ok(())
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => Some(self.local()),
            Side::Remote => Some(self.mailbox.remote.get()),
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        match id {
            Id::Direction if self.hub.socket().local.ip().is_multicast() => {
                Some("unidirectional receive".into())
            }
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
