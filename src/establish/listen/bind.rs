//! Binds a listener: every eligible transport, on every local endpoint, on one port number.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use crate::error::{Code, Error, Result, fail};
use crate::establish::candidates::paths::{allowed_links, unspecified};
use crate::establish::destination::service_port;
use crate::establish::resolve::Resolver;
use crate::establish::select::{Stack, keep_for_multicast};
use crate::establish::{Config, Environment};
use crate::properties::endpoint::{Endpoint, serves, untie};
use crate::properties::{Id, Preference, PropertySet};
use crate::reactor::Waker;
use crate::security::{Agent, Credentials};
use crate::sys::interfaces;
use crate::text::quoted;
use crate::transport::{Acceptor, Setup};

/// The port that the kernel picks for one socket may be taken for the next.
const PORT_ATTEMPTS: usize = 32;

/// One bound socket.
pub struct ListeningSocket {
    pub stack: Stack,
    /// The stack is secure, but peers may also come in the clear.
    pub is_optional: bool,
    pub acceptor: Box<dyn Acceptor>,
}

pub struct Binder {
    /// Each with whether its security is optional.
    stacks: Vec<(Stack, bool)>,
    pub agent: Option<Rc<Agent>>,
    resolver: Resolver,
    addresses: Vec<SocketAddr>,
    /// What each address from `local_ips` is tied to, once for each time that it came.
    ties: Vec<(SocketAddr, Option<Rc<str>>)>,
    devices: Vec<Option<String>>,
    is_wildcard: bool,
    /// The addresses that were spelled out. That the host lacks any other is no error.
    literals: Vec<std::net::IpAddr>,
}

/// Where security is optional, a listener with nothing to prove itself by does without.
pub fn keep_servable(stacks: &mut Vec<Stack>, credentials: &Credentials, properties: &PropertySet) {
    if credentials.is_empty()
        && !properties.is_set(Id::PreSharedKey)
        && stacks.iter().any(|stack| !stack.secure)
    {
        stacks.retain(|stack| !stack.secure);
    }
}

/// Each comes with whether its security is optional.
pub fn one_for_each_socket(all: &[Stack]) -> Vec<(Stack, bool)> {
    // Of those that would need the same port, the best gets it.
    let space = |stack: &Stack| stack.capabilities().port_space;
    let is_best = |stack: &&Stack| {
        all.iter()
            .find(|other| space(other) == space(stack))
            .is_some_and(|best| best.name() == stack.name())
    };
    // A transport that is eligible both ways gets one socket.
    let has_twin = |stack: &Stack| {
        all.iter().any(|other| other.name() == stack.name() && other.secure != stack.secure)
    };
    let stacks = all.iter().filter(is_best).filter(|stack| stack.secure || !has_twin(stack));
    stacks.map(|stack| (stack.clone(), has_twin(stack))).collect()
}

/// Binding to an address with a zone moves a socket to that interface, whichever it was bound to.
fn is_on(address: SocketAddr, device: &Option<String>) -> bool {
    device.as_deref().is_none_or(|device| interfaces::fits_zone(device, address))
}

impl Binder {
    /// The port that the call, its service or the properties name; 0 for any.
    pub fn port(properties: &PropertySet, port: u16, service: Option<&str>) -> Result<u16> {
        Ok(match (port, service, properties.number(Id::LocalPort)) {
            (0, Some(service), _) => service_port(service)?,
            (0, None, Some(local)) => local as u16,
            (_, _, Some(local)) if local != u64::from(port) => {
                fail!(BadArgument, "\"localPort\" names one port and the call another, {port}")
            }
            _ => port,
        })
    }

    pub fn new(
        environment: &Rc<Environment>,
        Config { properties, credentials, .. }: &Config,
        port: u16,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        if !properties.list(Id::RemoteEndpoints).is_empty() {
            fail!(Unable, "a listener cannot act on \"remoteEndpoints\"");
        }
        if properties.is_asked(Id::Proxy) {
            fail!(
                Unable,
                "a listener cannot act on \"proxy\"; for one behind a load balancer, set \"proxyProtocol\""
            );
        }
        let devices = match properties.restricts_links() {
            true => allowed_links(environment, properties)?
                .into_iter()
                .map(|(link, _)| Some(link.name.clone()))
                .collect(),
            false => vec![None],
        };

        let mut all = environment.stacks(properties)?;
        keep_servable(&mut all, credentials, properties);
        let is_group = |text: &String| {
            Endpoint::parse(untie(text).0)
                .ok()
                .and_then(|e| e.literal())
                .is_some_and(|a| a.ip().is_multicast())
        };
        if properties.list(Id::LocalIps).iter().any(is_group) {
            keep_for_multicast(&mut all)?;
        } else if properties.is_set(Id::MulticastSources) {
            fail!(BadArgument, "multicastSources needs a multicast group in local_ips");
        }
        let stacks = one_for_each_socket(&all);
        let agent = || Agent::new(&environment.security, properties, credentials, None, owner);
        let mut binder = Self {
            agent: stacks
                .iter()
                .any(|(stack, _)| stack.needs_agent(properties))
                .then(agent)
                .transpose()?,
            stacks,
            resolver: Resolver::new(environment, properties, owner),
            addresses: Vec::new(),
            ties: Vec::new(),
            devices,
            literals: Vec::new(),
            is_wildcard: properties.list(Id::LocalIps).is_empty(),
        };
        for text in properties.list(Id::LocalIps) {
            let (place, tie) = untie(text);
            if !binder.stacks.iter().any(|(stack, _)| serves(tie, stack.name())) {
                fail!(
                    Unable,
                    "the local endpoint {} is tied to a transport that the properties do not choose",
                    quoted(text)
                );
            }
            let endpoint = Endpoint::parse(place)?.or_port(port);
            binder.literals.extend(endpoint.literal().map(|address| address.ip()));
            binder.resolver.tied(tie, |resolver| resolver.resolve(&endpoint, now));
        }
        if binder.is_wildcard {
            binder.addresses = [false, true].map(|ipv6| (unspecified(ipv6), port).into()).into();
        }
        Ok(binder)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.resolver.deadline(now)
    }

