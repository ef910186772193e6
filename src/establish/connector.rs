//! Runs a race: feeds it addresses, starts the candidates that it names, and records what happens.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use super::destination::Destination;
use super::explain::{Candidate, Fate, Record, no_answer};
use super::gather::{Path, Paths, unspecified};
use super::outcomes::{Key, Standing};
use super::race::{Entrant, Race, Step};
use super::rank::AddressRank;
use super::resolve::{Found, Resolver};
use super::select::{Selection, Stack, keep_for_multicast, stages};
use super::{Config, Environment};
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::Endpoint;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::text::quoted;
use crate::transport::{self, Channel, Setup};

const MAX_CANDIDATES: usize = 256;

pub struct Connector {
    environment: Rc<Environment>,
    properties: Rc<PropertySet>,
    owner: Waker,
    others: Vec<Endpoint>,
    stacks: Vec<Stack>,
    pub agent: Option<Rc<Agent>>,
    paths: Paths,
    resolver: Resolver,
    race: Race,
    record: Record,
    /// For each candidate, its source address, where there was a choice to make.
    networks: Vec<Option<IpAddr>>,
    attempts: Vec<(usize, Box<dyn Channel>)>,
    /// Writes that each candidate may send with its handshake.
    pub early_data: Vec<u8>,
    begun: bool,
    has_seen_bad_certificate: bool,
    next_step: Option<Instant>,
}

impl Connector {
    /// Checks all that can be checked without the network. The race begins at the first `poll`.
    pub fn new(
        environment: &Rc<Environment>,
        Config { properties, credentials, .. }: &Config,
        destination: Destination,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        let mut stacks = match &destination.pinned {
            Some((stack, _)) => vec![stack.clone()],
            None => Selection::new(&environment.transports.borrow(), properties).into_stacks()?,
        };
        if let Some(objection) = &destination.objection {
            stacks.retain(|stack| stack.capabilities().has_own_addresses);
            stacks.first().ok_or_else(|| (**objection).clone())?;
        }
        if destination.endpoint.literal().is_some_and(|address| address.ip().is_multicast()) {
            keep_for_multicast(&mut stacks)?;
        }
        if let Some(SocketAddr::V6(v6)) = destination.endpoint.literal()
            && v6.ip().is_unicast_link_local()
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
        let agent = stacks.iter().any(|stack| stack.secure).then(agent).transpose()?;
        let other = |text: &String| match Endpoint::parse(text)?.or_port(destination.endpoint.port)
        {
            Endpoint { port: 0, .. } => {
                fail!(BadArgument, "the remote endpoint {} needs a port", quoted(text))
            }
            endpoint => Ok(endpoint),
        };
        Ok(Self {
            environment: environment.clone(),
            properties: properties.clone(),
            owner: owner.clone(),
            others: properties
                .list(Id::RemoteEndpoints)
                .iter()
                .map(other)
                .collect::<Result<_>>()?,
            stacks,
            agent,
            paths: Paths::new(properties)?,
            resolver: Resolver::new(environment, properties, owner),
            race: Race::new(properties.time(Id::RaceDelay).unwrap_or_default()),
            record: Record {
                destination,
                sent_early_data: false,
                began: now,
                lookups: Vec::new(),
                candidates: Vec::new(),
            },
            networks: Vec::new(),
            attempts: Vec::new(),
            early_data: Vec::new(),
            begun: false,
            has_seen_bad_certificate: false,
            next_step: None,
        })
    }

    pub fn destination(&self) -> &Destination {
        &self.record.destination
    }

    /// Whether the race is still to begin, so that `early_data` can be set.
    pub fn is_fresh(&self) -> bool {
        !self.begun
    }

    /// The longest write that some candidate could carry.
    pub fn max_message(&self) -> Option<usize> {
        self.stacks.iter().try_fold(0, |most, stack| Some(stack.max_message()?.max(most)))
    }

    pub fn drops_empty_messages(&self) -> bool {
        self.stacks.iter().any(Stack::drops_empty_messages)
    }

    pub fn record(&self) -> Record {
        Record { lookups: self.resolver.lookups.clone(), ..self.record.clone() }
    }

    /// Ends the race, and closes what still runs.
    pub fn finish(mut self, now: Instant) -> Record {
        for (index, _) in std::mem::take(&mut self.attempts) {
            self.settle(index, Fate::Cancelled, now);
        }
        self.record.candidates.shrink_to_fit();
        Record { lookups: self.resolver.lookups, ..self.record }
    }

    pub fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()> {
        self.attempts
            .iter_mut()
            .try_for_each(|(_, channel)| channel.configure(&self.properties, new))?;
        self.properties = new.clone();
        Ok(())
    }

