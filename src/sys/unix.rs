//! Unix domain sockets.

use std::io;
use std::mem::zeroed;
use std::os::fd::AsRawFd;

use socket2::{Domain, SockAddr, Socket, Type};

use super::socket::{FLAGS, option, set_option};
use super::{check, retry};

pub fn open(kind: Type) -> io::Result<Socket> {
    Socket::new_raw(Domain::UNIX, (libc::c_int::from(kind) | FLAGS).into(), None)
}

/// A path, or with a leading `@` a name in the abstract namespace.
pub fn address(text: &str) -> io::Result<SockAddr> {
    SockAddr::unix(text.strip_prefix('@').map_or(text.to_owned(), |name| format!("\0{name}")))
}

/// A read of 0 bytes is either an empty message or the end. Only a message gets a timestamp.
pub fn mark_messages(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMP, 1)
}

/// The length of the next message, or `None` at the end of data.
pub fn next_length(socket: &Socket) -> io::Result<Option<usize>> {
    // Room for the timestamp alone, so that no descriptor can be passed to us.
    let mut control = [0u64; 4];
    // SAFETY: the header points only to `control`, with its true size.
    unsafe {
        let mut header: libc::msghdr = zeroed();
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let flags = libc::MSG_PEEK | libc::MSG_TRUNC;
        let length = retry(|| check(libc::recvmsg(socket.as_raw_fd(), &mut header, flags)))?;
        Ok((header.msg_controllen > 0).then_some(length as usize))
    }
}

/// As `address` takes it; `None` for a socket that has no name.
pub fn text_of(address: &SockAddr) -> Option<String> {
    let abstract_name =
        address.as_abstract_namespace().map(|name| format!("@{}", String::from_utf8_lossy(name)));
    abstract_name.or_else(|| Some(address.as_pathname()?.display().to_string()))
}

/// Of the process that connected, or that began to listen.
pub fn peer_credentials(socket: &Socket) -> io::Result<libc::ucred> {
    // SAFETY: it holds only integers.
    unsafe { option(socket, libc::SOL_SOCKET, libc::SO_PEERCRED) }
}

/// Has the kernel give the socket a name in the abstract namespace, to which a peer can answer.
pub fn bind_any(socket: &Socket) -> io::Result<()> {
    let family = libc::AF_UNIX as libc::sa_family_t;
    // SAFETY: the kernel reads only the family, which is what the length covers.
    check(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const family).cast(), size_of_val(&family) as _)
    })
    .map(drop)
}

/// The next datagram, and its sender.
pub fn receive_from(socket: &Socket) -> io::Result<(Vec<u8>, SockAddr)> {
    let flags = libc::MSG_PEEK | libc::MSG_TRUNC;
    let mut datagram = Vec::with_capacity(retry(|| socket.recv_with_flags(&mut [], flags))?);
    let (length, sender) = retry(|| socket.recv_from(datagram.spare_capacity_mut()))?;
    // SAFETY: the kernel has written that many bytes, which is no more than there was room for.
    unsafe { datagram.set_len(length) };
    Ok((datagram, sender))
}
