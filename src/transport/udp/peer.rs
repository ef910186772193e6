//! A UDP flow on its listener's socket.

use std::cell::{Cell, RefCell};
use std::io::IoSlice;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use serde_json::Value as Json;

use super::batch::Batch;
use super::hub::Hub;
use super::soft_error;
use crate::error::{Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::datagram::Departure;
use crate::transport::inbox::Inbox;
use crate::transport::{Channel, Notice, Received, SendOptions};

/// Where the hub leaves things for one flow.
pub struct Mailbox {
    pub remote: Cell<SocketAddr>,
    /// Set if a datagram from another port of the peer can move the flow there.
    pub tag: Cell<Option<u32>>,
    pub local: Option<IpAddr>,
    pub ports: [u16; 2],
    pub inbox: RefCell<Inbox>,
    pub blocked: Cell<bool>,
    /// The random of the DTLS ClientHello that began the flow, if one did.
    pub hello: Cell<Option<[u8; 32]>>,
    /// Its handshake is done.
    pub is_proven: Cell<bool>,
    /// A newer flow has taken its peer's address.
    pub is_replaced: Cell<bool>,
    limit: Cell<usize>,
    soft_error: Cell<Option<Error>>,
    owner: RefCell<Waker>,
}

impl Mailbox {
    pub fn new(
        remote: SocketAddr,
        local: Option<IpAddr>,
        ports: [u16; 2],
        owner: &Waker,
        limit: usize,
    ) -> Self {
        Self {
            remote: Cell::new(remote),
            tag: Cell::new(None),
            local,
            ports,
            inbox: RefCell::default(),
            blocked: Cell::new(false),
            hello: Cell::new(None),
            is_proven: Cell::new(false),
            is_replaced: Cell::new(false),
            limit: Cell::new(limit),
            soft_error: Cell::new(None),
            owner: RefCell::new(owner.clone()),
        }
    }

    /// `None` if the flow has too much unread. One datagram always fits.
    pub fn push(&self, datagram: &[u8], traffic_class: Option<u8>) -> Option<()> {
        let mut inbox = self.inbox.borrow_mut();
        if !inbox.is_empty() && inbox.size() + Inbox::cost(datagram) > self.limit.get() {
            return None;
        }
        inbox.push(datagram, Received::datagram(traffic_class));
        self.wake();
        Some(())
    }

    pub fn report(&self, error: Error) {
        self.soft_error.set(Some(error));
        self.wake();
    }

    pub fn wake(&self) {
        self.owner.borrow().wake();
    }
}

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
        if self.mailbox.is_replaced.get() {
            fail!(Remote, "the peer has begun a new connection from the same port");
        }
        self.commit().map(|()| true)
    }

    fn claim_address(&mut self) {
        self.mailbox.is_proven.set(true);
        if let Some(old) = self.hub.twin(&self.mailbox) {
            self.hub.replace(&old);
        }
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

    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.mailbox.inbox.borrow().peek(buffer)
    }

    fn writable(&self) -> bool {
        let writable = self.hub.socket.writable();
        if !writable {
            self.hub.wake_when_writable(&self.mailbox);
        }
        writable
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        let (remote, local) = (self.mailbox.remote.get(), self.mailbox.local);
        let how = Departure {
            peer: Some(remote),
            local,
            traffic_class: how.traffic_class.unwrap_or(self.traffic_class),
            segment: 0,
            coverage: how.coverage,
        };
        let is_taken = self.batch.add(&self.hub.socket, &parts[0], how);
        if !is_taken {
            self.hub.wake_when_writable(&self.mailbox);
        }
        Ok(is_taken.then_some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        if !self.batch.send(&self.hub.socket) {
            self.hub.wake_when_writable(&self.mailbox);
        }
        if let Some(error) = self.batch.failure.take() {
            self.mailbox.report(soft_error(self.mailbox.remote.get(), error));
        }
        Ok(())
    }

    fn flushed(&self) -> bool {
        self.batch.is_empty()
    }

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(super::max_message(self.mailbox.remote.get()))
    }

    fn notice(&mut self) -> Option<Notice> {
        self.mailbox.soft_error.take().map(Notice::SoftError)
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        if self.hub.socket.is_lite() && old.get(Id::RecvChecksumLen) != new.get(Id::RecvChecksumLen)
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

    fn local(&self) -> Option<SocketAddr> {
        let mut local = self.hub.socket.local;
        local.set_ip(
            self.mailbox.local.filter(|_| !local.ip().is_multicast()).unwrap_or(local.ip()),
        );
        Some(local)
    }

    fn remote(&self) -> Option<SocketAddr> {
        Some(self.mailbox.remote.get())
    }

    fn fact(&self, id: Id) -> Option<Json> {
        match id {
            Id::Direction if self.hub.socket.local.ip().is_multicast() => {
                Some("unidirectional receive".into())
            }
            _ => super::fact(id, &self.hub.socket, self.mailbox.remote.get()),
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.hub.forget(&self.mailbox);
    }
}
