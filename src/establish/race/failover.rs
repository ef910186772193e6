//! A flow with no handshake proves nothing by connecting. So if its address refuses the first datagrams, it
//! goes on to the next address of the name, and sends them again (RFC 9623 section 4.6).

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::connector::Connector;
use super::outcome_cache::Key;
use super::record::Record;
use crate::error::{Code, Error, Result};
use crate::establish::{Config, Destination, Environment, Opener, Stack};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};

/// The first datagrams are kept for this long, and up to this many bytes, counting 64 more for each.
const KEEPING: Duration = Duration::from_secs(3);
const MOST_KEPT: usize = 64 * 1024 + 64;
/// After every address has refused, the flow stays with the first for this long.
const REST: Duration = Duration::from_secs(1);
/// The host's own refusal comes at once, and shows in the next pass.
const PASSES_FOR_REFUSAL: u8 = 2;

/// One address, and the key under which the outcome cache knows it.
struct Place {
    channel: Box<dyn Channel>,
    key: Option<Key>,
}

/// What it takes to move. It goes once the peer has been heard.
struct Means {
    environment: Rc<Environment>,
    destination: Destination,
    stack: Stack,
    config: Config,
    /// Set while the flow is at another.
    first: Option<Place>,
    refused: Vec<SocketAddr>,
    /// Set while it looks for the next address, with the refusal that is to be reported if there is none.
    search: Option<(Box<Connector>, Error)>,
    rests_until: Option<Instant>,
    kept: Vec<(Vec<u8>, SendOptions)>,
    room: usize,
    keeps_until: Option<Instant>,
    /// A close waits for these.
    passes_left: u8,
}

pub struct Failover {
    place: Place,
    means: Option<Box<Means>>,
    owner: Waker,
    notice: Option<Notice>,
}

fn key_of(record: &Record) -> Option<Key> {
    record.outcome_lifetime.and(record.winner()?.key())
}

impl Failover {
    /// Gives the winner of a race back as it is, unless it may have to move.
    pub fn wrap(
        channel: Box<dyn Channel>,
        stack: &Stack,
        record: &Record,
        config: &Config,
        owner: &Waker,
    ) -> Box<dyn Channel> {
        let Record { destination, environment, .. } = record;
        let has_others = destination.endpoint.literal().is_none()
            || config.properties.is_set(Id::RemoteEndpoints);
        if stack.has_handshake()
            || stack.capabilities().has_own_addresses
            || !has_others
            || destination.pinned.is_some()
        {
            return channel;
        }
        let means = Means {
            environment: environment.clone(),
            destination: destination.clone(),
            stack: stack.clone(),
            config: config.clone(),
            first: None,
            refused: Vec::new(),
            search: None,
            rests_until: None,
            kept: Vec::new(),
            room: MOST_KEPT,
            keeps_until: None,
            passes_left: 0,
        };
        let place = Place { channel, key: key_of(record) };
        Box::new(Self { place, means: Some(Box::new(means)), owner: owner.clone(), notice: None })
    }

    fn is_searching(&self) -> bool {
        self.means.as_ref().is_some_and(|means| means.search.is_some())
    }

    /// Returns what the program is to hear of the refusal now.
    fn refuse(&mut self, refusal: Error, now: Instant) -> Option<Error> {
        let may_move = |means: &&mut Box<Means>| means.rests_until.is_none_or(|until| until <= now);
        let Some(means) = self.means.as_mut().filter(may_move) else { return Some(refusal) };
        if means.search.is_some() {
            return None;
        }
        let lifetime = means.config.properties.time(Id::OutcomeCacheLifetime);
        if let Some((key, lifetime)) = self.place.key.clone().zip(lifetime) {
            means.environment.outcomes.borrow_mut().failed(key, now + lifetime);
        }
        means.refused.extend(self.place.channel.remote());
        match Connector::new(
            &means.environment,
            &means.config,
            means.destination.clone(),
            &self.owner,
            now,
        ) {
            Ok(mut connector) => {
                connector.narrow_to(&means.stack, &means.refused);
                means.search = Some((connector, refusal));
                None
            }
            Err(_) => Some(refusal),
        }
    }

