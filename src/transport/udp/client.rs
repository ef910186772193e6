//! A UDP flow with a socket of its own.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::batch::Batch;
use super::ports::{Listing, Ports};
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

const READS_PER_PASS: usize = 64;
/// The kernel counts a short datagram at several times its cost here.
const KERNEL_OVERHEAD: usize = 4;

pub struct Client {
    socket: Rc<DatagramSocket>,
    /// It goes after the socket.
    listing: Option<Listing>,
    remote: SocketAddr,
    /// While the flow reads, it holds what one read brought. Otherwise it fills up to `limit`.
    inbox: Inbox,
    limit: usize,
    has_read: bool,
    batch: Batch,
    soft_error: Option<Error>,
    traffic_class: u8,
}

impl Client {
    pub fn new(
        socket: DatagramSocket,
        remote: SocketAddr,
        properties: &PropertySet,
    ) -> Result<Self> {
        let mut client = Self {
            batch: Batch::new(super::is_group(socket.as_socket(), remote)),
            socket: Rc::new(socket),
            listing: None,
            remote,
            inbox: Inbox::default(),
            limit: 0,
            has_read: false,
            soft_error: None,
            traffic_class: 0,
        };
        client.follow(properties).map(|()| client)
    }

    /// Lets the context's other flows and listeners have its port too.
    pub fn listed_in(mut self, ports: &Rc<Ports>) -> Self {
        self.listing = Some(ports.list_client(&self.socket, self.remote));
        self
    }

    fn follow(&mut self, properties: &PropertySet) -> Result<()> {
        let limit = properties.limit(Id::RecvQueueLimit);
        if std::mem::replace(&mut self.limit, limit) < limit {
            self.socket
                .enlarge_input(limit.saturating_mul(KERNEL_OVERHEAD).min(i32::MAX as usize))?;
        }
        self.traffic_class = properties.datagram_class();
        Ok(self.socket.require_coverage(properties)?)
    }

    /// Makes one read, and returns whether more may be waiting.
    fn take_in(&mut self) -> bool {
        self.socket.receive(1, |datagram, arrival| {
            self.inbox.push(datagram, &Received::datagram(arrival.traffic_class))
        })
    }
}

impl Channel for Client {
    fn set_owner(&mut self, owner: &Waker) {
        self.socket.set_owner(owner);
    }

    fn drive(&mut self) -> Result<bool> {
        self.socket.errors(|peer, error| self.soft_error = Some(soft_error(peer, error)));
        // The host may not allow the socket's buffer to hold all of `recvQueueLimit`.
        if !std::mem::take(&mut self.has_read)
            && (0..READS_PER_PASS).all(|_| self.inbox.size() < self.limit && self.take_in())
        {
            self.socket.wake();
        }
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
            self.take_in();
        }
        !self.inbox.is_empty()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        self.has_read = true;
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
        self.follow(new)
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => Some(self.socket.local),
            Side::Remote => Some(self.remote),
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        match id {
            Id::DatagramsDropped => Some(crate::sys::socket::drops(self.socket.as_socket()).into()),
            _ => super::fact(id, &self.socket, self.remote),
        }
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
