//! The application's timers.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::handles::Table;
use crate::error::{Result, fail};
use crate::reactor::{Job, Reactor, Task};

pub struct Timer {
    task: Task,
    due: Instant,
    period: Option<Duration>,
    callback: Rc<dyn Fn()>,
}

impl Table<Timer> {
    /// The callback of the timer in `slot`, if it is due.
    pub fn expire(&mut self, slot: u32) -> Option<Rc<dyn Fn()>> {
        let now = Instant::now();
        let timer = self.at(slot).filter(|timer| timer.due <= now)?;
        let Some(period) = timer.period else {
            return self.remove(slot).map(|timer| timer.callback);
        };
        // Keep the beat, but skip the beats that were missed.
        timer.due = Some(timer.due + period).filter(|&due| due > now).unwrap_or(now + period);
        timer.task.wake_at(Some(timer.due));
        Some(timer.callback.clone())
    }

    pub fn start(
        &mut self,
        reactor: &Rc<Reactor>,
        delay: Duration,
        period: Option<Duration>,
        callback: Rc<dyn Fn()>,
    ) -> Result<u64> {
        self.insert(|handle| {
            let task = Task::new(reactor, Job::Timer(Self::slot(handle)));
            let due = Instant::now() + delay;
            task.wake_at(Some(due));
            Timer { task, due, period, callback }
        })
    }

    pub fn stop(&mut self, handle: u64) -> Result<()> {
        if self.get(handle).is_none() {
            fail!(BadArgument, "the timer has fired, was stopped, or belongs to another context");
        }
        self.remove(Self::slot(handle));
        Ok(())
    }
}
