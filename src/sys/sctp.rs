//! The kernel's SCTP sockets (RFC 6458). The numbers and layouts are those of <linux/sctp.h>.

use std::io;
use std::mem::zeroed;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::{IPPROTO_SCTP, c_int};
use socket2::{SockAddr, Socket};

use super::datagram::Outgoing;
use super::socket::{
    Fields, get_bytes, option, parse_address, read_address, set_bytes, set_option,
};
use super::{check, retry};

const INITMSG: c_int = 2;
const NODELAY: c_int = 3;
const PRIMARY_ADDR: c_int = 6;
const PEER_ADDR_PARAMS: c_int = 9;
const MAXSEG: c_int = 13;
const STATUS: c_int = 14;
const DELAYED_SACK: c_int = 16;
const RECVRCVINFO: c_int = 32;
const BINDX_ADD: c_int = 100;
const BINDX_REM: c_int = 101;
const GET_PEER_ADDRS: c_int = 108;
const GET_LOCAL_ADDRS: c_int = 109;
const EVENT: c_int = 127;
const ASCONF_SUPPORTED: c_int = 128;
const AUTH_SUPPORTED: c_int = 129;

const ASSOC_CHANGE: u16 = 0x8001;
const PEER_ADDR_CHANGE: u16 = 0x8002;
const SHUTDOWN_EVENT: u16 = 0x8005;
const PARTIAL_DELIVERY: u16 = 0x8006;
const SENDER_DRY: u16 = 0x8009;
const SEND_FAILED: u16 = 0x800d;

const SNDINFO: c_int = 2;
const RCVINFO: c_int = 3;
const PRINFO: c_int = 5;
const UNORDERED: u16 = 1;
const NOTIFICATION: c_int = 0x8000;

/// How a message travels.
#[derive(Clone, Copy, Default)]
pub struct Envelope {
    pub stream: u16,
    /// The payload protocol identifier.
    pub protocol: u32,
    pub is_unordered: bool,
}

pub enum Input {
    /// With its length, and whether it ends its message.
    Data(Envelope, usize, bool),
    End,
    /// The peer has begun to shut down, or finished.
    Shutdown,
    Restart,
    /// The rest of a message that has come in part will not follow.
    Cut,
    PathChanged,
    SendFailed,
    Other,
}

/// Accepted sockets inherit all of this.
pub fn prepare(socket: &Socket, streams: u16) -> io::Result<()> {
    let init = Fields::default().u16(streams).u16(u16::MAX).u32(0);
    set_bytes(socket, IPPROTO_SCTP, INITMSG, &init.0)?;
    set_bytes(socket, IPPROTO_SCTP, DELAYED_SACK, &Fields::default().u32(0).u32(20).u32(0).0)?;
    // A window that holds only one of loopback's huge chunks would wait for each delayed SACK.
    set_bytes(socket, IPPROTO_SCTP, MAXSEG, &Fields::default().u32(0).u32(16 * 1024).0)?;
    socket.set_recv_buffer_size(1024 * 1024)?;
    [NODELAY, RECVRCVINFO]
        .into_iter()
        .try_for_each(|on| set_option(socket, IPPROTO_SCTP, on, 1))?;
    let events =
        [ASSOC_CHANGE, PEER_ADDR_CHANGE, SHUTDOWN_EVENT, PARTIAL_DELIVERY, SENDER_DRY, SEND_FAILED];
    events.into_iter().try_for_each(|event| {
        let on = u16::from_ne_bytes([1, 0]);
        set_bytes(socket, IPPROTO_SCTP, EVENT, &Fields::default().u32(0).u16(event).u16(on).0)
    })
}

/// Adds a local address, or takes one away.
pub fn rebind(socket: &Socket, address: SocketAddr, is_added: bool) -> io::Result<()> {
    let (length, name) =
        (SockAddr::from(address).len() as usize, if is_added { BINDX_ADD } else { BINDX_REM });
    set_bytes(socket, IPPROTO_SCTP, name, &Fields::default().storage(address).0[..length])
}

/// Offers to change addresses while an association lasts (RFC 5061), which needs AUTH chunks.
pub fn allow_rebinding(socket: &Socket) -> io::Result<()> {
    let on = Fields::default().u32(0).u32(1);
    [AUTH_SUPPORTED, ASCONF_SUPPORTED]
        .into_iter()
        .try_for_each(|name| set_bytes(socket, IPPROTO_SCTP, name, &on.0))
}

/// Whether the peer has agreed to that.
pub fn can_rebind(socket: &Socket) -> bool {
    // SAFETY: struct sctp_assoc_value is two integers.
    unsafe { option::<[u32; 2]>(socket, IPPROTO_SCTP, ASCONF_SUPPORTED) }
        .is_ok_and(|value| value[1] != 0)
}

