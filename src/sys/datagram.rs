//! Datagrams with their control messages: local address, traffic class, segments and errors.

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, c_int};
use socket2::{SockAddr, Socket};

use super::socket::{read_address, set_option};
use super::{check, retry};

/// The limits of one send that the kernel cuts into segments.
pub const BATCH_BYTES: usize = 65_000;
pub const BATCH_DATAGRAMS: usize = 64;

/// Room for the control messages of one call, aligned for `cmsghdr`.
type Control = [u64; 32];

#[derive(Default)]
pub struct Arrival {
    pub length: usize,
    /// The sender; for an entry of the error queue, the peer that could not be reached.
    pub peer: Option<SocketAddr>,
    /// The local address to reply from.
    pub local: Option<IpAddr>,
    /// The interface, if that address is link-local; otherwise 0.
    pub zone: u32,
    /// The port that the sender contacted, if `ask_original_port` was called; otherwise 0.
    pub port: u16,
    /// The multicast or broadcast address that it was sent to, if it was.
    pub group: Option<IpAddr>,
    pub traffic_class: Option<u8>,
    pub error: Option<io::Error>,
    /// If not 0, the kernel has joined datagrams of this size, and a last one that may be shorter.
    pub segment: usize,
    /// How often one listener of the port has passed it to another.
    pub hops: u8,
}

#[derive(Clone, Copy, Default)]
pub struct Departure {
    /// `None` on a connected socket.
    pub peer: Option<SocketAddr>,
    pub local: Option<IpAddr>,
    /// These two are 0 for the socket's own. An interface counts only with a local address.
    pub interface: u32,
    pub hop_limit: u8,
    pub traffic_class: u8,
    /// If not 0, the kernel cuts the data into datagrams of this size.
    pub segment: u16,
    /// For UDP-Lite: the bytes of the payload that the checksum covers, if not all.
    pub coverage: Option<u16>,
}

impl Departure {
    /// From `local`, with its zone, on a socket that is not connected.
    pub fn between(local: SocketAddr, peer: SocketAddr) -> Self {
        let interface = if let SocketAddr::V6(local) = local { local.scope_id() } else { 0 };
        Self { peer: Some(peer), local: Some(local.ip()), interface, ..Self::default() }
    }
}

/// Asks for the local address and traffic class of each datagram, and for ICMP errors.
pub fn prepare(socket: &Socket, ipv6: bool) -> io::Result<()> {
    let (level, names) = match ipv6 {
        true => (IPPROTO_IPV6, [libc::IPV6_RECVPKTINFO, libc::IPV6_RECVTCLASS, libc::IPV6_RECVERR]),
        false => (IPPROTO_IP, [libc::IP_PKTINFO, libc::IP_RECVTOS, libc::IP_RECVERR]),
    };
    names.into_iter().try_for_each(|name| set_option(socket, level, name, 1))
}

/// For a socket to which the firewall diverts datagrams.
pub fn ask_original_port(socket: &Socket, ipv6: bool) -> io::Result<()> {
    match ipv6 {
        true => set_option(socket, IPPROTO_IPV6, libc::IPV6_RECVORIGDSTADDR, 1),
        false => set_option(socket, IPPROTO_IP, libc::IP_RECVORIGDSTADDR, 1),
    }
}

/// Lets the kernel join datagrams that arrive together.
pub fn allow_joining(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_UDP, libc::UDP_GRO, 1)
}

/// Forbids fragments, and leaves the path's MTU to the caller's probes (RFC 8899).
pub fn probe_mtu(socket: &Socket, ipv6: bool) -> io::Result<()> {
    match ipv6 {
        true => {
            if !socket.only_v6()? {
                probe_mtu(socket, false)?;
            }
            set_option(socket, IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)
        }
        false => set_option(socket, IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE),
    }
}

pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<Arrival> {
    receive_with(socket, buffer, 0)
}

pub fn receive_error(socket: &Socket) -> io::Result<Arrival> {
    receive_with(socket, &mut [], libc::MSG_ERRQUEUE)
}

