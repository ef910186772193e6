//! Words of memory that several processes see, and the files behind them.

use std::ffi::CString;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use super::check;

pub const FOLDER: &str = "/dev/shm";

pub struct Words(&'static [AtomicU64]);

impl Words {
    /// Without a file, only the children of `fork` share them.
    pub fn map(count: usize, file: Option<&File>) -> io::Result<Self> {
        let (fd, kind) = file.map_or((-1, libc::MAP_ANONYMOUS), |file| (file.as_raw_fd(), 0));
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the mapping is aligned, lives until the drop, and is only ever used atomically.
        unsafe {
            match libc::mmap(
                std::ptr::null_mut(),
                8 * count,
                access,
                libc::MAP_SHARED | kind,
                fd,
                0,
            ) {
                libc::MAP_FAILED => Err(io::Error::last_os_error()),
                start => Ok(Self(std::slice::from_raw_parts(start.cast(), count))),
            }
        }
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        self.0
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: `deref` lends the words for no longer than `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast_mut().cast(), size_of_val(self.0)) };
    }
}

/// A file with no name, which `link` can give it.
pub fn create_in_folder() -> io::Result<File> {
    OpenOptions::new().read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE).open(FOLDER)
}

/// One that can never have a name.
pub fn create_anonymous() -> io::Result<File> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe {
        Ok(File::from_raw_fd(check(libc::memfd_create(c"libtaps".as_ptr(), libc::MFD_CLOEXEC))?))
    }
}

pub fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)
}

pub fn link(file: &File, path: &Path) -> io::Result<()> {
    let from = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let to = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: both strings outlive the call.
    check(unsafe {
        libc::linkat(
            libc::AT_FDCWD,
            from.as_ptr(),
            libc::AT_FDCWD,
            to.as_ptr(),
            libc::AT_SYMLINK_FOLLOW,
        )
    })
    .map(drop)
}

/// Touching a page that a full file system cannot give would raise SIGBUS.
pub fn reserve(file: &File, words: usize) -> io::Result<()> {
    // SAFETY: fallocate has no preconditions.
    super::retry(|| check(unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, 8 * words as i64) }))
        .map(drop)
}
