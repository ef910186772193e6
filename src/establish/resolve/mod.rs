//! Turns endpoints into addresses: literals, the hosts file, the cache, then DNS (RFC 8305 section 3).

mod dns;
mod svcb;

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::Environment;
use super::record::Lookup;
use crate::error::{Code, Error, Result};
use crate::expiring::ExpiringMap;
use crate::properties::endpoint::{Endpoint, Host};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
pub use dns::Kind;
use dns::{Dns, Records, Service};

/// How long IPv4 addresses wait for IPv6 ones, and a host for its service bindings.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);
const LONGEST_TTL: Duration = Duration::from_secs(3600);

/// By servers, name and kind.
pub type Cache = ExpiringMap<(Vec<String>, String, Kind), Records>;

#[derive(Clone, Copy)]
pub struct Found {
    pub address: SocketAddr,
    /// The place of its endpoint among those resolved.
    pub endpoint: usize,
    /// Of the SRV record that led here.
    pub priority: u16,
    /// Set if DNS says that it is only for QUIC, or only for other transports.
    pub multiplexed: Option<bool>,
}

#[derive(Default)]
struct Target {
    /// As it was given.
    name: String,
    port: u16,
    priority: u16,
    /// What to try if the present full name has no address; last first.
    untried: Vec<String>,
    multiplexed: Option<bool>,
    /// For a service binding: the target that is its host, looked up beside it.
    origin: Option<usize>,
}

pub struct Resolver {
    environment: Rc<Environment>,
    owner: Waker,
    servers: Vec<String>,
    use_cache: bool,
    dns: Option<Box<Dns>>,
    targets: Vec<Target>,
    /// For each of `lookups`, its target.
    owners: Vec<usize>,
    pub lookups: Vec<Lookup>,
    /// Each with its target, and when it came.
    found: Vec<(SocketAddr, usize, Instant)>,
}

impl Resolver {
    pub fn new(environment: &Rc<Environment>, properties: &PropertySet, owner: &Waker) -> Self {
        let server = |text: &String| Some(Endpoint::parse(text).ok()?.or_port(53).to_string());
        Self {
            environment: environment.clone(),
            owner: owner.clone(),
            servers: properties.list(Id::DnsServers).iter().filter_map(server).collect(),
            use_cache: !properties.flag(Id::IsolateSession),
            dns: None,
            targets: Vec::new(),
            owners: Vec::new(),
            lookups: Vec::new(),
            found: Vec::new(),
        }
    }

    pub fn resolve(&mut self, endpoint: &Endpoint, now: Instant) {
        self.resolve_at(endpoint, &Service::default(), now);
    }

    pub fn resolve_service(&mut self, name: &str, now: Instant) {
        self.targets.push(Target { name: name.to_owned(), ..Target::default() });
        self.ask(name, Kind::Srv, self.targets.len() - 1, now);
    }

    /// Resolves `endpoint`, and asks for its HTTPS records, or for the SVCB records at `service`.
    pub fn resolve_binding(&mut self, endpoint: &Endpoint, service: Option<&str>, now: Instant) {
        let (origin, Host::Name(host)) = (self.targets.len(), &endpoint.host) else {
            return self.resolve(endpoint, now);
        };
        self.resolve_at(endpoint, &Service { priority: u16::MAX, ..Service::default() }, now);
        let (name, kind) = match (service, endpoint.port) {
            (Some(service), _) => (service.to_owned(), Kind::Svcb),
            (None, 443) => (host.clone(), Kind::Https),
            (None, port) => (format!("_{port}._https.{host}"), Kind::Https),
        };
        self.targets.push(Target {
            origin: Some(origin),
            port: endpoint.port,
            ..Target::default()
        });
        self.ask(&name, kind, self.targets.len() - 1, now);
    }

    /// Follows one SRV, SVCB or HTTPS record of `target`, and returns where it leads.
    fn follow(&mut self, target: usize, service: &Service, now: Instant) -> Option<String> {
        let Target { origin, port, .. } = self.targets[target];
        let port = if service.port == 0 { port } else { service.port };
        for &hint in &service.hints {
            self.resolve_at(&SocketAddr::from((hint, port)).into(), service, now);
        }
        // In a binding "." is the host itself. In SRV it means no service, and does not parse.
        let host = match origin
            .filter(|_| service.host.is_empty())
            .map(|origin| &mut self.targets[origin])
        {
            Some(own) if own.port == port && own.priority == u16::MAX => {
                (own.priority, own.multiplexed) = (service.priority, service.multiplexed);
                return Some(format!("{}:{port}", own.name));
            }
            Some(own) => own.name.clone(),
            None => format!("{}.", service.host.trim_end_matches('.')),
        };
        let endpoint = Endpoint::parse(&host).ok()?.or_port(port);
        self.resolve_at(&endpoint, service, now);
        Some(endpoint.to_string())
    }

