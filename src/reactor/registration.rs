//! What the reactor keeps of each descriptor in its epoll set.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};

use super::ready::Ready;
use crate::sys::events::watch_level;

#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    Edge,
    /// Edges of input only.
    Input,
    Level {
        read: bool,
        write: bool,
        is_once: bool,
    },
}

pub struct Registration {
    pub fd: RawFd,
    pub trigger: Trigger,
    /// It is part of the token, so that an event of a closed descriptor cannot reach the slot's next user.
    pub serial: u32,
    pub task: u32,
    pub ready: Ready,
    /// Its file may be open elsewhere too, so closing the descriptor would leave it in the set.
    pub is_shared: bool,
    pub wakes_at_fork: bool,
}

impl Registration {
    /// The slot and the serial.
    pub fn split(token: Token) -> (usize, u32) {
        (token.0 & u32::MAX as usize, (token.0 >> 32) as u32)
    }

    pub fn add_to(&self, poll: &Poll, slot: usize) -> io::Result<()> {
        let token = Token((self.serial as usize) << 32 | slot);
        let interest = match self.trigger {
            Trigger::Edge => Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY,
            Trigger::Input => Interest::READABLE,
            Trigger::Level { read, write, is_once } => {
                return watch_level(poll.as_raw_fd(), self.fd, token.0, read, write, is_once);
            }
        };
        let (registry, fd) = (poll.registry(), &mut SourceFd(&self.fd));
        match registry.register(fd, token, interest) {
            // The same file had this number before, and stayed open elsewhere.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                registry.reregister(fd, token, interest)
            }
            result => result,
        }
    }
}
