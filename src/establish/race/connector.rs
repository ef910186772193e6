//! Runs a race: starts the candidates that it names, and records what happens.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::addresses::Addresses;
use super::explanation::no_answer;
use super::failover::Failover;
use super::record::{Candidate, Fate, Record};
use super::schedule::Step;
use super::waiting_clones::WaitingClones;
use crate::error::{Code, Error, Result, fail};
use crate::establish::candidates::set::CandidateSet;
use crate::establish::candidates::steering::Steering;
use crate::establish::destination::Destination;
use crate::establish::listen::proxy_header::refuse_proxy_protocol;
use crate::establish::opener::Opener;
use crate::establish::proxy::{Proxy, Tunnel};
use crate::establish::ranking::measurements::Gauge;
use crate::establish::select::{Stack, keep_for_multicast};
use crate::establish::{Config, Environment};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Waker, earlier};
use crate::security::Agent;
use crate::transport::{Channel, EarlyData, EarlyStream, PathChoice, Setup};

/// Once a certificate has failed, the server is there and will hardly show another. So each other
/// candidate gets only this long, and twice the time that the failure took.
const AFTER_BAD_CERTIFICATE: Duration = Duration::from_secs(1);

/// A Unix socket gives no event when its listener's backlog has room again.
const WHILE_BUSY: Duration = Duration::from_millis(10);

pub struct Connector {
    properties: Rc<PropertySet>,
    owner: Waker,
    agent: Option<Rc<Agent>>,
    addresses: Addresses,
    set: CandidateSet,
    attempts: SmallVec<[(usize, Box<dyn Channel>); 2]>,
    /// Of the attempts that have yet to get through the proxy.
    tunnels: Vec<(usize, Tunnel)>,
    /// The candidates that have been started a second time.
    retried: Vec<usize>,
    /// Those whose peer was busy, each with what it said and the time for another try.
    postponed: Vec<(usize, Error, Instant)>,
    /// Writes that each candidate may send with its handshake.
    early_data: EarlyData,
    /// Set if clones wait for this race; and the early data of their streams.
    clones: Option<Rc<WaitingClones>>,
    early_streams: Vec<EarlyStream>,
    begun: bool,
    /// When a certificate last failed, and the time that each candidate has from then on.
    bad_certificate: Option<(Instant, Duration)>,
    next_step: Option<Instant>,
}

fn check_zone(address: SocketAddr, properties: &PropertySet) -> Result<()> {
    if let SocketAddr::V6(v6) = address
        && (v6.ip().is_unicast_link_local()
            || matches!(v6.ip().segments()[0] & 0xff0f, 0xff01 | 0xff02))
        && v6.scope_id() == 0
        && !properties.is_set(Id::Interface)
    {
        fail!(BadArgument, "a link-local address needs a zone, as in {}%eth0", v6.ip());
    }
    Ok(())
}

impl Connector {
    /// Checks all that can be checked without the network. The race begins at the first `poll`.
    pub fn new(
        environment: &Rc<Environment>,
        config @ Config { properties, credentials, .. }: &Config,
        mut destination: Destination,
        owner: &Waker,
        now: Instant,
    ) -> Result<Box<Self>> {
        let mut stacks = match &destination.pinned {
            Some((stack, _)) => {
                let mut stack = stack.clone();
                stack.secure &= !properties.flag(Id::StartTls);
                vec![stack]
            }
            None => environment.stacks_of_shared(properties)?,
        };
        refuse_proxy_protocol(properties)?;
        if let Some(objection) = &destination.objection {
            stacks.retain(|stack| stack.capabilities().has_own_addresses);
            stacks.first().ok_or_else(|| objection.clone())?;
        }
        if destination.pinned.is_none() && properties.is_set(Id::Proxy) {
            destination.proxy =
                Proxy::for_race(properties, &destination, &mut stacks)?.map(Rc::new);
        }
        if let Some(address) = destination.endpoint.literal() {
            if address.ip().is_multicast() {
                keep_for_multicast(&mut stacks)?;
            }
            check_zone(address, properties)?;
        }
        let agent = || {
            Agent::new(
                &environment.security,
                properties,
                credentials,
                Some(&destination.endpoint.host),
                owner,
            )
        };
        let agent =
            stacks.iter().any(|stack| stack.needs_agent(properties)).then(agent).transpose()?;
        let addresses = Addresses::new(environment, properties, &destination, &stacks, owner)?;
        let has_streams = |stack: &Stack| stack.must_have(Id::Multistreaming);
        let keeps_clones = properties.has_explicit_streams() && stacks.iter().any(has_streams);
        let record = Record::new(environment, destination, now);
        let set = CandidateSet::new(record, stacks, config, owner)?;
        Ok(Box::new(Self {
            clones: keeps_clones.then(Rc::default),
            early_streams: Vec::new(),
            tunnels: Vec::new(),
            properties: properties.clone(),
            owner: owner.clone(),
            agent,
            addresses,
            set,
            attempts: SmallVec::new(),
            retried: Vec::new(),
            postponed: Vec::new(),
            early_data: EarlyData::default(),
            begun: false,
            bad_certificate: None,
            next_step: None,
        }))
    }

