//! Socket calls and options that socket2 lacks.

use std::io::{self, IoSlice};
use std::mem::{size_of, zeroed};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;

use libc::c_int;
use socket2::{Domain, Protocol, SockAddr, SockFilter, Socket, Type};

use super::{check, retry};

pub(super) const FLAGS: c_int = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;

/// A non-blocking, close-on-exec socket of the family of `address`.
pub fn open(address: SocketAddr, kind: Type, protocol: Option<Protocol>) -> io::Result<Socket> {
    Socket::new_raw(Domain::for_address(address), (c_int::from(kind) | FLAGS).into(), protocol)
}

pub fn accept(listener: &Socket) -> io::Result<(Socket, Option<SocketAddr>)> {
    retry(|| listener.accept4(FLAGS)).map(|(socket, peer)| (socket, peer.as_socket()))
}

#[inline(always)]
pub fn receive(socket: &Socket, buffer: &mut [u8], peek: bool) -> io::Result<usize> {
    let flags = if peek { libc::MSG_PEEK } else { 0 };
    // SAFETY: the kernel writes at most `buffer.len()` bytes.
    retry(|| {
        check(unsafe {
            libc::recv(socket.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len(), flags)
        })
    })
    .map(|length| length as usize)
}

/// Sends on a stream without raising SIGPIPE.
#[inline(always)]
pub fn send(socket: &Socket, parts: &[IoSlice<'_>]) -> io::Result<usize> {
    retry(|| match parts {
        // SAFETY: the kernel only reads the bytes. socket2 would add a stack frame.
        [only] => check(unsafe {
            libc::send(socket.as_raw_fd(), only.as_ptr().cast(), only.len(), libc::MSG_NOSIGNAL)
        })
        .map(|length| length as usize),
        _ => socket.send_vectored_with_flags(parts, libc::MSG_NOSIGNAL),
    })
}

pub(super) fn set_option(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    set_bytes(socket, level, name, &value.to_ne_bytes())
}

pub(super) fn set_bytes(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: &[u8],
) -> io::Result<()> {
    let (pointer, size) = (value.as_ptr().cast(), value.len() as _);
    // SAFETY: `pointer` is valid for `size` bytes.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size) }).map(drop)
}

/// Lays out the struct of a socket option.
#[derive(Default)]
pub(super) struct Fields(pub Vec<u8>);

impl Fields {
    pub fn u16(mut self, value: u16) -> Self {
        self.0.extend(value.to_ne_bytes());
        self
    }

    pub fn u32(mut self, value: u32) -> Self {
        self.0.extend(value.to_ne_bytes());
        self
    }

    /// A struct sockaddr_storage.
    pub fn storage(mut self, address: SocketAddr) -> Self {
        let (address, end) =
            (SockAddr::from(address), self.0.len() + size_of::<libc::sockaddr_storage>());
        // SAFETY: the address is valid for its length.
        self.0.extend(unsafe {
            std::slice::from_raw_parts(address.as_ptr().cast::<u8>(), address.len() as usize)
        });
        self.0.resize(end, 0);
        self
    }
}

/// # Safety
/// Every bit pattern must be a valid `T`.
pub(super) unsafe fn option<T>(socket: &Socket, level: c_int, name: c_int) -> io::Result<T> {
    let mut size = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes.
    unsafe {
        let mut value: T = zeroed();
        check(libc::getsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw mut value).cast(),
            &mut size,
        ))?;
        Ok(value)
    }
}

fn queue_length(socket: &Socket, request: libc::Ioctl) -> io::Result<u64> {
    let mut count: c_int = 0;
    // SAFETY: both requests below write one int.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request, &mut count) })?;
    Ok(count as u64)
}

/// The bytes of a stream that the peer has not acknowledged. A FIN counts as one.
pub fn unacknowledged(socket: &Socket) -> io::Result<u64> {
    queue_length(socket, libc::TIOCOUTQ)
}

/// Those of them that have not been sent yet.
pub fn untransmitted(socket: &Socket) -> io::Result<u64> {
    queue_length(socket, libc::SIOCOUTQNSD as _)
}

/// The first and the last port that the kernel gives to clients, of IPv6 too.
#[cold]
pub fn ephemeral_ports() -> Option<[u16; 2]> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut numbers = text.split_whitespace().map(|number| number.parse().ok());
    Some([numbers.next()??, numbers.next()??])
}

