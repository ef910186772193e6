//! TLS over any byte stream.

use std::io::{self, IoSlice, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::{
    Backlog, Carrier, Channel, Delivery, Half, Notice, Paths, Received, Sample, SendOptions, Setup,
    Side, Streams,
};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Custody, Waker};
use crate::security::engine::{self, Engine};
use crate::security::{self, Negotiation, Summary};

/// The most plaintext that is encrypted ahead of the stream below.
const WRITE_AHEAD: usize = 256 * 1024;
/// The most reads that one call makes while no plaintext comes of them.
const READS_PER_CALL: usize = 8;

pub struct Tls {
    inner: Box<dyn Channel>,
    engine: Box<dyn Engine>,
    owner: Waker,
    custody: Custody,
    /// Set until the handshake is done.
    negotiation: Option<Rc<Negotiation>>,
    /// Read from below, and not yet fed to the engine. The buffer is borrowed from the reactor.
    incoming: Option<(Vec<u8>, Range<usize>)>,
    inner_ended: bool,
    /// Set from close_notify until the stream below is shut down too. That waits until the flow stops
    /// reading, because servers such as nginx take a FIN to mean that the client has left.
    must_shut_down: bool,
    is_reading: bool,
    allows_truncation: bool,
    sent_early: usize,
    write_ahead: usize,
    /// In version 1.3 a client finishes first; any word from the server then shows its verdict.
    awaits_verdict: bool,
    /// The bytes of output since the last application data, which nobody needs to receive.
    trailer: u64,
    failure: Option<Error>,
}

