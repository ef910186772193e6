//! Brings up a flow between two peers (RFC 9622 section 7.3): ICE finds a path, and a stack goes on it.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use super::candidates::paths::{Paths, allowed_links};
use super::opener::Opener;
use super::proxy::Proxy;
use super::race::record::Record;
use super::resolve::Resolver;
use super::select::Selection;
use super::{Config, Destination, Environment, Stack};
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::untie;
use crate::properties::endpoint::{Endpoint, Host};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::sys::interfaces;
use crate::text;
use crate::transport::ice::{Meeting, Place};
use crate::transport::{Channel, Setup};

const STUN_PORT: u16 = 3478;
const MAX_PLACES: usize = 16;
/// It stands in for a host name, which a pinned certificate need not have.
const PEER: &str = "peer";

pub struct Rendezvous {
    properties: Rc<PropertySet>,
    owner: Waker,
    stack: [Stack; 1],
    /// For the server of the handshake and for the client, as the role is not known yet.
    agents: Option<[Rc<Agent>; 2]>,
    resolver: Resolver,
    meeting: Rc<Meeting>,
    /// Set once there is a path.
    channel: Option<Box<dyn Channel>>,
    handshake_until: Option<Instant>,
    record: Record,
}

/// The local addresses to offer.
pub fn places(environment: &Environment, properties: &PropertySet) -> Result<Vec<Place>> {
    let port = properties.number(Id::LocalPort).unwrap_or(0) as u16;
    let mut links = allowed_links(environment, properties)?;
    links.sort_by_key(|(_, rank)| *rank);
    let is_strict = properties.restricts_links();
    let mut places = Vec::new();
    let sources = Paths::new(environment, properties, false)?.sources;
    for (link, _) in links.iter().filter(|(link, _)| link.has_carrier) {
        let place = |address| Place { address, device: is_strict.then(|| link.name.clone()) };
        if sources.is_empty() {
            let is_routable = |ip: &&IpAddr| match ip {
                IpAddr::V4(v4) => !v4.is_link_local(),
                IpAddr::V6(v6) => !v6.is_unicast_link_local(),
            };
            places.extend(
                link.addresses
                    .iter()
                    .filter(is_routable)
                    .map(|&ip| place(SocketAddr::from((ip, port)))),
            );
        }
        places.extend(sources.iter().filter(|source| link.owns(source.ip())).copied().map(place));
    }
    let (temporary, wish) =
        (interfaces::temporary_addresses(), properties.preference(Id::UseTemporaryLocalAddress));
    places.retain(|place| wish.allows(temporary.contains(&place.address.ip())));
    // Loopback is of use only where there is nothing else.
    if sources.is_empty() && places.iter().any(|place| !place.address.ip().is_loopback()) {
        places.retain(|place| !place.address.ip().is_loopback());
    }
    places.truncate(MAX_PLACES);
    Ok(places)
}

fn choose_stack(environment: &Environment, properties: &PropertySet) -> Result<Stack> {
    let able: Vec<_> = environment
        .transports
        .borrow()
        .iter()
        .filter(|transport| transport.capabilities().can_meet)
        .cloned()
        .collect();
    let mut stacks = Selection::new(&able, properties).stacks.into_iter();
    stacks.next().ok_or_else(|| {
        let advice = "a rendezvous is QUIC, which needs an identity and the peer's pinned certificate, or with \"transport\": \"UDP\" it is DTLS or UDP; none of them fits the properties";
        Error::new(Code::Unable, advice)
    })
}

fn agents(
    environment: &Environment,
    Config { properties, credentials, .. }: &Config,
    owner: &Waker,
) -> Result<[Rc<Agent>; 2]> {
    let knows_peer = !properties.list(Id::PinnedServerCertificate).is_empty()
        || credentials.asks_trust
        || properties.is_set(Id::PreSharedKey)
        || properties.is_set(Id::TrustAnchors) && properties.is_set(Id::ServerName)
        || !properties.flag(Id::Verification);
    if !knows_peer {
        fail!(
            Security,
            "to know its peer, a rendezvous needs \"pinnedCertificates\", a trust callback, or \"trustAnchors\" with \"serverName\""
        );
    }
    let agent = |host| Agent::new(&environment.security, properties, credentials, host, owner);
    Ok([agent(None)?, agent(Some(&Host::Name(PEER.into())))?])
}

