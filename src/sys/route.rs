//! Asks the routing table about a destination. No packet leaves the host.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

/// The source address that the kernel would choose, or why it has no route.
pub fn source_for(remote: SocketAddr, device: Option<&str>, temporary: bool) -> io::Result<IpAddr> {
    let socket = super::socket::open(remote, Type::DGRAM, None)?;
    if let Some(device) = device {
        socket.bind_device(Some(device.as_bytes()))?;
    }
    if remote.is_ipv6() {
        super::socket::prefer_temporary_source(&socket, temporary)?;
    }
    super::socket::connect_to_any(&socket, remote)?;
    let local = socket.local_addr()?.as_socket();
    local.map(|local| local.ip()).ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

/// Whether a route to `remote` leads through the interface.
///
/// Connecting would not tell: IPv4 takes any address to be on the link of a bound device.
/// `RTM_F_FIB_MATCH` asks for a real entry of the table.
pub fn exists_through(remote: IpAddr, interface: u32) -> io::Result<bool> {
    let (family, address) = match remote {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
    };
    let mut body = vec![family as u8, 8 * address.len() as u8, 0, 0, 0, 0, 0, 0];
    body.extend(libc::RTM_F_FIB_MATCH.to_ne_bytes());
    for (kind, value) in [(libc::RTA_DST, &address[..]), (libc::RTA_OIF, &interface.to_ne_bytes())]
    {
        body.extend((4 + value.len() as u16).to_ne_bytes());
        body.extend(kind.to_ne_bytes());
        body.extend(value);
    }
    let request = [
        &(16 + body.len() as u32).to_ne_bytes()[..],
        &libc::RTM_GETROUTE.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &body,
    ];
    let protocol = Protocol::from(libc::NETLINK_ROUTE);
    let mut socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
    socket.send(&request.concat())?;
    // The kernel answers during the send, so this does not wait.
    let mut reply = [0; 1024];
    let length = super::retry(|| socket.read(&mut reply))?;
    Ok(length >= 16 && reply[4..6] == libc::RTM_NEWROUTE.to_ne_bytes())
}
