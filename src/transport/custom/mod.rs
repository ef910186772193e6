//! Transports that the application adds: their status, connecting and accepting.

mod channel;
mod link;
mod paths;
mod registered;

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::capabilities::intern;
use super::{Acceptor, Capabilities, Channel, PathWatch, Setup, Transport};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Reactor, Task, Waker};
use channel::Custom;
pub use link::Link;
use registered::Registered;
pub use registered::{End, Hooks};

/// What the application says of its transport.
pub struct Description<'a> {
    pub name: &'a str,
    pub provides: &'a [Id],
    pub max_message: Option<usize>,
    pub is_connectionless: bool,
}

/// `hooks` is called only once nothing can fail, as from then on they have to be released.
pub fn register(
    reactor: &Rc<Reactor>,
    description: &Description<'_>,
    hooks: impl FnOnce() -> Box<dyn Hooks>,
) -> Result<Rc<dyn Transport>> {
    let task = Task::unassigned(reactor);
    let (name, provides) = intern(description.name, description.provides);
    let registered = Rc::new(Registered {
        capabilities: Capabilities {
            name,
            port_space: name,
            provides,
            offers: &[],
            max_message: description.max_message,
            connectionless: description.is_connectionless,
            has_own_addresses: true,
            ..Capabilities::BYTE_STREAM
        },
        path_changes: Cell::new(0),
        link: Link::new(&task)?,
        hooks: hooks(),
        waiting: RefCell::default(),
        task,
    });
    registered.task.assign(&registered);
    Ok(Rc::new(registered))
}

impl Transport for Rc<Registered> {
    fn capabilities(&self) -> &Capabilities {
        &self.capabilities
    }

    fn status(&self) -> Result<()> {
        self.hooks.status(&self.link)
    }

    fn paths(&self, address: &str, port: u16, owner: &Waker) -> Option<Box<dyn PathWatch>> {
        self.hooks.has_paths().then(|| Box::new(paths::Watch::new(self, address, port, owner)) as _)
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let target = (setup.address.unwrap_or_default().to_owned(), remote.port());
        Ok(Box::new(Custom::connecting(self, target, setup)?))
    }

    fn listen(&self, mut local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let (link, mut port) = (Link::new(setup.owner)?, local.port());
        let end = self.hooks.listen(&link, setup.address, &mut port)?;
        local.set_port(port);
        let (transport, owner) = (self.clone(), setup.owner.clone());
        Ok(Box::new(Listener { end, _link: link, spare: None, transport, local, owner }))
    }
}

/// The order of the fields is that in which they may go.
struct Listener {
    end: Box<dyn End>,
    _link: Box<Link>,
    /// For the next connection.
    spare: Option<Box<Link>>,
    transport: Rc<Registered>,
    local: SocketAddr,
    owner: Waker,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let link = self.spare.take().map_or_else(|| Link::new(&self.owner), Ok)?;
        match self.end.accept(&link) {
            Ok(end) => Ok(Some(Box::new(Custom::new(&self.transport, link, Some(end))))),
            Err(error) if error.is_would_block() => {
                self.spare = Some(link);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn configure(&mut self, _: &PropertySet, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn export(&self) -> Option<RawFd> {
        None
    }

    fn drain(&mut self) -> Duration {
        Duration::ZERO
    }
}
