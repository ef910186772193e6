//! The candidates of one race: each path, by each stack, by each address (RFC 9623 section 4.1.2).

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::address_order::AddressRank;
use super::paths::{Path, Paths};
use crate::error::{Code, Error, Result};
use crate::establish::Config;
use crate::establish::destination::Destination;
use crate::establish::race::outcome_cache::{Key, Standing};
use crate::establish::race::record::{Candidate, Fate, Record};
use crate::establish::race::schedule::{CandidateRank, Race};
use crate::establish::ranking::advisers::Advisers;
use crate::establish::resolve::Found;
use crate::establish::select::policy::Request;
use crate::establish::select::{Stack, stages};
use crate::properties::endpoint::serves;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::{OfferedPath, PathWatch};

const MAX_CANDIDATES: usize = 256;
/// Advisers should see all candidates at once, so the first addresses wait this long for the rest.
const GATHERING: Duration = Duration::from_millis(50);

pub struct CandidateSet {
    pub record: Record,
    pub race: Race,
    pub paths: Paths,
    pub stacks: Vec<Stack>,
    /// Those that race only if an adviser names them.
    spares: Vec<Stack>,
    properties: Rc<PropertySet>,
    advisers: Option<Box<Advisers>>,
    /// Set while there are candidates that the advisers have not ranked.
    rank_at: Option<Instant>,
    /// The transports that are still looking for their paths, by place in `stacks`.
    searches: Vec<(usize, Box<dyn PathWatch>)>,
}

/// The stacks that an adviser could name, beside `stacks`.
#[cold]
fn spares(record: &Record, stacks: &[Stack], properties: &PropertySet) -> Vec<Stack> {
    let mut spares = record.environment.nameable(properties);
    spares.retain(|spare| {
        stacks.iter().all(|stack| stack.name() != spare.name())
            && (record.destination.proxy.is_none() || spare.can_pass_proxy())
            && stacks.iter().any(|stack| stack.secure == spare.secure)
    });
    spares
}

impl CandidateSet {
    pub fn new(record: Record, stacks: Vec<Stack>, config: &Config, owner: &Waker) -> Result<Self> {
        let (environment, destination, properties) =
            (&record.environment, &record.destination, &config.properties);
        let advisers = Advisers::new(environment, config, || Request::to(destination), Some(owner));
        let is_open = destination.pinned.is_none() && destination.objection.is_none();
        let spares = match &advisers {
            Some(advisers) if is_open && advisers.can_name_transports() => {
                spares(&record, &stacks, properties)
            }
            _ => Vec::new(),
        };
        Ok(Self {
            race: Race::new(properties.time(Id::RaceDelay).unwrap_or_default()),
            paths: Paths::new(environment, properties, advisers.is_some())?,
            stacks,
            spares,
            properties: properties.clone(),
            advisers,
            rank_at: None,
            searches: Vec::new(),
            record,
        })
    }

    pub fn narrow_to(&mut self, stack: &Stack) {
        (self.stacks, self.spares) = (vec![stack.clone()], Vec::new());
    }

    #[cold]
    fn own_address(&self) -> (Rc<str>, u16) {
        let Destination { text, endpoint, .. } = &self.record.destination;
        (self.properties.text(Id::TransportAddress).map_or(text.clone(), Rc::from), endpoint.port)
    }

    /// Adds a candidate for each transport that needs no IP address, or has it look for its paths.
    pub fn add_own_addresses(&mut self, owner: &Waker) {
        for place in 0..self.stacks.len() {
            if self.stacks[place].capabilities().has_own_addresses {
                let (address, port) = self.own_address();
                match self.stacks[place].transport.paths(&address, port, owner) {
                    Some(watch) => self.searches.push((place, watch)),
                    None => _ = self.add_own(place, None, self.record.began),
                }
            }
        }
    }

    /// Returns its index.
    fn add_own(&mut self, place: usize, offer: Option<Rc<OfferedPath>>, now: Instant) -> usize {
        let ((address, port), index) = (self.own_address(), self.record.candidates.len());
        let stack = self.stacks[place].clone();
        let narrow = stack.capabilities().too_narrow(offer.as_ref().and_then(|offer| offer.mtu));
        self.record.candidates.push(Candidate::at_address(stack, address, port, offer));
        let standing = self.look_up_standing(index, now);
        self.race.add(CandidateRank {
            stage: self.stage(place),
            standing,
            stack: place,
            ..CandidateRank::default()
        });
        if let Some(reason) = narrow {
            self.exclude(index, Error::new(Code::Unable, reason));
        }
        self.rank_at.get_or_insert(now + GATHERING);
        index
    }

