//! How a transport of the application's gets the loop's attention.

use std::cell::RefCell;
use std::os::fd::{OwnedFd, RawFd};

use crate::error::Result;
use crate::reactor::{Source, Waker};
use crate::sys::events::{Bell, duplicate};

/// It is boxed, as the application keeps its address. Other threads use `bell` alone.
pub struct Link {
    source: Source,
    pub bell: Bell,
    owner: RefCell<Waker>,
    /// Copies, so that the application may close its own at any time.
    watched: RefCell<Vec<(Source, OwnedFd)>>,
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
        self.watched.borrow().iter().for_each(|(source, _)| source.set_owner(owner));
        self.owner.replace(owner.clone());
    }

    pub fn watch(&self, fd: RawFd) -> Result<()> {
        let copy = duplicate(fd)?;
        let source = Source::edge(&copy, &self.owner.borrow())?;
        source.share();
        self.watched.borrow_mut().push((source, copy));
        Ok(())
    }
}
