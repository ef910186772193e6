//! Connection groups (RFC 9622 section 7.4).

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use super::event::Handler;
use crate::establish::Roaming;
use crate::properties::PropertySet;

pub struct Group {
    /// The handle of its first member.
    pub id: u64,
    /// The handles of the members that have not closed.
    members: RefCell<BTreeSet<u64>>,
    pub total: Cell<u64>,
    /// The handle of the listener that accepted its connection, or 0.
    pub listener: Cell<u64>,
    /// What a flow that the peer opens starts with: the first flow's callbacks and own properties as
    /// they were before its `on_connected`, which for an accepted flow are its listener's.
    pub template: OnceCell<(Rc<dyn Handler>, Rc<PropertySet>)>,
    /// Set if it is a connection that can move.
    pub roaming: RefCell<Option<Roaming>>,
}

impl Group {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            members: RefCell::default(),
            total: Cell::new(0),
            listener: Cell::new(0),
            template: OnceCell::new(),
            roaming: RefCell::new(None),
        }
    }

    pub fn members(&self) -> Vec<u64> {
        self.members.borrow().iter().copied().collect()
    }

    pub fn size(&self) -> usize {
        self.members.borrow().len()
    }
}

/// A flow's place in its group, which it gives up when it goes.
pub struct Membership {
    pub group: Rc<Group>,
    handle: u64,
}

impl Membership {
    pub fn new(group: Rc<Group>, handle: u64) -> Self {
        group.members.borrow_mut().insert(handle);
        group.total.set(group.total.get() + 1);
        Self { group, handle }
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.group.members.borrow_mut().remove(&self.handle);
    }
}
