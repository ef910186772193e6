//! The system's resolver, on a thread that nothing ever waits for.

use std::ffi::{CStr, CString};
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::ptr::{null, null_mut};

use super::socket::read_address;
use crate::error::{Code, Error, Result};

/// Blocks until the system has an answer.
pub fn addresses(name: &CString) -> Result<Vec<SocketAddr>> {
    // SAFETY: all zeroes is a valid addrinfo, and the list is freed once, after its last use.
    unsafe {
        let hints = libc::addrinfo { ai_socktype: libc::SOCK_STREAM, ..std::mem::zeroed() };
        let mut list = null_mut();
        let cause = match libc::getaddrinfo(name.as_ptr(), null(), &hints, &mut list) {
            0 => {
                let entries = std::iter::successors(list.as_ref(), |entry| entry.ai_next.as_ref());
                let found = entries.filter_map(|entry| read_address(entry.ai_addr)).collect();
                libc::freeaddrinfo(list);
                return Ok(found);
            }
            libc::EAI_NONAME => "no such name".into(),
            libc::EAI_AGAIN => "no answer from the name servers".into(),
            libc::EAI_SYSTEM => {
                format!("getaddrinfo failed: {}", Error::from(io::Error::last_os_error()))
            }
            other => CStr::from_ptr(libc::gai_strerror(other)).to_string_lossy().to_lowercase(),
        };
        Err(Error::new(Code::Dns, cause))
    }
}

/// Starts a detached thread on which none of the program's signal handlers runs.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is written before it is read. A thread starts with its parent's mask.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let thread = std::thread::Builder::new().name("taps-resolver".into()).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), null_mut());
        thread.map(drop)
    }
}
