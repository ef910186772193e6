//! Runs a race: feeds it addresses, starts the candidates that it names, and records what happens.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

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
use crate::establish::resolve::Resolver;
use crate::establish::select::{Stack, keep_for_multicast};
use crate::establish::{Config, Environment};
use crate::properties::endpoint::{Endpoint, serves, untie};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::text::quoted;
use crate::transport::{Channel, EarlyData, EarlyStream, PathChoice, Setup};

/// Once a certificate has failed, the server is there and will hardly show another. So each other
/// candidate gets only this long, and twice the time that the failure took.
const AFTER_BAD_CERTIFICATE: Duration = Duration::from_secs(1);

/// A Unix socket gives no event when its listener's backlog has room again.
const WHILE_BUSY: Duration = Duration::from_millis(10);

pub struct Connector {
    properties: Rc<PropertySet>,
    owner: Waker,
    /// Each with the transport that it is tied to.
    others: Vec<(Endpoint, Option<String>)>,
    agent: Option<Rc<Agent>>,
    resolver: Resolver,
    set: CandidateSet,
    attempts: SmallVec<[(usize, Box<dyn Channel>); 2]>,
    proxy: Option<Proxy>,
    /// Of the attempts that have yet to get through the proxy.
    tunnels: Vec<(usize, Tunnel)>,
    /// The candidates that have been started a second time.
    retried: Vec<usize>,
    /// Those whose peer was busy, each with what it said and the time for another try.
    postponed: Vec<(usize, Error, Instant)>,
    /// Addresses that are not to be tried.
    refused: Vec<SocketAddr>,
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

impl Connector {
    /// Checks all that can be checked without the network. The race begins at the first `poll`.
    pub fn new(
        environment: &Rc<Environment>,
        config @ Config { properties, credentials, .. }: &Config,
        mut destination: Destination,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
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
        if destination.pinned.is_none() {
            destination.proxy =
                Proxy::for_race(properties, &destination, &mut stacks)?.map(Rc::new);
        }
        if destination.endpoint.literal().is_some_and(|address| address.ip().is_multicast()) {
            keep_for_multicast(&mut stacks)?;
        }
        if let Some(SocketAddr::V6(v6)) = destination.endpoint.literal()
            && (v6.ip().is_unicast_link_local()
                || matches!(v6.ip().segments()[0] & 0xff0f, 0xff01 | 0xff02))
            && v6.scope_id() == 0
            && !properties.is_set(Id::Interface)
        {
            fail!(BadArgument, "a link-local address needs a zone, as in {}%eth0", v6.ip());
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
        let other = |text: &String| {
            let (place, tie) = untie(text);
            match Endpoint::parse(place)?.or_port(destination.endpoint.port) {
                Endpoint { port: 0, .. } => {
                    fail!(BadArgument, "the remote endpoint {} needs a port", quoted(text))
                }
                endpoint => Ok((endpoint, tie.map(str::to_owned))),
            }
        };
        let others: Vec<_> =
            properties.list(Id::RemoteEndpoints).iter().map(other).collect::<Result<_>>()?;
        let can_use = |stack: &Stack| {
            stack.capabilities().has_own_addresses || serves(destination.tie, stack.name())
        };
        if let Some(name) = destination.tie
            && others.is_empty()
            && !stacks.iter().any(can_use)
        {
            fail!(
                Unable,
                "the endpoint is tied to {name}, which the properties do not choose; see \"transport\" and \"explanation\""
            );
        }
        let has_streams = |stack: &Stack| stack.must_have(Id::Multistreaming);
        let keeps_clones = properties.has_explicit_streams() && stacks.iter().any(has_streams);
        Ok(Self {
            clones: keeps_clones.then(Rc::default),
            early_streams: Vec::new(),
            proxy: destination.proxy.clone().map(Proxy::new),
            tunnels: Vec::new(),
            properties: properties.clone(),
            owner: owner.clone(),
            others,
            agent,
            resolver: Resolver::new(environment, properties, owner),
            set: CandidateSet::new(
                Record::new(environment, destination, now),
                stacks,
                config,
                owner,
            )?,
            attempts: SmallVec::new(),
            retried: Vec::new(),
            postponed: Vec::new(),
            refused: Vec::new(),
            early_data: EarlyData::default(),
            begun: false,
            bad_certificate: None,
            next_step: None,
        })
    }

    /// Narrows the race to one stack, at the addresses that have not refused it.
    pub fn instead_of(mut self, stack: &Stack, refused: &[SocketAddr]) -> Self {
        self.set.narrow_to(stack);
        self.refused = refused.into();
        self
    }

    fn begin(&mut self, now: Instant) {
        self.set.record.began = now;
        self.set.add_own_addresses(&self.owner);
        let Destination { endpoint, service, tie, pinned, pinned_target, .. } =
            &self.set.record.destination;
        let resolver = &mut self.resolver;
        match (pinned, &self.proxy) {
            (Some((_, address)), _) => resolver.resolve(&Endpoint::from(*address), now),
            (None, Some(proxy)) => resolver.resolve(&proxy.url.endpoint, now),
            (None, None) => {}
        }
        let mut add =
            |resolver: &mut Resolver, endpoint: &Endpoint, tie: Option<&str>| match &mut self.proxy
            {
                Some(proxy) => proxy.add_target(endpoint, tie, resolver, now),
                None => resolver.tied(tie, |resolver| resolver.resolve(endpoint, now)),
            };
        if pinned.is_some() {
            return pinned_target.as_ref().map_or((), |target| add(resolver, target, None));
        }
        match service {
            _ if self.set.stacks.iter().all(|stack| stack.capabilities().has_own_addresses) => {}
            _ if self.properties.flag(Id::ServiceBinding) => {
                resolver.tied(*tie, |own| own.resolve_binding(endpoint, service.as_deref(), now))
            }
            Some(name) => resolver.tied(*tie, |own| own.resolve_service(name)),
            None => add(resolver, endpoint, *tie),
        }
        for (endpoint, tie) in &self.others {
            add(resolver, endpoint, tie.as_deref());
        }
    }

    /// Makes candidates of the addresses that have come. Returns whether the race may go on.
    fn gather(&mut self, now: Instant) -> bool {
        let mut found = self.resolver.poll(now);
        if let Some(proxy) = &mut self.proxy {
            found = proxy.pair(found);
        }
        found.retain(|found| !self.refused.contains(&found.address));
        if !self.resolver.lookups().is_empty() {
            self.set.record.lookups.clone_from(self.resolver.lookups());
        }
        self.set.admit(found, self.resolver.is_done(), now)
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
        let Some((proxy, target)) = self.proxy.as_ref().zip(target.as_ref()) else {
            return self.with_setup(index, sends_early, |setup| {
                stack.secure_if_layered(stack.transport.connect(*remote, setup)?, setup)
            });
        };
        let channel =
            self.with_setup(index, false, |setup| stack.transport.connect(*remote, setup))?;
        self.tunnels.push((index, Tunnel::new(&proxy.url, target)));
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

    fn remember_failure(&self, index: usize, now: Instant) {
        if let Some((key, expiry)) = self.set.key(index).zip(self.memory_ends(now)) {
            self.set.record.environment.outcomes.borrow_mut().failed(key, expiry);
        }
    }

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
        if let Some((key, expiry)) = self.set.key(index).zip(self.memory_ends(now)) {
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
        let error = self.set.record.failure(self.resolver.failures(), timed_out);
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
            let early =
                self.clones.as_ref().map_or(Some(Vec::new()), |clones| clones.early_streams());
            // The clones have their first turns later in this pass.
            let Some(streams) = early else {
                self.owner.wake();
                return Ok(None);
            };
            (self.early_streams, self.begun) = (streams, true);
            self.begin(now);
        }
        while let Some(place) = self.postponed.iter().position(|&(.., time)| time <= now) {
            let (index, ..) = self.postponed.remove(place);
            self.attempt(index, now);
        }
        let is_ranked = self.gather(now);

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
        let attempts = self
            .attempts
            .iter()
            .flat_map(|(index, channel)| [channel.deadline(), self.cut_off_at(*index)]);
        attempts
            .chain([
                self.next_step,
                self.postponed.first().map(|&(.., time)| time),
                self.set.record.give_up_at(&self.properties),
                self.resolver.deadline(now),
            ])
            .flatten()
            .min()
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
        for (index, _) in std::mem::take(&mut self.attempts) {
            self.set.settle(index, Fate::Cancelled, now);
        }
        for (index, ..) in std::mem::take(&mut self.postponed) {
            self.set.settle(index, Fate::Cancelled, now);
        }
        if let Some(clones) = &self.clones {
            clones.fail(&Error::new(Code::Closed, "the first flow ended before it connected"));
        }
        self.set.record.candidates.shrink_to_fit();
        self.set.record
    }
}
