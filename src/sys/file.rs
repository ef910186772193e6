//! Sending files.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr::null_mut;

use socket2::Socket;

use super::{check, retry};

/// A descriptor of our own for the same file. `None` if `fd` is not open for reading.
pub fn copy_for_reading(fd: RawFd) -> io::Result<Option<File>> {
    // SAFETY: both calls take any number, and the second gives a descriptor that nothing else owns.
    unsafe {
        let flags = libc::fcntl(fd, libc::F_GETFL);
        if flags < 0 || flags & libc::O_ACCMODE == libc::O_WRONLY || flags & libc::O_PATH != 0 {
            return Ok(None);
        }
        Ok(Some(File::from_raw_fd(check(libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3))?)))
    }
}

/// sendfile(2), which has no MSG_NOSIGNAL. So SIGPIPE is blocked around it, and taken if the call raised it.
pub fn send(socket: &Socket, file: &File, offset: u64, length: usize) -> io::Result<usize> {
    let mut offset = offset as libc::off_t;
    // SAFETY: every pointer is to a local value of the right type, and a set of signals may be all zeros.
    unsafe {
        let [mut pipe, mut blocked, mut pending] = std::mem::zeroed::<[libc::sigset_t; 3]>();
        libc::sigaddset(&mut pipe, libc::SIGPIPE);
        libc::pthread_sigmask(libc::SIG_BLOCK, &pipe, &mut blocked);
        let was_blocked = libc::sigismember(&blocked, libc::SIGPIPE) == 1;
        if was_blocked {
            libc::sigpending(&mut pending);
        }
        let sent = retry(|| {
            check(libc::sendfile(socket.as_raw_fd(), file.as_raw_fd(), &mut offset, length))
        });
        // A call that has sent some of its bytes may have met the broken connection after that.
        let may_have_raised = match &sent {
            Ok(sent) => (*sent as usize) < length,
            Err(error) => error.kind() == io::ErrorKind::BrokenPipe,
        };
        if may_have_raised && libc::sigismember(&pending, libc::SIGPIPE) == 0 {
            libc::sigtimedwait(&pipe, null_mut(), &libc::timespec { tv_sec: 0, tv_nsec: 0 });
        }
        if !was_blocked {
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &pipe, null_mut());
        }
        sent.map(|sent| sent as usize)
    }
}

/// Whether an error of `send` is the socket's. Any other is the file's, or says that it cannot be sent so.
pub fn is_from_socket(errno: i32) -> bool {
    [libc::EPIPE, libc::ECONNRESET, libc::ETIMEDOUT, libc::ENOTCONN, libc::ECONNABORTED]
        .contains(&errno)
        || super::socket::is_from_icmp(errno)
}
