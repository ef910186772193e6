//! How a transport of the application's gets the loop's attention.

use std::cell::RefCell;
use std::os::fd::{OwnedFd, RawFd};

use crate::error::Result;
use crate::reactor::{Source, Waker};
use crate::sys::events::{Bell, duplicate};

/// It is boxed, as the application keeps its address. Other threads use `bell` alone.
pub struct Link {
    pub bell: Bell,
    source: Source,
    owner: RefCell<Waker>,
    /// Copies, so that the application may close its own at any time.
    watched: RefCell<Vec<(OwnedFd, Source)>>,
    /// Why the present hook has failed.
    pub reason: RefCell<Option<String>>,
}

impl Link {
    pub fn new(owner: &Waker) -> Result<Box<Self>> {
        let bell = Bell::new()?;
        Ok(Box::new(Self {
            source: Source::edge(&bell, owner)?,
            bell,
            owner: RefCell::new(owner.clone()),
            watched: RefCell::default(),
            reason: RefCell::default(),
        }))
    }

    pub fn owner(&self) -> Waker {
        self.owner.borrow().clone()
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.source.set_owner(owner);
        self.watched.borrow().iter().for_each(|(_, source)| source.set_owner(owner));
        self.owner.replace(owner.clone());
    }

    pub fn watch(&self, fd: RawFd) -> Result<()> {
        let copy = duplicate(fd)?;
        let source = Source::edge(&copy, &self.owner.borrow())?;
        self.watched.borrow_mut().push((copy, source));
        Ok(())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        use std::os::fd::AsRawFd;
        for (fd, source) in self.watched.get_mut() {
            if let Err(error) = source.deregister(fd.as_raw_fd()) {
                log::warn!("cannot stop watching a transport's descriptor: {error}");
            }
        }
    }
}
