//! Hears from the kernel when links, addresses, routes or routing rules change (rtnetlink(7)).

use std::io::{self, ErrorKind};
use std::mem::{size_of, zeroed};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;

use socket2::{Domain, Protocol, Socket};

use super::check;
use super::socket::{FLAGS, Fields, receive};

const HEADER: usize = 16;
const READS_PER_CALL: usize = 256;

/// These have no RTMGRP_ mask: RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE and RTNLGRP_NEXTHOP.
const RULES_AND_NEXT_HOPS: u32 = 1 << (8 - 1) | 1 << (19 - 1) | 1 << (32 - 1);
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;

fn open() -> io::Result<Socket> {
    let (domain, protocol) = (Domain::from(libc::AF_NETLINK), Protocol::from(libc::NETLINK_ROUTE));
    Socket::new_raw(domain, (libc::SOCK_RAW | FLAGS).into(), Some(protocol))
}

pub fn subscribe() -> io::Result<Socket> {
    let socket = open()?;
    let links = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    // SAFETY: all zeroes is a valid sockaddr_nl, and it outlives the call.
    unsafe {
        let mut address: libc::sockaddr_nl = zeroed();
        address.nl_family = libc::AF_NETLINK as _;
        address.nl_groups = (links | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE) as u32
            | RULES_AND_NEXT_HOPS;
        let size = size_of::<libc::sockaddr_nl>() as _;
        check(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size))?;
    }
    Ok(socket)
}

#[derive(Default)]
pub struct News {
    /// A route has changed, or messages were lost.
    pub has_route: bool,
    pub is_drained: bool,
}

/// Takes the messages that wait. Those on links and addresses often repeat what is known, so the
/// caller had better compare the interfaces.
pub fn drain(socket: &Socket, buffer: &mut [u8]) -> News {
    let mut news = News::default();
    for _ in 0..READS_PER_CALL {
        match receive(socket, buffer, false) {
            Ok(length) => news.has_route |= messages(&buffer[..length]).any(is_route),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return News { is_drained: true, ..news };
            }
            Err(_) => news.has_route = true,
        }
    }
    news
}

fn messages(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*bytes.first_chunk()?) as usize;
        let message = bytes.get(..length).filter(|_| length >= HEADER)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn kind_of(message: &[u8]) -> u16 {
    u16::from_ne_bytes([message[4], message[5]])
}

fn is_route(message: &[u8]) -> bool {
    match kind_of(message) {
        // The local table only mirrors the addresses.
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
            message.get(HEADER + 4) != Some(&libc::RT_TABLE_LOCAL)
        }
        kind => {
            matches!(kind, libc::RTM_NEWRULE | libc::RTM_DELRULE | RTM_NEWNEXTHOP | RTM_DELNEXTHOP)
        }
    }
}

/// Each with the index of its interface.
pub fn ipv4_addresses() -> io::Result<Vec<(u32, Ipv4Addr)>> {
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
    let header =
        Fields::default().u32(HEADER as u32 + 8).u16(libc::RTM_GETADDR).u16(flags).u32(0).u32(0);
    let (socket, mut buffer, mut found) = (open()?, vec![0; 32 * 1024], Vec::new());
    socket.send(&[&header.0[..], &[libc::AF_INET as u8, 0, 0, 0, 0, 0, 0, 0]].concat())?;
    // The kernel makes each part of the answer during the call before, so this does not wait.
    loop {
        let length = receive(&socket, &mut buffer, false)?;
        for message in messages(&buffer[..length]) {
            if kind_of(message) != libc::RTM_NEWADDR {
                return Ok(found);
            }
            found.extend(local_address(&message[HEADER..]));
        }
    }
}

/// From a struct ifaddrmsg and its attributes.
fn local_address(body: &[u8]) -> Option<(u32, Ipv4Addr)> {
    let (index, mut rest) = body.get(4..)?.split_first_chunk()?;
    loop {
        let (&[a, b, c, d], value) = rest.split_first_chunk()?;
        if u16::from_ne_bytes([c, d]) == libc::IFA_LOCAL {
            return Some((u32::from_ne_bytes(*index), (*value.first_chunk::<4>()?).into()));
        }
        rest = rest.get(usize::from(u16::from_ne_bytes([a, b])).max(4).next_multiple_of(4)..)?;
    }
}
