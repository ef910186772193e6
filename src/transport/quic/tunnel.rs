//! A channel that carries a connection's packets: the path of a rendezvous, or an added transport.

use std::cell::{Cell, RefCell};
use std::io::IoSlice;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use serde_json::Value as Json;

use crate::error::{Result, fail};
use crate::properties::Id;
use crate::transport::{Channel, Notice, PathChoice, SendOptions};

/// It moves by itself, and quiche sees one path.
pub struct Tunnel {
    channel: RefCell<Box<dyn Channel>>,
    /// The addresses that quiche is told.
    pub pair: (SocketAddr, SocketAddr),
    choice: Option<Rc<PathChoice>>,
    has_ended: Cell<bool>,
}

impl Tunnel {
    pub fn new(channel: Box<dyn Channel>, choice: Option<Rc<PathChoice>>) -> Self {
        let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let pair = channel.local().zip(channel.remote()).unwrap_or((nowhere, nowhere));
        Self { channel: RefCell::new(channel), pair, choice, has_ended: Cell::new(false) }
    }

    /// Whether this end could choose another path.
    pub fn has_other_paths(&self) -> bool {
        self.choice.as_ref().is_some_and(|choice| choice.has_others.get())
    }

    /// Returns whether it has moved to another path.
    pub fn drive(&self) -> Result<bool> {
        let channel = &mut *self.channel.borrow_mut();
        channel.drive()?;
        if self.has_ended.get() {
            fail!(Remote, "the transport below QUIC has ended");
        }
        let notices = std::iter::from_fn(|| channel.notice());
        Ok(notices.filter(|notice| matches!(notice, Notice::PathChanged)).count() > 0)
    }

    /// Returns false if there is no room. A failure shows in `drive`.
    pub fn send<'a>(&self, mut packets: impl Iterator<Item = &'a [u8]>, traffic_class: u8) -> bool {
        let channel = &mut *self.channel.borrow_mut();
        let how = SendOptions { traffic_class: Some(traffic_class), ..SendOptions::default() };
        channel.writable()
            && !packets
                .any(|packet| matches!(channel.write(&[IoSlice::new(packet)], &how), Ok(None)))
    }

    pub fn writable(&self) -> bool {
        self.channel.borrow().writable()
    }

    pub fn receive(&self, buffer: &mut [u8]) -> Option<usize> {
        let received = self.channel.borrow_mut().read(buffer, true).ok()?;
        self.has_ended.set(received.is_final);
        (!received.is_final).then_some(received.length)
    }

    pub fn has_input(&self) -> bool {
        !self.has_ended.get() && self.channel.borrow_mut().readable()
    }

    /// `None` if they are not IP addresses.
    pub fn addresses(&self) -> Option<(SocketAddr, SocketAddr)> {
        let channel = self.channel.borrow();
        channel.local().zip(channel.remote())
    }

    pub fn fact(&self, id: Id) -> Option<Json> {
        self.channel.borrow().fact(id)
    }
}
