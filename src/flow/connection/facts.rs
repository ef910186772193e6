//! The properties whose values a connection knows.

use serde_json::{Value as Json, json};

use super::Connection;
use crate::establish::{SELECTION, Stack};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet};
use crate::sys::interfaces;
use crate::transport::Channel;

impl Connection {
    /// `is_over` says that nothing is left but the last callbacks.
    pub fn fact(&self, id: Id, properties: &PropertySet, is_over: bool) -> Option<Json> {
        let link = &self.link;
        let can_send = self.sender.is_open() && !self.failure.is_set() && properties.can_send();
        let can_receive = !is_over && self.receiver.is_open() && !self.discards_input(properties);
        let longest = |limit: usize| {
            let own = link.channel().and_then(|channel| channel.fact(id)?.as_u64());
            let own = own.map(|length| length as usize).or_else(|| link.max_message());
            own.unwrap_or(u32::MAX as usize).min(limit)
        };
        let meeting = link.meeting();
        let destination =
            link.record().filter(|_| meeting.is_none()).map(|record| &record.destination);
        Some(match (id, link.up()) {
            (Id::Role, _) if meeting.is_some() => "peer".into(),
            (Id::Role, _) => if link.is_client() { "client" } else { "server" }.into(),
            (Id::CanSend, Some((_, channel))) if can_send => {
                channel.fact(id).unwrap_or(true.into())
            }
            (Id::CanSend, _) => can_send.into(),
            (Id::CanReceive, _) => can_receive.into(),
            (Id::SendMsgMaxLen, _) => {
                longest(if can_send { properties.limit(Id::SendQueueLimit) } else { 0 }).into()
            }
            (Id::RecvMsgMaxLen, _) if !can_receive => 0.into(),
            (Id::RecvMsgMaxLen, _) => {
                longest(if properties.has_framer() { properties.limit(id) } else { usize::MAX })
                    .into()
            }
            (Id::BytesSent, _) => self.sender.bytes().into(),
            (Id::BytesReceived, _) => self.receiver.bytes().into(),
            (Id::BytesQueued, _) => self.sender.queued().into(),
            (Id::IdleTimeout, _) => (self.idle_timeout(properties)?.as_millis() as u64).into(),
            (Id::DomainName, _) => destination?.endpoint.host.to_string().into(),
            (Id::IceRole, Some(_)) => {
                if meeting?.is_controlling() { "controlling" } else { "controlled" }.into()
            }
            (Id::LocalDescription, _) => meeting?.local_description()?.into(),
            (Id::TransportPath, Some(_)) => link.record()?.choice()?.current().to_json(),
            (Id::SentEarlyData, _) => {
                link.record().is_some_and(|record| record.sent_early_data).into()
            }
            (Id::ZeroRttMsg, Some((stack, _))) => {
                (stack.can_have(id) && !properties.preference(id).avoids_or_prohibits()).into()
            }
            (Id::Port, None) if link.opener().is_some() => destination?.endpoint.port.into(),
            (Id::Port, Some((_, channel))) if link.is_client() => {
                return link
                    .service_port()
                    .map(Json::from)
                    .or_else(|| channel.fact(Id::RemotePort));
            }
            (Id::Port, Some((stack, channel))) => {
                return channel_fact(stack, channel, properties, Id::LocalPort);
            }
            (Id::RemoteAddress, Some(_)) if link.has_named_client() => {
                address_text(link.remote()?).into()
            }
            (Id::RemoteAddresses, Some(_)) if link.has_named_client() => {
                json!([address_text(link.remote()?)])
            }
            (Id::RemotePort, Some(_)) if link.has_named_client() => link.remote()?.port().into(),
            (_, Some((stack, channel))) => return channel_fact(stack, channel, properties, id),
            (_, None) => return None,
        })
    }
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
        Id::BytesUnacknowledged => channel.delivery().backlog.unacknowledged().into(),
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
