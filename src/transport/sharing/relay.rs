//! Passes datagrams between the listeners of a port, over Unix stream sockets in the abstract namespace.
//!
//! Any user can connect to those, so a stream begins with a password that only the roster gives.

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use socket2::{SockAddr, Socket, Type};

use super::roster::{Member, Roster};
use crate::reactor::{Ready, Source, Waker};
use crate::sys::datagram::Arrival;
use crate::sys::{self, unix};

/// What may wait for one member, beyond what the kernel holds. More is dropped, as at a full socket.
const MOST_UNSENT: usize = 4 * 1024 * 1024;
/// Streams that have yet to give the password. The oldest makes room.
const MOST_STRANGERS: usize = 16;
const ACCEPTS_PER_PASS: usize = 64;
const PASSWORD: usize = 16;
/// The length, the hops, the traffic class, the two endpoints, and the turn in which it was read.
const HEADER: usize = 2 + 1 + 1 + 2 * (1 + 16 + 2 + 4) + 8;
/// Of one stream, in one pass. It is more than the kernel holds by default.
const READS_PER_PASS: usize = 8;

fn address(relay: u64) -> io::Result<SockAddr> {
    unix::address(&format!("@libtaps-relay-1-{relay:016x}"))
}

fn password(roster: &Roster, relay: u64) -> Vec<u8> {
    roster.derive("relay", &relay.to_le_bytes())[..PASSWORD].to_vec()
}

fn connect(relay: u64) -> io::Result<Socket> {
    let socket = unix::open(Type::STREAM)?;
    socket.connect(&address(relay)?)?;
    Ok(socket)
}

/// Connects to a member. One that has died is taken off the roster.
fn reach(roster: &Roster, member: Member, relay: u64) -> Option<Socket> {
    let socket = connect(relay);
    if socket.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        roster.remove(member, relay);
    }
    socket.ok()
}

/// Takes the members that have died off the roster.
pub fn call_the_roll(roster: &Roster) {
    for member in roster.members() {
        roster.relay_of(member).and_then(|relay| reach(roster, member, relay));
    }
}

fn put_ip(bytes: &mut Vec<u8>, ip: Option<IpAddr>) {
    let (kind, ip) = match ip {
        None => (0, Ipv6Addr::UNSPECIFIED),
        Some(IpAddr::V4(ip)) => (4, ip.to_ipv6_mapped()),
        Some(IpAddr::V6(ip)) => (6, ip),
    };
    bytes.push(kind);
    bytes.extend(ip.octets());
}

fn take_ip(bytes: &[u8]) -> Option<IpAddr> {
    let ip = IpAddr::from(*bytes[1..].first_chunk::<16>()?);
    (bytes[0] != 0).then(|| if bytes[0] == 4 { ip.to_canonical() } else { ip })
}

fn encode(bytes: &mut Vec<u8>, datagram: &[u8], arrival: &Arrival, turn: u64) {
    let zone = if let Some(SocketAddr::V6(peer)) = arrival.peer { peer.scope_id() } else { 0 };
    bytes.extend((datagram.len() as u16).to_le_bytes());
    bytes.extend([arrival.hops + 1, arrival.traffic_class.unwrap_or(0)]);
    put_ip(bytes, arrival.peer.map(|peer| peer.ip()));
    bytes.extend(arrival.peer.map_or(0, |peer| peer.port()).to_le_bytes());
    bytes.extend(zone.to_le_bytes());
    put_ip(bytes, arrival.local);
    bytes.extend(arrival.port.to_le_bytes());
    bytes.extend(arrival.zone.to_le_bytes());
    bytes.extend(turn.to_le_bytes());
    bytes.extend(datagram);
}

fn decode(header: &[u8; HEADER]) -> Arrival {
    let port = u16::from_le_bytes([header[21], header[22]]);
    let zone = u32::from_le_bytes([header[23], header[24], header[25], header[26]]);
    let peer = take_ip(&header[4..]).map(|ip| match ip {
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, zone).into(),
        ip => SocketAddr::new(ip, port),
    });
    Arrival {
        length: u16::from_le_bytes([header[0], header[1]]).into(),
        hops: header[2],
        traffic_class: Some(header[3]),
        peer,
        local: take_ip(&header[27..]),
        port: u16::from_le_bytes([header[44], header[45]]),
        zone: u32::from_le_bytes([header[46], header[47], header[48], header[49]]),
        ..Arrival::default()
    }
}

