//! The UDP socket below SCION, and the datagrams that have come from it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;

use socket2::SockRef;

use crate::packet::{self, Packet};
use crate::taps::{Failure, Link, Result};

const RECEIVES_PER_CALL: usize = 128;
const KERNEL_BUFFER: usize = 4 << 20;
/// The largest MTU that SCION has in use.
const LONGEST_PACKET: usize = 9216;
const PORT_ATTEMPTS: u32 = 64;
const INBOX_BYTES: usize = 512 << 10;
/// So that empty messages count too.
const MESSAGE_COST: usize = 64;

pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    SockRef::from(&socket).set_recv_buffer_size(KERNEL_BUFFER)?;
    Ok(socket)
}

pub fn bind_any(ip: IpAddr, ports: &RangeInclusive<u16>) -> io::Result<UdpSocket> {
    let by_kernel = bind((ip, 0).into())?;
    if ports.contains(&by_kernel.local_addr()?.port()) {
        return Ok(by_kernel);
    }
    let random = RandomState::new();
    let port = |attempt| ports.start() + (random.hash_one(attempt) % ports.len() as u64) as u16;
    let mut attempts = (0..PORT_ATTEMPTS).map(|attempt| bind((ip, port(attempt)).into()));
    attempts.find(io::Result::is_ok).unwrap_or(Err(ErrorKind::AddrInUse.into()))
}

/// The address that packets to `next_hop` come from. This sends nothing.
pub fn source_for(next_hop: SocketAddr) -> io::Result<IpAddr> {
    let probe = UdpSocket::bind(if next_hop.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    probe.connect(next_hop)?;
    Ok(probe.local_addr()?.ip())
}

/// What the network refuses is lost, as with UDP.
pub fn send(socket: &UdpSocket, packet: &[u8], next_hop: SocketAddr) -> Result<()> {
    match socket.send_to(packet, next_hop) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(Failure::would_block()),
        _ => Ok(()),
    }
}

/// Takes a share of what has come, with its senders. If there may be more, `link` is woken.
pub fn receive(socket: &UdpSocket, link: Link, mut take: impl FnMut(Packet, SocketAddr)) {
    let mut buffer = [0; LONGEST_PACKET];
    for _ in 0..RECEIVES_PER_CALL {
        match socket.recv_from(&mut buffer) {
            Ok((length, sender)) => {
                if let Some(packet) = packet::decode(&buffer[..length]) {
                    take(packet, sender);
                }
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => {}
        }
    }
    link.wake();
}

/// Drops what comes while it is full.
#[derive(Default)]
pub struct Inbox {
    messages: VecDeque<Vec<u8>>,
    size: usize,
}

impl Inbox {
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn push(&mut self, message: Vec<u8>) {
        if self.size < INBOX_BYTES {
            self.size += message.len() + MESSAGE_COST;
            self.messages.push_back(message);
        }
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.messages.pop_front().inspect(|message| self.size -= message.len() + MESSAGE_COST)
    }
}