    /// Narrows the race to one stack, at the addresses that have not refused it.
    pub fn narrow_to(&mut self, stack: &Stack, refused: &[SocketAddr]) {
        self.set.narrow_to(stack);
        self.addresses.leave_out(refused);
    }

    fn begin(&mut self, now: Instant) {
        (self.begun, self.set.record.began) = (true, now);
        self.set.add_own_addresses(&self.owner);
        self.addresses.begin(&self.set, now);
    }

    fn started_at(&self, index: usize) -> Instant {
        let Record { began, candidates, .. } = &self.set.record;
        *began + Duration::from_micros(candidates[index].started.unwrap_or(0))
    }

    /// When a candidate that is running has had its chance.
    fn cut_off_at(&self, index: usize) -> Option<Instant> {
        let (failed_at, patience) = self.bad_certificate?;
        // The application may yet trust the certificate of another.
        let is_open = self.agent.as_ref().is_some_and(|agent| agent.has_open_question());
        (!is_open).then(|| failed_at.max(self.started_at(index)) + patience)
    }

    /// Returns whether the attempt at `place` was cut off.
    fn cut_off(&mut self, place: usize, now: Instant) -> bool {
        let index = self.attempts[place].0;
        if self.cut_off_at(index).is_none_or(|time| now < time) {
            return false;
        }
        self.attempts.remove(place);
        let Record { candidates, .. } = &self.set.record;
        self.fail(index, no_answer(&candidates[index], self.set.record.offset(now)), now);
        true
    }

    fn start(&mut self, index: usize, now: Instant) {
        if self.bad_certificate.is_some() && !self.set.record.candidates[index].stack.secure {
            self.set.race.failed(index);
            return self.set.exclude(
                index,
                Error::new(Code::Unable, "not tried in the clear after a certificate failure"),
            );
        }
        let started = Some(self.set.record.offset(now));
        let candidate = &mut self.set.record.candidates[index];
        (candidate.started, candidate.fate) = (started, Fate::Running);
        log::debug!("trying {} {}", candidate.stack, candidate.remote);
        let delay = candidate.properties(&self.properties).time(Id::RaceDelay);
        self.set.race.pause(delay.unwrap_or_default(), now);
        self.attempt(index, now);
    }

    fn attempt(&mut self, index: usize, now: Instant) {
        match self.connect(index, true) {
            Ok(channel) => self.attempts.push((index, channel)),
            Err(error) if error.is_busy => self.postponed.push((index, error, now + WHILE_BUSY)),
            Err(error) => self.fail(index, error, now),
        }
    }

    fn connect(&mut self, index: usize, sends_early: bool) -> Result<Box<dyn Channel>> {
        let candidate = &mut self.set.record.candidates[index];
        candidate.choice = candidate.offer.clone().map(PathChoice::new);
        let Candidate { stack, remote, target, .. } = &self.set.record.candidates[index];
        let proxy = self.set.record.destination.proxy.as_ref();
        let Some((proxy, target)) = proxy.zip(target.as_ref()) else {
            return self.with_setup(index, sends_early, |setup| {
                stack.secure_if_layered(stack.transport.connect(*remote, setup)?, setup)
            });
        };
        let channel =
            self.with_setup(index, false, |setup| stack.transport.connect(*remote, setup))?;
        self.tunnels.push((index, Tunnel::new(proxy, target)));
        Ok(channel)
    }

