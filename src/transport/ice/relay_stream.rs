//! TURN's messages over TCP or TLS, for networks that block UDP.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;

use super::turn::framed_length;
use crate::error::{Result, fail};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::tcp::Tcp;
use crate::transport::{self, Channel, SendOptions, Setup, Transport};

/// Datagrams wait above this, and requests are dropped above twice as much.
const BACKLOG: usize = 64 * 1024;

pub struct RelayStream {
    channel: Box<dyn Channel>,
    owner: Waker,
    is_up: bool,
    /// Less than one message.
    input: Vec<u8>,
    output: Vec<u8>,
}

impl RelayStream {
    pub fn connect(
        server: SocketAddr,
        agent: Option<&Rc<Agent>>,
        setup: &Setup<'_>,
    ) -> Result<Self> {
        let mut channel = Tcp::default().connect(server, setup)?;
        if let Some(agent) = agent {
            channel = transport::secure(channel, agent, setup)?;
        }
        setup.owner.wake();
        Ok(Self {
            channel,
            owner: setup.owner.clone(),
            is_up: false,
            input: Vec::new(),
            output: Vec::new(),
        })
    }

    /// The whole messages that one read has brought.
    pub fn read(&mut self) -> Result<Vec<Vec<u8>>> {
        self.is_up = self.channel.drive()?;
        if !self.is_up || !self.channel.readable() {
            return Ok(Vec::new());
        }
        self.owner.reactor().clone().with_scratch(|buffer| {
            match self.channel.read(buffer, true) {
                Ok(received) if received.is_final => fail!(Remote, "it has closed the connection"),
                Ok(received) => {
                    self.input.extend_from_slice(&buffer[..received.length]);
                    self.owner.wake();
                    Ok(())
                }
                Err(error) if error.is_would_block() => Ok(()),
                Err(error) => Err(error),
            }
        })?;
        let (mut messages, mut rest) = (Vec::new(), &self.input[..]);
        while let Some((message, after)) =
            framed_length(rest).and_then(|length| rest.split_at_checked(length))
        {
            messages.push(message.into());
            rest = after;
        }
        self.input = rest.into();
        Ok(messages)
    }

    pub fn has_room(&self) -> bool {
        self.output.len() < BACKLOG
    }

    pub fn queue(&mut self, message: &[u8]) {
        if self.output.len() < 2 * BACKLOG {
            self.output.extend_from_slice(message);
        }
    }

    /// Returns false if there is no room. A failure shows in the next `read`.
    pub fn send(&mut self, message: &[u8]) -> bool {
        let has_room = self.has_room();
        if has_room {
            self.queue(message);
            self.flush().unwrap_or_else(|_| self.owner.wake());
        }
        has_room
    }

    pub fn flush(&mut self) -> Result<()> {
        while self.is_up
            && !self.output.is_empty()
            && self.channel.writable()
            && let Some(taken) =
                self.channel.write(&[IoSlice::new(&self.output)], SendOptions::PLAIN)?
        {
            self.output.drain(..taken);
            self.channel.commit()?;
        }
        Ok(())
    }
}
