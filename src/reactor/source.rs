//! A registered descriptor, and what it is known to be ready for.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;

use mio::unix::SourceFd;
use mio::{Interest, Token};

use super::Ready;
use super::{Reactor, Waker};
use crate::sys;

/// Closing the descriptor ends its registration, so dropping this makes no system call.
pub struct Source {
    reactor: Rc<Reactor>,
    token: u32,
}

impl Source {
    fn new(owner: &Waker) -> Self {
        let token = owner.reactor.tables.borrow_mut().sources.insert((owner.id, Ready::NONE));
        Self { reactor: owner.reactor.clone(), token: token as u32 }
    }

    /// Registers once, edge-triggered, for everything.
    pub fn edge(fd: &impl AsRawFd, owner: &Waker) -> io::Result<Self> {
        Self::register(fd, owner, Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY)
    }

    /// For a descriptor that is only read.
    pub fn input(fd: &impl AsRawFd, owner: &Waker) -> io::Result<Self> {
        Self::register(fd, owner, Interest::READABLE)
    }

    fn register(fd: &impl AsRawFd, owner: &Waker, interest: Interest) -> io::Result<Self> {
        let source = Self::new(owner);
        let token = Token(source.token as usize);
        let poll = owner.reactor.poll.borrow();
        poll.0.registry().register(&mut SourceFd(&fd.as_raw_fd()), token, interest)?;
        Ok(source)
    }

    /// Registers a descriptor that others read and write, or replaces its registration.
    pub fn level(fd: RawFd, owner: &Waker, read: bool, write: bool) -> io::Result<Self> {
        let source = Self::new(owner);
        sys::events::watch_level(owner.reactor.fd(), fd, source.token as usize, read, write)?;
        Ok(source)
    }

    /// For a descriptor whose file stays open elsewhere.
    pub fn deregister(&self, fd: RawFd) -> io::Result<()> {
        self.reactor.poll.borrow().0.registry().deregister(&mut SourceFd(&fd))
    }

    #[inline]
    fn with<T>(&self, work: impl FnOnce(&mut (u32, Ready)) -> T) -> T {
        work(&mut self.reactor.tables.borrow_mut().sources[self.token as usize])
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.with(|(task, _)| *task = owner.id);
    }

    /// Whether any of `wanted` is set.
    #[inline]
    pub fn is(&self, wanted: Ready) -> bool {
        self.with(|(_, ready)| ready.intersects(wanted))
    }

    #[inline]
    pub fn set(&self, bits: Ready) {
        self.with(|(_, ready)| *ready = *ready | bits);
    }

    #[inline]
    pub fn clear(&self, bits: Ready) {
        self.with(|(_, ready)| *ready = ready.without(bits));
    }

    /// Clears `bits`, and says whether any was set.
    pub fn take(&self, bits: Ready) -> bool {
        let was = self.is(bits);
        self.clear(bits);
        was
    }

    pub fn wake_owner(&self) {
        let owner = self.with(|(task, _)| *task);
        self.reactor.tables.borrow_mut().wake(owner);
    }

    pub fn reactor(&self) -> &Rc<Reactor> {
        &self.reactor
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.reactor.tables.borrow_mut().sources.remove(self.token as usize);
    }
}