    fn with_setup<T>(
        &self,
        index: usize,
        sends_early: bool,
        work: impl FnOnce(&Setup<'_>) -> T,
    ) -> T {
        let candidate = &self.set.record.candidates[index];
        work(&Setup {
            owner: &self.owner,
            properties: &candidate.properties(&self.properties),
            source: candidate.path.as_ref().and_then(|path| path.source),
            others: &self.set.paths.sources_for(candidate.stack.name()),
            address: candidate.address.as_deref(),
            path: candidate.choice.as_ref(),
            device: candidate.device(),
            agent: self.agent.as_ref().filter(|_| candidate.stack.secure),
            service_port: candidate.target.as_ref().map(|target| target.port),
            early_data: if sends_early { &self.early_data.bytes } else { &[] },
            ends_early: self.early_data.is_final,
            early_streams: if sends_early { &self.early_streams } else { &[] },
            terms: None,
            adopted: None,
        })
    }

    /// Returns whether the attempt at `place` is up. One that fails is taken off the list.
    fn drive(&mut self, place: usize) -> Result<bool> {
        let (index, channel) = &mut self.attempts[place];
        if let Some(tunnel) = self.tunnels.iter().position(|(other, _)| other == index) {
            return self.drive_tunnel(place, tunnel);
        }
        channel.drive().inspect_err(|_| drop(self.attempts.remove(place)))
    }

    /// The same for one that has yet to get through the proxy.
    #[cold]
    fn drive_tunnel(&mut self, place: usize, tunnel: usize) -> Result<bool> {
        let (index, mut channel) = self.attempts.remove(place);
        let (_, mut tunnel) = self.tunnels.swap_remove(tunnel);
        if !tunnel.drive(&mut *channel)? {
            self.tunnels.push((index, tunnel));
            self.attempts.insert(place, (index, channel));
            return Ok(false);
        }
        let stack = &self.set.record.candidates[index].stack;
        let sends_early = !self.retried.contains(&index);
        let mut channel =
            self.with_setup(index, sends_early, |setup| stack.secure_if_layered(channel, setup))?;
        // What came with the reply can be read, even if a reset has followed.
        let is_up = !stack.secure || channel.drive()?;
        self.attempts.insert(place, (index, channel));
        Ok(is_up)
    }

    /// For an attempt that has failed at `place`. If a remembered session is to blame, its candidate gets one more.
    #[cold]
    fn retry_or_fail(&mut self, index: usize, place: usize, mut error: Error, now: Instant) {
        if error.is_stale_session && !self.retried.contains(&index) {
            log::debug!("trying {} afresh: {error}", self.set.record.candidates[index].label());
            self.retried.push(index);
            match self.connect(index, false) {
                Ok(channel) => return self.attempts.insert(place, (index, channel)),
                Err(cause) => error = cause,
            }
        }
        self.fail(index, error, now);
    }

    fn memory_ends(&self, now: Instant) -> Option<Instant> {
        self.properties.time(Id::OutcomeCacheLifetime).map(|lifetime| now + lifetime)
    }

    #[cold]
    fn remember_failure(&self, index: usize, now: Instant) {
        if let Some((key, expiry)) = self.set.key(index).zip(self.memory_ends(now)) {
            self.set.record.environment.outcomes.borrow_mut().failed(key, expiry);
        }
    }

    #[cold]
    fn fail(&mut self, index: usize, error: Error, now: Instant) {
        let Candidate { stack, remote, .. } = &self.set.record.candidates[index];
        log::debug!("{stack} {remote} failed: {error}");
        self.set.race.failed(index);
        // A certificate's fate depends on this flow's settings, not on the path.
        if error.is_certificate {
            let taken = now.saturating_duration_since(self.started_at(index));
            self.bad_certificate = Some((now, AFTER_BAD_CERTIFICATE + 2 * taken));
        } else {
            self.remember_failure(index, now);
        }
        self.set.settle(index, Fate::Failed(error), now);
        self.set.report(index, false);
    }

    fn crown(&mut self, place: usize, now: Instant) -> (Stack, Box<dyn Channel>) {
        let (index, channel) = self.attempts.remove(place);
        // Those that started earlier and are still silent have as good as failed.
        for &(overtaken, _) in &self.attempts[..place] {
            self.remember_failure(overtaken, now);
            self.set.report(overtaken, false);
        }
        let after_failure = place > 0
            || self.set.record.candidates.iter().any(|c| matches!(c.fate, Fate::Failed(_)));
        if let Some(key) = self.set.key(index)
            && let Some(expiry) = self.memory_ends(now)
        {
            self.set.record.environment.outcomes.borrow_mut().won(key, after_failure, now, expiry);
        }
        self.set.settle(index, Fate::Won, now);
        self.set.report(index, true);
        let is_routine = self.set.record.candidates[index].ends().is_none();
        if !self.properties.flag(Id::IsolateSession) {
            self.set.record.gauge = Some(Gauge::new(is_routine));
            self.set.record.outcome_lifetime = self.properties.time(Id::OutcomeCacheLifetime);
        }
        self.set.record.sent_early_data = channel.delivery().early_data > 0;
        let stack = self.set.record.candidates[index].stack.clone();
        if let Some(clones) = &self.clones {
            let early = self.early_streams.len();
            self.set.record.sent_early_data |=
                clones.serve(&stack, &*channel, &self.set.record, early);
        }
        (stack, channel)
    }

    #[cold]
    fn give_up(&mut self, timed_out: bool, now: Instant) -> Error {
        for (index, error, _) in std::mem::take(&mut self.postponed) {
            self.fail(index, error, now);
        }
        for (index, _) in std::mem::take(&mut self.attempts) {
            self.fail(
                index,
                no_answer(&self.set.record.candidates[index], self.set.record.offset(now)),
                now,
            );
        }
        self.set.end_searches(now);
        let error = self.set.record.failure(self.addresses.failures(), timed_out);
        let error = error.during(format_args!("cannot connect to {}", self.set.record.destination));
        if let Some(clones) = &self.clones {
            clones.fail(&error);
        }
        error
    }
}

impl Opener for Connector {
    fn stacks(&self) -> &[Stack] {
        &self.set.stacks
    }

