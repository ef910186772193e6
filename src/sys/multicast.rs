//! Joining multicast groups (RFC 3678).

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::Socket;

use super::socket::{Fields, set_bytes, set_option};

/// With no `sources`, any source. Interface 0 leaves the choice to routing.
pub fn join(socket: &Socket, group: IpAddr, interface: u32, sources: &[IpAddr]) -> io::Result<()> {
    let (level, all) = match group {
        IpAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MULTICAST_ALL),
        IpAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MULTICAST_ALL),
    };
    // Or it would also get what other sockets have joined.
    set_option(socket, level, all, 0)?;
    // struct group_req, and struct group_source_req.
    let request = || Fields::default().u32(interface).u32(0).storage(SocketAddr::new(group, 0));
    if sources.is_empty() {
        return set_bytes(socket, level, libc::MCAST_JOIN_GROUP, &request().0);
    }
    sources.iter().try_for_each(|&source| {
        let request = request().storage(SocketAddr::new(source, 0));
        set_bytes(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, &request.0)
    })
}
