//! Turns descriptor events and deadlines into a queue of tasks that are ready to run.
//!
//! A wake-up is only a hint: every task checks for itself what there is to do. So an id that
//! outlives its task is harmless.

mod clock;
mod job;
mod ready;
mod source;
mod task;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use crate::sys::events::Alarm;
pub use clock::Clock;
pub use job::{Driver, Job};
pub use ready::Ready;
pub use source::Source;
pub use task::{Task, Waker};

const DOORBELL: Token = Token(usize::MAX);
const ALARM: Token = Token(usize::MAX - 1);
const SCRATCH_SIZE: usize = 64 * 1024;
const SPARE_SCRATCH: usize = 16;

/// A pass runs the drivers, then the others, then the drivers again. So a packet reaches its flow,
/// and the answer leaves, in one pass.
#[derive(Clone, Copy)]
pub enum Queue {
    Drivers,
    Others,
}

struct TaskState {
    job: Option<Job>,
    queued: bool,
    deadline: Option<Instant>,
}

#[derive(Default)]
struct Tables {
    tasks: Slab<TaskState>,
    /// The task that each descriptor wakes, and what the descriptor is ready for.
    sources: Slab<(u32, Ready)>,
    /// By `Queue`.
    ready: [VecDeque<u32>; 2],
    deadlines: BTreeSet<(Instant, u32)>,
}

impl Tables {
    #[inline(never)]
    fn move_deadline(&mut self, id: u32, deadline: Option<Instant>) {
        if let Some(old) = std::mem::replace(&mut self.tasks[id as usize].deadline, deadline) {
            self.deadlines.remove(&(old, id));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
    }

    fn wake(&mut self, id: u32) {
        if let Some(task) = self.tasks.get_mut(id as usize)
            && !task.queued
        {
            task.queued = true;
            let queue = if matches!(task.job, Some(Job::Driver(_))) {
                Queue::Drivers
            } else {
                Queue::Others
            };
            self.ready[queue as usize].push_back(id);
        }
    }
}

pub struct Reactor {
    poll: RefCell<(Poll, Events)>,
    tables: RefCell<Tables>,
    doorbell: Arc<mio::Waker>,
    alarm: Alarm,
    alarm_at: Cell<Option<Instant>>,
    /// The last poll filled its array, so the kernel may hold more events.
    was_full: Cell<bool>,
    scratch: RefCell<Vec<Vec<u8>>>,
    /// Drivers that nobody else owns any more, but that have something to finish; by task.
    retained: RefCell<HashMap<u32, Rc<dyn Driver>>>,
}

impl Reactor {
    pub fn new() -> io::Result<Rc<Self>> {
        let poll = Poll::new()?;
        let doorbell = Arc::new(mio::Waker::new(poll.registry(), DOORBELL)?);
        let alarm = Alarm::new()?;
        poll.registry().register(&mut SourceFd(&alarm.as_raw_fd()), ALARM, Interest::READABLE)?;
        Ok(Rc::new(Self {
            poll: RefCell::new((poll, Events::with_capacity(1024))),
            tables: RefCell::default(),
            doorbell,
            alarm,
            alarm_at: Cell::new(None),
            was_full: Cell::new(false),
            scratch: RefCell::default(),
            retained: RefCell::default(),
        }))
    }

    pub fn fd(&self) -> RawFd {
        self.poll.borrow().0.as_raw_fd()
    }

    /// Ends a wait, from any thread.
    pub fn doorbell(&self) -> &Arc<mio::Waker> {
        &self.doorbell
    }

    pub fn has_ready(&self) -> bool {
        self.was_full.get() || self.tables.borrow().ready.iter().any(|queue| !queue.is_empty())
    }

    pub fn has_retained(&self) -> bool {
        !self.retained.borrow().is_empty()
    }

    /// They refer to the reactor, so it cannot go before them.
    pub fn drop_retained(&self) {
        drop(self.retained.take());
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.tables.borrow().deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// Collects events, waiting for one if `may_block`.
    pub fn poll(&self, may_block: bool) -> io::Result<()> {
        let block = may_block && !self.has_ready();
        if block {
            self.set_alarm()?;
        }
        let (poll, events) = &mut *self.poll.borrow_mut();
        match poll.poll(events, (!block).then_some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => events.clear(),
            result => result?,
        }
        let tables = &mut *self.tables.borrow_mut();
        self.was_full.set(events.iter().count() == events.capacity());
        for event in events.iter() {
            if event.token() == ALARM {
                self.alarm_at.set(None);
            } else if let Some((task, ready)) = tables.sources.get_mut(event.token().0) {
                *ready = *ready | Ready::from(event);
                let task = *task;
                tables.wake(task);
            }
        }
        if !tables.deadlines.is_empty() {
            let now = Instant::now();
            while let Some(&(deadline, id)) = tables.deadlines.first()
                && deadline <= now
            {
                tables.deadlines.pop_first();
                tables.tasks[id as usize].deadline = None;
                tables.wake(id);
            }
        }
        Ok(())
    }

    pub fn count_ready(&self, queue: Queue) -> usize {
        self.tables.borrow().ready[queue as usize].len()
    }

    /// Brings the timer descriptor up to date with the earliest deadline.
    pub fn set_alarm(&self) -> io::Result<()> {
        let (wanted, set) = (self.next_deadline(), self.alarm_at.get());
        // Deadlines mostly move later, with every packet. One early wake-up is cheaper than a
        // system call for each move.
        if wanted == set || wanted.zip(set).is_some_and(|(wanted, set)| set < wanted) {
            return Ok(());
        }
        self.alarm_at.set(wanted);
        self.alarm.set(wanted.map(|deadline| deadline.saturating_duration_since(Instant::now())))
    }

    /// Takes the next entry of the ready queue. Its task may be gone.
    pub fn pop_ready(&self, queue: Queue) -> Option<Job> {
        let tables = &mut *self.tables.borrow_mut();
        let id = tables.ready[queue as usize].pop_front()? as usize;
        let task = &mut tables.tasks[id];
        task.queued = false;
        if task.job.is_none() {
            tables.tasks.remove(id);
            return None;
        }
        task.job.clone()
    }

    /// The slot of the flow that is `place` entries from the front of the ready queue.
    #[inline]
    pub fn peek_flow(&self, place: usize) -> Option<u32> {
        let tables = self.tables.borrow();
        let id = *tables.ready[Queue::Others as usize].get(place)?;
        if let Some(Job::Flow(slot)) = tables.tasks[id as usize].job { Some(slot) } else { None }
    }

    /// Lends a buffer that holds any datagram, so that no flow needs one of its own.
    pub fn with_scratch<T>(&self, work: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut buffer = self.take_scratch();
        let result = work(&mut buffer);
        self.return_scratch(buffer);
        result
    }

    pub fn take_scratch(&self) -> Vec<u8> {
        self.scratch.borrow_mut().pop().unwrap_or_else(|| vec![0; SCRATCH_SIZE])
    }

    pub fn return_scratch(&self, buffer: Vec<u8>) {
        let mut spare = self.scratch.borrow_mut();
        if spare.len() < SPARE_SCRATCH {
            spare.push(buffer);
        }
    }
}
