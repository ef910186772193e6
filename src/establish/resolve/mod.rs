//! Turns endpoints and services into addresses, and lets those into the race in their order (RFC 8305
//! section 3, RFC 2782, RFC 9460 section 3).

mod dns;
mod hosts;
mod lookup;
mod search;
mod service;
mod sources;
mod svcb;
mod system;

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::Environment;
use crate::error::{Code, Error};
use crate::properties::PropertySet;
use crate::properties::endpoint::{Endpoint, Host};
use crate::reactor::Waker;
pub use dns::Kind;
pub use lookup::{Cache, Lookup};
use search::Search;
use service::Service;
use sources::Sources;

/// How long IPv4 addresses wait for IPv6 ones, and a host for its service bindings.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);
/// How long a target of a service waits for the addresses of one with a better priority, and of one
/// that was drawn before it by weight.
const PRIORITY_DELAY: Duration = Duration::from_secs(1);
const WEIGHT_DELAY: Duration = Duration::from_millis(250);
const MAX_ALIASES: u16 = 8;

pub struct Found {
    pub address: SocketAddr,
    /// The place of its endpoint among those resolved.
    pub endpoint: usize,
    /// Of the SRV record that led here.
    pub priority: u16,
    /// Set if DNS says that it is only for QUIC, or only for other transports.
    pub multiplexed: Option<bool>,
    /// The transport that the program has tied its endpoint to.
    pub tie: Option<Rc<str>>,
    /// Set if the address is a proxy's: where that is to connect to.
    pub target: Option<Rc<Endpoint>>,
}

impl Found {
    /// For the only endpoint, where that is an address.
    pub fn at(address: SocketAddr) -> Self {
        Self { address, endpoint: 0, priority: 0, multiplexed: None, tie: None, target: None }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// One that the program gave.
    Endpoint,
    /// It stands for the question for a service's SRV records.
    Srv,
    /// The same for SVCB or HTTPS records. `host` is the target that they call ".".
    Binding { kind: Kind, host: usize, aliases: u16 },
    /// One that a service's record gave.
    Server,
    /// A host whose own addresses come after those of its bindings.
    Fallback,
}

struct Target {
    role: Role,
    /// As it was given.
    name: String,
    port: u16,
    priority: u16,
    multiplexed: Option<bool>,
    tie: Option<Rc<str>>,
    /// `None` for a literal address.
    search: Option<Box<Search>>,
    /// One of its records has led to another target.
    leads_on: bool,
}

impl Target {
    fn new(role: Role, name: &str, port: u16) -> Self {
        let name = name.to_owned();
        Self {
            role,
            name,
            port,
            priority: 0,
            multiplexed: None,
            tie: None,
            search: None,
            leads_on: false,
        }
    }

    fn is_searching(&self) -> bool {
        self.search.as_ref().is_some_and(|search| !search.is_done() && !search.has_found)
    }
}

/// An address that has not yet been given to the race.
struct Held {
    address: SocketAddr,
    target: usize,
    since: Instant,
}

pub struct Resolver {
    sources: Sources,
    targets: SmallVec<[Target; 1]>,
    held: SmallVec<[Held; 1]>,
    next_release: Option<Instant>,
}

impl Resolver {
    pub fn new(environment: &Rc<Environment>, properties: &PropertySet, owner: &Waker) -> Self {
        let sources = Sources::new(environment, properties, owner);
        Self { sources, targets: SmallVec::new(), held: SmallVec::new(), next_release: None }
    }

    pub fn lookups(&self) -> &Vec<Lookup> {
        &self.sources.lookups
    }

    pub fn resolve(&mut self, endpoint: &Endpoint, now: Instant) {
        self.add_host(Role::Endpoint, endpoint, &Service::default(), now);
    }

    /// Ties all that `resolve` adds to a transport.
    pub fn tied<T>(&mut self, tie: Option<&str>, resolve: impl FnOnce(&mut Self) -> T) -> T {
        let first = self.targets.len();
        let result = resolve(self);
        self.targets[first..].iter_mut().for_each(|target| target.tie = tie.map(Rc::from));
        result
    }

