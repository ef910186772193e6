//! The loop. Every callback is made from this file, with nothing borrowed.

use std::time::Instant;

use super::handles::Table;
use super::{Context, Core, Phase};
use crate::error::{Result, fail};
use crate::establish::Arrival;
use crate::flow::{Event, Flow, Next, Turn};
use crate::reactor::{Clock, Job, Queue, Task};
use crate::sys;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Default,
    Once,
    NoWait,
}

/// Leaves the loop usable if a pass unwinds.
struct Running<'a>(&'a Context);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if self.0.phase.get() == Phase::Running {
            self.0.phase.set(Phase::Idle);
            self.0.alert_foreign_loop();
        }
    }
}

impl Context {
    pub fn run(&self, mode: Mode) -> Result<()> {
        if self.phase.get() != Phase::Idle || self.core.try_borrow_mut().is_err() {
            fail!(Unable, "the loop cannot be run from inside a callback");
        }
        self.phase.set(Phase::Running);
        let _running = Running(self);
        self.core.borrow_mut().sweep.is_due = true;
        self.sweep();
        loop {
            let may_block = mode != Mode::NoWait && self.is_active() && !self.remote.has_work();
            self.pass(may_block)?;
            if self.is_doomed() || self.remote.take_stop() || mode != Mode::Default {
                return Ok(());
            }
            if !self.is_active() && !self.remote.has_work() {
                return Ok(());
            }
        }
    }

    fn is_active(&self) -> bool {
        let core = self.core.borrow();
        core.started > 0
            || !core.timers.is_empty()
            || !core.watches.is_empty()
            || self.reactor.has_retained()
    }

    /// Whether a callback has asked for the context to be freed.
    pub fn is_doomed(&self) -> bool {
        self.phase.get() == Phase::Doomed
    }

    fn sweep(&self) {
        let core = &mut *self.core.borrow_mut();
        core.sweep.look_now_or_later(&core.flows);
    }

    #[cold]
    fn trim(&self) {
        let core = &mut *self.core.borrow_mut();
        if core.trim.take_due(core.started) {
            core.flows.shrink();
            self.reactor.shrink();
            sys::release_free_memory();
        }
    }

    /// Runs each task that is ready now, once. What they wake waits for the next pass.
    fn pass(&self, may_block: bool) -> Result<()> {
        self.reactor.poll(may_block)?;
        self.run_queue(Queue::Drivers);
        if self.reactor.release_deadlines() {
            self.run_queue(Queue::Drivers);
        }
        self.follow_network();
        self.run_queue(Queue::Others);
        if !self.is_doomed() {
            self.remote.take_posted(false).into_iter().for_each(|work| self.call(work));
            self.core.borrow_mut().end_batches();
            self.run_queue(Queue::Drivers);
            self.follow_network();
            self.sweep();
        }
        Ok(())
    }

    fn run_queue(&self, queue: Queue) {
        let clock = Clock::default();
        for _ in 0..self.reactor.count_ready(queue) {
            clock.expire();
            match self.reactor.pop_ready(queue) {
                Some(Job::Flow(slot)) => {
                    self.prefetch();
                    self.serve(slot, &clock)
                }
                Some(Job::Timer(slot)) => {
                    let callback = self.core.borrow_mut().timers.expire(slot);
                    callback.inspect(|callback| self.call(|| callback()));
                }
                Some(Job::Watch(fd)) => {
                    let ready = self.core.borrow_mut().watches.take_ready(fd);
                    ready.inspect(|(callback, interest)| self.call(|| callback(*interest)));
                }
                Some(Job::Driver(driver)) => {
                    // Drivers may call hooks, which must find the core borrowed.
                    let _core = self.core.borrow_mut();
                    driver.upgrade().into_iter().for_each(|driver| driver.drive(Instant::now()));
                }
                Some(Job::Trim) => self.trim(),
                Some(Job::Sweep | Job::Unassigned) | None => {}
            }
            if self.is_doomed() {
                return;
            }
        }
    }

    /// The kernel's work pushes a flow out of the cache between its turns, so each is fetched during the
    /// turns before: first its entry, and then what that points to.
    #[inline(always)]
    fn prefetch(&self) {
        let flows = &mut self.core.borrow_mut().flows;
        if let Some(next) = self.reactor.peek_flow(0).and_then(|slot| flows.at(slot)) {
            next.prefetch();
        }
        if let Some(slot) = self.reactor.peek_flow(1) {
            flows.prefetch(slot);
        }
    }