    fn give_up_at(&self) -> Option<Instant> {
        self.properties.time(Id::InitiateTimeout).map(|timeout| self.record.began + timeout)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let attempts = self.attempts.iter().map(|(_, channel)| channel.deadline());
        attempts
            .chain([self.next_step, self.give_up_at(), self.resolver.deadline(now)])
            .flatten()
            .min()
    }

    /// Returns the winner, once there is one.
    pub fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        if !std::mem::replace(&mut self.begun, true) {
            self.record.began = now;
            if self.stacks.iter().any(|stack| stack.capabilities().has_own_addresses) {
                self.add_own_addresses();
            }
            let Destination { endpoint, service, pinned, .. } = &self.record.destination;
            match (pinned, service, self.properties.flag(Id::ServiceBinding)) {
                _ if self.stacks.iter().all(|stack| stack.capabilities().has_own_addresses) => {}
                (Some((_, address)), ..) => self.resolver.resolve(&Endpoint::from(*address), now),
                (_, _, true) => self.resolver.resolve_binding(endpoint, service.as_deref(), now),
                (_, Some(name), _) => self.resolver.resolve_service(name, now),
                (_, None, _) => self.resolver.resolve(endpoint, now),
            }
            self.others
                .iter()
                .filter(|_| pinned.is_none())
                .for_each(|endpoint| self.resolver.resolve(endpoint, now));
        }
        let found = self.resolver.poll(now);
        let is_only = self.resolver.is_done() && self.networks.is_empty() && found.len() == 1;
        found.into_iter().for_each(|found| self.add(found, is_only, now));
        if self.resolver.is_done() {
            self.race.seal();
        }
        let mut next = 0;
        loop {
            while let Some((index, channel)) = self.attempts.get_mut(next) {
                let index = *index;
                match channel.drive(now) {
                    Ok(false) => next += 1,
                    Ok(true) => return Ok(Some(self.crown(next, now))),
                    Err(error) => {
                        self.attempts.remove(next);
                        self.fail(index, error, now);
                    }
                }
            }
            if self.give_up_at().is_some_and(|deadline| deadline <= now) {
                return Err(self.give_up(true, now));
            }
            match self.race.step(now) {
                Step::Start(index) => self.start(index, now),
                Step::Lost => return Err(self.give_up(false, now)),
                Step::Wait(until) => {
                    self.next_step = until;
                    return Ok(None);
                }
            }
        }
    }

    /// Adds a candidate for each transport that needs no IP address.
    fn add_own_addresses(&mut self) {
        let Destination { text, endpoint, .. } = &self.record.destination;
        let address = self.properties.text(Id::TransportAddress).map_or(text.clone(), Rc::from);
        for (place, stage) in stages(&self.stacks).into_iter().enumerate() {
            let stack = self.stacks[place].clone();
            if stack.capabilities().has_own_addresses {
                let remote = (unspecified(false), endpoint.port).into();
                self.networks.push(None);
                self.record.candidates.push(Candidate {
                    address: Some(address.clone()),
                    ..Candidate::new(stack, remote)
                });
                self.race.add(Entrant {
                    stage,
                    standing: Standing::Unknown,
                    tier: (0, 0),
                    stack: place,
                    endpoint: 0,
                    address: AddressRank::default(),
                    ipv6: false,
                });
            }
        }
    }

    /// Adds the candidates for one address.
    fn add(&mut self, found: Found, is_only: bool, now: Instant) {
        let remote = found.address;
        if self.record.candidates.iter().any(|candidate| {
            candidate.remote == remote
                && candidate.address.is_none()
                && !matches!(candidate.fate, Fate::Excluded(_))
        }) {
            return;
        }
        let paths: Vec<Result<Path>> = match self.paths.to(remote) {
            Ok(paths) => paths.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        };
        // With one candidate there is nothing to rank or remember, so spare the system calls.
        let has_choice = !is_only || paths.len() * self.stacks.len() > 1;
        for path in paths {
            let network = match &path {
                Ok(path) if has_choice => self.paths.source(remote, path).map(Some),
                Ok(_) => Ok(None),
                Err(error) => Err(error.clone()),
            };
            let path = path.ok().filter(|path| path.source.is_some() || path.device.is_some());
            for (stack, stage) in stages(&self.stacks).into_iter().enumerate() {
                let index = self.record.candidates.len();
                if index == MAX_CANDIDATES {
                    return;
                }
                if self.stacks[stack].capabilities().has_own_addresses {
                    continue;
                }
                self.networks.push(network.clone().ok().flatten());
                let candidate = Candidate::new(self.stacks[stack].clone(), remote);
                self.record
                    .candidates
                    .push(Candidate { path: path.clone().map(Box::new), ..candidate });
                let standing = self
                    .key(index)
                    .map(|key| self.environment.outcomes.borrow().standing(&key, now))
                    .unwrap_or_default();
                self.record.candidates[index].standing = standing;
                self.race.add(Entrant {
                    stage,
                    standing,
                    tier: (path.as_ref().map_or(0, |path| path.rank), found.priority),
                    stack,
                    endpoint: found.endpoint,
                    address: self.networks[index]
                        .map(|source| AddressRank::new(remote.ip(), source))
                        .unwrap_or_default(),
                    ipv6: remote.is_ipv6(),
                });
                if let Err(error) = &network {
                    self.exclude(index, error.clone());
                } else if found.multiplexed.is_some_and(|wanted| {
                    wanted != self.stacks[stack].capabilities().has_own_security()
                }) {
                    self.exclude(
                        index,
                        Error::new(Code::Unable, "the service's DNS record does not offer it"),
                    );
                }
            }
        }
    }

    fn exclude(&mut self, index: usize, why: Error) {
        self.race.withdraw(index);
        self.record.candidates[index].fate = Fate::Excluded(why.into());
    }

    fn key(&self, index: usize) -> Option<Key> {
        let Candidate { stack, remote, .. } = &self.record.candidates[index];
        let network = self.networks[index].filter(|_| !self.properties.flag(Id::IsolateSession))?;
        Some(Key { remote: *remote, network, transport: stack.name(), secure: stack.secure })
    }

    fn start(&mut self, index: usize, now: Instant) {
        if self.has_seen_bad_certificate && !self.record.candidates[index].stack.secure {
            self.race.failed(index);
            return self.exclude(
                index,
                Error::new(Code::Unable, "not tried in the clear after a certificate failure"),
            );
        }
        let started = Some(self.record.offset(now));
        let candidate = &mut self.record.candidates[index];
        (candidate.started, candidate.fate) = (started, Fate::Running);
        log::debug!("trying {} {}", candidate.stack, candidate.remote);
        let path = candidate.path.as_deref();
        let setup = Setup {
            owner: &self.owner,
            properties: &self.properties,
            source: path.and_then(|path| path.source),
            others: &self.paths.sources,
            address: candidate.address.as_deref(),
            device: path.and_then(|path| path.device.as_deref()),
            agent: self.agent.as_ref().filter(|_| candidate.stack.secure),
            early_data: &self.early_data,
        };
        let secure = |channel| match setup.agent.filter(|_| candidate.stack.is_layered()) {
            Some(agent) => transport::secure(channel, agent, &setup),
            None => Ok(channel),
        };
        match candidate.stack.transport.connect(candidate.remote, &setup).and_then(secure) {
            Ok(channel) => self.attempts.push((index, channel)),
            Err(error) => self.fail(index, error, now),
        }
    }

    fn settle(&mut self, index: usize, fate: Fate, now: Instant) {
        let ended = Some(self.record.offset(now));
        let candidate = &mut self.record.candidates[index];
        (candidate.ended, candidate.fate) = (ended, fate);
    }

    fn memory_ends(&self, now: Instant) -> Option<Instant> {
        self.properties.time(Id::OutcomeCacheLifetime).map(|lifetime| now + lifetime)
    }

    fn remember_failure(&self, index: usize, now: Instant) {
        if let Some((key, expiry)) = self.key(index).zip(self.memory_ends(now)) {
            self.environment.outcomes.borrow_mut().failed(key, expiry);
        }
    }

    fn fail(&mut self, index: usize, error: Error, now: Instant) {
        let Candidate { stack, remote, .. } = &self.record.candidates[index];
        log::debug!("{stack} {remote} failed: {error}");
        self.race.failed(index);
        // A certificate's fate depends on this flow's settings, not on the path.
        if error.is_certificate {
            self.has_seen_bad_certificate = true;
        } else {
            self.remember_failure(index, now);
        }
        self.settle(index, Fate::Failed(error.into()), now);
    }

    fn crown(&mut self, place: usize, now: Instant) -> (Stack, Box<dyn Channel>) {
        let (index, channel) = self.attempts.remove(place);
        // Those that started earlier and are still silent have as good as failed.
        self.attempts[..place]
            .iter()
            .for_each(|&(overtaken, _)| self.remember_failure(overtaken, now));
        let after_failure =
            place > 0 || self.record.candidates.iter().any(|c| matches!(c.fate, Fate::Failed(_)));
        if let Some((key, expiry)) = self.key(index).zip(self.memory_ends(now)) {
            self.environment.outcomes.borrow_mut().won(key, after_failure, now, expiry);
        }
        self.settle(index, Fate::Won, now);
        self.record.sent_early_data = channel.early_data_taken() > 0;
        (self.record.candidates[index].stack.clone(), channel)
    }

    fn give_up(&mut self, timed_out: bool, now: Instant) -> Error {
        for (index, _) in std::mem::take(&mut self.attempts) {
            self.fail(
                index,
                no_answer(&self.record.candidates[index], self.record.offset(now)),
                now,
            );
        }
        let error = self.record.failure(self.resolver.failures(), timed_out);
        error.during(format_args!("cannot connect to {}", self.record.destination))
    }
}
