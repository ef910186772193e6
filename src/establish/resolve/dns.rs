//! One DNS query, with c-ares on the loop.
//!
//! Home routers mishandle EDNS, cookies, and two queries from one port. So a query is plain, as glibc's
//! is, and has a c-ares instance and a socket of its own. Dropping it cancels it.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use c_ares::{
    Channel, DnsCls, DnsFlags, DnsOpcode, DnsRcode, DnsRecord, DnsRecordType, DnsRr, DnsRrKey,
    DnsSection, Flags, Options,
};

use super::service::Service;
use crate::error::{Code, Error, Result};
use crate::reactor::{Ready, Source, Waker};
use crate::sys::resolv_conf::ResolvConf;

/// The most records taken from one answer.
pub const MAX_RECORDS: usize = 32;
const NEGATIVE_TTL: Duration = Duration::from_secs(10);
/// Where resolv.conf says nothing. c-ares doubles the time in each round, up to the longest.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(8);
const ATTEMPTS: u32 = 3;
/// What fits one packet on any IPv6 path.
const EDNS_SIZE: u16 = 1232;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    A,
    Aaaa,
    Srv,
    Svcb,
    Https,
}

impl Kind {
    fn record_type(self) -> DnsRecordType {
        match self {
            Self::A => DnsRecordType::A,
            Self::Aaaa => DnsRecordType::AAAA,
            Self::Srv => DnsRecordType::SRV,
            Self::Svcb => DnsRecordType::SVCB,
            Self::Https => DnsRecordType::HTTPS,
        }
    }
}

/// Both lists are empty for a name that has no record of the kind.
#[derive(Clone, Default)]
pub struct Records {
    /// Socket addresses, because those can hold a zone. Their ports mean nothing.
    pub addresses: Vec<SocketAddr>,
    pub services: Vec<Service>,
    pub ttl: Duration,
}

impl Records {
    pub fn is_empty(&self) -> bool {
        self.addresses.is_empty() && self.services.is_empty()
    }

    fn add(&mut self, record: &DnsRr, kind: Kind) {
        let address = |ip: IpAddr| SocketAddr::new(ip.to_canonical(), 0);
        match kind {
            Kind::A => self
                .addresses
                .extend(record.get_addr(DnsRrKey::A_ADDR).map(|ip| address(ip.into()))),
            Kind::Aaaa => self
                .addresses
                .extend(record.get_addr6(DnsRrKey::AAAA_ADDR).map(|ip| address(ip.into()))),
            Kind::Srv => self.services.push(Service {
                priority: record.get_u16(DnsRrKey::SRV_PRIORITY),
                weight: record.get_u16(DnsRrKey::SRV_WEIGHT),
                host: record.get_str(DnsRrKey::SRV_TARGET).unwrap_or_default().to_owned(),
                port: record.get_u16(DnsRrKey::SRV_PORT),
                ..Service::default()
            }),
            Kind::Svcb | Kind::Https => {
                self.services.extend(super::svcb::service(record, kind == Kind::Https))
            }
        }
    }

    fn of(response: &DnsRecord, kind: Kind) -> Self {
        let mut records = Self { ttl: NEGATIVE_TTL, ..Self::default() };
        let answers = || response.rrs(DnsSection::Answer);
        for record in answers().filter(|record| record.rr_type() == kind.record_type()) {
            records.add(record, kind);
        }
        if !records.is_empty() {
            let least = answers().map(DnsRr::ttl).min().unwrap_or(0);
            records.ttl = Duration::from_secs(least.into());
        }
        records.addresses.truncate(MAX_RECORDS);
        records.services.sort_by_key(|service| service.priority);
        records.services.truncate(MAX_RECORDS);
        records
    }
}

enum Reply {
    Whole(Result<Records>),
    /// Cut short or damaged, with what could be read.
    Partial(Result<Records>),
    Failed(Error),
}

