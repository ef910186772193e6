//! Decides when to give memory back to the system, after a burst of flows.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::reactor::{Job, Reactor, Task};

/// A trim visits all of the process's free memory, so it waits until three quarters of the flows, and
/// at least this many, have gone and stayed away.
const LEAST_GONE: usize = 256;
const DELAY: Duration = Duration::from_secs(1);

pub struct Trim {
    task: Task,
    /// The most flows since the last trim.
    peak: usize,
    is_planned: bool,
}

impl Trim {
    pub fn new(reactor: &Rc<Reactor>) -> Self {
        Self { task: Task::new(reactor, Job::Trim), peak: 0, is_planned: false }
    }

    fn is_worthwhile(&self, flows: usize) -> bool {
        flows <= self.peak / 4 && self.peak - flows >= LEAST_GONE
    }

    /// Whenever the number of flows has changed.
    pub fn follow(&mut self, flows: usize) {
        self.peak = self.peak.max(flows);
        let is_worthwhile = self.is_worthwhile(flows);
        if std::mem::replace(&mut self.is_planned, is_worthwhile) != is_worthwhile {
            self.task.wake_at(is_worthwhile.then(|| Instant::now() + DELAY));
        }
    }

    /// When its task runs. Returns whether to trim.
    pub fn take_due(&mut self, flows: usize) -> bool {
        let is_due = std::mem::take(&mut self.is_planned);
        self.peak = if is_due { flows } else { self.peak };
        is_due
    }
}
