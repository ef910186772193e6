//! Takes the new connections of a listener's socket.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::hub::Hub;
use crate::error::Result;
use crate::properties::PropertySet;
use crate::transport::{Acceptor, Channel};

pub struct Listener(pub Rc<Hub>);

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        Ok(self.0.next_arrival().map(|stream| Box::new(stream) as _))
    }

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.0.properties.replace(new.clone());
        Ok(())
    }

    fn local(&self) -> SocketAddr {
        self.0.shared.socket.local
    }

    fn dropped(&self) -> u64 {
        self.0.dropped.get() + crate::sys::socket::drops(self.0.shared.socket.as_socket())
    }

    fn export(&self) -> Option<RawFd> {
        Some(self.0.shared.export())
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