    /// Makes candidates of the paths that transports have found.
    #[cold]
    fn add_offers(&mut self, now: Instant) {
        for (place, mut watch) in std::mem::take(&mut self.searches) {
            let stack = self.stacks[place].clone();
            let is_own = |known: &&Candidate| {
                (known.stack.name(), known.stack.secure) == (stack.name(), stack.secure)
            };
            let list = watch.poll().unwrap_or_else(|| Err(Error::would_block()));
            for path in list.iter().flat_map(|list| &list.paths) {
                let mut offers =
                    self.record.candidates.iter().filter(is_own).flat_map(|c| &c.offer);
                if offers.all(|known| known.id != path.id)
                    && self.record.candidates.len() < MAX_CANDIDATES
                {
                    self.add_own(place, Some(path.clone()), now);
                }
            }
            let failure = match list {
                Ok(list) if list.is_partial => {
                    self.searches.push((place, watch));
                    continue;
                }
                Ok(_) if self.record.candidates.iter().any(|known| is_own(&known)) => continue,
                Ok(_) => Error::new(Code::Unable, "has no path"),
                Err(error) => error,
            };
            let index = self.add_own(place, None, now);
            self.exclude(index, failure);
        }
    }

    /// The race is over, and these have not answered.
    pub fn end_searches(&mut self, now: Instant) {
        while !self.searches.is_empty() {
            let (place, _) = self.searches.remove(0);
            let name = self.stacks[place].name();
            if self.record.candidates.iter().all(|known| known.stack.name() != name) {
                let index = self.add_own(place, None, now);
                self.exclude(index, Error::new(Code::TimedOut, "has found no path in time"));
            }
        }
    }

    /// The best transport gets the head start that it would have had, if it has yet to find a path.
    fn awaits_best_until(&self) -> Option<Instant> {
        self.searches.first().filter(|(place, _)| *place == 0)?;
        let has_offer =
            self.record.candidates.iter().any(|known| known.stack.name() == self.stacks[0].name());
        let delay = self.properties.time(Id::RaceDelay).unwrap_or_default();
        (!has_offer).then_some(self.record.began + delay)
    }

    fn look_up_standing(&mut self, index: usize, now: Instant) -> Standing {
        let outcomes = &self.record.environment.outcomes;
        let standing = self.key(index).map(|key| outcomes.borrow().standing(&key, now));
        self.record.candidates[index].standing = standing.unwrap_or_default();
        standing.unwrap_or_default()
    }

    /// Takes the addresses that have come, and returns whether the race may go on.
    pub fn admit(&mut self, found: &[Found], is_last: bool, now: Instant) -> bool {
        if !self.searches.is_empty() {
            self.add_offers(now);
        }
        let is_last = is_last && self.searches.is_empty();
        let is_only = is_last && self.record.candidates.is_empty() && found.len() == 1;
        for found in found {
            self.add(found, is_only && self.advisers.is_none(), now);
        }
        if is_last {
            self.race.seal();
        }
        if !self.searches.is_empty() && self.awaits_best_until().is_some_and(|time| now < time) {
            return false;
        }
        self.advisers.is_none() || self.consult(is_last, now)
    }

    /// Has the advisers rank the new candidates, if it is time. Returns whether all are ranked.
    #[cold]
    fn consult(&mut self, is_last: bool, now: Instant) -> bool {
        let (Some(advisers), Some(time)) = (&mut self.advisers, &mut self.rank_at) else {
            return true;
        };
        *time = if is_last { now } else { *time };
        let waiting = self.race.preview(now);
        let Some(order) =
            (*time <= now).then(|| advisers.rank(&mut self.record, waiting.clone(), now)).flatten()
        else {
            return false;
        };
        waiting
            .into_iter()
            .filter(|index| !order.contains(index))
            .for_each(|index| self.race.withdraw(index));
        let candidates = &self.record.candidates;
        let started = (0..candidates.len()).filter(|&index| candidates[index].started.is_some());
        let all: Vec<_> = started.chain(order).collect();
        let stacks: Vec<_> = all.iter().map(|&index| candidates[index].stack.clone()).collect();
        for (place, (index, stage)) in all.into_iter().zip(stages(&stacks)).enumerate() {
            self.race.impose(index, stage, place);
        }
        self.rank_at = None;
        true
    }

