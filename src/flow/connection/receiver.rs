//! The receiving half of a connection.

use super::failure::Failure;
use crate::error::{Code, Result};
use crate::reactor::Reactor;
use crate::transport::{ChannelBox, Received};

/// Of the reactor's buffer, which makes a flow's share of one pass a mebibyte.
const DISCARDS_PER_CALL: usize = 16;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Open,
    /// We have written, and the peer has sent nothing since.
    AwaitingAnswer,
    /// The peer's end of data has been read.
    Ended,
    /// The application reads no more, so input is discarded until the peer's end of data.
    Stopped,
    /// That end has come.
    Drained,
}

#[derive(Default)]
pub struct Receiver {
    state: State,
    bytes: u64,
    /// The application has read since `forget_progress` was last called.
    has_progressed: bool,
}

impl Receiver {
    /// Those that the application has read.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended | State::Drained)
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open | State::AwaitingAnswer)
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self.state, State::Stopped | State::Drained)
    }

    pub fn stop(&mut self) {
        if self.is_open() {
            self.state = State::Stopped;
        }
    }

    pub fn awaits_answer(&self) -> bool {
        self.state == State::AwaitingAnswer
    }

    pub fn has_progressed(&self) -> bool {
        self.has_progressed
    }

    pub fn forget_progress(&mut self) {
        self.has_progressed = false;
    }

    pub fn note_write(&mut self) {
        if self.state == State::Open {
            self.state = State::AwaitingAnswer;
        }
    }

    fn note_input(&mut self, received: &Received) {
        if received.is_final {
            self.state = if self.is_stopped() { State::Drained } else { State::Ended };
        } else if received.length > 0 && self.state == State::AwaitingAnswer {
            self.state = State::Open;
        }
    }

    #[inline(always)]
    pub fn is_readable(&self, channel: Option<&mut ChannelBox>) -> bool {
        !self.has_ended() && channel.is_some_and(|channel| channel.readable())
    }

    /// A byte stream gives at most `allowance` bytes. A message may overdraw it.
    #[inline(always)]
    pub fn read(
        &mut self,
        channel: &mut ChannelBox,
        buffer: &mut [u8],
        in_parts: bool,
        allowance: usize,
        failure: &mut Failure,
    ) -> Result<Received> {
        let is_cut = allowance < buffer.len() && !channel.has_messages();
        let room = if is_cut { allowance } else { buffer.len() };
        let result = channel.read(&mut buffer[..room], in_parts);
        match &result {
            Ok(received) => {
                self.bytes += received.length as u64;
                self.has_progressed |= room > 0;
                self.note_input(received);
            }
            Err(error) if matches!(error.code, Code::WouldBlock | Code::MessageTooBig) => {}
            Err(error) => failure.set(error.clone()),
        }
        result
    }

    /// Drops input that nobody will read. Returns whether there was any.
    pub fn discard(
        &mut self,
        channel: &mut ChannelBox,
        reactor: &Reactor,
        failure: &mut Failure,
    ) -> bool {
        if !self.has_ended() && channel.has_closed() {
            self.note_input(&Received::end());
            return true;
        }
        let mut heard = false;
        for _ in 0..DISCARDS_PER_CALL {
            if !self.is_readable(Some(channel)) {
                break;
            }
            match reactor.with_scratch(|buffer| channel.read(buffer, true)) {
                Ok(received) => {
                    heard = true;
                    self.note_input(&received);
                }
                Err(error) if error.is_would_block() => break,
                Err(error) => failure.set(error),
            }
        }
        heard
    }
}