pub fn path_mtu(socket: &Socket, ipv6: bool) -> io::Result<usize> {
    let (level, name) =
        if ipv6 { (libc::IPPROTO_IPV6, libc::IPV6_MTU) } else { (libc::IPPROTO_IP, libc::IP_MTU) };
    // SAFETY: an int has no invalid values.
    unsafe { option::<c_int>(socket, level, name) }.map(|mtu| mtu as usize)
}

/// Steers the choice of an IPv6 source address (RFC 5014).
pub fn prefer_temporary_source(socket: &Socket, temporary: bool) -> io::Result<()> {
    let choice = if temporary { libc::IPV6_PREFER_SRC_TMP } else { libc::IPV6_PREFER_SRC_PUBLIC };
    set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_ADDR_PREFERENCES, choice)
}

pub fn make_transparent(socket: &Socket, ipv6: bool) -> io::Result<()> {
    match ipv6 {
        true => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_TRANSPARENT, 1),
        false => set_option(socket, libc::IPPROTO_IP, libc::IP_TRANSPARENT, 1),
    }
}

pub fn tcp_info(socket: &Socket) -> io::Result<libc::tcp_info> {
    // SAFETY: tcp_info holds only integers.
    unsafe { option(socket, libc::IPPROTO_TCP, libc::TCP_INFO) }
}

/// # Safety
/// `address` must be NULL, or point to a socket address that is whole for its family.
pub(super) unsafe fn read_address(address: *const libc::sockaddr) -> Option<SocketAddr> {
    // SAFETY: the family says which structure this is.
    unsafe {
        match c_int::from(address.as_ref()?.sa_family) {
            libc::AF_INET => {
                let v4 = address.cast::<libc::sockaddr_in>().read_unaligned();
                let ip = Ipv4Addr::from(v4.sin_addr.s_addr.to_ne_bytes());
                Some((ip, u16::from_be(v4.sin_port)).into())
            }
            libc::AF_INET6 => {
                let v6 = address.cast::<libc::sockaddr_in6>().read_unaligned();
                let ip = Ipv6Addr::from(v6.sin6_addr.s6_addr);
                // SCTP names an interface even for an address that needs none.
                let zone = if ip.is_unicast_link_local() || ip.is_multicast() {
                    v6.sin6_scope_id
                } else {
                    0
                };
                Some(SocketAddrV6::new(ip, u16::from_be(v6.sin6_port), 0, zone).into())
            }
            _ => None,
        }
    }
}

/// Connects, with `data` in the SYN if the kernel has a Fast Open cookie. Returns the bytes taken.
pub fn connect_with(socket: &Socket, remote: SocketAddr, data: &[u8]) -> io::Result<usize> {
    let result = match data {
        [] => socket.connect(&remote.into()).map(|()| 0),
        _ => {
            socket.send_to_with_flags(data, &remote.into(), libc::MSG_FASTOPEN | libc::MSG_NOSIGNAL)
        }
    };
    match result.as_ref().err().and_then(io::Error::raw_os_error) {
        Some(libc::EINPROGRESS) => Ok(0),
        // net.ipv4.tcp_fastopen has it off.
        Some(libc::EOPNOTSUPP) if !data.is_empty() => connect_with(socket, remote, &[]),
        _ => result,
    }
}

pub fn accept_fast_open(listener: &Socket, backlog: c_int) -> io::Result<()> {
    set_option(listener, libc::IPPROTO_TCP, libc::TCP_FASTOPEN, backlog)
}

/// Whether an accepted connection had data in its SYN.
pub fn had_syn_data(socket: &Socket) -> bool {
    const TCPI_OPT_SYN_DATA: u8 = 32;
    tcp_info(socket).is_ok_and(|info| info.tcpi_options & TCPI_OPT_SYN_DATA != 0)
}

/// The segments with data that were sent, retransmissions included.
pub fn segments_sent(socket: &Socket) -> io::Result<u32> {
    // SAFETY: it holds only integers. This is tcpi_data_segs_out.
    unsafe { option::<[u32; 40]>(socket, libc::IPPROTO_TCP, libc::TCP_INFO) }.map(|words| words[39])
}

/// The least round-trip time in microseconds, the retransmissions, and the segments marked by ECN.
pub fn congestion_signals(socket: &Socket) -> io::Result<[u32; 3]> {
    // libc's tcp_info ends before tcpi_min_rtt and tcpi_delivered_ce of <linux/tcp.h>.
    // SAFETY: it holds only integers.
    let words: [u32; 50] = unsafe { option(socket, libc::IPPROTO_TCP, libc::TCP_INFO) }?;
    Ok([words[37], words[25], words[49]])
}