    fn resolve_at(
        &mut self,
        target: &Endpoint,
        &Service { priority, multiplexed, .. }: &Service,
        now: Instant,
    ) {
        let (port, endpoint) = (target.port, self.targets.len());
        let name = if let Host::Name(name) = &target.host { name.as_str() } else { "" };
        self.targets.push(Target {
            name: name.to_owned(),
            port,
            priority,
            multiplexed,
            ..Target::default()
        });
        if let Some(address) = target.literal() {
            return self.found.push((address, endpoint, now));
        }
        // A name in the hosts file is settled there, for both families.
        let known = dns::from_hosts_file(name.trim_end_matches('.')).unwrap_or_default();
        if known.is_empty() {
            self.targets[endpoint].untried = dns::full_names(name);
            return self.search(endpoint, now);
        }
        for (kind, ipv6) in [(Kind::Aaaa, true), (Kind::A, false)] {
            let addresses = known.iter().copied().filter(|ip| ip.is_ipv6() == ipv6).collect();
            let id = self.begin(name, kind, "hosts file", endpoint, now);
            self.answer(id, Ok(Records { addresses, ..Records::default() }), now);
        }
    }

    fn lookups_of(&self, target: usize) -> impl Iterator<Item = &Lookup> {
        self.lookups
            .iter()
            .zip(&self.owners)
            .filter(move |(_, owner)| **owner == target)
            .map(|(lookup, _)| lookup)
    }

    /// Moves on to the next full name, once a server has said that the last has no address. Both
    /// families move together, or they could end up at different hosts.
    fn search(&mut self, target: usize, now: Instant) {
        let is_absent = |lookup: &Lookup| match &lookup.outcome {
            Some((_, Ok(answers))) => answers.is_empty(),
            Some((_, Err(error))) => error.code == Code::Dns,
            None => false,
        };
        while self.lookups_of(target).all(is_absent)
            && let Some(name) = self.targets[target].untried.pop()
        {
            self.ask(&name, Kind::Aaaa, target, now);
            self.ask(&name, Kind::A, target, now);
        }
    }

    fn begin(
        &mut self,
        name: &str,
        kind: Kind,
        source: &'static str,
        target: usize,
        now: Instant,
    ) -> usize {
        self.owners.push(target);
        self.lookups.push(Lookup {
            name: name.to_owned(),
            kind,
            source,
            started: now,
            outcome: None,
        });
        self.lookups.len() - 1
    }

    fn ask(&mut self, name: &str, kind: Kind, target: usize, now: Instant) {
        let key = (self.servers.clone(), name.to_owned(), kind);
        let cached =
            self.environment.addresses.borrow().get(&key, now).filter(|_| self.use_cache).cloned();
        let id =
            self.begin(name, kind, if cached.is_some() { "cache" } else { "DNS" }, target, now);
        if let Some(records) = cached {
            return self.answer(id, Ok(records), now);
        }
        match self.dns.take().map_or_else(|| Dns::new(&self.servers, &self.owner).map(Box::new), Ok)
        {
            Ok(dns) => self.dns.insert(dns).ask(id, name, kind),
            Err(error) => self.answer(id, Err(error), now),
        }
    }

    fn answer(&mut self, id: usize, result: Result<Records>, now: Instant) {
        let endpoint = self.owners[id];
        let port = self.targets[endpoint].port;
        let outcome = result.map(|records| {
            self.found
                .extend(records.addresses.iter().map(|&ip| ((ip, port).into(), endpoint, now)));
            let mut texts: Vec<_> = records.addresses.iter().map(IpAddr::to_string).collect();
            texts.extend(
                order_services(records.services)
                    .iter()
                    .filter_map(|service| self.follow(endpoint, service, now)),
            );
            texts
        });
        self.lookups[id].outcome = Some((now, outcome));
    }

