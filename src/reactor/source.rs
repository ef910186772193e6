//! A registered descriptor.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;

use mio::unix::SourceFd;

use super::registration::{Registration, Trigger};
use super::{Reactor, Ready, Waker};

/// Drop it before its descriptor is closed. That takes a system call only if the file may be open
/// elsewhere too, as after a fork.
pub struct Source {
    reactor: Rc<Reactor>,
    slot: u32,
}

impl Source {
    fn new(fd: RawFd, trigger: Trigger, owner: &Waker) -> io::Result<Self> {
        let reactor = &owner.reactor;
        reactor.follow_fork();
        let tables = &mut *reactor.tables.borrow_mut();
        tables.serial = tables.serial.wrapping_add(1);
        let registration = Registration {
            fd,
            trigger,
            serial: tables.serial,
            task: owner.id,
            ready: Ready::NONE,
            is_shared: false,
            wakes_at_fork: false,
        };
        registration.add_to(&reactor.poll.borrow().0, tables.sources.vacant_key())?;
        Ok(Self { reactor: reactor.clone(), slot: tables.sources.insert(registration) as u32 })
    }

    /// Registers once, edge-triggered, for everything.
    pub fn edge(fd: &impl AsRawFd, owner: &Waker) -> io::Result<Self> {
        Self::new(fd.as_raw_fd(), Trigger::Edge, owner)
    }

    /// For a descriptor that is only read.
    pub fn input(fd: &impl AsRawFd, owner: &Waker) -> io::Result<Self> {
        Self::new(fd.as_raw_fd(), Trigger::Input, owner)
    }

    /// For a descriptor that others read and write.
    pub fn level(fd: &impl AsRawFd, owner: &Waker, read: bool, write: bool) -> io::Result<Self> {
        Self::new(fd.as_raw_fd(), Trigger::Level { read, write, is_once: false }, owner)
    }

    /// For one that others also close. It gives one event, so that it cannot outlive its descriptor and spin.
    pub fn once(fd: RawFd, owner: &Waker, read: bool, write: bool) -> io::Result<Self> {
        Self::new(fd, Trigger::Level { read, write, is_once: true }, owner)
    }

    /// Has its owner woken after each fork, in both processes.
    pub fn wake_at_fork(&self) {
        self.with(|own| own.wakes_at_fork = true);
    }

    /// Whether another process may have the file, since a fork or a hand-over.
    pub fn is_shared(&self) -> bool {
        self.reactor.follow_fork();
        self.with(|own| own.is_shared)
    }

    /// For a file that is open elsewhere too.
    pub fn share(&self) {
        self.with(|own| own.is_shared = true);
    }

    #[inline]
    fn with<T>(&self, work: impl FnOnce(&mut Registration) -> T) -> T {
        work(&mut self.reactor.tables.borrow_mut().sources[self.slot as usize])
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.with(|own| own.task = owner.id);
    }

    /// Whether any of `wanted` is set.
    #[inline]
    pub fn is(&self, wanted: Ready) -> bool {
        self.with(|own| own.ready.intersects(wanted))
    }

    #[inline]
    pub fn set(&self, bits: Ready) {
        self.with(|own| own.ready = own.ready | bits);
    }

    #[inline]
    pub fn clear(&self, bits: Ready) {
        self.with(|own| own.ready = own.ready.without(bits));
    }

    /// Clears `bits`, and says whether any was set.
    pub fn take(&self, bits: Ready) -> bool {
        let was = self.is(bits);
        self.clear(bits);
        was
    }

    pub fn wake_owner(&self) {
        let owner = self.with(|own| own.task);
        self.reactor.tables.borrow_mut().wake(owner);
    }

    pub fn reactor(&self) -> &Rc<Reactor> {
        &self.reactor
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        let own = self.reactor.tables.borrow_mut().sources.remove(self.slot as usize);
        if own.is_shared || self.reactor.has_missed_fork() {
            // This fails in a child that has yet to fill its set, where there is nothing to remove.
            let _ = self.reactor.poll.borrow().0.registry().deregister(&mut SourceFd(&own.fd));
        }
    }
}
