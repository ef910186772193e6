//! What the runtime does for a task that is ready.

use std::rc::{Rc, Weak};
use std::time::Instant;

/// Work that belongs to no single flow, such as a shared socket. It makes no callbacks, though it may call hooks.
pub trait Driver {
    fn drive(self: Rc<Self>, now: Instant);
}

/// What to run when a task is ready. The numbers are slots in the runtime's tables.
#[derive(Clone)]
pub enum Job {
    Flow(u32),
    Timer(u32),
    Watch(u32),
    Sweep,
    Trim,
    Unassigned,
    Driver(Weak<dyn Driver>),
}
