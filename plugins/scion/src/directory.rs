//! What the daemon has said. A thread asks it, and renews the paths that are in use before they expire.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use sciparse::identifier::isd_asn::IsdAsn;

use crate::daemon::{self, Daemon, Home};
use crate::path::Path;
use crate::taps::{DNS, Failure, Link, Result, UNABLE};

/// After a failure, the daemon is asked again no sooner than this.
const RETRY: Duration = Duration::from_secs(2);
/// New paths may have come.
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const MAX_DESTINATIONS: usize = 1024;

type Answer<T> = std::result::Result<T, String>;

struct Destination {
    /// `None` until the first look-up has ended.
    paths: Option<Answer<Vec<Arc<Path>>>>,
    due: Instant,
    clients: usize,
}

#[derive(Default)]
struct Knowledge {
    /// The transport's own, until it is released.
    link: Option<Link>,
    is_released: bool,
    /// `None` while that is being found out.
    home: Option<(Answer<Home>, Instant)>,
    destinations: HashMap<IsdAsn, Destination>,
}

#[derive(Default)]
struct Shared {
    knowledge: Mutex<Knowledge>,
    has_work: Condvar,
}

pub struct Directory {
    /// With the process whose thread serves it.
    shared: RefCell<(Arc<Shared>, u32)>,
}

/// When to look again: halfway to the first expiry.
fn next_look(paths: &[Arc<Path>], now: SystemTime) -> Duration {
    let first = paths.iter().filter_map(|path| path.expiry()).min();
    let left = first.map_or(Duration::MAX, |time| time.duration_since(now).unwrap_or_default());
    (left / 2).clamp(SHORTEST_WAIT, if paths.is_empty() { RETRY } else { LONGEST_WAIT })
}

