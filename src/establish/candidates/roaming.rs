//! The paths that an established connection could move to, worked out as for a race.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use super::paths::Paths;
use crate::error::{Result, fail};
use crate::establish::race::record::{Candidate, Fate, Record};
use crate::establish::ranking::advisers::Advisers;
use crate::establish::select::policy::Request;
use crate::establish::{Config, Destination, Environment, Stack};
use crate::properties::Id;
use crate::properties::endpoint::{Endpoint, serves, untie};
use crate::transport::{Edit, Route};

const MAX_EDITS: usize = 64;

#[derive(Clone)]
pub struct Roaming {
    environment: Rc<Environment>,
    config: Config,
    destination: Destination,
    stack: Stack,
    /// The one that won the race comes first.
    remotes: Vec<SocketAddr>,
    added: Vec<SocketAddr>,
    removed: Vec<IpAddr>,
    /// Interfaces that the race was told not to use.
    barred: Vec<String>,
}

impl Roaming {
    pub fn new(config: &Config, record: &Record) -> Option<Self> {
        let winner = record.winner()?;
        let literal = |text: &String| {
            let (place, tie) = untie(text);
            let endpoint =
                Endpoint::parse(place).ok().filter(|_| serves(tie, winner.stack.name()))?;
            endpoint.or_port(winner.remote.port()).literal()
        };
        let others = config.properties.list(Id::RemoteEndpoints).iter().filter_map(literal);
        let name = |candidate: &Candidate| candidate.link().map(|link| link.name.clone());
        let is_barred = |link: &String| {
            record
                .candidates
                .iter()
                .all(|c| name(c).as_ref() != Some(link) || matches!(c.fate, Fate::Excluded(_)))
        };
        Some(Self {
            environment: record.environment.clone(),
            config: config.clone(),
            destination: record.destination.clone(),
            stack: winner.stack.clone(),
            remotes: [winner.remote]
                .into_iter()
                .chain(others.filter(|other| other.is_ipv6() == winner.remote.is_ipv6()))
                .collect(),
            added: Vec::new(),
            removed: Vec::new(),
            barred: record.candidates.iter().filter_map(name).filter(is_barred).collect(),
        })
    }

    pub fn edited(&self, &Edit { is_local, mut address, is_added }: &Edit) -> Result<Self> {
        let (mut edited, first) = (self.clone(), self.remotes[0]);
        if is_added && address.is_ipv6() != first.is_ipv6() {
            fail!(Unable, "a connection cannot move to another address family");
        }
        if is_local {
            if is_added && self.environment.policy().link_of(address.ip()).is_none() {
                fail!(Unable, "no interface that is up has this address");
            }
            edited.added.retain(|known| known.ip() != address.ip());
            edited.added.extend(is_added.then_some(address));
            edited.removed.retain(|&known| known != address.ip());
            edited.removed.extend((!is_added).then_some(address.ip()));
        } else if is_added {
            address.set_port(if address.port() == 0 { first.port() } else { address.port() });
            edited.remotes.extend((!self.remotes.contains(&address)).then_some(address));
        } else {
            edited.remotes.retain(|known| {
                known.ip() != address.ip() || ![0, known.port()].contains(&address.port())
            });
        }
        if edited.added.len() + edited.removed.len() + edited.remotes.len() > MAX_EDITS {
            fail!(Unable, "a connection keeps track of at most {MAX_EDITS} endpoints");
        }
        Ok(edited)
    }

    /// Best first.
    pub fn routes(&self, now: Instant) -> Vec<Route> {
        let Ok(usual) = Paths::new(&self.environment, &self.config.properties, true) else {
            return Vec::new();
        };
        let extra = (!self.added.is_empty()).then(|| usual.from(self.added.clone()));
        let mut record = Record::new(&self.environment, self.destination.clone(), now);
        for (&remote, paths) in self
            .remotes
            .iter()
            .flat_map(|remote| [&usual].into_iter().chain(&extra).map(move |paths| (remote, paths)))
        {
            let mut found = paths.to(remote).unwrap_or_default();
            found.retain(|path| {
                path.source.is_none_or(|source| paths.serves(source, self.stack.name()))
            });
            found.sort_by_key(|path| path.rank);
            for path in found.into_iter().filter(|path| {
                path.link.as_ref().is_none_or(|link| !self.barred.contains(&link.name))
            }) {
                let network =
                    paths.source(remote, &path).ok().filter(|ip| !self.removed.contains(ip));
                if network.is_some()
                    && !record
                        .candidates
                        .iter()
                        .any(|known| (known.remote, known.network) == (remote, network))
                {
                    record.candidates.push(Candidate {
                        path: Some(path.into()),
                        network,
                        ..Candidate::new(self.stack.clone(), remote)
                    });
                }
            }
        }
        let mut order: Vec<_> = (0..record.candidates.len()).collect();
        if let Some(mut advisers) =
            Advisers::new(&self.environment, &self.config, || Request::to(&self.destination), None)
        {
            order = advisers.rank(&mut record, order, now).unwrap_or_default();
        }

        let merit = |index: usize| {
            let candidate = &record.candidates[index];
            (candidate.path.as_ref().map(|path| path.wish), candidate.score)
        };
        let tiers = order
            .chunk_by(|&a, &b| self.config.ranker.is_none() && merit(a) == merit(b))
            .enumerate();
        let route = |tier, candidate: &Candidate| {
            Some(Route {
                remote: candidate.remote,
                source: candidate.network?,
                device: candidate.device().map(str::to_owned),
                tier,
            })
        };
        tiers
            .flat_map(|(tier, equals)| equals.iter().map(move |&index| (tier, index)))
            .filter_map(|(tier, index)| route(tier, &record.candidates[index]))
            .collect()
    }
}
