//! Takes the new peers of a shared socket.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use socket2::{Protocol, Socket};

use super::hub::{Hub, ReadHeader};
use super::peer::Peer;
use crate::error::Result;
use crate::properties::PropertySet;
use crate::transport::{Acceptor, Channel, Setup};

pub struct Listener(Rc<Hub>);

impl Listener {
    pub fn new(
        protocol: Protocol,
        local: SocketAddr,
        setup: &Setup<'_>,
        read_header: ReadHeader,
        least_room: usize,
    ) -> Result<Self> {
        Hub::new(protocol, local, setup, read_header, least_room).map(Self)
    }

    pub fn socket(&self) -> &Socket {
        self.0.socket().as_socket()
    }

    pub fn next_peer(&mut self) -> Option<Peer> {
        Some(Peer::new(self.0.clone(), self.0.next_peer()?, &self.0.properties.borrow()))
    }
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        Ok(self.next_peer().map(|peer| Box::new(peer) as _))
    }

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.0.properties.replace(new.clone());
        Ok(self.0.socket().require_coverage(new)?)
    }

    fn local(&self) -> SocketAddr {
        self.0.socket().local
    }

    fn dropped(&self) -> u64 {
        self.0.dropped.get()
    }

    fn export(&self) -> Option<RawFd> {
        Some(self.0.export())
    }

    fn drain(&mut self) -> Duration {
        self.0.stop_listening();
        Duration::ZERO
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.0.close_listener();
    }
}
