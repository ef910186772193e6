//! Makes a listener or a connection of sockets that the program hands over.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use super::listen::bind::{ListeningSocket, keep_servable, one_for_each_socket};
use super::listen::proxy_header::refuse_proxy_protocol;
use super::{Config, Destination, Environment, Opener, Record, Stack};
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, Preference, PropertySet, Value};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::text;
use crate::transport::{Adopted, Channel, Setup, SocketKind};

/// Those that the properties allow on this socket, best first. Where they name no transport, the socket does.
fn stacks_for(
    adopted: &Adopted,
    environment: &Environment,
    properties: &PropertySet,
) -> Result<Vec<Stack>> {
    if properties.is_asked(Id::Proxy) {
        fail!(Unable, "an adopted socket cannot go through a proxy");
    }
    let mut properties = properties.clone();
    if adopted.local.is_none() {
        properties.set(Id::TransportAddress, Value::Text(adopted.path.clone().unwrap_or_default()));
    }
    let fitting = |properties: &PropertySet| {
        let (fitting, others): (Vec<_>, Vec<_>) = environment
            .stacks(properties)?
            .into_iter()
            .partition(|stack| stack.capabilities().socket_kind == Some(adopted.kind));
        if fitting.is_empty() {
            let names: Vec<_> = others.iter().map(Stack::to_string).collect();
            fail!(BadArgument, "the properties ask for {}", names.join(" or "));
        }
        Ok(fitting)
    };
    // A program that would get QUIC must not get DTLS unasked, which is not reliable.
    let may_infer = properties.list(Id::Transport).is_empty()
        && !(adopted.kind.is_datagram() && properties.security().wants());
    let found = fitting(&properties).or_else(|error| {
        properties.set(Id::Transport, Value::List(vec![adopted.kind.transport().into()]));
        if adopted.kind == SocketKind::UnixPackets && !properties.is_set(Id::PreserveMsgBoundaries)
        {
            properties.set(Id::PreserveMsgBoundaries, Value::Pref(Preference::Require));
        }
        if adopted.kind == SocketKind::UnixDatagrams && !properties.is_set(Id::Reliability) {
            properties.set(Id::Reliability, Value::Pref(Preference::Prohibit));
        }
        may_infer.then(|| fitting(&properties).ok()).flatten().ok_or(error)
    });
    found.map_err(|error| Error::new(error.code, format!("{adopted}, but {error}")))
}

pub fn adopt_listener(
    sockets: &[Adopted],
    environment: &Environment,
    Config { properties, credentials, .. }: &Config,
    owner: &Waker,
) -> Result<(Vec<ListeningSocket>, Option<Rc<Agent>>)> {
    let mut stacks = Vec::new();
    for adopted in sockets {
        if adopted.is_connected {
            fail!(BadArgument, "{adopted}, so it must be adopted alone");
        }
        let mut all = stacks_for(adopted, environment, properties)?;
        keep_servable(&mut all, credentials, properties);
        stacks.extend(one_for_each_socket(&all).into_iter().take(1));
    }
    let agent = || Agent::new(&environment.security, properties, credentials, None, owner);
    let agent =
        stacks.iter().any(|(stack, _)| stack.needs_agent(properties)).then(agent).transpose()?;
    let listen = |(adopted, (stack, is_optional)): (&Adopted, (Stack, bool))| {
        let setup = Setup {
            adopted: Some(adopted),
            agent: agent.as_ref().filter(|_| stack.secure),
            ..Setup::new(owner, properties)
        };
        let local = adopted.local.unwrap_or(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)));
        let acceptor = stack.transport.listen(local, &setup).map_err(|error| {
            error.during(format_args!("cannot listen on descriptor {}", adopted.fd))
        })?;
        Ok(ListeningSocket { stack, is_optional, acceptor })
    };
    Ok((sockets.iter().zip(stacks).map(listen).collect::<Result<_>>()?, agent))
}

/// Brings a flow up on a socket that is connected, with the handshake that its properties ask for.
pub struct Takeover {
    stack: [Stack; 1],
    channel: Option<Box<dyn Channel>>,
    agent: Option<Rc<Agent>>,
    properties: Rc<PropertySet>,
    record: Record,
}

impl Takeover {
    pub fn new(
        adopted: &Adopted,
        environment: &Rc<Environment>,
        Config { properties, credentials, .. }: &Config,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        refuse_proxy_protocol(properties)?;
        let mut stacks = stacks_for(adopted, environment, properties)?;
        let can_serve = credentials.can_serve() || properties.is_set(Id::PreSharedKey);
        let has_name = properties.is_set(Id::ServerName);
        // A socket allows one try, so security that is only preferred is used if it can be.
        if !can_serve && !has_name && stacks.iter().any(|stack| !stack.secure) {
            stacks.retain(|stack| !stack.secure);
        }
        let stack = stacks.swap_remove(0);
        let is_client = has_name || stack.needs_agent(properties) && !can_serve;
        let host = adopted.remote.map_or("localhost".into(), address_text);
        let destination =
            Destination::new(&host, adopted.remote.map_or(1, |remote| remote.port()), None);
        let peer = is_client.then_some(&destination.endpoint.host);
        let agent = || Agent::new(&environment.security, properties, credentials, peer, owner);
        let agent = stack.needs_agent(properties).then(agent).transpose()?.filter(|_| stack.secure);
        let setup = Setup { agent: agent.as_ref(), ..Setup::new(owner, properties) };
        let channel =
            stack.secure_if_layered(stack.transport.adopt(adopted, is_client, &setup)?, &setup)?;
        let record = Record {
            adopted_as_client: Some(is_client),
            ..Record::new(environment, destination, now)
        };
        Ok(Self {
            stack: [stack],
            channel: Some(channel),
            agent,
            properties: properties.clone(),
            record,
        })
    }
}

impl Opener for Takeover {
    fn stacks(&self) -> &[Stack] {
        &self.stack
    }

    fn agent(&self) -> Option<&Rc<Agent>> {
        self.agent.as_ref()
    }

    fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        let driven = self.channel.as_mut().map_or(Ok(false), |channel| channel.drive());
        let is_up = match driven {
            // What came before a reset can still be read.
            Err(_) if self.agent.is_none() => true,
            Err(error) if error.is_certificate => return Err(error.with_code(Code::Security)),
            driven => driven?,
        };
        if !is_up
            && self.record.give_up_at(&self.properties).is_some_and(|deadline| deadline <= now)
        {
            fail!(
                TimedOut,
                "the handshake did not end within {}",
                text::duration(now - self.record.began)
            );
        }
        Ok(self.channel.take_if(|_| is_up).map(|channel| (self.stack[0].clone(), channel)))
    }

    fn deadline(&self, _: Instant) -> Option<Instant> {
        let handshake = self.channel.as_ref().and_then(|channel| channel.deadline());
        handshake.into_iter().chain(self.record.give_up_at(&self.properties)).min()
    }

    fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()> {
        let old = std::mem::replace(&mut self.properties, new.clone());
        self.channel.as_mut().map_or(Ok(()), |channel| channel.configure(&old, new))
    }

    fn record(&self) -> &Record {
        &self.record
    }

    fn finish(self: Box<Self>, _: Instant) -> Record {
        self.record
    }
}
