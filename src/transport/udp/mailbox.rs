//! Where a shared socket leaves things for one flow.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};

use crate::error::Error;
use crate::reactor::Waker;
use crate::transport::Received;
use crate::transport::inbox::Inbox;
use crate::transport::sharing::Member;

pub struct Mailbox {
    pub remote: Cell<SocketAddr>,
    /// Set if a datagram from another port of the peer can move the flow there.
    pub tag: Cell<Option<u32>>,
    pub local: Option<IpAddr>,
    /// The one to send on, where the addresses do not settle that; otherwise 0.
    pub interface: u32,
    /// The port that the peer contacted, if the firewall diverted it from there; otherwise 0.
    pub original_port: u16,
    pub ports: [u16; 2],
    pub dropped: Cell<u64>,
    /// Who its listener was when it came.
    pub member: Member,
    pub inbox: RefCell<Inbox>,
    pub blocked: Cell<bool>,
    /// The random of the DTLS ClientHello that began the flow, if one did.
    pub hello: Cell<Option<[u8; 32]>>,
    /// Its handshake is done.
    pub is_proven: Cell<bool>,
    /// A newer flow has taken its peer's address.
    pub is_replaced: Cell<bool>,
    pub limit: Cell<usize>,
    pub soft_error: Cell<Option<Error>>,
    pub owner: RefCell<Waker>,
}

impl Mailbox {
    pub fn new(
        remote: SocketAddr,
        local: Option<IpAddr>,
        ports: [u16; 2],
        member: Member,
        owner: &Waker,
        limit: usize,
    ) -> Self {
        Self {
            remote: Cell::new(remote),
            tag: Cell::new(None),
            local,
            interface: 0,
            original_port: 0,
            dropped: Cell::new(0),
            ports,
            member,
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
            self.dropped.update(|dropped| dropped + 1);
            return None;
        }
        inbox.push(datagram, &Received::datagram(traffic_class));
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
