//! The part of a context that other threads and signal handlers may touch.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::error::{Result, fail};
use crate::sys::events::Bell;
use crate::sys::fork::Process;

const CHILDS_PATIENCE: Duration = Duration::from_secs(1);

pub type Work = Box<dyn FnOnce() + Send>;

pub struct Remote {
    doorbell: Arc<Bell>,
    stop: AtomicBool,
    has_posted: AtomicBool,
    /// `None` once the context is being freed.
    posted: Mutex<Option<Vec<Work>>>,
    /// Calls in progress. The loop may act on one, and free the context, before it has returned.
    visitors: AtomicUsize,
    /// In a child of `fork`, those that were in progress at the fork never end.
    maker: Process,
}

impl Remote {
    pub(super) fn new(doorbell: Arc<Bell>) -> Self {
        let posted = Mutex::new(Some(Vec::new()));
        Self {
            doorbell,
            stop: false.into(),
            has_posted: false.into(),
            posted,
            visitors: 0.into(),
            maker: Process::current(),
        }
    }

    fn visit<T>(&self, work: impl FnOnce() -> T) -> T {
        self.visitors.fetch_add(1, SeqCst);
        let result = work();
        self.doorbell.ring();
        self.visitors.fetch_sub(1, SeqCst);
        result
    }

    /// Takes no lock and allocates nothing, so a signal handler may call it.
    pub fn stop(&self) {
        self.visit(|| self.stop.store(true, SeqCst));
    }

    pub fn post(&self, work: Work) -> Result<()> {
        self.visit(|| {
            let mut posted = self.posted.lock().unwrap_or_else(PoisonError::into_inner);
            let Some(queue) = &mut *posted else { fail!(Closed, "the context is being freed") };
            queue.push(work);
            self.has_posted.store(true, SeqCst);
            Ok(())
        })
    }

    pub(super) fn take_stop(&self) -> bool {
        self.stop.load(SeqCst) && self.stop.swap(false, SeqCst)
    }

    pub(super) fn has_work(&self) -> bool {
        self.has_posted.load(SeqCst) || self.stop.load(SeqCst)
    }

    pub(super) fn take_posted(&self, is_last_call: bool) -> Vec<Work> {
        if !is_last_call && !self.has_posted.load(SeqCst) {
            return Vec::new();
        }
        let mut posted = self.posted.lock().unwrap_or_else(PoisonError::into_inner);
        self.has_posted.store(false, SeqCst);
        std::mem::replace(&mut *posted, (!is_last_call).then(Vec::new)).unwrap_or_default()
    }

    pub(super) fn wait_for_visitors(&self) {
        let began = Instant::now();
        while self.visitors.load(SeqCst) != 0
            && (self.maker.is_current() || began.elapsed() < CHILDS_PATIENCE)
        {
            std::thread::yield_now();
        }
    }
}