    /// The addresses that have become available since the last call.
    pub fn poll(&mut self, now: Instant) -> Vec<Found> {
        // An SRV answer starts new queries, whose sockets need another round.
        while let Some(answers) =
            self.dns.as_mut().map(|dns| dns.poll()).filter(|answers| !answers.is_empty())
        {
            for (id, result) in answers {
                if let Some(records) =
                    result.as_ref().ok().filter(|records| self.use_cache && !records.ttl.is_zero())
                {
                    let key = (
                        self.servers.clone(),
                        self.lookups[id].name.clone(),
                        self.lookups[id].kind,
                    );
                    let expiry = now + records.ttl.min(LONGEST_TTL);
                    self.environment.addresses.borrow_mut().insert(key, records.clone(), expiry);
                }
                self.answer(id, result, now);
                self.search(self.owners[id], now);
            }
        }
        let (owners, lookups, targets) = (&self.owners, &self.lookups, &self.targets);
        let is_held = |&(address, target, since): &(SocketAddr, usize, Instant)| {
            let matters = |owner: usize, lookup: &Lookup| {
                let is_fallback = targets[target].priority == u16::MAX && owner > target;
                is_fallback || owner == target && lookup.kind == Kind::Aaaa && address.is_ipv4()
            };
            now < since + RESOLUTION_DELAY
                && owners
                    .iter()
                    .zip(lookups)
                    .any(|(&owner, lookup)| lookup.outcome.is_none() && matters(owner, lookup))
        };
        let found = |(address, endpoint, _): (SocketAddr, usize, Instant)| {
            let Target { priority, multiplexed, .. } = targets[endpoint];
            Found { address, endpoint, priority, multiplexed }
        };
        self.found.extract_if(.., |entry| !is_held(entry)).map(found).collect()
    }

    pub fn is_done(&self) -> bool {
        self.found.is_empty() && self.lookups.iter().all(|lookup| lookup.outcome.is_some())
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let holds = self.found.iter().map(|&(_, _, since)| since + RESOLUTION_DELAY);
        holds.chain(self.dns.as_ref().and_then(|dns| dns.deadline(now))).min()
    }

    /// For each name that gave nothing, why.
    pub fn failures(&self) -> Vec<Error> {
        let mut failures = Vec::new();
        for (place, target) in
            self.targets.iter().enumerate().filter(|(_, target)| !target.name.is_empty())
        {
            let outcomes = || {
                self.lookups_of(place)
                    .map(|lookup| lookup.outcome.as_ref().map(|(_, outcome)| outcome))
            };
            if outcomes()
                .flatten()
                .any(|outcome| outcome.as_ref().is_ok_and(|found| !found.is_empty()))
            {
                continue;
            }
            let cause =
                match outcomes().flatten().filter_map(|outcome| outcome.as_ref().err()).last() {
                    _ if outcomes().any(|outcome| outcome.is_none()) => {
                        "no answer from the name servers"
                    }
                    Some(error) => &error.message,
                    None if self.lookups_of(place).any(|lookup| lookup.kind == Kind::Srv) => {
                        "the service is not offered"
                    }
                    None => "the name has no address",
                };
            failures
                .push(Error::new(Code::Dns, format!("cannot resolve {}: {cause}", target.name)));
        }
        failures
    }
}

/// By priority, then at random in proportion to weight (RFC 2782).
fn order_services(services: Vec<Service>) -> Vec<Service> {
    // The least of independent exponential variables is each in proportion to its rate.
    let draw = |service: &Service| -fastrand::f64().ln() / f64::from(service.weight).max(0.01);
    let mut drawn: Vec<_> = services.into_iter().map(|service| (draw(&service), service)).collect();
    drawn.sort_by(|(a, first), (b, second)| {
        first.priority.cmp(&second.priority).then(a.total_cmp(b))
    });
    drawn.into_iter().map(|(_, service)| service).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn services_go_by_priority_and_then_in_proportion_to_weight() {
        fastrand::seed(1);
        let service =
            |priority, weight, port| Service { priority, weight, port, ..Service::default() };
        let firsts: Vec<_> = (0..4000)
            .map(|_| {
                order_services(vec![service(2, 900, 1), service(1, 30, 2), service(1, 10, 3)])[0]
                    .port
            })
            .collect();
        assert!(!firsts.contains(&1));
        assert!((2850..3150).contains(&firsts.iter().filter(|&&port| port == 2).count()));
    }
}
