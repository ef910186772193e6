//! Reading properties back: what was set, or what is so.

use serde_json::{Map, Value as Json, json};

use super::listener::Listener;
use super::{Flow, Role};
use crate::error::{Result, fail};
use crate::establish::Outcome;
use crate::establish::{Environment, explain};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet, Value, When};
use crate::text::quoted;

const STATISTICS: [Id; 14] = [
    Id::Role,
    Id::ConnState,
    Id::Transport,
    Id::LocalAddress,
    Id::LocalPort,
    Id::RemoteAddress,
    Id::RemotePort,
    Id::BytesSent,
    Id::BytesReceived,
    Id::BytesQueued,
    Id::PathStats,
    Id::Listening,
    Id::HandshakeFailures,
    Id::ConnPriority,
];

impl Flow {
    /// `*` stands for all of them.
    pub fn property(&self, environment: &Environment, name: &str) -> Result<Json> {
        if name == "*" {
            let ids: Vec<_> =
                Id::ALL.iter().copied().filter(|&id| id != Id::SocketDescriptors).collect();
            let mut all = self.collect(environment, &ids);
            all.extend(self.config.properties.all_own());
            return Ok(all.into());
        }
        if let Some(own) = self.config.properties.own(name).filter(|_| name.starts_with('_')) {
            return Ok(own.clone());
        }
        match Id::find(name).map(|id| (id, self.value(environment, id))) {
            Some((id, Json::Null)) => {
                fail!(Unable, "\"{}\" has no value on this flow ({})", id.name(), self.state())
            }
            Some((_, value)) => Ok(value),
            None if name.starts_with('_') => {
                fail!(Unable, "{} was not set on this flow", quoted(name))
            }
            None => fail!(BadArgument, "unknown property {}; {}", quoted(name), Id::suggest(name)),
        }
    }

    pub fn statistics(&self, environment: &Environment) -> Map<String, Json> {
        self.collect(environment, &STATISTICS)
    }

    /// Bytes sent, bytes received and handshakes failed.
    pub fn counts(&self) -> [u64; 3] {
        match &self.role {
            Role::Connection(connection) => {
                let [sent, received] = connection.bytes();
                [sent, received, 0]
            }
            Role::Listener(listener) => [0, 0, listener.failures()],
            Role::Preconnection => [0; 3],
        }
    }

    fn collect(&self, environment: &Environment, ids: &[Id]) -> Map<String, Json> {
        let values = ids.iter().map(|&id| (id.name().to_owned(), self.value(environment, id)));
        values.filter(|(_, value)| !value.is_null()).collect()
    }

    fn state(&self) -> &'static str {
        match &self.role {
            _ if self.ending.is_some() => "closed",
            Role::Preconnection => "preconnection",
            Role::Listener(listener) if listener.is_draining() => "closing",
            Role::Listener(listener) if listener.handshakes().is_some() => "listening",
            Role::Connection(connection) if connection.is_closing() => "closing",
            Role::Connection(connection) if connection.link().channel().is_some() => "established",
            _ => "establishing",
        }
    }

    /// Null if the property has no value here.
    fn value(&self, environment: &Environment, id: Id) -> Json {
        let properties = &*self.config.properties;
        let group = self.membership.as_ref().map(|membership| &membership.group);
        let known = match (id, &self.role) {
            (Id::ConnState, _) => Some(self.state().into()),
            (Id::Uuid, _) => Some(uuid(environment, self.handle)),
            (Id::GroupId, _) => {
                Some(uuid(environment, group.map_or(self.handle, |group| group.id)))
            }
            (Id::GroupSize, _) => Some(group.map_or(1, |group| group.size()).into()),
            (Id::GroupTotal, _) => Some(group.map_or(1, |group| group.total.get()).into()),
            (Id::Interfaces, _) => environment
                .policy()
                .links()
                .ok()
                .map(|links| links.iter().map(|link| link.to_json()).collect()),
            (Id::Interface | Id::Pvd, Role::Connection(connection)) => {
                let local = connection.link().channel().and_then(|channel| channel.local());
                let link = local.and_then(|local| environment.policy().link_of(local.ip()));
                let name = link.and_then(|link| match id {
                    Id::Pvd => link.domains.first().cloned(),
                    _ => Some(link.name.clone()),
                });
                local.map(|_| name.unwrap_or_default().into())
            }
            (Id::UnsentLength, _) => Some(self.unsent_length.into()),
            (Id::Framer, _) if matches!(properties.get(id), Value::Text(_)) => {
                Some(json!({"delimiter": properties.text(id)}))
            }
            (Id::Explanation, Role::Connection(connection)) => {
                let link = connection.link();
                let outcome = link.chosen().map(|(stack, channel)| Outcome {
                    stack,
                    algorithm: channel.fact(Id::CongestionAlgorithm),
                    is_client: link.is_client(),
                    is_rendezvous: link.meeting().is_some(),
                });
                Some(explain(environment, properties, link.record(), outcome.as_ref()))
            }
            (Id::Explanation, _) => Some(explain(environment, properties, None, None)),
            (_, Role::Connection(connection)) => {
                connection.fact(id, properties, self.ending.is_some())
            }
            (Id::CanSend | Id::CanReceive, _) => Some(false.into()),
            (_, Role::Listener(listener)) => listener_fact(listener, properties, id),
            (_, Role::Preconnection) => None,
        };
        match known {
            Some(value) => value,
            None if id.definition().when == When::ReadOnly => Json::Null,
            None => properties.effective(id).to_json(),
        }
    }
}

/// Version 4 (RFC 9562). The handle is hashed, so that the UUID does not give it away.
fn uuid(environment: &Environment, handle: u64) -> Json {
    let mut bytes = crate::security::mac(&environment.nonce, &handle.to_ne_bytes());
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| crate::text::hex(&bytes[part])).join("-").into()
}

fn listener_fact(listener: &Listener, properties: &PropertySet, id: Id) -> Option<Json> {
    Some(match id {
        Id::Role => "listener".into(),
        Id::NewConnectionLimit => listener.allowance?.into(),
        Id::Port | Id::LocalPort => listener.handshakes()?.port().into(),
        Id::LocalAddress => address_text(listener.handshakes()?.local()).into(),
        Id::Listening => listener.handshakes()?.describe(),
        Id::SocketDescriptors => listener.handshakes()?.export(),
        Id::HandshakeFailures => listener.failures().into(),
        // RFC 9622 gives listeners other defaults.
        Id::UseTemporaryLocalAddress if !properties.is_set(id) => "avoid".into(),
        Id::Multipath if !properties.is_set(id) => "passive".into(),
        _ => return None,
    })
}
