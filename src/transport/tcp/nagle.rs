//! Turns Nagle's algorithm off only once that can matter.
//!
//! It holds a short segment back only while another is unacknowledged. So a client that sends one
//! short request is spared the system call, which is 2% of its connection.

use std::cell::Cell;

use socket2::Socket;

/// The default MSS (RFC 9293 section 3.7.1). A longer write may leave in several short segments.
const ONE_SEGMENT: usize = 536;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    /// The socket has the option that it is to have.
    #[default]
    Settled,
    Unwritten,
    WrittenOnce,
}

#[derive(Default)]
pub struct Nagle(Cell<State>);

impl Nagle {
    /// For a new socket that is to have TCP_NODELAY.
    pub fn to_be_turned_off() -> Self {
        Self(Cell::new(State::Unwritten))
    }

    #[inline(always)]
    pub fn is_settled(&self) -> bool {
        self.0.get() == State::Settled
    }

    pub fn before_write(&self, socket: &Socket, length: usize) {
        if self.0.get() == State::Unwritten && length <= ONE_SEGMENT {
            self.0.set(State::WrittenOnce);
        } else {
            self.settle(socket);
        }
    }

    /// Call it before anything else can write to the socket, or look at its options.
    pub fn settle(&self, socket: &Socket) {
        if self.0.take() != State::Settled
            && let Err(error) = socket.set_tcp_nodelay(true)
        {
            log::warn!("cannot turn Nagle's algorithm off: {error}");
        }
    }
}
