//! Tasks: the things that the reactor wakes.

use std::ops::Deref;
use std::rc::Rc;
use std::time::Instant;

use super::{Driver, Job};
use super::{Reactor, TaskState};

/// Wakes a task without owning it.
#[derive(Clone)]
pub struct Waker {
    pub(super) reactor: Rc<Reactor>,
    pub(super) id: u32,
}

impl Waker {
    pub fn wake(&self) {
        self.reactor.tables.borrow_mut().wake(self.id);
    }

    /// Whether the task is waiting for its turn.
    pub fn is_woken(&self) -> bool {
        self.reactor.tables.borrow().tasks.get(self.id as usize).is_some_and(|task| task.queued)
    }

    pub fn reactor(&self) -> &Rc<Reactor> {
        &self.reactor
    }
}

pub struct Task(Waker);

impl Task {
    pub fn new(reactor: &Rc<Reactor>, job: Job) -> Self {
        let state = TaskState { job: Some(job), queued: false };
        let id = reactor.tables.borrow_mut().tasks.insert(state) as u32;
        Self(Waker { reactor: reactor.clone(), id })
    }

    /// For a driver that does not exist yet, because it will own the task.
    pub fn unassigned(reactor: &Rc<Reactor>) -> Self {
        Self::new(reactor, Job::Unassigned)
    }

    pub fn assign<D: Driver + 'static>(&self, driver: &Rc<D>) {
        let job = Job::Driver(Rc::<D>::downgrade(driver));
        self.reactor.tables.borrow_mut().tasks[self.id as usize].job = Some(job);
    }

    /// Keeps the task's driver alive, and the loop running, until this is called with `None`.
    pub fn retain(&self, driver: Option<Rc<dyn Driver>>) {
        let mut retained = self.reactor.retained.borrow_mut();
        match driver {
            Some(driver) => retained.insert(self.id, driver),
            None => retained.remove(&self.id),
        };
    }

    /// Replaces the task's one deadline.
    #[inline]
    pub fn wake_at(&self, deadline: Option<Instant>) {
        self.reactor.tables.borrow_mut().deadlines.set(self.id, deadline);
    }
}

impl Deref for Task {
    type Target = Waker;

    fn deref(&self) -> &Waker {
        &self.0
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.wake_at(None);
        let tasks = &mut self.reactor.tables.borrow_mut().tasks;
        let state = &mut tasks[self.id as usize];
        // A slot in the ready queue is freed when it is popped, or its next user would run twice.
        state.job = None;
        if !state.queued {
            tasks.remove(self.id as usize);
        }
    }
}
