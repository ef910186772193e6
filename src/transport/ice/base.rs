//! One local socket of a rendezvous, with what STUN and TURN servers have given it.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Protocol, Type};

use super::candidate::{Candidate, Kind};
use super::checks::Ends;
use super::relay::{Carriage, Relay, Server, emit};
use super::stun::{self, Attribute, Builder, Class, Message, TransactionId};
use crate::error::Result;
use crate::sys::fork::Process;
use crate::transport::Setup;
use crate::transport::datagram_socket::DatagramSocket;

const FIRST_WAIT: Duration = Duration::from_millis(250);
/// A server has about four seconds to answer.
const ATTEMPTS: u32 = 4;
/// NATs forget a mapping after 30 s at the soonest (RFC 8445 section 11).
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const SOCKET_BUFFER: usize = 1024 * 1024;
const RECEIVES_PER_PASS: usize = 64;

/// A local address to offer.
#[derive(Clone, PartialEq)]
pub struct Place {
    pub address: SocketAddr,
    pub device: Option<String>,
}

/// A Binding request (RFC 8489), which is repeated to keep its mapping.
struct Query {
    server: SocketAddr,
    id: TransactionId,
    unanswered: u32,
    mapped: Option<SocketAddr>,
    due: Option<Instant>,
}

pub struct Base {
    pub place: Place,
    pub socket: DatagramSocket,
    /// Its address may be gone only for a moment, as when a link loses its carrier.
    pub is_present: bool,
    /// Among the bases; lower is better.
    pub rank: u16,
    queries: Vec<Query>,
    relays: Vec<Relay>,
    maker: Process,
}

impl Base {
    pub fn open(place: &Place, rank: u16, setup: &Setup<'_>) -> Result<Self> {
        let setup =
            Setup { source: Some(place.address), device: place.device.as_deref(), ..*setup };
        let socket = DatagramSocket::new(
            setup.client_socket(place.address, Type::DGRAM, Protocol::UDP)?,
            setup.owner,
        )?;
        socket.enlarge(SOCKET_BUFFER)?;
        Ok(Self {
            place: place.clone(),
            socket,
            is_present: true,
            rank,
            queries: Vec::new(),
            relays: Vec::new(),
            maker: Process::current(),
        })
    }

    /// It does nothing for a server that it has asked already.
    pub fn ask(&mut self, Server { address: server, relay }: &Server, now: Instant) -> Result<()> {
        let server = *server;
        let takes_udp = matches!(relay, None | Some((Carriage::Udp, _)));
        if takes_udp && self.queries.iter().all(|query| query.server != server) {
            let id = stun::new_id()?;
            self.queries.push(Query { server, id, unanswered: 0, mapped: None, due: Some(now) });
        }
        if let Some((carriage, account)) = relay
            && self.relays.iter().all(|relay| !relay.is_for(server, carriage))
        {
            self.relays.push(Relay::new(server, carriage.clone(), account.clone(), now));
        }
        Ok(())
    }

    /// After a change of the network, a NAT may give it another address, and a server may be in reach.
    pub fn ask_again(&mut self, now: Instant) {
        for query in &mut self.queries {
            (query.unanswered, query.due) = (0, Some(now));
        }
        self.relays.iter_mut().for_each(|relay| relay.retry_if_failed(now));
    }

    pub fn is_gathering(&self) -> bool {
        self.queries.iter().any(|query| query.mapped.is_none() && query.due.is_some())
            || self.relays.iter().any(Relay::is_gathering)
    }

    pub fn candidates(&self) -> impl Iterator<Item = Candidate> {
        let local = self.socket.local;
        let mapped =
            self.queries.iter().filter_map(|query| query.mapped).filter(move |&a| a != local);
        let relayed = self.relays.iter().flat_map(|relay| {
            let rank = relay.rank() << 12 | self.rank;
            relay
                .addresses()
                .iter()
                .map(move |&address| Candidate::new(address, Kind::Relayed, rank))
        });
        [Candidate::new(local, Kind::Host, self.rank)]
            .into_iter()
            .chain(mapped.map(|address| Candidate::new(address, Kind::ServerReflexive, self.rank)))
            .chain(relayed)
    }

    fn relay_of(&self, address: SocketAddr) -> Option<usize> {
        self.relays.iter().position(|relay| relay.addresses().contains(&address))
    }

