//! A byte stream and a race that do what a test tells them.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use crate::error::{Code, Error, Result};
use crate::establish::{Opener, Record, Stack};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, Half, Notice, Paths, Received, Sample, SendOptions, Side,
    Streams,
};

/// The most that may be unacknowledged.
const WINDOW: usize = 20_000;

#[derive(Default)]
pub struct Wire {
    /// Set once the race has a winner.
    pub is_open: bool,
    pub sent: Vec<u8>,
    pub acknowledged: usize,
    pub has_sent_end: bool,
    pub is_aborted: bool,
    pub incoming: VecDeque<u8>,
    pub peer_has_ended: bool,
    pub is_reset: bool,
}

impl Wire {
    fn check(&self) -> Result<()> {
        if self.is_reset { Err(Error::new(Code::Remote, "reset")) } else { Ok(()) }
    }
}

#[derive(Clone, Default)]
pub struct Socket(pub Rc<RefCell<Wire>>);

impl Channel for Socket {
    fn set_owner(&mut self, _: &Waker) {}

    fn drive(&mut self) -> Result<bool> {
        self.0.borrow().check().map(|()| true)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        None
    }

    fn readable(&mut self) -> bool {
        let wire = self.0.borrow();
        !wire.incoming.is_empty() || wire.peer_has_ended
    }

    fn read(&mut self, buffer: &mut [u8], _: bool) -> Result<Received> {
        let wire = &mut *self.0.borrow_mut();
        let length = buffer.len().min(wire.incoming.len());
        if length == 0 && wire.peer_has_ended {
            return Ok(Received::end());
        }
        if length == 0 {
            return wire.check().and(Err(Error::would_block()));
        }
        for (place, byte) in buffer.iter_mut().zip(wire.incoming.drain(..length)) {
            *place = byte;
        }
        Ok(Received::bytes(length))
    }

    fn writable(&self) -> bool {
        self.unacknowledged() < WINDOW as u64
    }

    fn write(&mut self, parts: &[IoSlice<'_>], _: &SendOptions) -> Result<Option<usize>> {
        let wire = &mut *self.0.borrow_mut();
        wire.check()?;
        assert!(!wire.has_sent_end, "data follows the end of data");
        let before = wire.sent.len();
        let bytes = parts.iter().flat_map(|part| part.iter());
        wire.sent.extend(bytes.take(WINDOW + wire.acknowledged - before));
        Ok(Some(wire.sent.len() - before).filter(|&taken| taken > 0))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        None
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery { lingers: true, backlog: self, ..Delivery::best_effort(true) }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        let wire = &mut *self.0.borrow_mut();
        if half == Half::Sending {
            assert!(!wire.has_sent_end, "the end of data is sent twice");
            wire.has_sent_end = true;
        }
        Ok(())
    }

    fn abort(&mut self) {
        self.0.borrow_mut().is_aborted = true;
    }

    fn configure(&mut self, _: &PropertySet, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn address(&self, _: Side) -> Option<SocketAddr> {
        None
    }

    fn fact(&self, _: Id) -> Option<Json> {
        None
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for Socket {
    fn unacknowledged(&self) -> u64 {
        let wire = self.0.borrow();
        (wire.sent.len() - wire.acknowledged) as u64
    }

    fn untransmitted(&self) -> u64 {
        0
    }

    fn congestion(&self) -> Option<Sample> {
        None
    }
}

pub struct Race {
    pub stack: [Stack; 1],
    pub socket: Socket,
    pub record: Record,
}

impl Opener for Race {
    fn stacks(&self) -> &[Stack] {
        &self.stack
    }

    fn agent(&self) -> Option<&Rc<Agent>> {
        None
    }

    fn poll(&mut self, _: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        let wire = self.socket.0.borrow();
        if !wire.is_open {
            return wire.check().map(|()| None);
        }
        Ok(Some((self.stack[0].clone(), Box::new(self.socket.clone()))))
    }

    fn deadline(&self, _: Instant) -> Option<Instant> {
        None
    }

    fn configure(&mut self, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn record(&self) -> &Record {
        &self.record
    }

    fn finish(self: Box<Self>, _: Instant) -> Record {
        self.record
    }
}