impl Rendezvous {
    pub fn new(
        environment: &Rc<Environment>,
        config: &Config,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        let properties = &config.properties;
        let relays = properties.list(Id::TurnServers);
        if Proxy::choose(properties, None)?.is_some() {
            fail!(Unable, "a rendezvous uses UDP, which cannot pass the proxy");
        }
        if properties.list(Id::LocalIps).iter().any(|text| untie(text).1.is_some()) {
            fail!(Unable, "a rendezvous has one transport, so its endpoints cannot be tied");
        }
        if !properties.list(Id::RemoteEndpoints).is_empty() {
            fail!(
                Unable,
                "a rendezvous cannot act on \"remoteEndpoints\"; pass the peer's candidates to taps_add_endpoint"
            );
        }
        if !relays.is_empty()
            && (properties.text(Id::TurnUsername).is_none()
                || properties.list(Id::TurnPassword).len() != 1)
        {
            fail!(
                BadArgument,
                "\"ice.turnServers\" needs \"ice.turnUsername\" and one \"ice.turnPassword\""
            );
        }
        if relays.is_empty() && properties.flag(Id::IceRelayOnly) {
            fail!(BadArgument, "\"ice.relayOnly\" needs \"ice.turnServers\"");
        }
        let stack = choose_stack(environment, properties)?;
        let agents = stack.secure.then(|| agents(environment, config, owner)).transpose()?;
        let meeting = Meeting::new(properties, &places(environment, properties)?, owner)?;

        let mut resolver = Resolver::new(environment, properties, owner);
        for server in relays.iter().chain(properties.list(Id::StunServers)) {
            resolver.resolve(&Endpoint::parse(server)?.or_port(STUN_PORT), now);
        }
        let record = Record {
            meeting: Some(meeting.clone()),
            ..Record::new(environment, Destination::new(PEER, 1, None), now)
        };
        Ok(Self {
            properties: properties.clone(),
            owner: owner.clone(),
            stack: [stack],
            agents,
            resolver,
            meeting,
            channel: None,
            handshake_until: None,
            record,
        })
    }

    fn give_up_at(&self) -> Option<Instant> {
        self.record.give_up_at(&self.properties).into_iter().chain(self.handshake_until).min()
    }

    fn stack_up(&self) -> Result<Box<dyn Channel>> {
        let ([stack], setup) = (
            &self.stack,
            Setup { agent: self.agent(), ..Setup::new(&self.owner, &self.properties) },
        );
        let channel =
            stack.transport.meet(self.meeting.channel(), self.meeting.is_controlling(), &setup)?;
        stack.secure_if_layered(channel, &setup)
    }

    fn advance(&mut self, now: Instant) -> Result<bool> {
        let relays = self.properties.list(Id::TurnServers).len();
        self.resolver
            .poll(now)
            .into_iter()
            .for_each(|found| self.meeting.add_server(found.address, found.endpoint < relays, now));
        self.record.lookups.clone_from(self.resolver.lookups());
        if self.resolver.is_done() {
            self.meeting.seal(self.resolver.failures());
        }
        if self.channel.is_none() && self.meeting.has_path()? {
            self.channel = Some(self.stack_up()?);
            self.handshake_until =
                self.properties.time(Id::HandshakeTimeout).map(|timeout| now + timeout);
        }
        if self.channel.as_mut().map_or(Ok(false), |channel| channel.drive())? {
            return Ok(true);
        }
        if self.give_up_at().is_some_and(|deadline| deadline <= now) {
            let cause = if self.channel.is_some() {
                "the handshake did not end".into()
            } else {
                self.meeting.shortfall()
            };
            fail!(TimedOut, "after {}, {cause}", text::duration(now - self.record.began));
        }
        Ok(false)
    }
}

impl Opener for Rendezvous {
    fn stacks(&self) -> &[Stack] {
        &self.stack
    }

    fn agent(&self) -> Option<&Rc<Agent>> {
        self.agents.as_ref().map(|agents| &agents[usize::from(self.meeting.is_controlling())])
    }

    fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        let is_up = self.advance(now).map_err(|error| {
            let code = if error.is_certificate { Code::Security } else { error.code };
            let error = error.with_code(code).during("the rendezvous failed");
            if self.channel.is_none() || error.is_certificate {
                return error;
            }
            let advice =
                "both ends must choose the same transport and security, and not the same ice.role";
            Error::new(code, format!("{error}; {advice}"))
        })?;
        if is_up {
            self.meeting.seal(Vec::new());
        }
        Ok(self.channel.take_if(|_| is_up).map(|channel| (self.stack[0].clone(), channel)))
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let handshake = self.channel.as_ref().and_then(|channel| channel.deadline());
        [self.give_up_at(), self.resolver.deadline(now), handshake].into_iter().flatten().min()
    }

    fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()> {
        let old = std::mem::replace(&mut self.properties, new.clone());
        self.channel.as_mut().map_or_else(
            || self.meeting.channel().configure(&old, new),
            |channel| channel.configure(&old, new),
        )
    }

    fn record(&self) -> &Record {
        &self.record
    }

    fn finish(self: Box<Self>, _: Instant) -> Record {
        self.record
    }
}
