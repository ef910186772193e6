//! Turns descriptor events and deadlines into a queue of tasks that are ready to run.
//!
//! A wake-up is only a hint: every task checks for itself what there is to do. So an id that
//! outlives its task is harmless.

mod clock;
mod custody;
mod deadlines;
mod fork;
mod job;
mod ready;
mod registration;
mod source;
mod stall;
mod task;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use crate::sys::events::{Alarm, Bell};
use crate::sys::fork::{Process, Replacement};
pub use clock::{Clock, earlier};
pub use custody::{Custody, taken_over};
use deadlines::Deadlines;
pub use job::{Driver, Job};
pub use ready::Ready;
use registration::Registration;
pub use source::Source;
use stall::Stall;
pub use task::{Task, Waker};

const DOORBELL: Token = Token(usize::MAX);
const ALARM: Token = Token(usize::MAX - 1);
const EVENTS_PER_POLL: usize = 1024;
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
}

#[derive(Default)]
struct Tables {
    tasks: Slab<TaskState>,
    sources: Slab<Registration>,
    /// Of the latest of them.
    serial: u32,
    /// By `Queue`.
    ready: [VecDeque<u32>; 2],
    deadlines: Deadlines,
}

impl Tables {
    /// Whether there is any deadline but the sweep's, to which a stall does no harm.
    #[inline]
    fn may_time_out(&self) -> bool {
        let is_sweep = |id: u32| matches!(self.tasks[id as usize].job, Some(Job::Sweep));
        !self.deadlines.is_empty() && !self.deadlines.only().is_some_and(is_sweep)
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
    /// It goes before the descriptors that it names.
    _replacement: Replacement,
    poll: RefCell<(Poll, Events)>,
    tables: RefCell<Tables>,
    doorbell: Arc<Bell>,
    alarm: Alarm,
    alarm_at: Cell<Option<Instant>>,
    /// The last poll filled its array, so the kernel may hold more events.
    was_full: Cell<bool>,
    scratch: RefCell<Vec<Vec<u8>>>,
    /// Drivers that nobody else owns any more, but that have something to finish; by task.
    retained: RefCell<HashMap<u32, Rc<dyn Driver>>>,
    stall: Stall,
    /// The count of forks that it has followed, and the process that it is set up for.
    forks: Cell<u32>,
    process: Cell<Process>,
    custodies: custody::Registry,
}

fn register_own(poll: &Poll, doorbell: &Bell, alarm: &Alarm) -> io::Result<()> {
    poll.registry().register(&mut SourceFd(&doorbell.as_raw_fd()), DOORBELL, Interest::READABLE)?;
    poll.registry().register(&mut SourceFd(&alarm.as_raw_fd()), ALARM, Interest::READABLE)
}

impl Reactor {
    pub fn new() -> io::Result<Rc<Self>> {
        let poll = Poll::new()?;
        let (doorbell, alarm) = (Arc::new(Bell::new()?), Alarm::new()?);
        register_own(&poll, &doorbell, &alarm)?;
        let replacement = Replacement::new(poll.as_raw_fd(), doorbell.as_raw_fd());
        if Process::current().child_id().is_some() {
            crate::sys::fork::reseed()?;
        }
        Ok(Rc::new(Self {
            _replacement: replacement,
            poll: RefCell::new((poll, Events::with_capacity(EVENTS_PER_POLL))),
            tables: RefCell::default(),
            doorbell,
            alarm,
            alarm_at: Cell::new(None),
            was_full: Cell::new(false),
            scratch: RefCell::default(),
            retained: RefCell::default(),
            stall: Stall::new(),
            forks: Cell::new(crate::sys::fork::count()),
            process: Cell::new(Process::current()),
            custodies: custody::Registry::default(),
        }))
    }

    pub fn fd(&self) -> RawFd {
        self.poll.borrow().0.as_raw_fd()
    }

    /// Ends a wait, from any thread.
    pub fn doorbell(&self) -> &Arc<Bell> {
        &self.doorbell
    }

    pub fn custody(&self) -> io::Result<Custody> {
        self.custodies.issue()
    }

    pub fn has_ready(&self) -> bool {
        self.follow_fork();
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
        self.tables.borrow().deadlines.first()
    }

    /// Collects events, waiting for one if `may_block`.
    pub fn poll(&self, may_block: bool) -> io::Result<()> {
        let block = !self.has_ready() && may_block;
        self.stall.detect();
        if block {
            self.set_alarm()?;
        }
        // A process that was stopped is interrupted as it goes on.
        if !self.collect(block, |_, _| true)? {
            self.stall.detect();
            self.collect(false, |_, _| true)?;
        }
        self.stall.note_poll();
        if !self.is_catching_up() {
            self.expire_deadlines();
        }
        Ok(())
    }

    /// Wakes the task of each event that `is_news`, given what was known. Returns false if a signal came first.
    fn collect(&self, block: bool, is_news: impl Fn(Ready, Ready) -> bool) -> io::Result<bool> {
        let (poll, events) = &mut *self.poll.borrow_mut();
        match poll.poll(events, (!block).then_some(Duration::ZERO)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(false),
            result => result?,
        }
        let tables = &mut *self.tables.borrow_mut();
        self.was_full.set(events.iter().count() == events.capacity());
        for event in events.iter() {
            let (slot, serial) = Registration::split(event.token());
            if event.token() == ALARM {
                self.alarm_at.set(None);
            } else if let Some(source) =
                tables.sources.get_mut(slot).filter(|source| source.serial == serial)
            {
                let (task, known, new) = (source.task, source.ready, Ready::from(event));
                source.ready = known | new;
                if is_news(known, new) {
                    tables.wake(task);
                }
            }
        }
        Ok(true)
    }

    /// After a callback: if it took long, collects the events that came meanwhile, and returns true.
    #[inline]
    pub fn recover_from_stall(&self) -> bool {
        let has_stalled = self.tables.borrow().may_time_out() && self.stall.detect();
        // A failure comes again with the next pass.
        has_stalled && self.poll(false).is_ok()
    }

    /// Whether the loop has stalled, and input from that time may still be unread.
    pub fn is_catching_up(&self) -> bool {
        self.stall.is_catching_up()
    }

    /// For a shared socket that leaves input for the next pass.
    pub fn note_backlog(&self) {
        self.stall.note_backlog();
    }

    /// After the drivers' turns. Returns true if that ends a wait of the deadlines.
    pub fn release_deadlines(&self) -> bool {
        let has_caught_up = self.stall.review(self.was_full.get());
        if has_caught_up {
            self.expire_deadlines();
        }
        has_caught_up
    }

    fn expire_deadlines(&self) {
        let tables = &mut *self.tables.borrow_mut();
        if !tables.deadlines.is_empty() {
            let now = Instant::now();
            while let Some(id) = tables.deadlines.pop_due(now) {
                tables.wake(id);
            }
        }
    }

    /// Gives up the room that tasks and sources have left.
    pub fn shrink(&self) {
        let tables = &mut *self.tables.borrow_mut();
        tables.tasks.shrink_to_fit();
        tables.sources.shrink_to_fit();
        tables.deadlines.shrink();
    }

    pub fn count_ready(&self, queue: Queue) -> usize {
        self.tables.borrow().ready[queue as usize].len()
    }

    /// Brings the timer descriptor up to date with the earliest deadline.
    pub fn set_alarm(&self) -> io::Result<()> {
        self.follow_fork();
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
        if spare.len() < SPARE_SCRATCH && buffer.len() == SCRATCH_SIZE {
            spare.push(buffer);
        }
    }
}
