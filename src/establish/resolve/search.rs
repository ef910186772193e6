//! Looks one name up: in the hosts file, in DNS under each search domain, and with the system's resolver.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::dns::{Kind, MAX_RECORDS, NO_ANSWER, NO_SUCH_NAME, Records};
use super::hosts;
use super::sources::{Choice, Query, Sources};
use super::system::SystemQuery;
use crate::error::{Code, Error, Result};
use crate::sys::resolv_conf;

/// How long DNS has before the system's resolver is asked too.
const SYSTEM_DELAY: Duration = Duration::from_secs(1);
/// How often to ask for a thread while all are busy.
const THREAD_RETRY: Duration = Duration::from_millis(20);
/// Some routers never answer AAAA queries. Once a name is said not to exist, they get this long.
const AAAA_GRACE: Duration = Duration::from_millis(300);

enum System {
    Unwanted,
    DueAt(Instant),
    /// With its place among the look-ups.
    Asked(SystemQuery, usize),
}

pub struct Search {
    name: String,
    /// `Kind::A` stands for both families, which move on together, or they could end up at different hosts.
    kind: Kind,
    /// The full name that is being asked for, and those to try if it has no record.
    present: String,
    untried: VecDeque<String>,
    queries: Vec<Query>,
    is_aaaa_deferred: bool,
    /// Whether a server has answered for the present name.
    is_answered: bool,
    move_on_at: Option<Instant>,
    is_hosts_file_next: bool,
    system: System,
    /// Each with its look-up.
    found: Vec<(usize, Records)>,
    pub has_found: bool,
    failure: Option<Error>,
}

