//! Takes the new peers of a shared socket.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use socket2::Socket;

use super::hub::Hub;
use super::peer::Peer;
use crate::error::Result;
use crate::properties::PropertySet;
use crate::transport::{Acceptor, Channel};

pub struct Listener(pub(super) Rc<Hub>);

impl Listener {
    pub fn socket(&self) -> &Socket {
        self.0.socket().as_socket()
    }

    pub fn next_peer(&mut self) -> Option<Peer> {
        Some(Peer::accepted(self.0.clone(), self.0.next_peer()?, &self.0.properties.borrow()))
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
        self.0.dropped.get() + crate::sys::socket::drops(self.socket())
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
