//! QUIC, with quiche. A connection is a group of flows, and a flow is a stream.

mod buffer;
mod carried;
mod channel;
mod config;
mod forms;
mod hub;
mod io;
mod listener;
mod liveness;
mod member;
mod migration;
mod mtu;
mod opening;
mod pacing;
mod progress;
mod receiving;
mod resumption;
mod sender;
mod session;
mod state;
mod streams;
mod tunnel;
mod window;

use std::net::SocketAddr;
use std::rc::Rc;

use socket2::Protocol;

use super::{Acceptor, Adopted, Capabilities, Channel, NO_MORE_STREAMS, Setup, Transport, udp};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::security::Agent;
use forms::Mode;
pub use forms::Quic;

type Connection = quiche::Connection<buffer::Factory>;

const SOCKET_BUFFER: usize = 4 * 1024 * 1024;
/// The application error code of a reset stream, or of a connection that was aborted.
const ABORTED: u64 = 1;
/// That of a stream which came after `taps_drain`, and which no program has seen: "taps" in ASCII.
const REFUSED: u64 = 0x7461_7073;

impl Transport for Quic {
    fn capabilities(&self) -> &Capabilities {
        self.abilities()
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        let objection = match self.mode {
            _ if !properties.has_explicit_streams() => return None,
            Mode::Datagrams => "has explicit streams only where it is reliable",
            Mode::Streams if properties.limit(Id::StreamCount) > 1 => {
                "cannot have a streamCount with explicit streams"
            }
            Mode::Streams => return None,
        };
        Some(objection.into())
    }

    fn over(&self, carrier: &Rc<dyn Transport>) -> Option<Rc<dyn Transport>> {
        Some(Rc::new(carried::Carried::new(self, carrier)?))
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.connected_socket(remote, Protocol::UDP)?;
        Ok(Box::new(session::Session::connect(socket, remote, self, setup)?))
    }

    fn adopt(
        &self,
        adopted: &Adopted,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        match adopted.remote.filter(|_| is_client) {
            Some(remote) => {
                let stream =
                    session::Session::connect(setup.take_over(adopted)?, remote, self, setup)?;
                stream.session.io.share();
                Ok(Box::new(stream))
            }
            None => self.meet(udp::adopt_roomy(adopted, setup, Some(SOCKET_BUFFER))?, false, setup),
        }
    }

    fn meet(
        &self,
        path: Box<dyn Channel>,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        Ok(Box::new(session::Session::meet(path, is_client, self, setup)?))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        Ok(Box::new(listener::Listener(hub::Hub::new(local, self, setup)?)))
    }
}

fn active_path(connection: &Connection) -> Option<quiche::PathStats> {
    connection.path_stats().find(|path| path.active)
}

fn agent<'a>(setup: &Setup<'a>) -> Result<&'a Rc<Agent>> {
    setup.agent.ok_or(Error::new(Code::Internal, "QUIC was chosen without security"))
}

/// For the peer's STOP_SENDING, which on an implicit stream stands for a reset.
fn stop_error(code: Option<u64>, is_explicit: bool) -> Error {
    if code == Some(REFUSED) {
        return Error::new(Code::Refused, NO_MORE_STREAMS);
    }
    let event = match is_explicit {
        true => "the peer stopped reading the stream",
        false => "the peer reset the stream: it stopped reading",
    };
    let code = code.map(|code| format!(" (code {code})")).unwrap_or_default();
    Error::new(Code::Remote, format!("{event}{code}"))
}

impl From<quiche::Error> for Error {
    fn from(error: quiche::Error) -> Self {
        match error {
            quiche::Error::StreamReset(REFUSED) => Self::new(Code::Refused, NO_MORE_STREAMS),
            quiche::Error::StreamReset(code) => {
                Self::new(Code::Remote, format!("the peer reset the stream (code {code})"))
            }
            quiche::Error::StreamStopped(code) => stop_error(Some(code), false),
            other => Self::new(Code::Io, format!("QUIC failed: {}", crate::text::words(&other))),
        }
    }
}