    /// When `admit` will let the race go on, at the latest.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let ranked_at = || self.advisers.as_ref()?.deadline().or(self.rank_at);
        self.awaits_best_until().filter(|&time| now < time).or_else(ranked_at)
    }

    /// That of the stack at `place`. The spares come after all.
    fn stage(&self, place: usize) -> usize {
        stages(&self.stacks).nth(place).unwrap_or(usize::MAX)
    }

    /// Adds the candidates for one address.
    fn add(&mut self, found: &Found, is_only: bool, now: Instant) {
        let (remote, known) = (found.address, self.record.candidates.len());
        if self.advisers.is_some() {
            self.rank_at.get_or_insert(now + GATHERING);
        }
        let paths = match self.paths.to(remote) {
            Ok(paths) => paths,
            Err(error) => return self.add_on(None, Err(&error), found, known, now),
        };
        // With one candidate there is nothing to rank or remember, so spare the system calls.
        let has_choice = !is_only || paths.len() * self.stacks.len() > 1;
        if !has_choice {
            self.record.candidates = Vec::with_capacity(1);
        }
        for path in &paths {
            let network = if has_choice { self.paths.network(remote, path) } else { Ok(None) };
            let path = Some(path).filter(|path| path.source.is_some() || path.link.is_some());
            self.add_on(path, network.as_ref().copied(), found, known, now);
        }
    }

    /// Adds a candidate for each stack on one path, unless it is among the first `known`.
    fn add_on(
        &mut self,
        path: Option<&Path>,
        network: std::result::Result<Option<IpAddr>, &Error>,
        found: &Found,
        known: usize,
        now: Instant,
    ) {
        let remote = found.address;
        for place in 0..self.stacks.len() + if network.is_ok() { self.spares.len() } else { 0 } {
            let stack =
                self.stacks.get(place).unwrap_or_else(|| &self.spares[place - self.stacks.len()]);
            // An address may come twice, each time for other transports.
            let is_same = |other: &Candidate| {
                (other.remote, &other.target) == (remote, &found.target)
                    && other.stack.name() == stack.name()
                    && other.address.is_none()
                    && !matches!(other.fate, Fate::Excluded(_))
            };
            let index = self.record.candidates.len();
            if index == MAX_CANDIDATES
                || stack.capabilities().has_own_addresses
                || self.record.candidates[..known].iter().any(is_same)
            {
                continue;
            }
            let source = path.and_then(|path| path.source);
            let objection = network.err().cloned().or_else(|| self.misfit(found, source, stack));
            let network = network.ok().flatten();
            self.record.candidates.push(Candidate {
                target: found.target.clone(),
                path: path.cloned().map(Box::new),
                network,
                is_spare_stack: place >= self.stacks.len(),
                ..Candidate::new(stack.clone(), remote)
            });
            let standing = network.map(|_| self.look_up_standing(index, now));
            self.race.add(CandidateRank {
                stage: self.stage(place),
                order: 0,
                standing: standing.unwrap_or_default(),
                tier: (path.map_or(0, |path| path.rank), found.priority),
                stack: place,
                endpoint: found.endpoint,
                address: network
                    .map(|source| AddressRank::new(remote.ip(), source))
                    .unwrap_or_default(),
                ipv6: remote.is_ipv6(),
            });
            if let Some(error) = objection {
                self.exclude(index, error);
            }
        }
    }

    /// Why these two endpoints are not for `stack`, if they are not.
    fn misfit(&self, found: &Found, source: Option<SocketAddr>, stack: &Stack) -> Option<Error> {
        let is_multiplexed = || stack.capabilities().has_own_security();
        let reason = if found.multiplexed.is_some_and(|wanted| wanted != is_multiplexed()) {
            "the service's DNS record does not offer it"
        } else if found.tie.is_some() && !serves(found.tie.as_deref(), stack.name()) {
            "the endpoint is tied to another transport"
        } else if source.is_some_and(|source| !self.paths.serves(source, stack.name())) {
            "the local endpoint is tied to another transport"
        } else {
            return None;
        };
        Some(Error::new(Code::Unable, reason))
    }

    #[cold]
    pub fn exclude(&mut self, index: usize, why: Error) {
        self.race.withdraw(index);
        self.record.candidates[index].fate = Fate::Excluded(why);
    }

    pub fn settle(&mut self, index: usize, fate: Fate, now: Instant) {
        let ended = Some(self.record.offset(now));
        let candidate = &mut self.record.candidates[index];
        (candidate.ended, candidate.fate) = (ended, fate);
    }

    pub fn report(&self, index: usize, has_won: bool) {
        self.advisers
            .iter()
            .for_each(|advisers| advisers.report(&self.record.candidates[index], has_won));
    }

    /// Under which the outcome cache knows a candidate.
    pub fn key(&self, index: usize) -> Option<Key> {
        self.record.candidates[index].key().filter(|_| !self.properties.flag(Id::IsolateSession))
    }
}
