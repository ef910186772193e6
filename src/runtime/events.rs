//! The calls on the application's timers and watches.

use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::Context;
use super::watches::{Callback, Interest};
use crate::error::Result;

impl Context {
    pub fn start_timer(
        &self,
        delay: Duration,
        period: Option<Duration>,
        callback: Rc<dyn Fn()>,
    ) -> Result<u64> {
        self.check_alive()?;
        self.with_core(|core| core.timers.start(&self.reactor, delay, period, callback))
    }

    pub fn stop_timer(&self, handle: u64) -> Result<()> {
        self.with_core(|core| core.timers.stop(handle))
    }

    pub fn watch(&self, fd: RawFd, interest: Interest, callback: Callback) -> Result<()> {
        self.check_alive()?;
        self.with_core(|core| core.watches.add(&self.reactor, fd, interest, callback))
    }

    pub fn unwatch(&self, fd: RawFd) -> Result<()> {
        self.with_core(|core| {
            core.watches.remove(fd);
            Ok(())
        })
    }
}