    pub fn resolve_service(&mut self, name: &str) {
        let search = Some(Search::for_services(name, Kind::Srv, &mut self.sources).into());
        self.targets.push(Target { search, ..Target::new(Role::Srv, name, 0) });
    }

    /// Resolves `endpoint`, and asks for its HTTPS records, or for the SVCB records at `service`.
    pub fn resolve_binding(&mut self, endpoint: &Endpoint, service: Option<&str>, now: Instant) {
        let Host::Name(host) = &endpoint.host else { return self.resolve(endpoint, now) };
        let (name, kind) = match (service, endpoint.port) {
            (Some(service), _) => (service.to_owned(), Kind::Svcb),
            (None, 443) => (host.clone(), Kind::Https),
            (None, port) => (format!("_{port}._https.{host}"), Kind::Https),
        };
        self.add_binding(endpoint, &name, kind, 0, now);
    }

    /// `aliases` counts those that have led here.
    fn add_binding(&mut self, own: &Endpoint, name: &str, kind: Kind, aliases: u16, now: Instant) {
        let role = Role::Binding { kind, host: self.targets.len(), aliases };
        let last_resort = Service { priority: u16::MAX - aliases, ..Service::default() };
        self.add_host(Role::Fallback, own, &last_resort, now);
        let search = Some(Search::for_services(name, kind, &mut self.sources).into());
        self.targets.push(Target { search, ..Target::new(role, name, own.port) });
    }

    fn add_host(&mut self, role: Role, endpoint: &Endpoint, service: &Service, now: Instant) {
        let name = if let Host::Name(name) = &endpoint.host { name.as_str() } else { "" };
        let mut target = Target::new(role, name, endpoint.port);
        (target.priority, target.multiplexed) = (service.priority, service.multiplexed);
        match endpoint.literal() {
            Some(address) => {
                self.held.push(Held { address, target: self.targets.len(), since: now })
            }
            None => {
                target.search = Some(Search::for_addresses(name, &mut self.sources, now).into())
            }
        }
        self.targets.push(target);
    }

    /// Follows one SRV, SVCB or HTTPS record of `target`, and returns where it leads.
    fn follow(&mut self, target: usize, service: &Service, now: Instant) -> Option<String> {
        let Target { role, port, .. } = self.targets[target];
        let port = if service.port == 0 { port } else { service.port };
        for &hint in &service.hints {
            self.add_host(Role::Server, &SocketAddr::from((hint, port)).into(), service, now);
        }
        // In an SRV record or an alias, "." means no service, and does not parse.
        let mut name = format!("{}.", service.host.trim_end_matches('.'));
        match role {
            Role::Binding { kind, aliases, .. } if service.priority == 0 => {
                let alias = Endpoint::parse(&name).ok().filter(|_| aliases < MAX_ALIASES)?;
                self.add_binding(&alias.or_port(port), &name, kind, aliases + 1, now);
                return Some(name);
            }
            Role::Binding { host, .. } if service.host.is_empty() => {
                let own = &mut self.targets[host];
                if own.port == port && own.role == Role::Fallback {
                    own.role = Role::Server;
                    (own.priority, own.multiplexed) = (service.priority, service.multiplexed);
                    return Some(format!("{}:{port}", own.name));
                }
                name.clone_from(&own.name);
            }
            _ => {}
        }
        let endpoint = Endpoint::parse(&name).ok()?.or_port(port);
        self.add_host(Role::Server, &endpoint, service, now);
        Some(endpoint.to_string())
    }

    fn follow_all(&mut self, target: usize, lookup: usize, services: Vec<Service>, now: Instant) {
        let mut services = order_services(services);
        // Beside an alias, other records do not count (RFC 9460 section 2.4.1).
        if self.targets[target].role != Role::Srv && services[0].priority == 0 {
            services.truncate(1);
        }
        let tie = self.targets[target].tie.clone();
        let follow = |service| self.tied(tie.as_deref(), |own| own.follow(target, service, now));
        let places: Vec<_> = services.iter().filter_map(follow).collect();
        self.targets[target].leads_on = !places.is_empty();
        self.sources.lookups[lookup].outcome = Some((now, Ok(places)));
    }

