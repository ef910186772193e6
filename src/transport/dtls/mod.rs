//! DTLS over any datagram channel.

mod amplification;
mod records;

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::inbox::Inbox;
use super::premature::Premature;
use super::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Custody, Waker};
use crate::security::MAX_DTLS_MESSAGE;
use crate::security::boring::Session;
use crate::security::engine::Engine;
use crate::security::{Negotiation, Summary};
use amplification::AmplificationLimit;

/// The most that any cipher suite adds to a message.
const OVERHEAD: u64 = 65;
const DATAGRAMS_PER_CALL: usize = 64;

struct Handshake {
    negotiation: Rc<Negotiation>,
    /// Set on a server.
    limit: Option<AmplificationLimit>,
}

pub struct Dtls {
    inner: Box<dyn Channel>,
    session: Session,
    owner: Waker,
    custody: Custody,
    handshake: Option<Handshake>,
    premature: Premature,
    /// Holds the next message only.
    inbox: Inbox,
    failure: Option<Error>,
    /// In version 1.3 a client finishes first. A ticket or a message then shows that it is accepted.
    awaits_verdict: bool,
    /// Of the last write, and of the last datagram received.
    how: SendOptions,
    origin: Received,
}

impl Dtls {
    pub fn new(
        inner: Box<dyn Channel>,
        negotiation: Rc<Negotiation>,
        owner: &Waker,
    ) -> Result<Self> {
        let session = Session::new(negotiation.clone())?;
        let limit = negotiation.is_server().then(AmplificationLimit::new);
        let handshake = Some(Handshake { negotiation, limit });
        Ok(Self {
            inner,
            session,
            owner: owner.clone(),
            custody: owner.reactor().custody()?,
            handshake,
            premature: Premature::default(),
            inbox: Inbox::default(),
            failure: None,
            awaits_verdict: false,
            how: SendOptions::default(),
            origin: Received::default(),
        })
    }

    /// For what the session sends of its own accord.
    fn flush(&mut self) -> Result<()> {
        if self.session.pending_output() == 0 {
            return Ok(());
        }
        self.pass_on()?;
        self.inner.commit()
    }

    /// After a fork, a socket that it shares goes to one process, and the session must go to the same.
    fn claim(&mut self) -> Result<()> {
        if !self.custody.is_settled() {
            self.inner.drive()?;
        }
        self.custody.claim()
    }

    fn limit(&mut self) -> Option<&mut AmplificationLimit> {
        self.handshake.as_mut()?.limit.as_mut()
    }

    fn pass_on(&mut self) -> Result<()> {
        self.claim()?;
        if let Some(Handshake { negotiation, limit: Some(limit) }) = &mut self.handshake {
            let now = Instant::now();
            let spend = |bytes| negotiation.agent.spend_grace(bytes, now);
            if self.session.is_held() || !limit.allows(self.session.pending_output(), now, spend) {
                return Ok(());
            }
        }
        while let Some(datagram) = self.session.output().front() {
            let length = datagram.len();
            if !self.inner.writable()
                || self.inner.write(&[IoSlice::new(datagram)], &self.how)?.is_none()
            {
                break;
            }
            self.session.output().pop_front();
            if let Some(limit) = self.limit() {
                limit.on_sent(length);
            }
        }
        Ok(())
    }

    /// Feeds datagrams to the session until `is_satisfied`, or until there are no more.
    fn feed_until(&mut self, is_satisfied: fn(&mut Self) -> Result<bool>) -> Result<bool> {
        for _ in 0..DATAGRAMS_PER_CALL {
            if is_satisfied(self)? {
                return Ok(true);
            }
            let has_kept = self.handshake.is_none() && !self.premature.is_empty();
            // While the program decides on the peer, input waits below, where there is more room.
            let is_paused = self.handshake.as_ref().is_some_and(|own| own.negotiation.is_waiting());
            if is_paused || !self.session.is_hungry() || !has_kept && !self.inner.readable() {
                return Ok(false);
            }
            self.claim()?;
            let length = self.owner.reactor().with_scratch(|buffer| {
                let kept = has_kept.then(|| self.premature.take(buffer)).flatten();
                self.origin = kept.map_or_else(|| self.inner.read(buffer, true), Ok)?;
                let datagram = &buffer[..self.origin.length];
                if self.handshake.is_none() {
                    return self.session.feed(datagram);
                }
                let keep = |record: &[u8]| self.premature.keep(record, &self.origin);
                self.session.feed(&records::take_out_data(datagram, keep)).map(|_| datagram.len())
            })?;
            if let Some(limit) = self.limit() {
                limit.on_received(length);
            }
        }
        self.owner.wake();
        Ok(false)
    }

