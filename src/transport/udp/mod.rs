//! UDP: a connected socket for each client, and one shared socket for a listener's flows.

mod batch;
mod client;
mod hub;
mod peer;

use std::io;
use std::net::SocketAddr;

use serde_json::Value as Json;
use socket2::{Protocol, Type};

use super::datagram_socket::DatagramSocket;
use super::{Acceptor, Capabilities, Channel, Setup, Transport};
use crate::error::{Error, Result};
use crate::properties::Id;
use crate::sys;

pub struct Udp;

impl Transport for Udp {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "UDP",
            provides: &[Id::PreserveMsgBoundaries, Id::FullChecksumSend, Id::FullChecksumRecv],
            offers: &[Id::SoftErrorNotify, Id::ZeroRttMsg],
            connectionless: true,
            is_reserve: false,
            port_space: "UDP",
            max_message: Some(65_507),
        }
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.client_socket(remote, Type::DGRAM, Protocol::UDP)?;
        socket.connect(&remote.into())?;
        let socket = DatagramSocket::new(socket, setup.owner)?;
        Ok(Box::new(client::Client::new(socket, remote, setup.properties)))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let socket = setup.server_socket(local, Type::DGRAM, Protocol::UDP)?;
        Ok(Box::new(hub::Listener::new(socket, setup)?))
    }
}

/// IPv4 counts its own header in the 16-bit length; IPv6 does not.
fn max_message(remote: SocketAddr) -> usize {
    if remote.is_ipv6() { 65_535 - 8 } else { 65_535 - 28 }
}

fn soft_error(remote: SocketAddr, error: io::Error) -> Error {
    Error::from(error).during(format_args!("a datagram to {remote} was not delivered"))
}

/// By the MTU of the route.
pub fn longest_unfragmented(remote: SocketAddr) -> Option<usize> {
    // Only a connected socket knows its path's MTU, and a listener's is not connected.
    let probe = sys::socket::open(remote, Type::DGRAM, None).ok()?;
    probe.connect(&remote.into()).ok()?;
    let mtu = sys::socket::path_mtu(&probe, remote.is_ipv6()).ok()?;
    let headers = if remote.is_ipv6() { 48 } else { 28 };
    Some(mtu.saturating_sub(headers).min(max_message(remote)))
}

fn fact(id: Id, remote: SocketAddr) -> Option<Json> {
    match id {
        Id::SoftErrorNotify => Some(true.into()),
        Id::SingularTransmissionMsgMaxLen => longest_unfragmented(remote).map(Json::from),
        _ => None,
    }
}