/// The addresses of one end of the association.
pub fn addresses(socket: &Socket, is_local: bool) -> io::Result<Vec<SocketAddr>> {
    // struct sctp_getaddrs: an association ID, a count, and the addresses at their own lengths.
    let mut list = [0; 4096];
    get_bytes(
        socket,
        IPPROTO_SCTP,
        if is_local { GET_LOCAL_ADDRS } else { GET_PEER_ADDRS },
        &mut list,
    )?;
    let (count, mut rest) = (u32::from_ne_bytes([list[4], list[5], list[6], list[7]]), &list[8..]);
    let next = || {
        let address = parse_address(rest)?;
        rest = rest.get(SockAddr::from(address).len() as usize..)?;
        Some(address)
    };
    Ok(std::iter::from_fn(next).take(count as usize).collect())
}

pub fn set_primary(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    set_bytes(socket, IPPROTO_SCTP, PRIMARY_ADDR, &Fields::default().u32(0).storage(address).0)
}

pub fn set_heartbeat(socket: &Socket, period: Duration) -> io::Result<()> {
    // struct sctp_paddrparams, for every address; flag 1 turns heartbeats on.
    let mut parameters = [0; 156];
    parameters[132..136].copy_from_slice(&(period.as_millis() as u32).to_ne_bytes());
    parameters[146..150].copy_from_slice(&1u32.to_ne_bytes());
    set_bytes(socket, IPPROTO_SCTP, PEER_ADDR_PARAMS, &parameters)
}

pub struct Status {
    /// The fewer of the two directions'.
    pub streams: u16,
    pub fragment: u32,
    pub primary: Option<SocketAddr>,
    pub window: u32,
    pub rtt: Duration,
}

pub fn status(socket: &Socket) -> io::Result<Status> {
    // SAFETY: struct sctp_status holds only integers, and a whole socket address from word 7 on.
    unsafe {
        let words: [u32; 44] = option(socket, IPPROTO_SCTP, STATUS)?;
        Ok(Status {
            streams: (words[4] as u16).min((words[4] >> 16) as u16),
            fragment: words[5],
            primary: read_address(words[7..].as_ptr().cast()),
            window: words[40],
            rtt: Duration::from_millis(words[41].into()),
        })
    }
}

/// The memory that unacknowledged messages take. SCTP does not answer SIOCOUTQ.
pub fn held(socket: &Socket) -> io::Result<u64> {
    // SAFETY: it holds only integers.
    let memory: [u32; 6] = unsafe { option(socket, libc::SOL_SOCKET, libc::SO_MEMINFO) }?;
    Ok(memory[libc::SK_MEMINFO_WMEM_QUEUED as usize].into())
}

/// `policy` is one of partial reliability, with its value.
pub fn send(
    socket: &Socket,
    data: &[u8],
    envelope: Envelope,
    policy: Option<(u16, u32)>,
) -> io::Result<()> {
    let mut out = Outgoing::default();
    let flags = if envelope.is_unordered { UNORDERED } else { 0 };
    let pair = |a: u16, b: u16| {
        let ([a, b], [c, d]) = (a.to_ne_bytes(), b.to_ne_bytes());
        u32::from_ne_bytes([a, b, c, d])
    };
    out.push(
        IPPROTO_SCTP,
        SNDINFO,
        [pair(envelope.stream, flags), envelope.protocol.to_be(), 0, 0],
    );
    if let Some((policy, value)) = policy {
        out.push(IPPROTO_SCTP, PRINFO, [pair(policy, 0), value]);
    }
    out.send(socket, data, None)
}

pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<Input> {
    let mut control = [0u64; 16];
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let mut envelope = Envelope::default();
    // SAFETY: the header points to locals, with their true sizes. RCVINFO is a struct sctp_rcvinfo.
    let (length, flags) = unsafe {
        let mut header: libc::msghdr = zeroed();
        (header.msg_iov, header.msg_iovlen) = (&mut part, 1);
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let length = retry(|| check(libc::recvmsg(socket.as_raw_fd(), &mut header, 0)))?;
        if let Some(first) = libc::CMSG_FIRSTHDR(&header).as_ref()
            && (first.cmsg_level, first.cmsg_type) == (IPPROTO_SCTP, RCVINFO)
        {
            let info = libc::CMSG_DATA(first).cast::<libc::sctp_rcvinfo>().read_unaligned();
            envelope = Envelope {
                stream: info.rcv_sid,
                protocol: u32::from_be(info.rcv_ppid),
                is_unordered: info.rcv_flags & UNORDERED != 0,
            };
        }
        (length as usize, header.msg_flags)
    };
    let field = |at: usize| u16::from_ne_bytes([buffer[at], buffer[at + 1]]);
    Ok(match (length, flags & NOTIFICATION) {
        (0, _) => Input::End,
        (_, 0) => Input::Data(envelope, length, flags & libc::MSG_EOR != 0),
        // The state of an association is at 8.
        _ => match (field(0), field(8)) {
            (ASSOC_CHANGE, 2) => Input::Restart,
            (ASSOC_CHANGE, 3) | (SHUTDOWN_EVENT, _) => Input::Shutdown,
            (PEER_ADDR_CHANGE, _) => Input::PathChanged,
            (PARTIAL_DELIVERY, _) => Input::Cut,
            (SEND_FAILED, _) => Input::SendFailed,
            _ => Input::Other,
        },
    })
}
