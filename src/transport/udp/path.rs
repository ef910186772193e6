//! What is known of the path to a UDP peer.

use std::io;
use std::net::SocketAddr;

use serde_json::Value as Json;
use socket2::Type;

use crate::error::Error;
use crate::properties::Id;
use crate::sys;
use crate::transport::datagram_socket::DatagramSocket;

/// IPv4 counts its own header in the 16-bit length; IPv6 does not.
pub fn max_message(remote: SocketAddr) -> usize {
    if remote.is_ipv6() { 65_535 - 8 } else { 65_535 - 28 }
}

pub fn soft_error(remote: SocketAddr, error: io::Error) -> Error {
    Error::from(error).during(format_args!("a datagram to {remote} was not delivered"))
}

/// By the MTU of the route.
pub fn longest_unfragmented(remote: SocketAddr) -> Option<usize> {
    // Only a connected socket knows its path's MTU, and a listener's is not connected.
    let probe = sys::socket::open(remote, Type::DGRAM, None).ok()?;
    sys::socket::connect_to_any(&probe, remote).ok()?;
    let mtu = sys::socket::path_mtu(&probe, remote.is_ipv6()).ok()?;
    let headers = if remote.is_ipv6() { 48 } else { 28 };
    Some(mtu.saturating_sub(headers).min(max_message(remote)))
}

pub fn fact(id: Id, socket: &DatagramSocket, remote: SocketAddr) -> Option<Json> {
    match id {
        Id::SocketDescriptor => Some(socket.descriptor().into()),
        Id::SoftErrorNotify => Some(true.into()),
        Id::SingularTransmissionMsgMaxLen => longest_unfragmented(remote).map(Json::from),
        _ => None,
    }
}
