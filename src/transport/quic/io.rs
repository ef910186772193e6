//! Where a connection's packets come from and go to.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;

use quiche::RecvInfo;

use super::hub::Hub;
use super::tunnel::Tunnel;
use crate::reactor::Reactor;
use crate::sys::datagram::Departure;
use crate::transport::datagram_socket::{DatagramSocket, Outcome};

pub const RECEIVES_PER_PASS: usize = 32;

/// A path as quiche knows it: the local address and the peer's.
pub type Pair = (SocketAddr, SocketAddr);

/// A connected socket.
pub struct PathSocket {
    pub socket: DatagramSocket,
    pub remote: SocketAddr,
}

/// A client's sockets. quiche gives each path a connection ID for good, and a peer grants only a few.
/// So it is shown two paths, whatever their real addresses: the active one, and one to probe with.
pub struct PathSockets {
    pub active: PathSocket,
    pub active_pair: Pair,
    pub probe: Option<(PathSocket, Pair)>,
    /// Kept for the packets that were on their way to it.
    pub former: Option<PathSocket>,
}

pub enum Io {
    Own(Box<RefCell<PathSockets>>),
    Shared(Rc<Hub>),
    Tunnel(Box<Tunnel>),
}

/// How to send one packet, or a run of equal ones.
#[derive(Clone, Copy)]
pub struct Transmit {
    pub pair: Pair,
    pub segment: u16,
    pub traffic_class: u8,
}

#[derive(PartialEq)]
pub enum Sent {
    /// Or lost in a way that QUIC repairs.
    Gone,
    NoRoom,
    TooBig,
}

impl PathSockets {
    fn all(&self) -> impl Iterator<Item = (&PathSocket, Pair)> {
        let others = self.probe.iter().map(|(path_socket, pair)| (path_socket, *pair));
        [&self.active]
            .into_iter()
            .chain(&self.former)
            .map(|path_socket| (path_socket, self.active_pair))
            .chain(others)
    }
}

impl Io {
    pub fn send(&self, data: &[u8], Transmit { pair, segment, traffic_class }: Transmit) -> Sent {
        let how = Departure { traffic_class, segment, ..Departure::default() };
        let sent = match self {
            Self::Own(sockets) => match &*sockets.borrow() {
                // A probe must not hold up the active path.
                PathSockets { probe: Some((path_socket, probed)), .. } if *probed == pair => {
                    Outcome { is_full: false, ..path_socket.socket.send(data, &how) }
                }
                PathSockets { active, .. } => active.socket.send(data, &how),
            },
            Self::Shared(hub) => hub.shared.socket.send(
                data,
                &Departure { traffic_class, segment, ..Departure::between(pair.0, pair.1) },
            ),
            Self::Tunnel(tunnel) => {
                let packets = data.chunks(if segment == 0 { data.len() } else { segment.into() });
                return if tunnel.send(packets, traffic_class) { Sent::Gone } else { Sent::NoRoom };
            }
        };
        match sent.error {
            // The whole run is then sent again, which QUIC does not mind.
            _ if sent.is_full => Sent::NoRoom,
            None => Sent::Gone,
            Some(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => Sent::TooBig,
            Some(error) => {
                log::debug!("cannot send a QUIC packet: {error}");
                Sent::Gone
            }
        }
    }

    /// For a client's socket that is open elsewhere too.
    pub fn share(&self) {
        if let Self::Own(sockets) = self {
            sockets.borrow().active.socket.source().share();
        }
    }

    pub fn writable(&self) -> bool {
        match self {
            Self::Own(sockets) => sockets.borrow().active.socket.writable(),
            Self::Shared(hub) => hub.shared.socket.writable(),
            Self::Tunnel(tunnel) => tunnel.writable(),
        }
    }

    /// A hub delivers by itself, so there this finds nothing.
    pub fn receive(
        &self,
        reactor: &Reactor,
        mut deliver: impl FnMut(&mut [u8], RecvInfo),
        mut report: impl FnMut(SocketAddr, io::Error),
    ) {
        match self {
            Self::Own(sockets) => {
                for (place, (path_socket, (to, from))) in sockets.borrow().all().enumerate() {
                    path_socket.socket.errors(|remote, error| {
                        if place == 0 {
                            report(remote, error)
                        }
                    });
                    path_socket.socket.receive(RECEIVES_PER_PASS, |datagram, _| {
                        deliver(datagram, RecvInfo { from, to })
                    });
                }
            }
            Self::Shared(_) => {}
            Self::Tunnel(tunnel) => reactor.with_scratch(|buffer| {
                let (to, from) = tunnel.pair;
                for _ in 0..4 * RECEIVES_PER_PASS {
                    let Some(length) = tunnel.receive(buffer) else { break };
                    deliver(&mut buffer[..length], RecvInfo { from, to });
                }
            }),
        }
    }

    pub fn has_input(&self) -> bool {
        match self {
            Self::Own(sockets) => {
                sockets.borrow().all().any(|(path_socket, _)| path_socket.socket.has_input())
            }
            Self::Shared(_) => false,
            Self::Tunnel(tunnel) => tunnel.has_input(),
        }
    }

    /// The true addresses of the active path, where quiche does not know them.
    pub fn addresses(&self) -> Option<Pair> {
        match self {
            Self::Own(sockets) => Some(&sockets.borrow().active)
                .map(|path_socket| (path_socket.socket.local, path_socket.remote)),
            Self::Shared(_) => None,
            Self::Tunnel(tunnel) => tunnel.addresses(),
        }
    }
}
