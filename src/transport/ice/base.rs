//! One local socket of a rendezvous, with what STUN and TURN servers have given it.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use is::Candidate;
use socket2::{Protocol, Type};
use turn_client_proto::api::{Transmit, TurnClientApi, TurnConfig, TurnRecvRet};
use turn_client_proto::stun::Instant as Clock;
use turn_client_proto::stun::types::TransportType::Udp;
use turn_client_proto::stun::types::attribute::XorMappedAddress;
use turn_client_proto::stun::types::message::Message;
use turn_client_proto::types::{AddressFamily, TurnCredentials};
use turn_client_proto::udp::TurnClientUdp;

use super::relay::Relay;
use crate::error::Result;
use crate::sys::fork::Process;
use crate::sys::{self, datagram::Departure};
use crate::transport::Setup;
use crate::transport::datagram_socket::DatagramSocket;

const FIRST_WAIT: Duration = Duration::from_millis(250);
/// A server has about four seconds to answer.
const ATTEMPTS: u32 = 4;
/// NATs forget a mapping after 30 s at the soonest (RFC 8445 section 11).
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const ALLOCATION_TIMEOUT: Duration = Duration::from_secs(5);
const SOCKET_BUFFER: usize = 1024 * 1024;

/// A local address to offer.
#[derive(Clone, PartialEq)]
pub struct Place {
    pub address: SocketAddr,
    pub device: Option<String>,
}

/// A Binding request (RFC 8489), which is repeated to keep its mapping.
struct Query {
    server: SocketAddr,
    id: [u8; 12],
    unanswered: u32,
    is_answered: bool,
    due: Option<Instant>,
}

/// What has come of asking the servers.
#[derive(Default)]
pub struct Harvest {
    pub candidates: Vec<Candidate>,
    pub problems: Vec<String>,
}

pub struct Base {
    pub place: Place,
    pub socket: DatagramSocket,
    queries: Vec<Query>,
    relays: Vec<Relay>,
    epoch: Instant,
    maker: Process,
}

fn clock(epoch: Instant, now: Instant) -> Clock {
    Clock::ZERO + now.saturating_duration_since(epoch)
}

/// Returns false if the socket is full. A datagram that cannot be sent is lost like any other.
pub fn emit(socket: &DatagramSocket, data: &[u8], to: SocketAddr, traffic_class: u8) -> bool {
    !socket.send(data, &Departure { peer: Some(to), traffic_class, ..Departure::default() }).is_full
}

impl Base {
    pub fn open(place: &Place, setup: &Setup<'_>) -> Result<Self> {
        let setup =
            Setup { source: Some(place.address), device: place.device.as_deref(), ..*setup };
        let socket = DatagramSocket::new(
            setup.client_socket(place.address, Type::DGRAM, Protocol::UDP)?,
            setup.owner,
        )?;
        socket.enlarge(SOCKET_BUFFER)?;
        Ok(Self {
            place: place.clone(),
            maker: Process::current(),
            socket,
            queries: Vec::new(),
            relays: Vec::new(),
            epoch: Instant::now(),
        })
    }

    /// With `account`, the server is a relay too.
    pub fn ask(
        &mut self,
        server: SocketAddr,
        account: Option<&TurnCredentials>,
        now: Instant,
    ) -> Result<()> {
        let local = self.socket.local;
        if server.is_ipv6() != local.is_ipv6() {
            return Ok(());
        }
        if self.queries.iter().all(|query| query.server != server) {
            let id = sys::random()?;
            self.queries.push(Query {
                server,
                id,
                unanswered: 0,
                is_answered: false,
                due: Some(now),
            });
        }
        // It may have been named for STUN first.
        let is_silent =
            |query: &Query| query.server == server && !query.is_answered && query.due.is_none();
        let is_new = self.relays.iter().all(|relay| relay.client.remote_addr() != server);
        if let Some(account) = account.filter(|_| is_new && !self.queries.iter().any(is_silent)) {
            let mut config = TurnConfig::new(account.clone());
            config.set_address_family(if local.is_ipv6() {
                AddressFamily::IPV6
            } else {
                AddressFamily::IPV4
            });
            let client = TurnClientUdp::allocate(local, server, config);
            self.relays.push(Relay {
                client,
                address: None,
                has_failed: false,
                give_up_at: clock(self.epoch, now + ALLOCATION_TIMEOUT),
                permitted: Vec::new(),
            });
        }
        Ok(())
    }

    pub fn is_gathering(&self) -> bool {
        self.queries.iter().any(|query| !query.is_answered && query.due.is_some())
            || self.relays.iter().any(|relay| relay.address.is_none() && !relay.has_failed)
    }

    /// Whether packets from `address` leave through this socket.
    pub fn has(&self, address: SocketAddr) -> bool {
        address == self.socket.local
            || self.relays.iter().any(|relay| relay.address == Some(address))
    }