    #[inline(always)]
    fn call(&self, callback: impl FnOnce()) {
        callback();
        self.core.borrow_mut().sweep.is_due = true;
        if self.phase.get() == Phase::Running && self.reactor.recover_from_stall() {
            self.take_input_after_stall();
        }
    }

    /// The flows that have yet to run in this pass must not take the wait for idleness.
    #[cold]
    #[inline(never)]
    fn take_input_after_stall(&self) {
        self.run_queue(Queue::Drivers);
        self.reactor.release_deadlines();
    }

    /// Gives one flow its turn.
    #[inline(always)]
    fn serve(&self, slot: u32, clock: &Clock) {
        let mut turn = Turn::default();
        while !self.is_doomed() {
            let mut guard = self.core.borrow_mut();
            let core = &mut *guard;
            let Some(flow) = core.flows.at(slot) else { break };
            core.current = Some(slot);
            match flow.next(&mut turn, &mut core.commons, clock) {
                Next::Done => break,
                Next::Vanish(outcome) => {
                    flow.abort(clock.now());
                    core.totals.count_failed_handshake();
                    core.retire(slot, &outcome);
                    break;
                }
                Next::Accept(_) if matches!(self.phase.get(), Phase::Freeing) => {}
                Next::Accept(arrival) => self.admit(core, slot, arrival, clock.now()),
                Next::Readable(stream) => {
                    let handler = flow.handler.clone();
                    drop(guard);
                    self.call(|| handler.deliver_readable(stream));
                    clock.expire();
                }
                Next::Call(event) => {
                    let handler = flow.handler.clone();
                    if let Some(error) = event.error() {
                        self.set_last_error(error);
                        self.reporting.set(Some(flow.handle()));
                    }
                    drop(guard);
                    self.call(|| handler.deliver(&event));
                    self.reporting.set(None);
                    if let Event::Closed(outcome) = event {
                        self.core.borrow_mut().retire(slot, &outcome);
                        break;
                    }
                    clock.expire();
                }
            }
        }
        self.core.borrow_mut().current = None;
    }

    /// `parent` is a listener, or a member of the group that the peer has added a stream to.
    #[inline(never)]
    fn admit(&self, core: &mut Core, parent: u32, arrival: Arrival, now: Instant) {
        let Some(parent) = core.flows.at(parent) else { return };
        let (handler, config) = parent.template();
        let listener = parent.as_origin();
        let inserted = core.flows.insert(|handle| {
            let task = Task::new(&self.reactor, Job::Flow(Table::<Flow>::slot(handle)));
            task.wake();
            let mut flow = Flow::new(handle, handler.inherit(handle), task, config);
            flow.accept(arrival, listener, now);
            flow
        });
        match inserted {
            Ok(_) => core.count_started(true),
            Err(error) => log::warn!("cannot accept a flow: {error}"),
        }
    }

    /// Asks for the context to be freed. Returns whether the caller is to do that, with `finish`.
    pub fn begin_freeing(&self) -> bool {
        match self.phase.get() {
            Phase::Idle if self.core.try_borrow_mut().is_ok() => return true,
            Phase::Idle => log::error!("taps_free_ctx is not allowed inside a hook"),
            Phase::Running => self.phase.set(Phase::Doomed),
            Phase::Doomed | Phase::Freeing => {}
        }
        false
    }

    /// Makes the last callbacks. Every flow is ended first, so that none of them can add data.
    pub fn finish(&self) {
        self.phase.set(Phase::Freeing);
        self.remote.take_posted(true).into_iter().for_each(|work| work());
        let mut slots = Vec::new();
        {
            let flows = &mut self.core.borrow_mut().flows;
            slots.extend(
                flows
                    .iter()
                    .filter(|(_, flow)| flow.is_started())
                    .map(|(handle, _)| Table::<Flow>::slot(handle)),
            );
            for &slot in &slots {
                match flows.at(slot) {
                    Some(flow) if flow.is_unknown() => {
                        flow.abort(Instant::now());
                        flows.remove(slot);
                    }
                    Some(flow) => flow.hand_over(Instant::now()),
                    None => {}
                }
            }
        }
        // Listeners go last: their flows may share their userData.
        slots.sort_by_key(|&slot| {
            self.core.borrow_mut().flows.at(slot).is_some_and(|flow| flow.is_listener())
        });
        slots.into_iter().for_each(|slot| self.serve(slot, &Clock::default()));
        self.reactor.drop_retained();
        self.remote.wait_for_visitors();
    }
}
