//! Notices `fork`, in the parent and in the child.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Once, OnceLock};

static FORKS: AtomicU32 = AtomicU32::new(0);
static PROCESS: AtomicU32 = AtomicU32::new(0);
/// The first process of the family that used the library.
static FOUNDER: AtomicU32 = AtomicU32::new(0);
static EPOLL_SETS: Entry = Entry::new();

/// It changes with each fork, on both sides of it.
#[inline]
pub fn count() -> u32 {
    FORKS.load(Relaxed)
}

/// The process in which something was made or last used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    #[inline]
    pub fn current() -> Self {
        Self(PROCESS.load(Relaxed))
    }

    #[inline]
    pub fn is_current(self) -> bool {
        self == Self::current()
    }

    /// Whether it is another process, and still there to care for what it had.
    pub fn lives_elsewhere(self) -> bool {
        // SAFETY: signal 0 is never sent.
        let exists = || unsafe { libc::kill(self.0 as _, 0) } == 0 || io::Error::last_os_error().raw_os_error() == Some(libc::EPERM);
        !self.is_current() && exists()
    }

    /// Its ID, if it is a child that was forked with the library in use.
    pub fn child_id(self) -> Option<u32> {
        (self.0 != FOUNDER.load(Relaxed)).then_some(self.0)
    }
}

/// The list only grows and takes no lock, so a child can walk it whatever other threads were doing.
struct Entry {
    /// An epoll set and its doorbell; 0 while the entry is free.
    descriptors: AtomicU64,
    /// Of the set's inode.
    device: AtomicU64,
    next: OnceLock<Box<Entry>>,
}

impl Entry {
    const fn new() -> Self {
        Self { descriptors: AtomicU64::new(0), device: AtomicU64::new(0), next: OnceLock::new() }
    }
}

/// While it lives, a child of `fork` finds a new epoll set under the old one's number. So nothing that it
/// does can reach its parent's. The new set holds only the doorbell, as writable, which tells a foreign
/// loop that there is work.
pub struct Replacement(&'static Entry);

impl Replacement {
    pub fn new(epoll: RawFd, doorbell: RawFd) -> Self {
        static HANDLERS: Once = Once::new();
        HANDLERS.call_once(|| {
            PROCESS.store(std::process::id(), Relaxed);
            FOUNDER.store(std::process::id(), Relaxed);
            // SAFETY: the library is never unloaded.
            unsafe { libc::pthread_atfork(None, Some(in_parent), Some(in_child)) };
        });
        let (mut entry, descriptors) = (&EPOLL_SETS, (epoll as u64) << 32 | doorbell as u64);
        while entry.descriptors.compare_exchange(0, descriptors, Relaxed, Relaxed).is_err() {
            entry = entry.next.get_or_init(|| Box::new(Entry::new()));
        }
        entry.device.store(device_of(epoll).unwrap_or(0), Relaxed);
        Self(entry)
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        self.0.descriptors.store(0, Relaxed);
    }
}

fn device_of(fd: RawFd) -> Option<u64> {
    // SAFETY: all zeroes is a valid stat, and fstat rejects a bad descriptor.
    unsafe {
        let mut status = std::mem::zeroed();
        (libc::fstat(fd, &mut status) == 0).then_some(status.st_dev)
    }
}

extern "C" fn in_parent() {
    FORKS.fetch_add(1, Relaxed);
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    PROCESS.store(std::process::id(), Relaxed);
    for entry in std::iter::successors(Some(&EPOLL_SETS), |entry| Some(&**entry.next.get()?)) {
        let descriptors = entry.descriptors.load(Relaxed);
        let (epoll, doorbell) = ((descriptors >> 32) as RawFd, descriptors as RawFd);
        // A daemon may have closed every descriptor, and given the number to a file of its own.
        if descriptors != 0 && device_of(epoll) == Some(entry.device.load(Relaxed)) {
            replace(epoll, doorbell);
        }
    }
}

/// If it fails, the number is closed, and the child's loop reports that.
fn replace(epoll: RawFd, doorbell: RawFd) {
    let mut event = libc::epoll_event { events: libc::EPOLLOUT as u32, u64: u64::MAX };
    // SAFETY: the child has one thread, so nothing takes the number while it is free.
    unsafe {
        libc::close(epoll);
        let new = libc::epoll_create1(libc::EPOLL_CLOEXEC);
        if new != epoll {
            libc::dup3(new, epoll, libc::O_CLOEXEC);
            libc::close(new);
        }
        libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, doorbell, &mut event);
    }
}

/// The ciphers notice a fork by themselves. This generator, which SCTP uses, does not.
pub fn reseed() -> io::Result<()> {
    fastrand::seed(u64::from_ne_bytes(super::random()?));
    Ok(())
}
