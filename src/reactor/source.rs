//! A registered descriptor, and what it is known to be ready for.

use std::io;
use std::ops::BitOr;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Token};

use super::{Reactor, Waker};
use crate::sys;

/// Set by events; cleared by the owner once the kernel says that it would block.
#[derive(Clone, Copy)]
pub struct Ready(u8);

impl Ready {
    const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const ERROR: Self = Self(4);
    /// A read may stop short although more follows: the end of the stream, or urgent data.
    pub const MARK: Self = Self(8);

    fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl BitOr for Ready {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl From<&Event> for Ready {
    fn from(event: &Event) -> Self {
        Self::READ.when(event.is_readable() || event.is_read_closed())
            | Self::WRITE.when(event.is_writable() || event.is_write_closed())
            | Self::ERROR.when(event.is_error())
            | Self::MARK.when(event.is_read_closed() || event.is_priority())
    }
}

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

    #[inline(always)]
    fn with<T>(&self, work: impl FnOnce(&mut (u32, Ready)) -> T) -> T {
        work(&mut self.reactor.tables.borrow_mut().sources[self.token as usize])
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.with(|(task, _)| *task = owner.id);
    }

    /// Whether any of `wanted` is set.
    #[inline(always)]
    pub fn is(&self, wanted: Ready) -> bool {
        self.with(|(_, ready)| ready.0 & wanted.0 != 0)
    }

    #[inline(always)]
    pub fn set(&self, bits: Ready) {
        self.with(|(_, ready)| ready.0 |= bits.0);
    }

    #[inline(always)]
    pub fn clear(&self, bits: Ready) {
        self.with(|(_, ready)| ready.0 &= !bits.0);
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