impl Reply {
    fn of(response: c_ares::Result<&DnsRecord>, kind: Kind) -> Self {
        let response = match response {
            Ok(response) => response,
            // A router may cut an answer in the middle of a record.
            Err(error @ (c_ares::Error::EBADRESP | c_ares::Error::EBADNAME)) => {
                return Self::Partial(Err(describe(error)));
            }
            Err(error) => return Self::Failed(describe(error)),
        };
        match response.rcode() {
            _ if response.flags().contains(DnsFlags::TC) => {
                let records = Records { ttl: Duration::ZERO, ..Records::of(response, kind) };
                let none = || Error::new(Code::Dns, "the answer was cut short, also over TCP");
                Self::Partial(Some(records).filter(|records| !records.is_empty()).ok_or_else(none))
            }
            DnsRcode::NoError => Self::Whole(Ok(Records::of(response, kind))),
            DnsRcode::NXDomain => Self::Whole(Err(describe(c_ares::Error::ENOTFOUND))),
            _ => Self::Failed(describe(c_ares::Error::EREFUSED)),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Method {
    Udp,
    Edns,
    Tcp,
}

/// The query, sent in one way.
struct Exchange {
    sockets: Vec<(RawFd, Source)>,
    ares: Channel,
    reply: Receiver<Reply>,
}

impl Exchange {
    fn new(conf: &ResolvConf, name: &str, kind: Kind, method: Method) -> c_ares::Result<Self> {
        let mut options = Options::new();
        options
            .set_resolvconf_path("/dev/null")?
            .set_flags(if method == Method::Tcp { Flags::USEVC } else { Flags::IGNTC })
            .set_timeout(conf.timeout.unwrap_or(FIRST_TIMEOUT))
            .set_max_timeout(conf.timeout.unwrap_or(LONGEST_TIMEOUT))
            .set_tries(conf.attempts.unwrap_or(ATTEMPTS))
            .set_query_cache_max_ttl(0);
        if conf.rotate {
            options.set_rotate();
        }
        let mut ares = Channel::with_options(options)?;
        ares.set_servers(&conf.servers)?;

        let mut query = DnsRecord::new(0, DnsFlags::RD, DnsOpcode::Query, DnsRcode::NoError)?;
        query.query_add(name.trim_end_matches('.'), kind.record_type(), DnsCls::IN)?;
        if method == Method::Edns {
            query
                .rr_add(DnsSection::Additional, "", DnsRecordType::OPT, DnsCls::IN, 0)?
                .set_u16(DnsRrKey::OPT_UDP_SIZE, EDNS_SIZE)?;
        }
        // c-ares may answer during the call, or after the receiver is gone.
        let (sender, reply) = channel();
        ares.send_dnsrec(&query, move |response| drop(sender.send(Reply::of(response, kind))))?;
        Ok(Self { ares, sockets: Vec::new(), reply })
    }

    fn poll(&mut self, owner: &Waker) -> Option<Reply> {
        for (fd, source) in std::mem::take(&mut self.sockets) {
            let (read, write) = (source.is(Ready::READ | Ready::ERROR), source.is(Ready::WRITE));
            drop(source);
            self.ares.process_fd(read.then_some(fd), write.then_some(fd));
        }
        self.ares.process_fd(None, None);
        // A socket may have been replaced by another with its number, so register all afresh.
        for (fd, read, write) in self.ares.sockets().iter() {
            match Source::once(fd, owner, read, write) {
                Ok(source) => self.sockets.push((fd, source)),
                Err(error) => log::warn!("cannot wait for a name server: {error}"),
            }
        }
        self.reply.try_recv().ok()
    }
}

pub struct DnsQuery {
    conf: Rc<ResolvConf>,
    name: String,
    kind: Kind,
    exchanges: Vec<Exchange>,
    /// Set once an answer was cut short: the outcome if no other way brings it whole.
    partial: Option<Result<Records>>,
}

impl DnsQuery {
    pub fn new(conf: &Rc<ResolvConf>, name: &str, kind: Kind) -> Result<Self> {
        let method = if conf.use_tcp { Method::Tcp } else { Method::Udp };
        let exchanges = vec![Exchange::new(conf, name, kind, method).map_err(describe)?];
        Ok(Self { conf: conf.clone(), name: name.to_owned(), kind, exchanges, partial: None })
    }

    /// Handles events and timeouts, and returns the answer once it is in.
    pub fn poll(&mut self, owner: &Waker) -> Option<Result<Records>> {
        let mut next = 0;
        while let Some(exchange) = self.exchanges.get_mut(next) {
            let Some(reply) = exchange.poll(owner) else {
                next += 1;
                continue;
            };
            self.exchanges.remove(next);
            match reply {
                Reply::Whole(answer) => return Some(answer),
                _ if self.partial.is_some() => {}
                Reply::Failed(error) => return Some(Err(error)),
                Reply::Partial(answer) if self.conf.use_tcp => return Some(answer),
                Reply::Partial(answer) => {
                    self.partial = Some(answer);
                    // Some routers have no TCP, and others no EDNS.
                    let exchange =
                        |method| Exchange::new(&self.conf, &self.name, self.kind, method);
                    self.exchanges
                        .extend([Method::Tcp, Method::Edns].into_iter().flat_map(exchange));
                }
            }
        }
        self.partial.take_if(|_| self.exchanges.is_empty())
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let timeouts = self.exchanges.iter().filter_map(|exchange| exchange.ares.timeout(None));
        timeouts.min().map(|timeout| now + timeout)
    }
}

pub const NO_SUCH_NAME: &str = "no such name";
pub const NO_ANSWER: &str = "no answer from the name servers";

/// The code is `Dns` if a server answered.
fn describe(error: c_ares::Error) -> Error {
    let cause = match error {
        c_ares::Error::ENOTFOUND => NO_SUCH_NAME.into(),
        c_ares::Error::ETIMEOUT => return Error::new(Code::TimedOut, NO_ANSWER),
        c_ares::Error::ECONNREFUSED => {
            return Error::new(Code::Refused, "the name servers cannot be reached");
        }
        c_ares::Error::EREFUSED => "the name server refused the query".into(),
        c_ares::Error::ESERVFAIL => "the name server failed".into(),
        other => other.to_string(),
    };
    Error::new(Code::Dns, cause)
}
