//! Finds callbacks that were edited in place from outside their own flow's callbacks.
//!
//! Nothing announces such an edit, so every flow has to be looked at. With few flows that is done
//! after each pass. With many it is rationed to a fraction of a percent of the time, and it stops
//! when the application does.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::handles::Table;
use crate::flow::Flow;
use crate::reactor::{Job, Reactor, Task};

const FEW: usize = 64;
const LEAST_INTERVAL: Duration = Duration::from_millis(10);
const INTERVAL_PER_FLOW: Duration = Duration::from_micros(4);

pub struct Sweep {
    task: Task,
    not_before: Instant,
    /// The application has run since the last look.
    pub is_due: bool,
}

impl Sweep {
    pub fn new(reactor: &Rc<Reactor>) -> Self {
        Self { task: Task::new(reactor, Job::Sweep), not_before: Instant::now(), is_due: false }
    }

    /// Returns whether it looked.
    pub fn look_if_cheap(&mut self, flows: &Table<Flow>) -> bool {
        if flows.capacity() > FEW {
            let now = Instant::now();
            if now < self.not_before {
                return false;
            }
            self.not_before = now + LEAST_INTERVAL.max(INTERVAL_PER_FLOW * flows.capacity() as u32);
            self.task.wake_at(None);
        }
        self.is_due = false;
        flows.iter().filter(|(_, flow)| flow.was_edited()).for_each(|(_, flow)| flow.task.wake());
        true
    }

    pub fn look_now_or_later(&mut self, flows: &Table<Flow>) {
        if self.is_due && !self.look_if_cheap(flows) {
            self.task.wake_at(Some(self.not_before));
        }
    }
}
