//! What the reactor does once it finds that the process has forked.

use std::io;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;

use super::{Reactor, Ready};
use crate::sys::fork::{self, Process};

impl Reactor {
    #[inline]
    pub(super) fn has_missed_fork(&self) -> bool {
        self.forks.get() != fork::count()
    }

    /// Call it before anything that touches the epoll set, the alarm or the doorbell.
    #[inline]
    pub fn follow_fork(&self) {
        if self.has_missed_fork() {
            self.catch_up_with_fork();
        }
    }

    #[cold]
    fn catch_up_with_fork(&self) {
        self.forks.set(fork::count());
        if !self.process.replace(Process::current()).is_current()
            && let Err(error) = self.renew()
        {
            log::error!("cannot go on with the context after fork: {error}");
        }
        let tables = &mut *self.tables.borrow_mut();
        let mut curious = Vec::new();
        for (_, source) in &mut tables.sources {
            source.is_shared = true;
            curious.extend(source.wakes_at_fork.then_some(source.task));
        }
        curious.into_iter().for_each(|task| tables.wake(task));
    }

    /// In a child, whose epoll set is new and all but empty.
    fn renew(&self) -> io::Result<()> {
        fork::reseed()?;
        {
            let poll = &self.poll.borrow().0;
            poll.registry().deregister(&mut SourceFd(&self.doorbell.as_raw_fd()))?;
            self.doorbell.renew()?;
            self.alarm.renew()?;
            self.alarm_at.set(None);
            super::register_own(poll, &self.doorbell, &self.alarm)?;
            for (slot, source) in &self.tables.borrow().sources {
                source.add_to(poll, slot)?;
            }
        }
        // Each socket now reports that it is writable. A turn for no better reason than that would
        // take a connection away from the parent.
        let is_news = |known: Ready, new: Ready| {
            !known.intersects(Ready::WRITE) || new.intersects(Ready::READ | Ready::ERROR)
        };
        let most_polls = 1 + self.tables.borrow().sources.len() / super::EVENTS_PER_POLL;
        (0..most_polls).try_for_each(|_| self.collect(false, is_news).map(drop))
    }
}