    /// Sends what is due, and returns when to come back. `peers` may send through the relays. Once
    /// there is a path, its own checks keep its mappings, and `keeps_mappings` is false.
    pub fn poll(
        &mut self,
        peers: &[IpAddr],
        keeps_mappings: bool,
        harvest: &mut Harvest,
        now: Instant,
    ) -> Option<Instant> {
        let local = self.socket.local;
        for query in self.queries.iter_mut().filter(|query| query.due.is_some_and(|due| due <= now))
        {
            query.due = None;
            if !query.is_answered && query.unanswered == ATTEMPTS {
                harvest.problems.push(format!("{} did not answer {}", query.server, local.ip()));
                self.relays.retain(|relay| {
                    relay.address.is_some() || relay.client.remote_addr() != query.server
                });
            } else if keeps_mappings || !query.is_answered {
                emit(
                    &self.socket,
                    &[&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42], &query.id[..]].concat(),
                    query.server,
                    0,
                );
                query.due = Some(
                    now + if query.is_answered {
                        KEEP_ALIVE
                    } else {
                        FIRST_WAIT * 2u32.pow(query.unanswered)
                    },
                );
                query.unanswered += u32::from(!query.is_answered);
            }
        }
        let (time, mut deadline) =
            (clock(self.epoch, now), self.queries.iter().filter_map(|query| query.due).min());
        for relay in self.relays.iter_mut().filter(|relay| !relay.has_failed) {
            let wait = relay.poll(&self.socket, peers, harvest, time);
            deadline = deadline.into_iter().chain(wait.map(|wait| now + wait)).min();
        }
        deadline
    }

    /// Deals with a server's packets. Others go to `deliver`, with whom they are from and to.
    pub fn receive(
        &mut self,
        most: usize,
        harvest: &mut Harvest,
        now: Instant,
        mut deliver: impl FnMut(&[u8], SocketAddr, SocketAddr, Option<u8>),
    ) {
        let (time, Self { socket, queries, relays, .. }) = (clock(self.epoch, now), self);
        let local = socket.local;
        // A check that is refused just goes unanswered.
        socket.errors(|_, _| {});
        let has_more = socket.receive(most, |datagram, arrival| {
            let Some(from) = arrival.peer else { return };
            if let Some(query) = queries
                .iter_mut()
                .find(|query| query.server == from && datagram.get(8..20) == Some(&query.id))
            {
                let mapped = |message: Message<'_>| {
                    Some(
                        message
                            .attribute::<XorMappedAddress>()
                            .ok()?
                            .addr(message.transaction_id()),
                    )
                };
                if let Some(mapped) = Message::from_bytes(datagram)
                    .ok()
                    .and_then(mapped)
                    .filter(|_| !query.is_answered)
                {
                    (query.is_answered, query.due) = (true, Some(now + KEEP_ALIVE));
                    harvest.candidates.extend(
                        Candidate::server_reflexive(mapped, local, "udp")
                            .ok()
                            .filter(|_| mapped != local),
                    );
                }
            } else if let Some(relay) =
                relays.iter_mut().find(|relay| relay.client.remote_addr() == from)
            {
                if let (TurnRecvRet::PeerData(data), Some(address)) = (
                    relay.client.recv(Transmit::new(&*datagram, Udp, from, local), time),
                    relay.address,
                ) {
                    deliver(data.data(), data.peer, address, None);
                }
            } else {
                deliver(datagram, from, local, arrival.traffic_class);
            }
        });
        if has_more {
            socket.wake();
        }
    }

    /// Returns false if the socket is full.
    pub fn send(
        &mut self,
        data: &[u8],
        from: SocketAddr,
        to: SocketAddr,
        traffic_class: u8,
    ) -> bool {
        let Some(relay) = self.relays.iter_mut().find(|relay| relay.address == Some(from)) else {
            return emit(&self.socket, data, to, traffic_class);
        };
        // Until the permission has come it is lost, and ICE repeats its check.
        let Ok(Some(wrapped)) =
            relay.client.send_to(Udp, to, data, clock(self.epoch, Instant::now()))
        else {
            return true;
        };
        let wrapped = wrapped.build();
        emit(&self.socket, &wrapped.data, wrapped.to, traffic_class)
    }

    /// A channel cuts the relay's header from 36 bytes to 4.
    pub fn favour(&mut self, from: SocketAddr, to: SocketAddr, now: Instant) {
        for relay in self.relays.iter_mut().filter(|relay| relay.address == Some(from)) {
            // It may have one already.
            let _ = relay.client.bind_channel(Udp, to, clock(self.epoch, now));
        }
    }
}

impl Drop for Base {
    /// Gives the allocations back. If that is lost, they expire.
    fn drop(&mut self) {
        if self.maker.lives_elsewhere() {
            return;
        }
        let time = clock(self.epoch, Instant::now());
        for relay in &mut self.relays {
            if relay.client.delete(time).is_ok() {
                relay.flush(&self.socket, time);
            }
        }
    }
}
