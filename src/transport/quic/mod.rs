//! QUIC, with quiche. A connection is a group of flows, and a flow is a stream.

mod buffer;
mod channel;
mod compass;
mod config;
mod home;
mod hub;
mod member;
mod mobility;
mod opening;
mod sender;
mod session;
mod state;
mod streams;
mod trail;

use std::net::SocketAddr;
use std::rc::Rc;

use socket2::{Protocol, Type};

use super::{Acceptor, Capabilities, Channel, Setup, Transport};
use crate::error::{Code, Error, Result};
use crate::properties::Id;
use crate::security::Agent;

type Connection = quiche::Connection<buffer::Factory>;

const SOCKET_BUFFER: usize = 4 * 1024 * 1024;
/// The application error code of a reset stream, or of a connection that was aborted.
const ABORTED: u64 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quic {
    /// With DATAGRAM frames (RFC 9221) beside them, where `perMsgReliability` asks.
    Streams,
    /// Every message is a DATAGRAM frame. A stream carries only the end of data.
    Datagrams,
}

const STREAMS: Capabilities = Capabilities {
    name: "QUIC",
    provides: &[
        Id::Reliability,
        Id::PreserveOrder,
        Id::CongestionControl,
        Id::FullChecksumSend,
        Id::FullChecksumRecv,
        Id::Multistreaming,
        Id::Security,
    ],
    offers: &[
        Id::KeepAlive,
        Id::ActiveReadBeforeSend,
        Id::ZeroRttMsg,
        Id::SoftErrorNotify,
        Id::PerMsgReliability,
        Id::Multipath,
    ],
    is_reserve: false,
    port_space: "UDP",
    can_meet: true,
    ..Capabilities::BYTE_STREAM
};

const DATAGRAMS: Capabilities = Capabilities {
    provides: &[
        Id::PreserveMsgBoundaries,
        Id::CongestionControl,
        Id::FullChecksumSend,
        Id::FullChecksumRecv,
        Id::Security,
    ],
    offers: &[Id::KeepAlive, Id::ActiveReadBeforeSend, Id::SoftErrorNotify, Id::Multipath],
    is_reserve: true,
    max_message: Some(state::SAFE_DATAGRAM),
    ..STREAMS
};

impl Transport for Quic {
    fn capabilities(&self) -> &Capabilities {
        if *self == Self::Streams { &STREAMS } else { &DATAGRAMS }
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.client_socket(remote, Type::DGRAM, Protocol::UDP)?;
        socket.connect(&remote.into())?;
        Ok(Box::new(session::Session::connect(socket, remote, *self, setup)?))
    }

    fn meet(
        &self,
        path: Box<dyn Channel>,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        Ok(Box::new(session::Session::meet(path, is_client, *self, setup)?))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let socket = setup.server_socket(local, Type::DGRAM, Protocol::UDP)?;
        Ok(Box::new(hub::Listener::new(socket, *self, setup)?))
    }
}

fn agent<'a>(setup: &Setup<'a>) -> Result<&'a Rc<Agent>> {
    setup.agent.ok_or(Error::new(Code::Internal, "QUIC was chosen without security"))
}

impl From<quiche::Error> for Error {
    fn from(error: quiche::Error) -> Self {
        match error {
            quiche::Error::StreamReset(code) => {
                Self::new(Code::Remote, format!("the peer reset the stream (code {code})"))
            }
            quiche::Error::StreamStopped(code) => Self::new(
                Code::Remote,
                format!("the peer reset the stream: it stopped reading (code {code})"),
            ),
            other => Self::new(Code::Io, format!("QUIC failed: {other}")),
        }
    }
}
