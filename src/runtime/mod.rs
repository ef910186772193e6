//! The context: its tables, its loop, and the one place from which the application is called.

mod dispatch;
mod events;
mod flows;
mod groups;
mod handles;
mod paths;
mod remote;
mod security;
mod stats;
mod sweep;
mod timers;
mod totals;
mod transports;
mod trim;
mod watches;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::ffi::CStr;
use std::rc::{Rc, Weak};
use std::time::Instant;

use crate::error::{Code, Error, Result};
use crate::establish::{Config, Environment};
use crate::flow::{Commons, Flow, Group};
use crate::reactor::Reactor;
pub use dispatch::Mode;
use handles::Table;
pub use remote::Remote;
pub use watches::Interest;

/// All that calls can change. It is never borrowed during a callback.
struct Core {
    flows: Table<Flow>,
    /// The flows that were opened, accepted or are listening.
    started: usize,
    /// The flow whose turn it is.
    current: Option<u32>,
    /// The slots of flows that had a write tagged BATCH outside their turns.
    batching: BTreeSet<u32>,
    commons: Commons,
    /// By the number given with TAPS_TAG_FLOW_GROUP.
    numbered_groups: HashMap<i32, Weak<Group>>,
    timers: Table<timers::Timer>,
    watches: watches::Watches,
    sweep: sweep::Sweep,
    trim: trim::Trim,
    totals: totals::Totals,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Running,
    /// A callback has freed the context.
    Doomed,
    Freeing,
}

pub struct Context {
    pub remote: Remote,
    core: RefCell<Core>,
    environment: Rc<Environment>,
    defaults: Config,
    reactor: Rc<Reactor>,
    phase: Cell<Phase>,
    /// A foreign loop watches the backend descriptor.
    is_embedded: Cell<bool>,
    last_error: RefCell<LastError>,
    /// The flow whose failure a callback is reporting.
    reporting: Cell<Option<u64>>,
    /// What the string tags of the last read point to.
    pub read_strings: RefCell<Vec<Rc<CStr>>>,
}

/// Its room never moves, so a pointer to it cannot dangle.
struct LastError(String);

impl LastError {
    const ROOM: usize = 8 * 1024;
}

impl Context {
    pub fn new() -> Result<Self> {
        crate::logging::init();
        let reactor = Reactor::new()?;
        let core = Core {
            flows: Table::new()?,
            started: 0,
            current: None,
            batching: BTreeSet::new(),
            commons: Commons::default(),
            numbered_groups: HashMap::new(),
            timers: Table::new()?,
            watches: watches::Watches::default(),
            sweep: sweep::Sweep::new(&reactor),
            trim: trim::Trim::new(&reactor),
            totals: totals::Totals::default(),
        };
        let mut last_error = String::with_capacity(LastError::ROOM);
        last_error.push('\0');
        Ok(Self {
            remote: Remote::new(reactor.doorbell().clone()),
            core: RefCell::new(core),
            environment: Environment::new(&reactor)?,
            defaults: Config::default(),
            reactor,
            phase: Cell::new(Phase::Idle),
            is_embedded: Cell::new(false),
            read_strings: RefCell::default(),
            reporting: Cell::new(None),
            last_error: RefCell::new(LastError(last_error)),
        })
    }

    /// Runs one call of the API.
    #[inline(always)]
    fn with_core<T>(&self, work: impl FnOnce(&mut Core) -> Result<T>) -> Result<T> {
        let in_hook = |_| Error::new(Code::Unable, "this call is not allowed inside a hook");
        let result = work(&mut *self.core.try_borrow_mut().map_err(in_hook)?);
        if self.phase.get() == Phase::Idle {
            self.alert_foreign_loop();
        }
        result
    }

    /// For calls that would leave something to clean up.
    fn check_alive(&self) -> Result<()> {
        match self.phase.get() {
            Phase::Doomed | Phase::Freeing => {
                Err(Error::new(Code::Closed, "the context is being freed"))
            }
            Phase::Idle | Phase::Running => Ok(()),
        }
    }

    /// Makes the backend descriptor readable when there is work, or will be.
    fn alert_foreign_loop(&self) {
        if self.is_embedded.get() {
            if self.reactor.has_ready() {
                self.reactor.doorbell().ring();
            } else if let Err(error) = self.reactor.set_alarm() {
                log::error!("cannot signal the backend descriptor: {error}");
            }
        }
    }

    pub fn backend_fd(&self) -> i32 {
        self.is_embedded.set(true);
        self.alert_foreign_loop();
        self.reactor.fd()
    }

    /// In milliseconds, rounded up; -1 for none.
    pub fn backend_timeout(&self) -> Result<i32> {
        self.with_core(|core| {
            core.sweep.look_if_cheap(&core.flows);
            if self.reactor.has_ready() || self.remote.has_work() {
                return Ok(0);
            }
            let left = |deadline: Instant| {
                deadline.saturating_duration_since(Instant::now()).as_micros().div_ceil(1000)
            };
            Ok(self
                .reactor
                .next_deadline()
                .map_or(-1, |deadline| left(deadline).min(i32::MAX as u128) as i32))
        })
    }

    /// The flow whose cause `last_error` holds, during a callback that reports a failure.
    pub fn reporting(&self) -> Option<u64> {
        self.reporting.get()
    }

    #[cold]
    pub fn set_last_error(&self, error: &Error) {
        let text = &mut self.last_error.borrow_mut().0;
        text.clear();
        // The margin is for the one escape that ends a piece, and for the NUL.
        for piece in error.message.split_inclusive(char::is_control) {
            let room = (LastError::ROOM - 16).saturating_sub(text.len());
            crate::text::printable(&piece[..piece.floor_char_boundary(room)], text);
        }
        text.push('\0');
    }

    /// NUL-terminated, and valid as long as the context.
    pub fn last_error(&self) -> *const u8 {
        self.last_error.borrow().0.as_ptr()
    }
}
