//! Hears from the kernel when links, addresses or routes change (rtnetlink(7)).

use std::io::{self, ErrorKind};
use std::mem::{size_of, zeroed};
use std::os::fd::AsRawFd;

use socket2::{Domain, Protocol, Socket};

use super::check;
use super::socket::{FLAGS, receive};

const HEADER: usize = 16;
const READS_PER_CALL: usize = 256;

pub fn subscribe() -> io::Result<Socket> {
    let (domain, protocol) = (Domain::from(libc::AF_NETLINK), Protocol::from(libc::NETLINK_ROUTE));
    let socket = Socket::new_raw(domain, (libc::SOCK_RAW | FLAGS).into(), Some(protocol))?;
    let links = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
    // SAFETY: all zeroes is a valid sockaddr_nl, and it outlives the call.
    unsafe {
        let mut address: libc::sockaddr_nl = zeroed();
        address.nl_family = libc::AF_NETLINK as _;
        address.nl_groups = (links | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE) as u32;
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

/// The local table only mirrors the addresses.
fn is_route(message: &[u8]) -> bool {
    matches!(u16::from_ne_bytes([message[4], message[5]]), libc::RTM_NEWROUTE | libc::RTM_DELROUTE)
        && message.get(HEADER + 4) != Some(&libc::RT_TABLE_LOCAL)
}