    /// Whether packets from `address` leave through this base.
    pub fn has(&self, address: SocketAddr) -> bool {
        address == self.socket.local || self.relay_of(address).is_some()
    }

    /// Sends what is due, and returns when to come back. `peers` may send through the relays. Once
    /// there is a path, its own checks keep its mappings, and `keeps_mappings` is false.
    pub fn poll(
        &mut self,
        peers: &[IpAddr],
        keeps_mappings: bool,
        setup: &Setup<'_>,
        problems: &mut Vec<String>,
        now: Instant,
    ) -> Option<Instant> {
        let local = self.socket.local;
        for query in &mut self.queries {
            if query.due.take_if(|due| *due <= now).is_none() {
                continue;
            }
            if query.unanswered < ATTEMPTS {
                let request = Builder::new(Class::Request, stun::BINDING, query.id).finish();
                emit(&self.socket, &request, query.server, 0);
                query.due = Some(now + FIRST_WAIT * 2u32.pow(query.unanswered));
                query.unanswered += 1;
            } else if query.mapped.is_none() {
                problems.push(format!("{} did not answer {}", query.server, local.ip()));
            }
        }
        for query in
            self.queries.iter_mut().filter(|query| query.mapped.is_some() && keeps_mappings)
        {
            if query.due.is_none() {
                (query.unanswered, query.due) = (0, Some(now + KEEP_ALIVE));
            }
        }
        let mut source = local;
        source.set_port(0);
        let setup = Setup { source: Some(source), device: self.place.device.as_deref(), ..*setup };
        let mut deadline = self.queries.iter().filter_map(|query| query.due).min();
        for relay in &mut self.relays {
            deadline =
                deadline.into_iter().chain(relay.poll(&self.socket, peers, &setup, now)).min();
            problems.extend(relay.problem.take());
        }
        deadline
    }

    /// Deals with a server's packets. Others go to `deliver`, with their traffic class if that is known.
    pub fn receive(&mut self, mut deliver: impl FnMut(&[u8], Ends, Option<u8>), now: Instant) {
        let Self { socket, queries, relays, .. } = self;
        // A check that is refused just goes unanswered.
        socket.errors(|_, _| {});
        let has_more = socket.receive(RECEIVES_PER_PASS, |datagram, arrival| {
            let Some(from) = arrival.peer else { return };
            let answer =
                || Message::parse(datagram).filter(|message| message.class() == Class::Success);
            if let Some(query) = queries.iter_mut().find(|query| query.server == from)
                && let Some(answer) = answer().filter(|answer| answer.id() == query.id)
            {
                if let Some(mapped) = answer.addresses(Attribute::MappedAddress).next() {
                    (query.mapped, query.due) = (Some(mapped), None);
                }
            } else if let Some(relay) = relays.iter_mut().find(|relay| relay.hears(from)) {
                relay.receive(
                    datagram,
                    &mut |data, own, peer| deliver(data, (own, peer), None),
                    now,
                );
            } else {
                deliver(datagram, (socket.local, from), arrival.traffic_class);
            }
        });
        if has_more {
            socket.wake();
        }
        for relay in relays {
            relay.read_stream(&mut |data, own, peer| deliver(data, (own, peer), None), now);
        }
    }

    pub fn has_room(&self, from: SocketAddr) -> bool {
        let in_stream =
            self.relay_of(from).and_then(|place| self.relays[place].has_room_in_stream());
        in_stream.unwrap_or_else(|| self.socket.writable())
    }

    /// Returns false if there is no room.
    pub fn send(&mut self, data: &[u8], (from, to): Ends, traffic_class: u8) -> bool {
        match self.relay_of(from) {
            Some(place) => self.relays[place].send(&self.socket, data, to, traffic_class),
            None => emit(&self.socket, data, to, traffic_class),
        }
    }

    /// These ends are in use.
    pub fn favour(&mut self, (from, to): Ends, now: Instant) {
        if let Some(place) = self.relay_of(from) {
            self.relays[place].favour(to, now);
        }
    }
}

impl Drop for Base {
    fn drop(&mut self) {
        if !self.maker.lives_elsewhere() {
            self.relays.iter_mut().for_each(|relay| relay.leave(&self.socket));
        }
    }
}
