//! Talks to a policy manager as NEAT does: one connection for each message, ended by its sender.

use std::io::{self, ErrorKind, IoSlice};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use socket2::{Socket, Type};

use crate::error::{Code, Error, Result, fail};
use crate::policy::neat::Set;
use crate::reactor::{Source, Waker};
use crate::{sys, text};

const MAX_REPLY: usize = 1024 * 1024;
const MAX_ANSWERS: usize = 256;

/// It never waits: a manager whose backlog is full counts as absent.
fn connect(path: &str) -> io::Result<Socket> {
    let socket = sys::unix::open(Type::STREAM)?;
    socket.connect(&sys::unix::address(path)?)?;
    Ok(socket)
}

/// Sends a message that has no reply, if the socket takes it at once.
pub fn tell(path: &str, message: &Json) {
    let text = message.to_string();
    if let Err(error) = connect(path)
        .and_then(|socket| sys::socket::send(&socket, &[IoSlice::new(text.as_bytes())]))
    {
        log::debug!("cannot report to the policy manager at {path}: {error}");
    }
}

pub struct Exchange {
    source: Source,
    socket: Socket,
    unsent: Vec<u8>,
    reply: Vec<u8>,
    timeout: Duration,
    pub deadline: Instant,
}

impl Exchange {
    pub fn begin(
        path: &str,
        requests: &[Set],
        timeout: Duration,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        let socket = connect(path)?;
        let unsent = requests.iter().map(Set::to_json).collect::<Json>().to_string().into_bytes();
        let source = Source::edge(&socket, owner)?;
        Ok(Self { socket, source, unsent, reply: Vec::new(), timeout, deadline: now + timeout })
    }

    /// The manager's candidates, best first, once they have come.
    pub fn poll(&mut self, now: Instant) -> Result<Option<Vec<Set>>> {
        match self.send().and_then(|()| self.receive()) {
            Ok(()) => parse_reply(&self.reply).map(Some),
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
            Err(_) if now >= self.deadline => {
                fail!(TimedOut, "no answer after {}", text::duration(self.timeout))
            }
            // A whole array is as good as the end of the stream.
            Err(_) if self.reply.trim_ascii_end().ends_with(b"]") => {
                Ok(parse_reply(&self.reply).ok())
            }
            Err(_) => Ok(None),
        }
    }

    fn send(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            self.unsent.drain(..sys::socket::send(&self.socket, &[IoSlice::new(&self.unsent)])?);
            if self.unsent.is_empty() {
                self.socket.shutdown(Shutdown::Write)?;
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> io::Result<()> {
        self.source.reactor().with_scratch(|buffer| {
            while self.reply.len() <= MAX_REPLY {
                match sys::socket::receive(&self.socket, buffer, false)? {
                    0 => break,
                    length => self.reply.extend_from_slice(&buffer[..length]),
                }
            }
            Ok(())
        })
    }
}

pub fn parse_reply(reply: &[u8]) -> Result<Vec<Set>> {
    if reply.len() > MAX_REPLY {
        fail!(Io, "its reply is longer than the limit of 1 MiB");
    }
    let invalid = |error| Error::new(Code::Io, format!("its reply is not a JSON array: {error}"));
    let answers: Vec<Json> = serde_json::from_slice(reply).map_err(invalid)?;
    answers
        .iter()
        .take(MAX_ANSWERS)
        .map(Set::parse)
        .collect::<Result<_>>()
        .map_err(|error| error.during("its reply"))
}
