//! A transport that the application has added, and the hooks that it is made of.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use super::link::Link;
use crate::error::Result;
use crate::reactor::{Driver, Task, Waker};
use crate::transport::{Capabilities, Side};

/// The application's side of a transport. A call that has to wait gives `WouldBlock`, and is made
/// again when its link is woken.
pub trait Hooks {
    fn status(&self, link: &Link) -> Result<()>;
    fn has_paths(&self) -> bool;
    /// Gives them to the link.
    fn paths(&self, link: &Link, address: &str, port: u16) -> Result<()>;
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
    fn use_path(&mut self, link: &Link, id: &str) -> Result<()>;
    fn address(&self, side: Side) -> Option<(String, u16)>;
}

pub struct Registered {
    pub capabilities: Capabilities,
    /// Dropped before the link, which it may use until then.
    pub hooks: Box<dyn Hooks>,
    pub link: Box<Link>,
    pub path_changes: Cell<u64>,
    /// Those that wait for the status, or follow paths.
    pub waiting: RefCell<slab::Slab<Waker>>,
    pub task: Task,
}

impl Driver for Registered {
    fn drive(self: Rc<Self>, _: Instant) {
        self.path_changes.set(self.path_changes.get() + u64::from(self.link.take_path_change()));
        self.waiting.borrow().iter().for_each(|(_, waker)| waker.wake());
    }
}
