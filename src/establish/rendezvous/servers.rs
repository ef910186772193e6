//! The STUN and TURN servers of a rendezvous, from their names to their addresses.

use std::rc::Rc;
use std::time::Instant;

use crate::error::{Result, fail};
use crate::establish::Environment;
use crate::establish::resolve::Resolver;
use crate::properties::server_url::{Over, ServerUrl};
use crate::properties::{Id, PropertySet, Value};
use crate::reactor::Waker;
use crate::security::{Agent, Credentials};
use crate::transport::ice::{Account, Carriage, Meeting, Server};

pub struct Servers {
    pub resolver: Resolver,
    /// For each endpoint that the resolver was given: how to reach it, if it is a relay.
    relays: Vec<Option<(Carriage, Account)>>,
}

/// The flow's security settings are for its peer, so a relay has its own.
fn relay_agent(
    environment: &Environment,
    flow: &PropertySet,
    url: &ServerUrl,
    owner: &Waker,
) -> Result<Rc<Agent>> {
    let mut properties = PropertySet::default();
    if let Some(anchors) = flow.text(Id::TurnTrustAnchors) {
        properties.set(Id::TrustAnchors, Value::Text(anchors.into()));
    }
    let host = Some(&url.endpoint.host);
    Agent::new(&environment.security, &Rc::new(properties), &Credentials::default(), host, owner)
        .map_err(|error| error.during(format_args!("the relay {}", url.endpoint)))
}

impl Servers {
    pub fn new(
        environment: &Rc<Environment>,
        properties: &Rc<PropertySet>,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        let mut servers =
            Self { resolver: Resolver::new(environment, properties, owner), relays: Vec::new() };
        let relays = properties.list(Id::TurnServers);
        if relays.is_empty() && properties.flag(Id::IceRelayOnly) {
            fail!(BadArgument, "\"ice.relayOnly\" needs \"ice.turnServers\"");
        }
        for text in relays {
            let (Some(name), [password]) =
                (properties.text(Id::TurnUsername), properties.list(Id::TurnPassword))
            else {
                fail!(
                    BadArgument,
                    "\"ice.turnServers\" needs \"ice.turnUsername\" and one \"ice.turnPassword\""
                );
            };
            let url = ServerUrl::parse(text)?;
            let carriage = match url.over {
                Over::Udp => Carriage::Udp,
                Over::Tcp => Carriage::Tcp,
                Over::Tls => Carriage::Tls(relay_agent(environment, properties, &url, owner)?),
            };
            servers
                .relays
                .push(Some((carriage, Account { name: name.into(), password: password.clone() })));
            servers.resolver.resolve(&url.endpoint, now);
        }
        for text in properties.list(Id::StunServers) {
            servers.relays.push(None);
            servers.resolver.resolve(&ServerUrl::parse(text)?.endpoint, now);
        }
        Ok(servers)
    }

    /// Gives the meeting the addresses that have come.
    pub fn poll(&mut self, meeting: &Meeting, now: Instant) {
        for found in self.resolver.poll(now) {
            let relay = self.relays.get(found.endpoint).cloned().flatten();
            meeting.add_server(Server { address: found.address, relay }, now);
        }
        if self.resolver.is_done() {
            meeting.seal(self.resolver.failures());
        }
    }
}
