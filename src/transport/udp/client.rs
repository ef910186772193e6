//! A UDP flow with a socket of its own.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::batch::Batch;
use super::soft_error;
use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::datagram::Departure;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::inbox::Inbox;
use crate::transport::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};

pub struct Client {
    socket: DatagramSocket,
    remote: SocketAddr,
    /// Holds what one read brought; the rest wait in the kernel.
    inbox: Inbox,
    batch: Batch,
    soft_error: Option<Error>,
    traffic_class: u8,
}

impl Client {
    pub fn new(socket: DatagramSocket, remote: SocketAddr, properties: &PropertySet) -> Self {
        let traffic_class = properties.datagram_class();
        Self {
            socket,
            remote,
            inbox: Inbox::default(),
            batch: Batch::default(),
            soft_error: None,
            traffic_class,
        }
    }
}

impl Channel for Client {
    fn set_owner(&mut self, owner: &Waker) {
        self.socket.set_owner(owner);
    }

    fn drive(&mut self) -> Result<bool> {
        self.socket.errors(|peer, error| self.soft_error = Some(soft_error(peer, error)));
        self.commit().map(|()| true)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        self.soft_error.take().map(Notice::SoftError)
    }

    fn readable(&mut self) -> bool {
        if self.inbox.is_empty() {
            self.socket.receive(1, |datagram, arrival| {
                self.inbox.push(datagram, Received::datagram(arrival.traffic_class))
            });
        }
        !self.inbox.is_empty()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        self.readable();
        self.inbox.read(buffer, in_parts)
    }

    fn writable(&self) -> bool {
        self.socket.writable()
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        let how = Departure {
            traffic_class: how.traffic_class.unwrap_or(self.traffic_class),
            coverage: how.coverage,
            ..Departure::default()
        };
        Ok(self.batch.add(&self.socket, &parts[0], how).then_some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        self.batch.send(&self.socket);
        if let Some(error) = self.batch.failure.take() {
            self.soft_error = Some(soft_error(self.remote, error));
            self.socket.wake();
        }
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(super::max_message(self.remote))
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery::best_effort(self.batch.is_empty())
    }

    fn shutdown(&mut self, _: Half) -> Result<()> {
        Ok(())
    }

    fn abort(&mut self) {}

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.traffic_class = new.datagram_class();
        Ok(self.socket.require_coverage(new)?)
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => Some(self.socket.local),
            Side::Remote => Some(self.remote),
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        super::fact(id, &self.socket, self.remote)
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