/// For an option whose length varies, or that takes input. Returns the bytes that were filled.
pub(super) fn get_bytes(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: &mut [u8],
) -> io::Result<usize> {
    let (pointer, mut size) = (value.as_mut_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the kernel writes at most `size` bytes.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &mut size) })?;
    Ok(size as usize)
}

/// The socket address that `bytes` begin with.
pub(super) fn parse_address(bytes: &[u8]) -> Option<SocketAddr> {
    let mut whole = [0u32; size_of::<libc::sockaddr_in6>() / 4];
    for (word, bytes) in whole.iter_mut().zip(bytes.as_chunks().0) {
        *word = u32::from_ne_bytes(*bytes);
    }
    // SAFETY: it has room for an address of either family.
    unsafe { read_address(whole.as_ptr().cast()) }
}

/// A number that tells the socket's network namespace from every other.
pub fn network_of(socket: &Socket) -> u64 {
    const SO_NETNS_COOKIE: c_int = 71;
    // Before Linux 5.14 there is no cookie.
    let own_namespace =
        |_| std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino());
    // SAFETY: an integer has no invalid values.
    unsafe { option::<u64>(socket, libc::SOL_SOCKET, SO_NETNS_COOKIE) }
        .unwrap_or_else(own_namespace)
}

/// Has a TCP listener drop each SYN, as if it were lost, and go on with the handshakes that have begun.
pub fn drop_syns(listener: &Socket) -> io::Result<()> {
    let step = |code: u32, skip, value| SockFilter::new(code as u16, skip, 0, value);
    // The filter sees the TCP header, whose flags are at 13.
    listener.attach_filter(&[
        step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, 0, 13),
        step(libc::BPF_JMP | libc::BPF_JSET | libc::BPF_K, 1, 0x02),
        step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
        step(libc::BPF_RET | libc::BPF_K, 0, 0),
    ])
}

/// Resets a TCP connection, however many descriptors it has. See connect(2) on AF_UNSPEC.
pub fn disconnect(socket: &Socket) -> io::Result<()> {
    let nobody = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    // SAFETY: the length is that of the address.
    match unsafe { libc::connect(socket.as_raw_fd(), &nobody, size_of_val(&nobody) as _) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Closes a descriptor that the program has handed over.
pub fn close(fd: RawFd) {
    // SAFETY: the caller has been given it, and nothing here refers to it.
    drop(unsafe { OwnedFd::from_raw_fd(fd) });
}

/// Whether a TCP socket has sent or received any segment.
pub fn has_been_used(socket: &Socket) -> bool {
    // SAFETY: it holds only integers. These are tcpi_segs_out and tcpi_segs_in.
    unsafe { option::<[u32; 36]>(socket, libc::IPPROTO_TCP, libc::TCP_INFO) }
        .is_ok_and(|words| words[34] | words[35] != 0)
}

/// Whether the kernel makes this of some ICMP or ICMPv6 error (icmp_err_convert and icmpv6_err_convert).
pub fn is_from_icmp(errno: c_int) -> bool {
    use libc::*;
    [
        ECONNREFUSED,
        EHOSTUNREACH,
        ENETUNREACH,
        EHOSTDOWN,
        ENONET,
        ENOPROTOOPT,
        EOPNOTSUPP,
        EPROTO,
        EACCES,
        EMSGSIZE,
    ]
    .contains(&errno)
}

/// Leaves the choice of a port to `connect`, which can give one port to flows with different peers.
pub fn defer_port(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)
}

/// Connects a datagram socket, also to a broadcast address.
pub fn connect_to_any(socket: &Socket, remote: SocketAddr) -> io::Result<()> {
    socket.connect(&remote.into()).or_else(|error| match error.raw_os_error() {
        Some(libc::EACCES) if remote.is_ipv4() => {
            socket.set_broadcast(true).and_then(|()| socket.connect(&remote.into()))
        }
        _ => Err(error),
    })
}

/// The datagrams that the kernel has dropped for this socket, mostly because its buffer was full.
pub fn drops(socket: &Socket) -> u64 {
    // SAFETY: it holds only integers.
    unsafe { option::<[u32; 9]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO) }
        .map_or(0, |memory| memory[libc::SK_MEMINFO_DROPS as usize].into())
}
