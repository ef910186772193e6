//! One call of `getaddrinfo`, as the loop sees it.

use std::ffi::CString;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use crate::error::{Code, Error, Result};
use crate::reactor::{Source, Waker};
use crate::sys::events::Bell;
use crate::sys::fork::Process;
use crate::sys::getaddrinfo;

const MAX_THREADS: u32 = 64;

/// The ID of the process, and below it the count of its threads. A child of `fork` has none of them.
static THREADS: AtomicU64 = AtomicU64::new(0);

/// A place among `MAX_THREADS`.
struct Permit;

impl Permit {
    fn take() -> Option<Self> {
        let process = u64::from(std::process::id());
        let one_more = |old: u64| {
            let count = if old >> 32 == process { old as u32 } else { 0 };
            (count < MAX_THREADS).then(|| process << 32 | u64::from(count + 1))
        };
        THREADS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok().map(|_| Self)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Ordering::Relaxed);
    }
}

struct Mailbox {
    answer: OnceLock<Result<Vec<SocketAddr>>>,
    bell: Bell,
}

/// Dropping it closes its descriptor at once. The thread then finds nobody to answer.
pub struct SystemQuery {
    _source: Source,
    mailbox: Arc<Mailbox>,
    asker: Process,
}

impl SystemQuery {
    /// `None` while too many are running.
    pub fn start(name: &str, owner: &Waker) -> Result<Option<Self>> {
        let Some(permit) = Permit::take() else { return Ok(None) };
        let name = CString::new(name).map_err(|_| Error::new(Code::Dns, "no such name"))?;
        let mailbox = Arc::new(Mailbox { answer: OnceLock::new(), bell: Bell::new()? });
        let source = Source::input(&mailbox.bell, owner)?;
        // The thread may hold the descriptor a moment longer than the query does.
        source.share();
        source.wake_at_fork();
        let asker: Weak<Mailbox> = Arc::downgrade(&mailbox);
        let work = move || {
            let answer = getaddrinfo::addresses(&name);
            drop(permit);
            if let Some(mailbox) = asker.upgrade() {
                mailbox.answer.get_or_init(|| answer);
                mailbox.bell.ring();
            }
        };
        getaddrinfo::spawn(work)
            .map_err(|error| Error::from(error).during("cannot start a thread for getaddrinfo"))?;
        Ok(Some(Self { _source: source, mailbox, asker: Process::current() }))
    }

    /// A child of `fork` lacks the thread, and has to ask again.
    pub fn is_orphaned(&self) -> bool {
        !self.asker.is_current() && self.mailbox.answer.get().is_none()
    }

    pub fn answer(&self) -> Option<Result<Vec<SocketAddr>>> {
        self.mailbox.answer.get().cloned()
    }
}
