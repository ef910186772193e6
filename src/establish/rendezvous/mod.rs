//! Brings up a flow between two peers (RFC 9622 section 7.3): ICE finds a path, and a stack goes on it.

mod places;
mod servers;

use std::rc::Rc;
use std::time::Instant;

use super::opener::Opener;
use super::proxy::Proxy;
use super::race::record::Record;
use super::select::Selection;
use super::{Config, Destination, Environment, Stack};
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::{Host, untie};
use crate::properties::{Id, PropertySet, Value};
use crate::reactor::Waker;
use crate::security::{Agent, Credentials};
use crate::text;
use crate::transport::ice::{Descriptions, Meeting};
use crate::transport::{Channel, Setup, Transport};
pub use places::places;
use servers::Servers;

/// It stands in for a host name, which a pinned certificate need not have.
const PEER: &str = "peer";

pub struct Rendezvous {
    properties: Rc<PropertySet>,
    owner: Waker,
    stack: [Stack; 1],
    /// For the server of the handshake and for the client, as the role is not known yet.
    agents: Option<[Rc<Agent>; 2]>,
    /// For WebRTC, whose agents have to wait for the peer's fingerprint.
    credentials: Option<Rc<Credentials>>,
    servers: Servers,
    meeting: Rc<Meeting>,
    /// Set once there is a path.
    channel: Option<Box<dyn Channel>>,
    handshake_until: Option<Instant>,
    record: Record,
}

fn choose_stack(environment: &Environment, properties: &PropertySet) -> Result<Stack> {
    let is_able = |transport: &&Rc<dyn Transport>| {
        let own = transport.capabilities();
        let is_named = properties.list(Id::Transport).iter().any(|name| name == own.name);
        own.can_meet && (is_named || !own.has_reliable_messages())
    };
    let able: Vec<_> = environment.transports.borrow().iter().filter(is_able).cloned().collect();
    let mut stacks = Selection::new(&able, properties).stacks.into_iter();
    stacks.next().ok_or_else(|| {
        let advice = "a rendezvous is QUIC, which needs an identity and the peer's pinned certificate, unless \"transport\" is UDP, SCTP/UDP or WebRTC; none of them fits the properties";
        Error::new(Code::Unable, advice)
    })
}

fn agents(
    environment: &Environment,
    properties: &Rc<PropertySet>,
    credentials: &Credentials,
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
        let servers = Servers::new(environment, properties, owner, now)?;
        let stack = choose_stack(environment, properties)?;
        let (mut agents, mut credentials, mut descriptions) = (None, None, None);
        if let Some(longest) =
            stack.capabilities().max_message.filter(|_| stack.capabilities().has_data_channels)
        {
            let own = config.credentials.or_self_signed(properties)?;
            descriptions = Some(Descriptions::new(
                own.fingerprints(),
                longest.min(properties.limit(Id::RecvMsgMaxLen)),
            ));
            credentials = Some(Rc::new(own));
        } else if stack.secure {
            agents = Some(self::agents(environment, properties, &config.credentials, owner)?);
        }
        let meeting =
            Meeting::new(properties, &places(environment, properties)?, descriptions, owner)?;
        let record = Record {
            meeting: Some(meeting.clone()),
            ..Record::new(environment, Destination::new(PEER, 1, None), now)
        };
        Ok(Self {
            properties: properties.clone(),
            owner: owner.clone(),
            stack: [stack],
            agents,
            credentials,
            servers,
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
        let ([stack], terms) = (&self.stack, self.meeting.terms());
        let setup = Setup {
            agent: self.agent(),
            terms: terms.as_ref(),
            ..Setup::new(&self.owner, &self.properties)
        };
        let channel =
            stack.transport.meet(self.meeting.channel(), self.meeting.is_client(), &setup)?;
        stack.secure_if_layered(channel, &setup)
    }

    /// The fingerprint in the peer's description is its pin.
    fn pin_peer(&mut self) -> Result<()> {
        let Some((credentials, terms)) = self.credentials.as_ref().zip(self.meeting.terms()) else {
            return Ok(());
        };
        let mut properties = PropertySet::clone(&self.properties);
        let pins = terms.fingerprints.iter().map(|digest| format!("sha256:{}", text::hex(digest)));
        properties.set(Id::PinnedServerCertificate, Value::List(pins.collect()));
        self.agents =
            Some(agents(&self.record.environment, &Rc::new(properties), credentials, &self.owner)?);
        self.credentials = None;
        Ok(())
    }

    fn advance(&mut self, now: Instant) -> Result<bool> {
        self.servers.poll(&self.meeting, now);
        self.record.lookups.clone_from(self.servers.resolver.lookups());
        self.pin_peer()?;
        if self.channel.is_none() && self.meeting.has_path()? && self.credentials.is_none() {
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
        self.agents.as_ref().map(|agents| &agents[usize::from(self.meeting.is_client())])
    }

    fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        let is_up = self.advance(now).map_err(|error| {
            let code = if error.is_certificate { Code::Security } else { error.code };
            let error = error.with_code(code).during("the rendezvous failed");
            if self.channel.is_none() || error.is_certificate || self.meeting.terms().is_some() {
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
        [self.give_up_at(), self.servers.resolver.deadline(now), handshake]
            .into_iter()
            .flatten()
            .min()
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