    /// Returns the sockets once every name is resolved.
    pub fn poll(
        &mut self,
        properties: &Rc<PropertySet>,
        owner: &Waker,
        now: Instant,
    ) -> Result<Option<Vec<ListeningSocket>>> {
        for found in self.resolver.poll(now) {
            if !self.addresses.contains(&found.address) {
                self.addresses.push(found.address);
            }
            self.ties.push((found.address, found.tie));
        }
        if !self.resolver.is_done() {
            return Ok(None);
        }
        if let Some(error) = self.resolver.failures().pop() {
            return Err(error.during("cannot listen"));
        }
        self.apply_temporary(properties.preference(Id::UseTemporaryLocalAddress))?;
        self.keep_to_devices()?;
        let any_port = self.addresses.iter().any(|address| address.port() == 0);
        let mut attempts =
            (0..if any_port { PORT_ATTEMPTS } else { 1 }).map(|_| self.bind(properties, owner));
        let first = attempts.next().unwrap_or(Ok(Vec::new()));
        first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error))).map(Some)
    }

    /// Narrows the addresses to the temporary ones, or to the others.
    fn apply_temporary(&mut self, wish: Preference) -> Result<()> {
        if !matches!(wish, Preference::Require | Preference::Prohibit) {
            return Ok(());
        }
        if self.is_wildcard {
            let port = self.addresses[0].port();
            self.addresses.retain(SocketAddr::is_ipv4);
            for interface in interfaces::list()? {
                for ip in interface.addresses {
                    if let std::net::IpAddr::V6(ip) = ip {
                        let zone = if ip.is_unicast_link_local() { interface.index } else { 0 };
                        self.addresses.push(std::net::SocketAddrV6::new(ip, port, 0, zone).into());
                    }
                }
            }
        }
        let temporary = interfaces::temporary_addresses();
        self.addresses.retain(|address| wish.allows(temporary.contains(&address.ip())));
        if self.addresses.is_empty() {
            fail!(Unable, "no local address meets useTemporaryLocalAddress ({})", wish.name());
        }
        Ok(())
    }

    /// Leaves out the link-local addresses of interfaces that are not allowed.
    fn keep_to_devices(&mut self) -> Result<()> {
        let is_allowed =
            |address: &SocketAddr| self.devices.iter().any(|device| is_on(*address, device));
        let stray =
            self.addresses.iter().find(|a| !is_allowed(a) && self.literals.contains(&a.ip()));
        if let Some(address) = stray {
            fail!(
                Unable,
                "cannot listen on {address}, whose interface the properties do not allow"
            );
        }
        self.addresses.retain(is_allowed);
        Ok(())
    }

    fn addresses_for(&self, stack: &Stack) -> Vec<SocketAddr> {
        let is_served = |address: &SocketAddr| {
            let mut ties = self.ties.iter().filter(|(tied, _)| tied == address);
            self.is_wildcard || ties.any(|(_, tie)| serves(tie.as_deref(), stack.name()))
        };
        self.addresses.iter().copied().filter(is_served).collect()
    }

    fn bind(&self, properties: &Rc<PropertySet>, owner: &Waker) -> Result<Vec<ListeningSocket>> {
        let (mut sockets, mut chosen) = (Vec::new(), 0);
        let mut skipped = Error::new(Code::Io, "cannot listen: there is no local address");
        for &(ref stack, is_optional) in &self.stacks {
            let has_own_addresses = stack.capabilities().has_own_addresses;
            // One socket of such a transport takes all the addresses of its family.
            let binds_all =
                stack.capabilities().has_reliable_messages() && stack.can_have(Id::Multihoming);
            let all = self.addresses_for(stack);
            let is_first =
                |a: &&SocketAddr| all.iter().find(|b| b.is_ipv6() == a.is_ipv6()) == Some(a);
            let addresses = all.iter().filter(|address| !binds_all || is_first(address));
            let places = addresses.flat_map(|&a| self.devices.iter().map(move |d| (a, d)));
            let places = places.filter(|&(address, device)| is_on(address, device));
            for (mut local, device) in places.take(if has_own_addresses { 1 } else { usize::MAX }) {
                let any_port = local.port() == 0;
                local.set_port(if any_port { chosen } else { local.port() });
                let setup = Setup {
                    device: device.as_deref(),
                    others: if self.is_wildcard { &[] } else { &all },
                    address: properties.text(Id::TransportAddress),
                    agent: self.agent.as_ref().filter(|_| stack.secure),
                    ..Setup::new(owner, properties)
                };
                match stack.transport.listen(local, &setup) {
                    Ok(acceptor) => {
                        chosen = if any_port { acceptor.local().port() } else { chosen };
                        sockets.push(ListeningSocket {
                            stack: stack.clone(),
                            is_optional,
                            acceptor,
                        });
                    }
                    Err(error) => {
                        let place = setup
                            .address
                            .filter(|_| has_own_addresses)
                            .map_or(local.to_string(), quoted);
                        skipped = error.during(format_args!("cannot listen on {stack} {place}"));
                        if skipped.code != Code::Unable || self.literals.contains(&local.ip()) {
                            return Err(skipped);
                        }
                    }
                }
            }
        }
        if sockets.is_empty() { Err(skipped) } else { Ok(sockets) }
    }
}