fn receive_with(socket: &Socket, buffer: &mut [u8], flags: c_int) -> io::Result<Arrival> {
    let mut control = Control::default();
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: the header points to locals that outlive the call, with their true sizes. Each
    // control message is read as the type that its level and name declare.
    unsafe {
        let mut name: libc::sockaddr_storage = zeroed();
        let mut header: libc::msghdr = zeroed();
        header.msg_name = (&raw mut name).cast();
        header.msg_namelen = size_of::<libc::sockaddr_storage>() as _;
        header.msg_iov = &mut part;
        header.msg_iovlen = 1;
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of::<Control>() as _;
        let length = retry(|| check(libc::recvmsg(socket.as_raw_fd(), &mut header, flags)))?;
        let peer = read_address((&raw const name).cast());
        let mut arrival = Arrival { length: length as usize, peer, ..Arrival::default() };
        let mut next = libc::CMSG_FIRSTHDR(&header);
        while !next.is_null() {
            let data = libc::CMSG_DATA(next);
            match ((*next).cmsg_level, (*next).cmsg_type) {
                (IPPROTO_IP, libc::IP_PKTINFO) => {
                    let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                    // The first is missing for a datagram that came before the socket was adopted.
                    let local = Some(info.ipi_spec_dst.s_addr).filter(|&local| local != 0);
                    let local = IpAddr::from(local.unwrap_or(info.ipi_addr.s_addr).to_ne_bytes());
                    arrival.local = Some(local);
                    let target = IpAddr::from(info.ipi_addr.s_addr.to_ne_bytes());
                    arrival.group = (target != local).then_some(target);
                }
                (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                    let target = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                    let place =
                        if target.is_multicast() { &mut arrival.group } else { &mut arrival.local };
                    *place = Some(target.into());
                    arrival.zone =
                        if target.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                }
                (IPPROTO_IP, libc::IP_ORIGDSTADDR) | (IPPROTO_IPV6, libc::IPV6_ORIGDSTADDR) => {
                    arrival.port = read_address(data.cast()).map_or(0, |original| original.port())
                }
                (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                    let report = data.cast::<libc::sock_extended_err>().read_unaligned();
                    arrival.error = Some(io::Error::from_raw_os_error(report.ee_errno as i32));
                }
                (IPPROTO_IP, libc::IP_TOS) => arrival.traffic_class = Some(data.read()),
                (IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    arrival.traffic_class = Some(data.cast::<c_int>().read_unaligned() as u8)
                }
                (libc::IPPROTO_UDP, libc::UDP_GRO) => {
                    arrival.segment = data.cast::<c_int>().read_unaligned() as usize
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(&header, next);
        }
        Ok(arrival)
    }
}

/// Control messages being put together.
#[derive(Default)]
pub(super) struct Outgoing {
    control: Control,
    used: usize,
}

impl Outgoing {
    pub fn push<T: Copy>(&mut self, level: c_int, name: c_int, value: T) {
        // SAFETY: the assertion keeps the write inside `control`, and CMSG_SPACE keeps each header
        // aligned.
        unsafe {
            let space = libc::CMSG_SPACE(size_of::<T>() as _) as usize;
            assert!(self.used + space <= size_of::<Control>());
            let header = self.control.as_mut_ptr().byte_add(self.used).cast::<libc::cmsghdr>();
            (*header).cmsg_level = level;
            (*header).cmsg_type = name;
            (*header).cmsg_len = libc::CMSG_LEN(size_of::<T>() as _) as _;
            libc::CMSG_DATA(header).cast::<T>().write_unaligned(value);
            self.used += space;
        }
    }

    pub fn send(
        mut self,
        socket: &Socket,
        data: &[u8],
        peer: Option<SocketAddr>,
    ) -> io::Result<()> {
        let peer = peer.map(SockAddr::from);
        let mut part =
            libc::iovec { iov_base: data.as_ptr().cast_mut().cast(), iov_len: data.len() };
        // SAFETY: the header points to locals that outlive the call, and sendmsg only reads them.
        unsafe {
            let mut header: libc::msghdr = zeroed();
            if let Some(peer) = &peer {
                header.msg_name = peer.as_ptr().cast_mut().cast();
                header.msg_namelen = peer.len();
            }
            header.msg_iov = &mut part;
            header.msg_iovlen = 1;
            header.msg_control = self.control.as_mut_ptr().cast();
            header.msg_controllen = self.used as _;
            retry(|| check(libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_NOSIGNAL)))
                .map(drop)
        }
    }
}

pub fn send(socket: &Socket, ipv6: bool, data: &[u8], how: &Departure) -> io::Result<()> {
    let mut out = Outgoing::default();
    match how.local {
        Some(IpAddr::V4(ip)) => {
            let ipi_spec_dst = libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
            let ipi_addr = libc::in_addr { s_addr: 0 };
            let info = libc::in_pktinfo { ipi_ifindex: how.interface as _, ipi_spec_dst, ipi_addr };
            out.push(IPPROTO_IP, libc::IP_PKTINFO, info);
        }
        Some(IpAddr::V6(ip)) => {
            let ipi6_addr = libc::in6_addr { s6_addr: ip.octets() };
            let ipi6_ifindex = match how.peer {
                Some(SocketAddr::V6(peer)) if peer.scope_id() != 0 => peer.scope_id(),
                _ => how.interface,
            };
            out.push(
                IPPROTO_IPV6,
                libc::IPV6_PKTINFO,
                libc::in6_pktinfo { ipi6_addr, ipi6_ifindex },
            );
        }
        None => {}
    }
    if how.traffic_class != 0 {
        let is_mapped = how.peer.is_some_and(|peer| peer.ip().to_canonical().is_ipv4());
        let (level, name) = if ipv6 && !is_mapped {
            (IPPROTO_IPV6, libc::IPV6_TCLASS)
        } else {
            (IPPROTO_IP, libc::IP_TOS)
        };
        out.push(level, name, c_int::from(how.traffic_class));
    }
    if how.hop_limit != 0 {
        let (level, name) =
            if ipv6 { (IPPROTO_IPV6, libc::IPV6_HOPLIMIT) } else { (IPPROTO_IP, libc::IP_TTL) };
        out.push(level, name, c_int::from(how.hop_limit));
    }
    if how.segment != 0 {
        out.push(libc::IPPROTO_UDP, libc::UDP_SEGMENT, how.segment);
    }
    out.send(socket, data, how.peer)
}

/// UDP-Lite counts its header of 8 bytes, and takes 0 for all.
fn set_coverage(socket: &Socket, name: c_int, payload: Option<u16>) -> io::Result<()> {
    set_option(
        socket,
        libc::IPPROTO_UDPLITE,
        name,
        payload.map_or(0, |bytes| c_int::from(bytes) + 8),
    )
}

pub fn set_send_coverage(socket: &Socket, payload: Option<u16>) -> io::Result<()> {
    set_coverage(socket, 10, payload)
}

pub fn set_least_coverage(socket: &Socket, payload: Option<u16>) -> io::Result<()> {
    set_coverage(socket, 11, payload)
}

/// For an IPv6 socket that serves IPv4 too, whose options for that are separate.
pub fn prepare_mapped(socket: &Socket) -> io::Result<()> {
    [libc::IP_RECVTOS, libc::IP_RECVERR]
        .into_iter()
        .try_for_each(|name| set_option(socket, IPPROTO_IP, name, 1))
}
