//! Reading properties back: what was set, or what is so.

use serde_json::{Map, Value as Json, json};

use super::connection::{Connection, Link, Sending};
use super::listener::Listener;
use super::{Flow, Role};
use crate::error::{Result, fail};
use crate::establish::{Environment, SELECTION, Stack, explain};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet, Value, When};
use crate::sys::interfaces;
use crate::text::quoted;
use crate::transport::Channel;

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
            let mut all = self.collect(environment, Id::ALL);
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
            Role::Connection(connection) => [connection.bytes_sent, connection.bytes_received, 0],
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
            Role::Listener(listener) if listener.handshakes().is_some() => "listening",
            Role::Connection(connection) if connection.is_closing => "closing",
            Role::Connection(connection) if connection.channel().is_some() => "established",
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
                let local = connection.channel().and_then(|channel| channel.local());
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
                Some(explain(environment, properties, connection.record()))
            }
            (Id::Explanation, _) => Some(explain(environment, properties, None)),
            (_, Role::Connection(connection)) => {
                connection_fact(connection, properties, self.ending.is_some(), id)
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
        Id::HandshakeFailures => listener.failures().into(),
        // RFC 9622 gives listeners other defaults.
        Id::UseTemporaryLocalAddress if !properties.is_set(id) => "avoid".into(),
        Id::Multipath if !properties.is_set(id) => "passive".into(),
        _ => return None,
    })
}

fn connection_fact(
    connection: &Connection,
    properties: &PropertySet,
    is_over: bool,
    id: Id,
) -> Option<Json> {
    let can_send = connection.sending == Sending::Open
        && connection.failure.is_none()
        && properties.can_send();
    let can_receive =
        !(is_over || connection.is_closing || connection.got_final) && properties.can_receive();
    let longest = |limit: usize| connection.max_message().unwrap_or(u32::MAX as usize).min(limit);
    let meeting = connection.meeting();
    let destination =
        connection.record().filter(|_| meeting.is_none()).map(|record| &record.destination);
    Some(match (id, &connection.link) {
        (Id::Role, _) if meeting.is_some() => "peer".into(),
        (Id::Role, _) => if connection.is_client { "client" } else { "server" }.into(),
        (Id::CanSend, Link::Up(_, channel)) if can_send => channel.fact(id).unwrap_or(true.into()),
        (Id::CanSend, _) => can_send.into(),
        (Id::CanReceive, _) => can_receive.into(),
        (Id::SendMsgMaxLen, _) => {
            longest(if can_send { properties.limit(Id::SendQueueLimit) } else { 0 }).into()
        }
        (Id::RecvMsgMaxLen, _) if !can_receive => 0.into(),
        (Id::RecvMsgMaxLen, _) => {
            longest(if properties.has_framer() { properties.limit(id) } else { usize::MAX }).into()
        }
        (Id::BytesSent, _) => connection.bytes_sent.into(),
        (Id::BytesReceived, _) => connection.bytes_received.into(),
        (Id::BytesQueued, _) => connection.queued().into(),
        (Id::IdleTimeout, _) => (connection.idle_timeout(properties)?.as_millis() as u64).into(),
        (Id::DomainName, _) => destination?.endpoint.host.to_string().into(),
        (Id::IceRole, Link::Up(..)) => {
            if meeting?.is_controlling() { "controlling" } else { "controlled" }.into()
        }
        (Id::SentEarlyData, _) => {
            connection.record.as_ref().is_some_and(|record| record.sent_early_data).into()
        }
        (Id::ZeroRttMsg, Link::Up(stack, _)) => {
            (stack.can_have(id) && !properties.preference(id).avoids_or_prohibits()).into()
        }
        (Id::Port, Link::Racing(_)) => destination?.endpoint.port.into(),
        (Id::Port, Link::Up(_, channel)) => {
            if connection.is_client { channel.remote() } else { channel.local() }?.port().into()
        }
        (_, Link::Up(stack, channel)) => return channel_fact(stack, &**channel, properties, id),
        _ => return None,
    })
}

fn channel_fact(
    stack: &Stack,
    channel: &dyn Channel,
    properties: &PropertySet,
    id: Id,
) -> Option<Json> {
    if id == Id::SoftErrorNotify && properties.preference(id).avoids_or_prohibits() {
        return Some(false.into());
    }
    if let Some(fact) = channel.fact(id) {
        return Some(fact);
    }
    Some(match id {
        Id::Transport => stack.name().into(),
        Id::TransportType => {
            if channel.max_message().is_some() { "message" } else { "stream" }.into()
        }
        Id::BytesUnacknowledged => channel.unacknowledged().into(),
        Id::MsgOrdered if !properties.is_set(id) => stack.must_have(Id::PreserveOrder).into(),
        Id::MsgReliable if !properties.is_set(id) => stack.must_have(Id::Reliability).into(),
        Id::Security => stack.secure.into(),
        Id::StreamCount => channel.stream_count().into(),
        Id::Multipath => "disabled".into(),
        Id::LocalAddress => address_text(channel.local()?).into(),
        Id::LocalPort => channel.local()?.port().into(),
        Id::RemoteAddress => address_text(channel.remote()?).into(),
        Id::RemotePort => channel.remote()?.port().into(),
        Id::UseTemporaryLocalAddress => {
            interfaces::temporary_addresses().contains(&channel.local()?.ip()).into()
        }
        Id::LocalAddresses => json!([address_text(channel.local()?)]),
        Id::RemoteAddresses => json!([address_text(channel.remote()?)]),
        Id::AdvertisesAltaddr => false.into(),
        Id::MultipathPolicy => "handover".into(),
        Id::FullChecksumSend if stack.can_have(id) => {
            (stack.must_have(id) || properties.coverage(Id::MsgChecksumLen, id).is_none()).into()
        }
        Id::FullChecksumRecv if stack.can_have(id) => {
            (stack.must_have(id) || properties.coverage(Id::RecvChecksumLen, id).is_none()).into()
        }
        _ if SELECTION.contains(&id) => stack.must_have(id).into(),
        _ => return None,
    })
}
