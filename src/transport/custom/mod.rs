//! Transports that the application adds: their status, connecting and accepting.

mod channel;
mod link;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use super::{Acceptor, Capabilities, Channel, Setup, Transport};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Reactor, Task, Waker};
use channel::Custom;
pub use link::Link;

/// The application's side of a transport. A call that has to wait gives `WouldBlock`, and is made
/// again when its link is woken.
pub trait Hooks {
    fn status(&self, link: &Link) -> Result<()>;
    fn connect(&self, link: &Link, address: &str, port: u16) -> Result<Box<dyn End>>;
    fn listen(&self, link: &Link, address: Option<&str>, port: &mut u16) -> Result<Box<dyn End>>;
}

/// A connection or a listener. Dropping it closes it.
pub trait End {
    fn accept(&mut self, link: &Link) -> Result<Box<dyn End>>;
    /// Returns the bytes that the peer does not have yet.
    fn progress(&mut self, link: &Link) -> Result<usize>;
    fn send(&mut self, link: &Link, bytes: &[u8]) -> Result<usize>;
    /// `None` is the end of data.
    fn receive(&mut self, link: &Link, buffer: &mut [u8]) -> Result<Option<usize>>;
    fn shutdown(&mut self, link: &Link) -> Result<()>;
    fn abort(&mut self);
}

pub struct Registered {
    capabilities: &'static Capabilities,
    /// Dropped before the link, which it may use until then.
    hooks: Box<dyn Hooks>,
    link: Box<Link>,
    /// Those that wait for the status.
    waiting: RefCell<slab::Slab<Waker>>,
    task: Task,
}

/// Records and caches name transports beyond the life of a context, so each distinct description is
/// kept for good.
fn intern(name: &str, provides: &[Id], max_message: Option<usize>) -> &'static Capabilities {
    static KNOWN: Mutex<Vec<&'static Capabilities>> = Mutex::new(Vec::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let is_same =
        |c: &&Capabilities| (c.name, c.provides, c.max_message) == (name, provides, max_message);
    known.iter().copied().find(is_same).unwrap_or_else(|| {
        let name = &*name.to_owned().leak();
        let new = Capabilities {
            name,
            port_space: name,
            provides: provides.to_vec().leak(),
            offers: &[],
            max_message,
            has_own_addresses: true,
            ..Capabilities::BYTE_STREAM
        };
        let new = &*Box::leak(Box::new(new));
        known.push(new);
        new
    })
}

/// `hooks` is called only once nothing can fail, as from then on they have to be released.
pub fn register(
    reactor: &Rc<Reactor>,
    (name, provides, max_message): (&str, &[Id], Option<usize>),
    hooks: impl FnOnce() -> Box<dyn Hooks>,
) -> Result<Rc<dyn Transport>> {
    let task = Task::unassigned(reactor);
    let registered = Rc::new(Registered {
        capabilities: intern(name, provides, max_message),
        link: Link::new(&task)?,
        hooks: hooks(),
        waiting: RefCell::default(),
        task,
    });
    registered.task.assign(&registered);
    Ok(Rc::new(registered))
}

impl Driver for Registered {
    fn drive(self: Rc<Self>, _: Instant) {
        self.waiting.borrow().iter().for_each(|(_, waker)| waker.wake());
    }
}

impl Transport for Rc<Registered> {
    fn capabilities(&self) -> &Capabilities {
        self.capabilities
    }

    fn status(&self) -> Result<()> {
        self.hooks.status(&self.link)
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let target = (setup.address.unwrap_or_default().to_owned(), remote.port());
        Ok(Box::new(Custom::connecting(self, target, setup.owner)?))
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
}