/// Adds the whole records to `records`, each with its turn, and returns what is left.
fn split<'a>(mut bytes: &'a mut [u8], records: &mut Vec<(u64, Arrival, &'a mut [u8])>) -> &'a [u8] {
    while let Some(arrival) = bytes.first_chunk().map(decode)
        && bytes.len() >= HEADER + arrival.length
    {
        let (record, rest) = bytes.split_at_mut(HEADER + arrival.length);
        let (header, datagram) = record.split_at_mut(HEADER);
        records.push((
            header.last_chunk().map_or(0, |turn| u64::from_le_bytes(*turn)),
            arrival,
            datagram,
        ));
        bytes = rest;
    }
    bytes
}

struct Stream {
    source: Source,
    socket: Socket,
    /// What is yet to be sent; or what was received, and is not yet a whole datagram.
    bytes: Vec<u8>,
}

impl Stream {
    fn new(socket: Socket, bytes: Vec<u8>, owner: &Waker) -> Option<Self> {
        let source = Source::edge(&socket, owner).ok()?;
        source.set(Ready::READ | Ready::WRITE);
        Some(Self { source, socket, bytes })
    }

    /// Makes one read. Returns false once the stream has ended.
    fn fill(&mut self, buffer: &mut [u8]) -> bool {
        match self.source.is(Ready::READ).then(|| sys::socket::receive(&self.socket, buffer, false))
        {
            None => {}
            Some(Ok(length @ 1..)) => self.bytes.extend(&buffer[..length]),
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {
                self.source.clear(Ready::READ)
            }
            Some(_) => return false,
        }
        true
    }

    /// Returns false once the stream has ended.
    fn flush(&mut self) -> bool {
        while !self.bytes.is_empty() && self.source.is(Ready::WRITE) {
            match sys::socket::send(&self.socket, &[IoSlice::new(&self.bytes)]) {
                Ok(length) if length == self.bytes.len() => self.bytes = Vec::new(),
                Ok(length) => drop(self.bytes.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.source.clear(Ready::WRITE)
                }
                Err(_) => return false,
            }
        }
        !self.source.is(Ready::MARK)
    }
}

/// The receiving side of a member's relay.
pub struct Inlet {
    source: Source,
    listener: Socket,
    password: Vec<u8>,
    strangers: Vec<Stream>,
    members: Vec<Stream>,
}

impl Inlet {
    pub fn open(roster: &Roster, relay: u64, owner: &Waker) -> io::Result<Self> {
        let listener = unix::open(Type::STREAM)?;
        listener.bind(&address(relay)?)?;
        listener.listen(i32::MAX)?;
        let source = Source::input(&listener, owner)?;
        Ok(Self {
            source,
            listener,
            password: password(roster, relay),
            strangers: Vec::new(),
            members: Vec::new(),
        })
    }

    /// What was on its way to an earlier inlet is still to be read.
    pub fn take_streams_of(&mut self, mut old: Self, owner: &Waker) {
        old.source.set(Ready::READ);
        old.admit(owner);
        self.members = old.members;
    }

    pub fn expect_input(&self) {
        self.source.set(Ready::READ);
        self.members.iter().for_each(|stream| stream.source.set(Ready::READ));
    }

    fn admit(&mut self, owner: &Waker) {
        for _ in 0..ACCEPTS_PER_PASS {
            match self.source.is(Ready::READ).then(|| sys::socket::accept(&self.listener)) {
                Some(Ok((socket, _))) => {
                    self.strangers.extend(Stream::new(socket, Vec::new(), owner))
                }
                _ => {
                    self.source.clear(Ready::READ);
                    break;
                }
            }
        }
        for mut stream in std::mem::take(&mut self.strangers) {
            let mut rest = vec![0; PASSWORD - stream.bytes.len()];
            match stream.fill(&mut rest) {
                true if stream.bytes.len() < PASSWORD => self.strangers.push(stream),
                true if stream.bytes == self.password => {
                    self.members.push(Stream { bytes: Vec::new(), ..stream })
                }
                _ => {}
            }
        }
        self.strangers.drain(..self.strangers.len().saturating_sub(MOST_STRANGERS));
    }

    /// Delivers in the order in which the members read. Returns whether more may be waiting.
    pub fn receive(&mut self, owner: &Waker, mut deliver: impl FnMut(&mut [u8], &Arrival)) -> bool {
        self.admit(owner);
        let fill = |stream: &mut Stream| {
            owner.reactor().with_scratch(|buffer| (0..READS_PER_PASS).all(|_| stream.fill(buffer)))
        };
        let mut are_open = self.members.iter_mut().map(fill).collect::<Vec<_>>().into_iter();
        let mut records = Vec::new();
        let unfinished: Vec<_> = self
            .members
            .iter_mut()
            .map(|stream| split(&mut stream.bytes, &mut records).to_vec())
            .collect();
        records.sort_by_key(|(turn, ..)| *turn);
        records.into_iter().for_each(|(_, arrival, datagram)| deliver(datagram, &arrival));
        self.members.iter_mut().zip(unfinished).for_each(|(stream, rest)| stream.bytes = rest);
        self.members.retain(|_| are_open.next() == Some(true));
        self.source.is(Ready::READ)
            || self.members.iter().any(|stream| stream.source.is(Ready::READ))
    }
}

/// The streams to other members, each with the relay that it leads to.
#[derive(Default)]
pub struct Outlets {
    streams: HashMap<Member, (u64, Stream)>,
    /// The number of the turn in which this member reads.
    pub turn: u64,
}

impl Outlets {
    /// Returns `None` if the member has gone, and otherwise whether there was room.
    pub fn send(
        &mut self,
        roster: &Roster,
        member: Member,
        datagram: &[u8],
        arrival: &Arrival,
        owner: &Waker,
    ) -> Option<bool> {
        let relay = roster.relay_of(member)?;
        let is_current =
            |(known, stream): &(u64, Stream)| *known == relay && !stream.source.is(Ready::MARK);
        if !self.streams.get(&member).is_some_and(is_current) {
            let socket = reach(roster, member, relay);
            let Some(stream) =
                socket.and_then(|socket| Stream::new(socket, password(roster, relay), owner))
            else {
                return roster.relay_of(member).map(|_| false);
            };
            self.streams.insert(member, (relay, stream));
        }
        let bytes = &mut self.streams.get_mut(&member)?.1.bytes;
        let has_room = bytes.len() < MOST_UNSENT;
        if has_room {
            encode(bytes, datagram, arrival, self.turn);
        }
        Some(has_room)
    }

    pub fn flush(&mut self) {
        self.streams.retain(|_, (_, stream)| stream.flush());
    }
}
