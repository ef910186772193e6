//! WebRTC data channels (RFC 8831): SCTP over DTLS, on the path of a rendezvous. The first flow stands for
//! the connection, and each channel is another flow of its group.

mod channel;
mod dcep;
mod session;

use std::net::SocketAddr;

use super::COMMON;
use super::tunnel::{Plan, Role, Tunnel};
use crate::error::{Result, fail};
use crate::properties::{Id, PropertySet};
use crate::transport::ice::SCTP_PORT;
use crate::transport::{self, Acceptor, Capabilities, Channel, Setup, Transport};

/// What browsers take.
const LONGEST: usize = 256 * 1024;
const STREAMS: u16 = 1024;

pub struct WebRtc;

fn needs_rendezvous<T>() -> Result<T> {
    fail!(Unable, "WebRTC connects only with taps_rendezvous")
}

impl Transport for WebRtc {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "WebRTC",
            port_space: "WebRTC",
            provides: &[
                Id::Reliability,
                Id::PreserveMsgBoundaries,
                Id::PreserveOrder,
                Id::CongestionControl,
                Id::FullChecksumSend,
                Id::FullChecksumRecv,
                Id::Multistreaming,
                Id::Security,
            ],
            offers: &[Id::PerMsgReliability, Id::KeepAlive, Id::ActiveReadBeforeSend],
            max_message: Some(LONGEST),
            drops_empty_messages: false,
            is_only_by_name: true,
            runs_over_dtls: true,
            has_data_channels: true,
            can_meet: true,
            ..COMMON
        }
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        let is_alien = |&id: &Id| properties.is_set(id);
        let alien = [Id::Framer, Id::PreSharedKey, Id::SctpCloneStreams].into_iter().find(is_alien);
        alien.map(|id| format!("cannot have {}", id.name()))
    }

    fn connect(&self, _: SocketAddr, _: &Setup<'_>) -> Result<Box<dyn Channel>> {
        needs_rendezvous()
    }

    fn listen(&self, _: SocketAddr, _: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        needs_rendezvous()
    }

    fn meet(
        &self,
        path: Box<dyn Channel>,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        let Some((agent, terms)) = setup.agent.zip(setup.terms) else { return needs_rendezvous() };
        let plan = Plan {
            role: Role::Peer,
            ports: [SCTP_PORT, terms.sctp_port],
            is_bare: false,
            streams: STREAMS,
            longest: LONGEST,
        };
        let below = transport::secure(path, agent, setup)?;
        let association = Tunnel::new(below, plan, setup.properties, setup.owner)?;
        let session =
            session::Session::start(association, is_client, terms.max_message.min(LONGEST), setup)?;
        Ok(Box::new(channel::DataChannel::connection(session)))
    }
}