    /// How long an address must wait for better ones. `waiting` are the targets of those that wait too.
    fn delay(&self, held: &Held, waiting: &[usize]) -> Duration {
        let own = &self.targets[held.target];
        let delay_for = |(place, other): (usize, &Target)| match (own.role, other.role) {
            (Role::Fallback, Role::Binding { aliases, .. }) if other.is_searching() => {
                Some(if aliases == 0 { RESOLUTION_DELAY } else { PRIORITY_DELAY })
            }
            (Role::Server | Role::Fallback, Role::Server | Role::Fallback)
                if (other.priority, place) < (own.priority, held.target)
                    && (other.is_searching() || waiting.contains(&place)) =>
            {
                Some(if other.priority < own.priority { PRIORITY_DELAY } else { WEIGHT_DELAY })
            }
            _ => None,
        };
        let awaits_ipv6 =
            held.address.is_ipv4() && own.search.as_ref().is_some_and(|own| own.awaits_ipv6());
        let delays = self.targets.iter().enumerate().filter_map(delay_for);
        delays.chain(awaits_ipv6.then_some(RESOLUTION_DELAY)).max().unwrap_or_default()
    }

    fn release(&mut self, now: Instant) -> Vec<Found> {
        self.next_release = None;
        if self.held.is_empty() {
            return Vec::new();
        }
        let mut all = std::mem::take(&mut self.held);
        all.sort_by_key(|held| (self.targets[held.target].priority, held.target));
        let (mut released, mut waiting) = (Vec::with_capacity(all.len()), Vec::new());
        for held in all {
            let due = held.since + self.delay(&held, &waiting);
            if due > now {
                self.next_release = Some(self.next_release.map_or(due, |next| next.min(due)));
                waiting.push(held.target);
                self.held.push(held);
            } else {
                let Target { priority, multiplexed, ref tie, .. } = self.targets[held.target];
                let (address, endpoint) = (held.address, held.target);
                released.push(Found {
                    address,
                    endpoint,
                    priority,
                    multiplexed,
                    tie: tie.clone(),
                    target: None,
                });
            }
        }
        released
    }

    /// The addresses that have become available since the last call.
    pub fn poll(&mut self, now: Instant) -> Vec<Found> {
        // A service's records add targets, which get their turn too.
        let mut target = 0;
        while let Some(Target { search, port, .. }) = self.targets.get_mut(target) {
            let port = *port;
            let found = search.as_mut().map(|search| search.poll(&mut self.sources, now));
            for (lookup, records) in found.unwrap_or_default() {
                for mut address in records.addresses {
                    address.set_port(port);
                    self.held.push(Held { address, target, since: now });
                }
                if !records.services.is_empty() {
                    self.follow_all(target, lookup, records.services, now);
                }
            }
            target += 1;
        }
        self.release(now)
    }

    fn searches(&self) -> impl Iterator<Item = &Search> {
        self.targets.iter().filter_map(|target| target.search.as_deref())
    }

    pub fn is_done(&self) -> bool {
        self.held.is_empty() && self.searches().all(Search::is_done)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.searches().filter_map(|search| search.deadline(now)).chain(self.next_release).min()
    }

    /// For each name that gave nothing, why.
    pub fn failures(&self) -> Vec<Error> {
        let failure = |target: &Target| {
            let search = target.search.as_ref()?;
            let cause = match target.role {
                Role::Binding { .. } => return None,
                Role::Srv if target.leads_on => return None,
                Role::Srv => search.failure().unwrap_or("the service is not offered"),
                _ if search.has_found => return None,
                _ => search.failure().unwrap_or("the name has no address"),
            };
            Some(Error::new(Code::Dns, format!("cannot resolve {}: {cause}", target.name)))
        };
        self.targets.iter().filter_map(failure).collect()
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
