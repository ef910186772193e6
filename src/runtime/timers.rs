//! The application's timers.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::handles::Table;
use super::{Context, Core};
use crate::error::{Result, fail};
use crate::reactor::{Job, Task};

pub struct Timer {
    task: Task,
    due: Instant,
    period: Option<Duration>,
    callback: Rc<dyn Fn()>,
}

impl Core {
    /// The callback of the timer in `slot`, if it is due.
    pub(super) fn expire_timer(&mut self, slot: u32) -> Option<Rc<dyn Fn()>> {
        let now = Instant::now();
        let timer = self.timers.at(slot).filter(|timer| timer.due <= now)?;
        let Some(period) = timer.period else {
            return self.timers.remove(slot).map(|timer| timer.callback);
        };
        // Keep the beat, but skip the beats that were missed.
        timer.due = Some(timer.due + period).filter(|&due| due > now).unwrap_or(now + period);
        timer.task.wake_at(Some(timer.due));
        Some(timer.callback.clone())
    }
}

impl Context {
    pub fn start_timer(
        &self,
        delay: Duration,
        period: Option<Duration>,
        callback: Rc<dyn Fn()>,
    ) -> Result<u64> {
        self.check_alive()?;
        self.with_core(|core| {
            core.timers.insert(|handle| {
                let task = Task::new(&self.reactor, Job::Timer(Table::<Timer>::slot(handle)));
                let due = Instant::now() + delay;
                task.wake_at(Some(due));
                Timer { task, due, period, callback }
            })
        })
    }

    pub fn stop_timer(&self, handle: u64) -> Result<()> {
        self.with_core(|core| {
            if core.timers.get(handle).is_none() {
                fail!(
                    BadArgument,
                    "the timer has fired, was stopped, or belongs to another context"
                );
            }
            core.timers.remove(Table::<Timer>::slot(handle));
            Ok(())
        })
    }
}
