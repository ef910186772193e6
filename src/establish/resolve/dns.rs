//! c-ares on the loop. Each flow has its own instance, so dropping it cancels its look-ups, and
//! every flow sees the system's current configuration.

use std::net::IpAddr;
use std::os::fd::RawFd;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use c_ares::{AddrInfoFlags, AddrInfoHints, AddrInfoResults, AddressFamily, Channel, Options};

use crate::error::{Code, Error, Result};
use crate::reactor::{Ready, Source, Waker};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    A,
    Aaaa,
    Srv,
    Svcb = 64,
    Https = 65,
}

#[derive(Clone, Default)]
pub struct Service {
    pub priority: u16,
    pub weight: u16,
    pub host: String,
    pub port: u16,
    pub hints: Vec<IpAddr>,
    /// Set if the service is offered only over QUIC, or only otherwise.
    pub multiplexed: Option<bool>,
}

/// Both lists are empty for a name that has no record of the kind.
#[derive(Clone, Default)]
pub struct Records {
    pub addresses: Vec<IpAddr>,
    pub services: Vec<Service>,
    pub ttl: Duration,
}

/// The most records taken from one answer.
const MAX_RECORDS: usize = 32;
/// For "no such record", whose own lifetime c-ares does not pass on.
const NEGATIVE_TTL: Duration = Duration::from_secs(10);

type Answer = (usize, c_ares::Result<Records>);

pub struct Dns {
    ares: Channel,
    sockets: Vec<(RawFd, Source)>,
    answers: (Sender<Answer>, Receiver<Answer>),
    owner: Waker,
}

impl Dns {
    pub fn new(servers: &[String], owner: &Waker) -> Result<Self> {
        let mut ares = instance("b")?;
        if !servers.is_empty() {
            ares.set_servers(servers).map_err(describe)?;
        }
        Ok(Self { ares, sockets: Vec::new(), answers: channel(), owner: owner.clone() })
    }

    pub fn ask(&mut self, id: usize, name: &str, kind: Kind) {
        // c-ares may answer during the call, or after the receiver is gone.
        let sender = self.answers.0.clone();
        let reply = move |records| drop(sender.send((id, records)));
        let family = match kind {
            Kind::A => AddressFamily::INET,
            Kind::Aaaa => AddressFamily::INET6,
            Kind::Svcb | Kind::Https => {
                let bindings = move |response: &[u8]| {
                    let services = super::svcb::parse(response, kind as u16)
                        .into_iter()
                        .take(MAX_RECORDS)
                        .collect();
                    Records { services, ..Records::default() }
                };
                return self
                    .ares
                    .query(name, 1, kind as u16, move |found| reply(found.map(bindings)));
            }
            Kind::Srv => {
                return self.ares.search_srv(name, move |found| reply(found.map(services)));
            }
        };
        // The final dot keeps c-ares from searching, which it would do for each family apart.
        let name = format!("{}.", name.trim_end_matches('.'));
        self.ares.get_addrinfo(&name, None, &hints(Some(family)), move |found| {
            reply(found.map(addresses))
        });
    }

    /// Handles events and timeouts, and returns the answers that are in.
    pub fn poll(&mut self) -> Vec<(usize, Result<Records>)> {
        for (fd, source) in std::mem::take(&mut self.sockets) {
            let (read, write) = (source.is(Ready::READ | Ready::ERROR), source.is(Ready::WRITE));
            self.ares.process_fd(read.then_some(fd), write.then_some(fd));
        }
        self.ares.process_fd(None, None);
        // A socket may have been replaced by another with its number, so register all afresh.
        for (fd, read, write) in self.ares.sockets().iter() {
            match Source::level(fd, &self.owner, read, write) {
                Ok(source) => self.sockets.push((fd, source)),
                Err(error) => log::warn!("cannot wait for a name server: {error}"),
            }
        }
        let convert = |result| match result {
            Err(c_ares::Error::ENODATA) => Ok(Records { ttl: NEGATIVE_TTL, ..Records::default() }),
            other => other.map_err(describe),
        };
        self.answers.1.try_iter().map(|(id, result)| (id, convert(result))).collect()
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.ares.timeout(None).map(|timeout| now + timeout)
    }
}

/// The names to try for `name`, last first.
pub fn full_names(name: &str) -> Vec<String> {
    let (domains, ndots) =
        if name.ends_with('.') { (Vec::new(), 0) } else { crate::sys::resolver::search_domains() };
    let mut names: Vec<_> = domains.iter().rev().map(|domain| format!("{name}.{domain}")).collect();
    names.insert(if name.matches('.').count() >= ndots { names.len() } else { 0 }, name.to_owned());
    names
}

/// The addresses of `name` in the hosts file, or of "localhost".
pub fn from_hosts_file(name: &str) -> Result<Vec<IpAddr>> {
    let (sender, receiver) = channel();
    let reply =
        move |found: c_ares::Result<AddrInfoResults>| drop(sender.send(found.map(addresses)));
    instance("f")?.get_addrinfo(name, None, &hints(None), reply);
    Ok(receiver.try_recv().ok().and_then(|found| found.ok()).unwrap_or_default().addresses)
}

fn instance(lookups: &str) -> Result<Channel> {
    let mut options = Options::new();
    options.set_lookups(lookups).map_err(describe)?;
    Channel::with_options(options)
        .map_err(|error| describe(error).during("cannot start the resolver"))
}

fn hints(family: Option<AddressFamily>) -> AddrInfoHints {
    AddrInfoHints { flags: AddrInfoFlags::NOSORT, family, socktype: libc::SOCK_STREAM, protocol: 0 }
}

fn addresses(found: AddrInfoResults) -> Records {
    let ttls = found.nodes().map(|node| node.ttl()).chain(found.cnames().map(|alias| alias.ttl()));
    Records {
        addresses: found
            .nodes()
            .filter_map(|node| node.ip_addr())
            .map(|ip| ip.to_canonical())
            .take(MAX_RECORDS)
            .collect(),
        services: Vec::new(),
        ttl: Duration::from_secs(ttls.min().unwrap_or(0).max(0) as u64),
    }
}

fn services(found: c_ares::SRVResults) -> Records {
    let service = |record: c_ares::SRVResult<'_>| Service {
        priority: record.priority(),
        weight: record.weight(),
        host: record.host().to_owned(),
        port: record.port(),
        ..Service::default()
    };
    Records {
        services: found.iter().map(service).take(MAX_RECORDS).collect(),
        ..Records::default()
    }
}

/// The code is `Dns` if a server answered.
fn describe(error: c_ares::Error) -> Error {
    let cause = match error {
        c_ares::Error::ENOTFOUND => "no such name".into(),
        c_ares::Error::ETIMEOUT => {
            return Error::new(Code::TimedOut, "no answer from the name servers");
        }
        c_ares::Error::ECONNREFUSED => {
            return Error::new(Code::Refused, "the name servers cannot be reached");
        }
        c_ares::Error::EREFUSED => "the name server refused the query".into(),
        c_ares::Error::ESERVFAIL => "the name server failed".into(),
        other => other.to_string(),
    };
    Error::new(Code::Dns, cause)
}
