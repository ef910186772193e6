//! What the loop needs beside mio: a timer, a bell for other threads, and level-triggered registrations.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use super::check;

/// Makes the epoll descriptor readable at a deadline, so that a foreign loop sees timers too.
pub struct Alarm(OwnedFd);

impl Alarm {
    pub fn new() -> io::Result<Self> {
        let flags = libc::TFD_NONBLOCK | libc::TFD_CLOEXEC;
        // SAFETY: the descriptor is new, so nothing else owns it.
        unsafe {
            Ok(Self(OwnedFd::from_raw_fd(check(libc::timerfd_create(
                libc::CLOCK_MONOTONIC,
                flags,
            ))?)))
        }
    }

    /// In a child of `fork`, which would otherwise set its parent's.
    pub fn renew(&self) -> io::Result<()> {
        take_place(Self::new()?.0, self.as_raw_fd())
    }

    /// Sets or cancels the alarm. Either clears an earlier expiry, so it is never read.
    pub fn set(&self, delay: Option<Duration>) -> io::Result<()> {
        let delay = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
        let time = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec {
                tv_sec: delay.as_secs() as _,
                tv_nsec: delay.subsec_nanos().into(),
            },
        };
        // SAFETY: `time` outlives the call, and the old value is not asked for.
        check(unsafe { libc::timerfd_settime(self.as_raw_fd(), 0, &time, std::ptr::null_mut()) })
            .map(drop)
    }
}

impl AsRawFd for Alarm {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Moves `new` to the number `fd`, whose owner then has it in place of its old file.
fn take_place(new: OwnedFd, fd: RawFd) -> io::Result<()> {
    // SAFETY: the number stays open throughout.
    check(unsafe { libc::dup3(new.as_raw_fd(), fd, libc::O_CLOEXEC) }).map(drop)
}

/// Milliseconds, as exact as the kernel's tick, for a fifth of what the exact time costs.
pub fn coarse_time() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Adds or changes a level-triggered registration; mio offers only edges.
pub fn watch_level(
    epoll: RawFd,
    fd: RawFd,
    token: usize,
    read: bool,
    write: bool,
    is_once: bool,
) -> io::Result<()> {
    let when = |condition, event| if condition { event } else { 0 };
    let events =
        when(read, libc::EPOLLIN) | when(write, libc::EPOLLOUT) | when(is_once, libc::EPOLLONESHOT);
    let mut event = libc::epoll_event { events: events as u32, u64: token as u64 };
    // SAFETY: `event` outlives the call.
    let mut control = |action| check(unsafe { libc::epoll_ctl(epoll, action, fd, &mut event) });
    match control(libc::EPOLL_CTL_ADD) {
        Err(error) if error.raw_os_error() == Some(libc::EEXIST) => control(libc::EPOLL_CTL_MOD),
        result => result,
    }
    .map(drop)
}

/// A private, close-on-exec copy of a descriptor that may not be valid.
pub fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: fcntl rejects a bad descriptor, and the one it returns is new.
    unsafe { Ok(OwnedFd::from_raw_fd(check(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3))?)) }
}

/// An eventfd that is never read: each ring is an edge, and its 64-bit count does not fill.
pub struct Bell(OwnedFd);

impl Bell {
    pub fn new() -> io::Result<Self> {
        let flags = libc::EFD_NONBLOCK | libc::EFD_CLOEXEC;
        // SAFETY: the descriptor is new, so nothing else owns it.
        unsafe { Ok(Self(OwnedFd::from_raw_fd(check(libc::eventfd(0, flags))?))) }
    }

    /// In a child of `fork`, which would otherwise ring its parent's.
    pub fn renew(&self) -> io::Result<()> {
        take_place(Self::new()?.0, self.as_raw_fd())
    }

    pub fn ring(&self) {
        // SAFETY: eventfd_write has no preconditions.
        unsafe { libc::eventfd_write(self.as_raw_fd(), 1) };
    }
}

impl AsRawFd for Bell {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
