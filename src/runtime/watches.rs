//! The application's own descriptors, watched level-triggered.

use std::collections::HashMap;
use std::os::fd::{OwnedFd, RawFd};
use std::rc::Rc;

use crate::error::{Code, Error, Result};
use crate::reactor::{Job, Reactor, Ready, Source, Task};
use crate::sys;

#[derive(Clone, Copy)]
pub struct Interest {
    pub read: bool,
    pub write: bool,
}

pub type Callback = Rc<dyn Fn(Interest)>;

struct Watch {
    /// `None` for a file that epoll refuses, which is always ready.
    source: Option<Source>,
    /// With a copy of its own, a watch cannot hit a descriptor that reuses the number.
    _copy: OwnedFd,
    task: Task,
    interest: Interest,
    callback: Callback,
}

#[derive(Default)]
pub struct Watches(HashMap<RawFd, Watch>);

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take_ready(&mut self, fd: u32) -> Option<(Callback, Interest)> {
        let watch = self.0.get(&(fd as RawFd))?;
        let mut ready = watch.interest;
        match &watch.source {
            None => watch.task.wake(),
            Some(source) => {
                // epoll reports errors and hang-ups unasked; the next read or write tells of them.
                let unasked = source.is(Ready::ERROR) || !ready.read && source.is(Ready::READ);
                ready.read &= unasked || source.is(Ready::READ);
                ready.write &= unasked || source.is(Ready::WRITE);
                source.clear(Ready::READ | Ready::WRITE | Ready::ERROR);
            }
        }
        (ready.read || ready.write).then(|| (watch.callback.clone(), ready))
    }

    pub fn add(
        &mut self,
        reactor: &Rc<Reactor>,
        fd: RawFd,
        interest: Interest,
        callback: Callback,
    ) -> Result<()> {
        let failed = |error: std::io::Error| {
            let code = if error.raw_os_error() == Some(libc::EBADF) {
                Code::BadArgument
            } else {
                Code::Io
            };
            Error::from(error).during(format_args!("cannot watch descriptor {fd}")).with_code(code)
        };
        let copy = sys::events::duplicate(fd).map_err(failed)?;
        let task = Task::new(reactor, Job::Watch(fd as u32));
        let source = match Source::level(&copy, &task, interest.read, interest.write) {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
                task.wake();
                None
            }
            source => Some(source.inspect(Source::share).map_err(failed)?),
        };
        self.0.insert(fd, Watch { _copy: copy, source, task, interest, callback });
        Ok(())
    }

    pub fn remove(&mut self, fd: RawFd) {
        self.0.remove(&fd);
    }
}