impl Destination {
    fn take_answer(&mut self, answer: Answer<Vec<Path>>) {
        let (now, is_failure) = (SystemTime::now(), answer.is_err());
        // What is known serves until it expires.
        let mut paths = match (answer, self.paths.take()) {
            (Ok(paths), _) => Ok(paths.into_iter().map(Arc::new).collect()),
            (Err(_), Some(Ok(known))) => Ok(known),
            (Err(cause), _) => Err(cause),
        };
        let mut wait = RETRY;
        if let Ok(paths) = &mut paths {
            paths.retain(|path: &Arc<Path>| path.expiry().is_none_or(|time| now < time));
            wait = if is_failure { RETRY } else { next_look(paths, now) };
        }
        (self.paths, self.due) = (Some(paths), Instant::now() + wait);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Knowledge> {
        self.knowledge.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn publish(&self, change: impl FnOnce(&mut Knowledge)) {
        let mut knowledge = self.lock();
        change(&mut knowledge);
        if let Some(link) = knowledge.link {
            link.paths_changed();
        }
    }

    /// The thread. It sleeps for good while no path is in use.
    fn serve(&self, address: &str) {
        let daemon = Daemon::new(address);
        let daemon = || daemon.as_ref().map_err(String::clone);
        loop {
            let (mut knowledge, now) = (self.lock(), Instant::now());
            if knowledge.is_released {
                return;
            }
            let Some((home, _)) = knowledge.home.clone() else {
                drop(knowledge);
                let home = daemon().and_then(Daemon::home);
                self.publish(|knowledge| knowledge.home = Some((home, Instant::now())));
                continue;
            };
            let all = knowledge.destinations.iter();
            let wanted = all.filter(|(_, each)| each.paths.is_none() || each.clients > 0);
            let next = wanted.map(|(&name, each)| (each.due, name, each.paths.is_some())).min();
            match next {
                Some((due, name, is_renewal)) if due <= now => {
                    drop(knowledge);
                    let answer = home.and_then(|home| daemon()?.paths(&home, name, is_renewal));
                    self.publish(|knowledge| {
                        if let Some(destination) = knowledge.destinations.get_mut(&name) {
                            destination.take_answer(answer);
                        }
                    });
                }
                Some((due, ..)) => drop(self.has_work.wait_timeout(knowledge, due - now)),
                None => {
                    knowledge.destinations.shrink_to_fit();
                    drop(self.has_work.wait(knowledge));
                }
            }
        }
    }

    /// The thread takes no signal of the program's.
    fn spawn(self: &Arc<Self>) {
        let (shared, address) = (self.clone(), daemon::address());
        // SAFETY: the sets are local values, which may be all zeros.
        let spawned = unsafe {
            let [mut all, mut before] = std::mem::zeroed::<[libc::sigset_t; 2]>();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
            let thread = std::thread::Builder::new().name("scion-paths".into());
            let spawned = thread.spawn(move || shared.serve(&address));
            libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
            spawned
        };
        if let Err(error) = spawned {
            let never = Instant::now() + Duration::from_secs(u32::MAX.into());
            self.lock().home = Some((Err(format!("cannot start a thread: {error}")), never));
        }
    }
}

impl Directory {
    /// The thread starts with the first question.
    pub fn new() -> Self {
        Self { shared: RefCell::default() }
    }

    /// A child of `fork` lacks the thread, which may have held the lock, so it starts afresh.
    fn shared(&self) -> Arc<Shared> {
        let (shared, process) = &mut *self.shared.borrow_mut();
        if std::mem::replace(process, std::process::id()) != *process {
            let inherited = std::mem::take(shared);
            if let Ok(old) = inherited.knowledge.try_lock() {
                let restart = |(&name, old): (&IsdAsn, &Destination)| {
                    (name, Destination { paths: old.paths.clone(), ..*old })
                };
                let destinations = old.destinations.iter().map(restart).collect();
                *shared.lock() = Knowledge {
                    home: old.home.clone(),
                    destinations,
                    link: old.link,
                    is_released: false,
                };
            }
            shared.spawn();
        }
        shared.clone()
    }

    pub fn status(&self, link: Link) -> Result<()> {
        let shared = self.shared();
        let mut knowledge = shared.lock();
        knowledge.link = Some(link);
        if knowledge.home.take_if(|(home, at)| home.is_err() && at.elapsed() > RETRY).is_some() {
            shared.has_work.notify_one();
        }
        drop(knowledge);
        self.home().map(drop)
    }

    pub fn home(&self) -> Result<Home> {
        let (home, _) = self.shared().lock().home.clone().ok_or_else(Failure::would_block)?;
        home.map_err(|cause| Failure(UNABLE, cause))
    }

    pub fn paths(&self, to: IsdAsn) -> Result<Vec<Arc<Path>>> {
        let (shared, now) = (self.shared(), Instant::now());
        let all = &mut shared.lock().destinations;
        // Nobody has kept it fresh.
        let is_stale =
            |each: &Destination| each.clients == 0 && each.paths.is_some() && each.due <= now;
        if all.get(&to).is_none_or(is_stale) {
            let is_full = all.len() >= MAX_DESTINATIONS;
            all.retain(|_, each| {
                !is_stale(each) && (!is_full || each.clients > 0 || each.paths.is_none())
            });
            all.insert(to, Destination { paths: None, due: now, clients: 0 });
            shared.has_work.notify_one();
        }
        let paths = all[&to].paths.clone().ok_or_else(Failure::would_block)?;
        paths.map_err(|cause| Failure(DNS, cause))
    }

    /// The latest form of a path.
    pub fn find(&self, to: IsdAsn, id: &str) -> Option<Arc<Path>> {
        let shared = self.shared();
        let knowledge = shared.lock();
        let paths = knowledge.destinations.get(&to)?.paths.as_ref()?.as_ref().ok()?;
        paths.iter().find(|path| path.id == id).cloned()
    }

    fn edit(&self, to: IsdAsn, change: impl FnOnce(&mut Destination)) {
        let shared = self.shared();
        let mut knowledge = shared.lock();
        let new = Destination { paths: None, due: Instant::now(), clients: 0 };
        change(knowledge.destinations.entry(to).or_insert(new));
        shared.has_work.notify_one();
    }

    pub fn count_client(&self, to: IsdAsn, change: isize) {
        self.edit(to, |each| each.clients = each.clients.saturating_add_signed(change));
    }

    /// A router has refused one of them.
    pub fn renew_soon(&self, to: IsdAsn) {
        self.edit(to, |each| each.due = each.due.min(Instant::now() + SHORTEST_WAIT));
    }

    /// It holds until the path is renewed.
    pub fn narrow(&self, to: IsdAsn, id: &str, mtu: usize) {
        self.shared().publish(|knowledge| {
            let paths = knowledge.destinations.get_mut(&to).and_then(|each| each.paths.as_mut());
            for path in paths.into_iter().flatten().flatten().filter(|path| path.id == id) {
                Arc::make_mut(path).mtu = mtu.min(path.mtu);
            }
        });
    }
}

impl Drop for Directory {
    /// It does not wait for the thread, which may be in a look-up.
    fn drop(&mut self) {
        let (shared, process) = &*self.shared.borrow();
        if *process == std::process::id() {
            let mut knowledge = shared.lock();
            (knowledge.link, knowledge.is_released) = (None, true);
            shared.has_work.notify_one();
        }
    }
}