    fn agent(&self) -> Option<&Rc<Agent>> {
        self.agent.as_ref()
    }

    fn early_data(&mut self) -> Option<&mut EarlyData> {
        (!self.begun).then_some(&mut self.early_data)
    }

    fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        if !self.begun {
            if let Some(clones) = &self.clones {
                // The clones have their first turns later in this pass.
                let Some(streams) = clones.early_streams() else {
                    self.owner.wake();
                    return Ok(None);
                };
                self.early_streams = streams;
            }
            self.begin(now);
        }
        while let Some(place) = self.postponed.iter().position(|&(.., time)| time <= now) {
            let (index, ..) = self.postponed.remove(place);
            self.attempt(index, now);
        }
        let is_ranked = self.addresses.gather(&mut self.set, now);

        let mut next = 0;
        loop {
            while let Some(&(index, _)) = self.attempts.get(next) {
                match self.drive(next) {
                    Ok(false) if self.cut_off(next, now) => {}
                    Ok(false) => next += 1,
                    Ok(true) => return Ok(Some(self.crown(next, now))),
                    Err(error) => self.retry_or_fail(index, next, error, now),
                }
            }
            if self.set.record.give_up_at(&self.properties).is_some_and(|deadline| deadline <= now)
            {
                return Err(self.give_up(true, now));
            }
            match if is_ranked {
                self.set.race.step(now)
            } else {
                Step::Wait(self.set.deadline(now))
            } {
                Step::Start(index) => self.start(index, now),
                Step::Lost => return Err(self.give_up(false, now)),
                Step::Wait(until) => {
                    self.next_step = until;
                    return Ok(None);
                }
            }
        }
    }

    fn with_failover(
        &self,
        channel: Box<dyn Channel>,
        stack: &Stack,
        config: &Config,
    ) -> Box<dyn Channel> {
        Steering::start(&self.set.record, config, &self.owner);
        Failover::wrap(channel, stack, &self.set.record, config, &self.owner)
    }

    fn add_clone(&self, properties: &Rc<PropertySet>, owner: &Waker) -> Option<Box<dyn Opener>> {
        Some(Box::new(self.clones.as_ref()?.add(self, properties, owner)))
    }

    fn has_waiting_clones(&self) -> bool {
        self.clones.as_ref().is_some_and(|clones| !clones.is_empty())
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let mut first = earlier(self.next_step, self.set.record.give_up_at(&self.properties));
        first = earlier(first, self.postponed.first().map(|&(.., time)| time));
        for (index, channel) in &self.attempts {
            first = earlier(first, earlier(channel.deadline(), self.cut_off_at(*index)));
        }
        earlier(first, self.addresses.deadline(now))
    }

    fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()> {
        for (index, channel) in &mut self.attempts {
            let candidate = &self.set.record.candidates[*index];
            channel
                .configure(&candidate.properties(&self.properties), &candidate.properties(new))?;
        }
        self.properties = new.clone();
        Ok(())
    }

    fn record(&self) -> &Record {
        &self.set.record
    }

    fn finish(mut self: Box<Self>, now: Instant) -> Record {
        self.set.end_searches(now);
        let running = self.attempts.iter().map(|&(index, _)| index);
        for index in running.chain(self.postponed.iter().map(|&(index, ..)| index)) {
            self.set.settle(index, Fate::Cancelled, now);
        }
        if let Some(clones) = &self.clones {
            clones.fail(&Error::new(Code::Closed, "the first flow ended before it connected"));
        }
        self.set.record.candidates.shrink_to_fit();
        self.set.record
    }
}