    fn search(&mut self, now: Instant) -> Result<()> {
        let Some(means) = &mut self.means else { return Ok(()) };
        let Some((mut connector, refusal)) = means.search.take() else { return Ok(()) };
        match connector.poll(now) {
            Ok(None) => means.search = Some((connector, refusal)),
            Ok(Some((_, channel))) => {
                let left = std::mem::replace(
                    &mut self.place,
                    Place { channel, key: key_of(connector.record()) },
                );
                means.first.get_or_insert(left);
                for (datagram, how) in &means.kept {
                    self.place.channel.write(&[IoSlice::new(datagram)], how)?;
                }
                self.place.channel.commit()?;
                means.passes_left = PASSES_FOR_REFUSAL;
                self.notice = Some(Notice::PathChanged);
            }
            Err(error) => {
                let has_tried =
                    connector.record().candidates.iter().any(|other| other.started.is_some());
                let refusal = if has_tried {
                    Error::new(refusal.code, format!("{refusal}; and then: {error}"))
                } else {
                    refusal
                };
                if let Some(first) = means.first.take() {
                    self.place = first;
                }
                (means.refused, means.kept, means.room) = (Vec::new(), Vec::new(), MOST_KEPT);
                (means.rests_until, means.keeps_until) = (Some(now + REST), None);
                self.notice = Some(Notice::SoftError(refusal));
            }
        }
        Ok(())
    }
}

impl Means {
    fn keep(&mut self, datagram: &[u8], how: &SendOptions, owner: &Waker) {
        let now = Instant::now();
        // What was refused during the rest has been reported as lost.
        if self.rests_until.is_some_and(|until| now < until) {
            return;
        }
        if self.keeps_until.is_none() {
            (self.keeps_until, self.passes_left) = (Some(now + KEEPING), PASSES_FOR_REFUSAL);
            owner.wake();
        }
        self.room = self.room.checked_sub(datagram.len() + 64).map_or(0, |room| {
            self.kept.push((datagram.into(), how.clone()));
            room
        });
    }
}

impl Channel for Failover {
    fn set_owner(&mut self, owner: &Waker) {
        self.owner = owner.clone();
        self.place.channel.set_owner(owner);
    }

    fn drive(&mut self) -> Result<bool> {
        self.place.channel.drive()?;
        let Some(means) = &mut self.means else { return Ok(true) };
        let now = Instant::now();
        means.passes_left = means.passes_left.saturating_sub(1);
        if means.search.is_none() && means.keeps_until.is_some_and(|until| until <= now) {
            (means.kept, means.room) = (Vec::new(), 0);
        }
        // A flow that never reads does not ask.
        self.readable();
        let notice = match self.place.channel.notice() {
            Some(Notice::SoftError(error)) if error.code == Code::Refused => {
                self.refuse(error, now).map(Notice::SoftError)
            }
            other => other,
        };
        self.notice = notice.or(self.notice.take());
        self.search(now)?;
        if self.means.as_ref().is_some_and(|means| means.passes_left > 0) {
            self.owner.wake();
        }
        Ok(true)
    }

    fn deadline(&self) -> Option<Instant> {
        let search = self.means.as_ref().and_then(|means| means.search.as_ref());
        search.map_or(self.place.channel.deadline(), |(connector, _)| {
            connector.deadline(Instant::now())
        })
    }

    fn notice(&mut self) -> Option<Notice> {
        self.notice.take().or_else(|| self.place.channel.notice())
    }

    fn readable(&mut self) -> bool {
        let is_readable = self.place.channel.readable();
        if is_readable {
            self.means = None;
        }
        is_readable
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        self.place.channel.read(buffer, in_parts).inspect(|_| self.means = None)
    }

    fn writable(&self) -> bool {
        !self.is_searching() && self.place.channel.writable()
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        let taken =
            if self.is_searching() { None } else { self.place.channel.write(parts, how)? };
        if let Some(means) = self.means.as_mut().filter(|means| taken.is_some() && means.room > 0) {
            means.keep(&parts[0], how, &self.owner);
        }
        Ok(taken)
    }

    fn commit(&mut self) -> Result<()> {
        self.place.channel.commit()
    }

    fn keep_short(&mut self, is_short: bool) {
        self.place.channel.keep_short(is_short);
    }

    fn longest(&self, how: &SendOptions) -> Option<usize> {
        self.place.channel.longest(how)
    }

    fn delivery(&self) -> Delivery<'_> {
        let below = self.place.channel.delivery();
        let is_in_doubt =
            self.is_searching() || self.means.as_ref().is_some_and(|means| means.passes_left > 0);
        Delivery { is_flushed: below.is_flushed && !is_in_doubt, ..below }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        self.place.channel.shutdown(half)
    }

    fn abort(&mut self) {
        self.means = None;
        self.place.channel.abort();
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.place.channel.configure(old, new)?;
        let Some(means) = &mut self.means else { return Ok(()) };
        means.config.properties = new.clone();
        means.first.iter_mut().try_for_each(|first| first.channel.configure(old, new))?;
        means.search.iter_mut().try_for_each(|(connector, _)| connector.configure(new))
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        self.place.channel.address(side)
    }

    fn fact(&self, id: Id) -> Option<Json> {
        self.place.channel.fact(id)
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
