//! What the look-ups of one flow share: the settings, the cache, and the record of what was asked.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::dns::{DnsQuery, Kind, Records};
use super::lookup::Lookup;
use crate::error::Result;
use crate::establish::Environment;
use crate::properties::endpoint::{Endpoint, address_text};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::resolv_conf::ResolvConf;

const LONGEST_TTL: Duration = Duration::from_secs(3600);

/// The property `resolver`.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    Builtin,
    System,
    Both,
}

pub struct Sources {
    environment: Rc<Environment>,
    pub owner: Waker,
    pub choice: Choice,
    /// From `dnsServers`.
    servers: Vec<String>,
    conf: Option<Rc<ResolvConf>>,
    use_cache: bool,
    pub lookups: Vec<Lookup>,
}

/// A question to the cache, or else to DNS.
pub struct Query {
    /// Its place among the look-ups.
    pub lookup: usize,
    pub kind: Kind,
    state: State,
}

enum State {
    Asked(DnsQuery),
    Answered(Result<Records>),
}

impl Query {
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match &self.state {
            State::Asked(query) => query.deadline(now),
            State::Answered(_) => Some(now),
        }
    }
}

impl Sources {
    pub fn new(environment: &Rc<Environment>, properties: &PropertySet, owner: &Waker) -> Self {
        let server = |text: &String| Some(Endpoint::parse(text).ok()?.or_port(53).to_string());
        let servers: Vec<_> = properties.list(Id::DnsServers).iter().filter_map(server).collect();
        Self {
            environment: environment.clone(),
            owner: owner.clone(),
            choice: match properties.text(Id::Resolver) {
                Some("system") => Choice::System,
                Some("auto") if servers.is_empty() => Choice::Both,
                _ => Choice::Builtin,
            },
            servers,
            conf: None,
            use_cache: !properties.flag(Id::IsolateSession),
            lookups: Vec::new(),
        }
    }

    /// Read once for each flow that needs it.
    pub fn conf(&mut self) -> Rc<ResolvConf> {
        let read = || {
            let mut conf = ResolvConf::read();
            if !self.servers.is_empty() {
                conf.servers.clone_from(&self.servers);
            }
            Rc::new(conf)
        };
        self.conf.get_or_insert_with(read).clone()
    }

    pub fn begin(&mut self, name: &str, kind: Kind, source: &'static str, now: Instant) -> usize {
        let name = name.to_owned();
        self.lookups.push(Lookup { name, kind, source, started: now, outcome: None });
        self.lookups.len() - 1
    }

    /// For a source that answers for both families at once. `end_both` takes what this returns.
    pub fn begin_both(&mut self, name: &str, source: &'static str, now: Instant) -> usize {
        let first = self.begin(name, Kind::Aaaa, source, now);
        self.begin(name, Kind::A, source, now);
        first
    }

    pub fn end_both(&mut self, first: usize, answer: &Result<Vec<SocketAddr>>, now: Instant) {
        for lookup in &mut self.lookups[first..first + 2] {
            let is_own = |address: &SocketAddr| address.is_ipv6() == (lookup.kind == Kind::Aaaa);
            let texts = |all: Vec<_>| all.into_iter().filter(is_own).map(address_text).collect();
            lookup.outcome = Some((now, answer.clone().map(texts)));
        }
    }

    pub fn ask(&mut self, name: &str, kind: Kind, now: Instant) -> Query {
        let key = (self.conf(), name.to_owned(), kind);
        let cached =
            self.environment.addresses.borrow().get(&key, now).filter(|_| self.use_cache).cloned();
        let lookup = self.begin(name, kind, if cached.is_some() { "cache" } else { "DNS" }, now);
        let state = match cached {
            Some(records) => State::Answered(Ok(records)),
            None => DnsQuery::new(&key.0, name, kind)
                .map_or_else(|error| State::Answered(Err(error)), State::Asked),
        };
        Query { lookup, kind, state }
    }

    /// The answer, once it is in.
    pub fn poll(&mut self, query: &mut Query, now: Instant) -> Option<Result<Records>> {
        let answer = match &mut query.state {
            State::Answered(answer) => answer.clone(),
            State::Asked(asked) => {
                let answer = asked.poll(&self.owner)?;
                if let Ok(records) = &answer {
                    self.remember(query, records, now);
                }
                answer
            }
        };
        let texts = |records: Records| records.addresses.into_iter().map(address_text).collect();
        self.lookups[query.lookup].outcome = Some((now, answer.clone().map(texts)));
        Some(answer)
    }

    fn remember(&mut self, query: &Query, records: &Records, now: Instant) {
        // The services of a name are asked for afresh by each flow.
        if self.use_cache && matches!(query.kind, Kind::A | Kind::Aaaa) && !records.ttl.is_zero() {
            let key = (self.conf(), self.lookups[query.lookup].name.clone(), query.kind);
            let expiry = now + records.ttl.min(LONGEST_TTL);
            self.environment.addresses.borrow_mut().insert(key, records.clone(), expiry);
        }
    }
}