struct Sink<'a>(&'a mut dyn Channel, Option<Error>);

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let taken = self
            .0
            .write(parts, SendOptions::PLAIN)
            .unwrap_or_else(|error| self.1.replace(error).and(None));
        taken.ok_or(io::ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Tls {
    pub fn new(
        inner: Box<dyn Channel>,
        negotiation: Rc<Negotiation>,
        setup: &Setup<'_>,
    ) -> Result<Self> {
        let mut engine = security::new_engine(&negotiation)?;
        Ok(Self {
            inner,
            sent_early: engine.write_early(setup.early_data),
            engine,
            owner: setup.owner.clone(),
            custody: setup.owner.reactor().custody()?,
            awaits_verdict: false,
            write_ahead: WRITE_AHEAD,
            negotiation: Some(negotiation),
            incoming: None,
            inner_ended: false,
            must_shut_down: false,
            is_reading: true,
            allows_truncation: setup.properties.flag(Id::AllowTruncation),
            trailer: 0,
            failure: None,
        })
    }

    /// `input` is the start of the stream, which has been read from it already.
    pub fn with_input(mut self, input: Vec<u8>) -> Self {
        let length = input.len();
        self.incoming = (length > 0).then_some((input, 0..length));
        self
    }

    fn is_engine_idle(&self) -> bool {
        self.engine.pending_output() == 0 && self.engine.can_write()
    }

    /// A peer that cannot renegotiate ends the connection with an alert, a FIN or a reset.
    fn explain(&self, error: Error) -> Error {
        if self.engine.has_refused_renegotiation() {
            Error::new(Code::Security, engine::RENEGOTIATION_REFUSED)
        } else {
            error
        }
    }

    fn flush(&mut self) -> Result<()> {
        while self.engine.pending_output() > 0 && self.inner.writable() {
            self.custody.claim()?;
            let mut sink = Sink(&mut *self.inner, None);
            if self.engine.send_output(&mut sink).is_err() {
                return sink.1.map_or(Ok(()), Err);
            }
        }
        if !self.is_reading && self.is_engine_idle() && std::mem::take(&mut self.must_shut_down) {
            self.custody.claim()?;
            self.inner.shutdown(Half::Sending)?;
        }
        Ok(())
    }

    /// Reads from below if nothing is waiting. Returns whether something is.
    fn refill(&mut self) -> Result<bool> {
        if self.incoming.is_none() && !self.inner_ended && self.inner.readable() {
            self.custody.claim()?;
            let mut buffer = self.owner.reactor().take_scratch();
            match self.inner.read(&mut buffer, true) {
                Ok(received) if received.length > 0 => {
                    self.incoming = Some((buffer, 0..received.length))
                }
                result => {
                    self.owner.reactor().return_scratch(buffer);
                    match result {
                        Err(error) if !error.is_would_block() => return Err(error),
                        result => self.inner_ended = result.is_ok_and(|received| received.is_final),
                    }
                }
            }
        }
        Ok(self.incoming.is_some())
    }

    /// Feeds the engine until `is_satisfied`, or until there is nothing to feed it.
    fn feed_until(
        &mut self,
        is_satisfied: fn(&mut Box<dyn Engine>) -> Result<bool>,
    ) -> Result<bool> {
        let mut reads = 0;
        while !is_satisfied(&mut self.engine)? {
            reads += usize::from(self.incoming.is_none());
            if reads > READS_PER_CALL {
                self.owner.wake();
                return Ok(false);
            }
            self.refill()?;
            let Some((buffer, unfed)) = &mut self.incoming else { return Ok(false) };
            self.awaits_verdict = false;
            let taken = self.engine.feed(&buffer[unfed.clone()])?;
            unfed.start += taken;
            if let Some((buffer, _)) = self.incoming.take_if(|(_, unfed)| Range::is_empty(unfed)) {
                self.owner.reactor().return_scratch(buffer);
            } else if taken == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn handshake(&mut self, negotiation: &Negotiation, now: Instant) -> Result<bool> {
        let result = self.feed_until(engine::handshake);
        // Also after a failure, for its alert.
        let flushed = self.flush();
        // A peer that has shown a certificate speaks TLS, so the clear is no alternative.
        let has_shown_one = || self.engine.has_peer_certificate();
        if result.map_err(|error| error.with(|error| error.is_certificate |= has_shown_one()))? {
            return Ok(true);
        }
        flushed?;
        if self.inner_ended && !negotiation.is_waiting() {
            return Err(Error::new(
                Code::Security,
                "the peer closed the connection during the TLS handshake",
            ));
        }
        negotiation.check_deadline(now).map(|()| false)
    }

    /// A write fails with a reset, but the alert before the reset says why.
    fn real_cause(&mut self, error: Error) -> Error {
        self.decrypt();
        self.failure.clone().unwrap_or(error)
    }

    /// Decrypts until there is plaintext or a clean end, and returns whether there is. Tickets and
    /// alerts are handled on the way.
    fn decrypt(&mut self) -> bool {
        if self.failure.is_none() {
            let before = self.engine.pending_output();
            let result =
                self.feed_until(|engine| Ok(engine.has_plaintext()? || engine.peer_has_closed()));
            self.trailer += self.engine.pending_output().saturating_sub(before) as u64;
            let failure = match result {
                Ok(true)
                    if !self.engine.has_refused_renegotiation()
                        || self.engine.has_plaintext().unwrap_or(false) =>
                {
                    return true;
                }
                Ok(true) => Some(Error::new(Code::Security, engine::RENEGOTIATION_REFUSED)),
                Ok(false) if !self.inner_ended => return false,
                Ok(false) if self.awaits_verdict => Some(Error::new(
                    Code::Security,
                    "the peer closed the connection without accepting our certificate",
                )),
                Ok(false) if self.allows_truncation && !self.engine.has_refused_renegotiation() => {
                    return true;
                }
                Ok(false) => Some(Error::new(
                        Code::Remote,
                        "the stream ended without TLS close_notify, so it may be cut short (see allowTruncation)",
                    ).with(|error| error.is_truncation = true)),
                Err(error) => Some(error),
            };
            self.failure = failure.map(|error| self.explain(error));
            self.owner.wake();
        }
        // Records before a bad one are still good.
        self.engine.has_plaintext().unwrap_or(false)
    }
}

impl Channel for Tls {
    fn set_owner(&mut self, owner: &Waker) {
        self.inner.set_owner(owner);
        self.negotiation.iter().for_each(|negotiation| negotiation.set_waiter(owner));
        self.owner = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        self.custody.check()?;
        let below = self.inner.drive();
        if let Some(negotiation) = self.negotiation.clone() {
            let cut_off = |error: Error| match error.code {
                Code::Remote => error.during("the TLS handshake failed").with_code(Code::Security),
                _ => error,
            };
            if matches!(below, Ok(false)) {
                return Ok(false);
            }
            let now = Instant::now();
            negotiation.begin(now);
            // An alert that came before a reset says more than the reset.
            let progress = match (self.handshake(&negotiation, now), below) {
                (Ok(true), _) => Ok(true),
                (Err(error), _) if error.code == Code::Security => Err(error),
                (_, Err(cause)) => Err(cause),
                (progress, Ok(_)) => progress,
            };
            if !progress.map_err(|error| negotiation.blame_session(cut_off(error)))? {
                return Ok(false);
            }
            self.awaits_verdict = negotiation.may_show_certificate()
                && self.engine.summary().is_some_and(|summary| summary.protocol == "TLS 1.3");
            self.negotiation = None;
            self.trailer = u64::from(u32::MAX);
            return Ok(true);
        }
        self.decrypt();
        let flushed = self.flush();
        self.failure.clone().map_or(flushed.and(below).map_err(|error| self.explain(error)), Err)
    }

    fn deadline(&self) -> Option<Instant> {
        let handshake = self.negotiation.as_ref().and_then(|negotiation| negotiation.deadline());
        handshake.into_iter().chain(self.inner.deadline()).min()
    }

    fn notice(&mut self) -> Option<Notice> {
        self.inner.notice()
    }

    fn readable(&mut self) -> bool {
        self.negotiation.is_none() && self.decrypt()
    }

    fn read(&mut self, buffer: &mut [u8], _: bool) -> Result<Received> {
        if !self.decrypt() {
            return Err(self.failure.clone().unwrap_or_else(Error::would_block));
        }
        if !self.engine.has_plaintext()? {
            return Ok(Received::end());
        }
        let (mut length, is_early) = (0, self.engine.has_early_data());
        loop {
            let taken = self.engine.read(&mut buffer[length..]);
            length += taken;
            if taken == 0 || length == buffer.len() || is_early || !self.decrypt() {
                return Ok(Received { is_early, ..Received::bytes(length) });
            }
        }
    }

    fn writable(&self) -> bool {
        self.negotiation.is_none() && self.is_engine_idle() && self.inner.writable()
    }

    fn write(&mut self, parts: &[IoSlice<'_>], options: &SendOptions) -> Result<Option<usize>> {
        if !self.writable() {
            return Ok(None);
        }
        self.custody.claim()?;
        let mut room = self.write_ahead;
        let count = parts
            .iter()
            .take_while(|part| room.checked_sub(part.len()).inspect(|&left| room = left).is_some())
            .count();
        let taken = match count {
            0 => self.engine.write(&[IoSlice::new(&parts[0][..self.write_ahead])]),
            _ => self.engine.write(&parts[..count]),
        }?;
        self.trailer = 0;
        // close_notify goes in the same segment. A server that reads only the request would find it
        // unread as it closes, and the reset would cut its answer.
        if options.is_last && taken == parts[0].len() {
            return Ok(Some(taken));
        }
        self.flush().map(|()| Some(taken)).map_err(|error| self.real_cause(error))
    }

    fn commit(&mut self) -> Result<()> {
        self.inner.commit()
    }

    fn keep_short(&mut self, is_short: bool) {
        self.write_ahead = if is_short { 16 * 1024 } else { WRITE_AHEAD };
        self.inner.keep_short(is_short);
    }

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        None
    }

    fn delivery(&self) -> Delivery<'_> {
        let below = self.inner.delivery();
        Delivery {
            is_flushed: self.is_engine_idle() && below.is_flushed,
            lingers: below.lingers,
            awaits_verdict: self.awaits_verdict,
            early_data: if self.engine.is_early_data_accepted() { self.sent_early } else { 0 },
            yielded_at: below.yielded_at,
            backlog: self,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        match half {
            Half::Sending => {
                let before = self.engine.pending_output();
                self.engine.close();
                self.trailer += self.engine.pending_output().saturating_sub(before) as u64;
                self.must_shut_down = true;
            }
            Half::Receiving if self.is_reading => self.is_reading = false,
            Half::Receiving => return Ok(()),
        }
        self.flush().map_err(|error| self.real_cause(error))
    }

    fn abort(&mut self) {
        if self.custody.claim().is_ok() {
            self.inner.abort();
        }
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.allows_truncation = new.flag(Id::AllowTruncation);
        self.inner.configure(old, new)
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        self.inner.address(side)
    }

    fn fact(&self, id: Id) -> Option<Json> {
        if Summary::describes(id) { self.engine.summary()?.fact(id) } else { self.inner.fact(id) }
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        self.inner.paths()
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for Tls {
    fn unacknowledged(&self) -> u64 {
        let below = self.inner.delivery().backlog.unacknowledged();
        below.saturating_add(self.engine.pending_output() as u64).saturating_sub(self.trailer)
    }

    fn untransmitted(&self) -> u64 {
        self.inner.delivery().backlog.untransmitted().saturating_sub(self.trailer)
    }

    fn congestion(&self) -> Option<Sample> {
        self.inner.delivery().backlog.congestion()
    }
}