    fn decrypt(&mut self) -> bool {
        let has_message = |dtls: &mut Self| {
            if dtls.inbox.is_empty() {
                dtls.session
                    .take_message()?
                    .into_iter()
                    .for_each(|message| dtls.inbox.push(&message, &dtls.origin));
            }
            let has_news = !dtls.inbox.is_empty() || dtls.session.peer_has_closed();
            dtls.awaits_verdict &= !has_news && !dtls.session.negotiation().has_ticket();
            Ok(has_news)
        };
        if self.failure.is_none() {
            match self.feed_until(has_message).and_then(|has| self.flush().map(|()| has)) {
                Ok(has) => return has,
                Err(error) => self.failure = Some(error),
            }
            self.owner.wake();
        }
        !self.inbox.is_empty()
    }

    fn shake_hands(&mut self, negotiation: &Negotiation, now: Instant) -> Result<bool> {
        negotiation.begin(now);
        // Nobody is there, so the race need not wait for the deadline.
        if let Some(Notice::SoftError(error)) = self.inner.notice()
            && error.code == Code::Refused
        {
            return Err(Error::new(Code::Refused, "connection refused"));
        }
        let result = self.feed_until(|dtls| dtls.session.handshake());
        if matches!(result, Ok(true)) {
            self.handshake = None;
            if let Some(carrier) = self.inner.carrier() {
                carrier.claim_address();
            }
            self.awaits_verdict = negotiation.may_be_refused()
                && self.session.summary().is_some_and(|summary| summary.protocol == "DTLS 1.3");
        }
        // Also after a failure, for its alert.
        self.flush()?;
        let spoke = self.session.has_peer_certificate();
        Ok(result.map_err(|error| error.with(|error| error.is_certificate |= spoke))?
            || negotiation.check_deadline(now).map(|()| false)?)
    }
}

impl Channel for Dtls {
    fn set_owner(&mut self, owner: &Waker) {
        self.inner.set_owner(owner);
        self.handshake.iter().for_each(|handshake| handshake.negotiation.set_waiter(owner));
        self.owner = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        self.custody.check()?;
        self.inner.drive()?;
        // A flight that still waits for credit is not queued a second time.
        let waiting = self.session.output().len();
        self.session.retransmit()?;
        if waiting > 0 {
            self.session.output().truncate(waiting);
        }
        if let Some(negotiation) =
            self.handshake.as_ref().map(|handshake| handshake.negotiation.clone())
        {
            let progress = self.shake_hands(&negotiation, Instant::now());
            return progress.map_err(|error| negotiation.blame_session(error));
        }
        self.decrypt();
        self.failure.clone().map_or(Ok(true), Err)
    }

    fn deadline(&self) -> Option<Instant> {
        let handshake =
            self.handshake.as_ref().and_then(|handshake| handshake.negotiation.deadline());
        handshake
            .into_iter()
            .chain(self.session.retransmit_in().map(|delay| Instant::now() + delay))
            .min()
    }

    fn notice(&mut self) -> Option<Notice> {
        self.inner.notice()
    }

    fn readable(&mut self) -> bool {
        self.decrypt()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_readable = self.decrypt();
        self.inbox.read_or_end(buffer, in_parts, is_readable, self.failure.as_ref())
    }

    fn writable(&self) -> bool {
        self.inner.writable() && self.session.pending_output() == 0
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        if !self.writable() {
            return Ok(None);
        }
        self.session.write(&parts[..1])?;
        self.how = how.clone();
        self.pass_on().map(|()| Some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        self.inner.commit()
    }

    fn keep_short(&mut self, is_short: bool) {
        self.inner.keep_short(is_short);
    }

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(MAX_DTLS_MESSAGE)
    }

    fn delivery(&self) -> Delivery<'_> {
        let below = self.inner.delivery();
        Delivery {
            is_flushed: self.session.pending_output() == 0 && below.is_flushed,
            lingers: below.lingers,
            awaits_verdict: self.awaits_verdict,
            early_data: 0,
            yielded_at: below.yielded_at,
            backlog: below.backlog,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        if half == Half::Receiving {
            return Ok(());
        }
        self.session.close();
        self.flush()
    }

    fn abort(&mut self) {
        self.inner.abort();
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.inner.configure(old, new)
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        self.inner.address(side)
    }

    fn fact(&self, id: Id) -> Option<Json> {
        match id {
            _ if Summary::describes(id) => self.session.summary()?.fact(id),
            Id::SingularTransmissionMsgMaxLen => Some(
                self.inner
                    .fact(id)?
                    .as_u64()?
                    .saturating_sub(OVERHEAD)
                    .min(MAX_DTLS_MESSAGE as u64)
                    .into(),
            ),
            _ => self.inner.fact(id),
        }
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