impl Search {
    fn idle(name: &str, kind: Kind) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            present: String::new(),
            untried: VecDeque::new(),
            queries: Vec::new(),
            is_aaaa_deferred: false,
            is_answered: true,
            move_on_at: None,
            is_hosts_file_next: false,
            system: System::Unwanted,
            found: Vec::new(),
            has_found: false,
            failure: None,
        }
    }

    pub fn for_addresses(name: &str, sources: &mut Sources, now: Instant) -> Self {
        let mut search = Self::idle(name, Kind::A);
        if sources.choice == Choice::System {
            search.system = System::DueAt(now);
            return search;
        }
        search.is_hosts_file_next = !hosts::is_localhost(name) && resolv_conf::is_dns_first();
        if !search.is_hosts_file_next {
            search.try_hosts_file(sources, now);
        }
        if !search.has_found {
            search.untried = sources.conf().full_names(name).into();
            if sources.choice == Choice::Both {
                search.system = System::DueAt(now + SYSTEM_DELAY);
            }
        }
        search
    }

    pub fn for_services(name: &str, kind: Kind, sources: &mut Sources) -> Self {
        // A binding is for the name that the certificate is for, so no search domain applies.
        let names =
            if kind == Kind::Srv { sources.conf().full_names(name) } else { vec![name.to_owned()] };
        Self { untried: names.into(), ..Self::idle(name, kind) }
    }

    fn take_addresses(&mut self, lookup: usize, mut addresses: Vec<SocketAddr>) {
        addresses.truncate(MAX_RECORDS);
        self.has_found |= !addresses.is_empty();
        self.found.push((lookup, Records { addresses, ..Records::default() }));
    }

    /// A name in the hosts file is settled there, for both families.
    fn try_hosts_file(&mut self, sources: &mut Sources, now: Instant) {
        let known = hosts::addresses(&self.name);
        if !known.is_empty() {
            let addresses: Vec<_> = known.into_iter().map(|ip| (ip, 0).into()).collect();
            let lookup = sources.begin_both(&self.name, "hosts file", now);
            sources.end_both(lookup, &Ok(addresses.clone()), now);
            self.take_addresses(lookup, addresses);
        }
    }

    fn ask(&mut self, kind: Kind, sources: &mut Sources, now: Instant) {
        self.queries.push(sources.ask(&self.present, kind, now));
    }

    /// Returns whether there was another name to try.
    fn ask_next_name(&mut self, sources: &mut Sources, now: Instant) -> bool {
        // As glibc does, servers that were silent get only the name as it is, if that is still to come.
        if !self.is_answered && self.present != self.name {
            self.untried.retain(|name| *name == self.name);
        }
        let Some(name) = self.untried.pop_front() else { return false };
        (self.present, self.is_answered, self.move_on_at) = (name, false, None);
        let conf = sources.conf();
        let wants_aaaa = self.kind == Kind::A && !conf.no_aaaa;
        self.is_aaaa_deferred = wants_aaaa && conf.single_request;
        if wants_aaaa && !self.is_aaaa_deferred {
            self.ask(Kind::Aaaa, sources, now);
        }
        self.ask(self.kind, sources, now);
        true
    }

    fn take_answer(&mut self, query: &Query, answer: Result<Records>, now: Instant) {
        match answer {
            Ok(records) => {
                (self.is_answered, self.failure) = (true, None);
                self.has_found |= !records.is_empty();
                self.found.push((query.lookup, records));
            }
            Err(error) => {
                // Some servers say this of AAAA for a name that exists (RFC 4074), but hardly of A.
                if query.kind == Kind::A
                    && error.message == NO_SUCH_NAME
                    && !self.untried.is_empty()
                {
                    self.move_on_at = Some(now + AAAA_GRACE);
                }
                if error.code == Code::Dns || !self.is_answered {
                    self.is_answered |= error.code == Code::Dns;
                    self.failure = Some(error);
                }
            }
        }
    }

    fn abandon_queries(&mut self, sources: &mut Sources, now: Instant) {
        for query in self.queries.drain(..) {
            let silence = Error::new(Code::TimedOut, NO_ANSWER);
            sources.lookups[query.lookup].outcome = Some((now, Err(silence)));
        }
        (self.move_on_at, self.is_aaaa_deferred) = (None, false);
    }

    fn poll_dns(&mut self, sources: &mut Sources, now: Instant) {
        loop {
            for mut query in std::mem::take(&mut self.queries) {
                match sources.poll(&mut query, now) {
                    Some(answer) => self.take_answer(&query, answer, now),
                    None => self.queries.push(query),
                }
            }
            if self.move_on_at.take_if(|time| *time <= now).is_some() {
                self.abandon_queries(sources, now);
            }
            if !self.queries.is_empty() {
                return;
            }
            if std::mem::take(&mut self.is_aaaa_deferred) {
                self.ask(Kind::Aaaa, sources, now);
            } else if self.has_found || !self.ask_next_name(sources, now) {
                self.move_on_at = None;
                return;
            }
        }
    }

    fn poll_system(&mut self, sources: &mut Sources, now: Instant) {
        match std::mem::replace(&mut self.system, System::Unwanted) {
            System::Asked(_, lookup) if self.has_found => {
                sources.end_both(lookup, &Err(Error::new(Code::Dns, "DNS answered first")), now)
            }
            _ if self.has_found => {}
            System::Asked(query, lookup) if query.is_orphaned() => {
                sources.end_both(lookup, &Err(Error::new(Code::Dns, "the process forked")), now);
                self.system = System::DueAt(now);
            }
            System::DueAt(time) if time <= now || self.queries.is_empty() => {
                match SystemQuery::start(&self.name, &sources.owner) {
                    Ok(Some(query)) => {
                        let lookup = sources.begin_both(&self.name, "system", now);
                        self.system = System::Asked(query, lookup);
                    }
                    Ok(None) => self.system = System::DueAt(now + THREAD_RETRY),
                    Err(error) if sources.choice == Choice::System => self.failure = Some(error),
                    Err(error) => log::info!("not asking the system's resolver: {error}"),
                }
            }
            System::Asked(query, lookup) => {
                let Some(answer) = query.answer() else {
                    self.system = System::Asked(query, lookup);
                    return;
                };
                sources.end_both(lookup, &answer, now);
                match answer {
                    Ok(addresses) => {
                        self.take_addresses(lookup, addresses);
                        self.abandon_queries(sources, now);
                    }
                    Err(error) if sources.choice == Choice::System => self.failure = Some(error),
                    Err(_) => {}
                }
            }
            waiting => self.system = waiting,
        }
    }

    /// The records that have come since the last call, each with its place among the look-ups.
    pub fn poll(&mut self, sources: &mut Sources, now: Instant) -> Vec<(usize, Records)> {
        self.poll_dns(sources, now);
        if !self.has_found
            && self.queries.is_empty()
            && std::mem::take(&mut self.is_hosts_file_next)
        {
            self.try_hosts_file(sources, now);
        }
        self.poll_system(sources, now);
        std::mem::take(&mut self.found)
    }

    pub fn awaits_ipv6(&self) -> bool {
        self.queries.iter().any(|query| query.kind == Kind::Aaaa)
    }

    /// Valid after a `poll`.
    pub fn is_done(&self) -> bool {
        self.queries.is_empty() && matches!(self.system, System::Unwanted)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let system = if let System::DueAt(time) = self.system { Some(time) } else { None };
        let queries = self.queries.iter().map(|query| query.deadline(now));
        queries.chain([system, self.move_on_at]).flatten().min()
    }

    /// Why nothing was found. `None` if the name exists, and has no record of the kind.
    pub fn failure(&self) -> Option<&str> {
        match &self.failure {
            _ if !self.queries.is_empty() => Some(NO_ANSWER),
            Some(error) => Some(&error.message),
            None if !self.is_done() => Some("no answer from the system's resolver"),
            None => None,
        }
    }
}
