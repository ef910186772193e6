//! A stream socket: TCP, MPTCP, or of the Unix domain.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};
use socket2::Socket;

use super::nagle::Nagle;
use super::options::{Options, user_timeout};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys::{self, mptcp};
use crate::transport::channel::address_list;
use crate::transport::unix::credentials::peer_fact;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, Half, Notice, Paths, Received, Sample, SendOptions, Setup,
    Side, Streams, connect_failure, local_address, reaches_itself,
};

/// How far our end of data has come, as far as we know.
#[derive(Clone, Copy, PartialEq)]
enum Fin {
    Unsent,
    Sent,
    Acknowledged,
}

/// The system calls that a client can do without.
pub(super) struct Savings {
    pub cannot_reach_itself: bool,
    pub defers_no_delay: bool,
}

pub struct Stream {
    source: Source,
    socket: Socket,
    /// `None` in the Unix domain, where a write is with the peer at once and there are no options.
    remote: Option<SocketAddr>,
    /// Set until the handshake ends.
    connecting: Option<Rc<PropertySet>>,
    may_reach_itself: bool,
    nagle: Nagle,
    /// The last read may have taken the last byte, so `READ` is only a guess.
    unsure: bool,
    is_aborted: bool,
    fin: Fin,
    /// The next read begins with the data of the SYN.
    pub is_early: bool,
    /// The bytes that went with our SYN.
    sent_early: u16,
    /// The kernel reports an error once. It is kept, or a reset would later pass for a clean end.
    errno: Option<i32>,
}

impl Stream {
    fn new(socket: Socket, remote: Option<SocketAddr>, owner: &Waker) -> io::Result<Self> {
        // The peer must not take a connection that cannot be served for one that has ended.
        let source = Source::edge(&socket, owner)
            .inspect_err(|_| _ = socket.set_linger(Some(Duration::ZERO)))?;
        Ok(Self {
            socket,
            source,
            remote,
            connecting: None,
            may_reach_itself: false,
            nagle: Nagle::default(),
            unsure: false,
            is_aborted: false,
            fin: Fin::Unsent,
            is_early: false,
            sent_early: 0,
            errno: None,
        })
    }

    pub fn accepted(socket: Socket, remote: Option<SocketAddr>, owner: &Waker) -> io::Result<Self> {
        let stream = Self::new(socket, remote, owner)?;
        stream.source.set(Ready::WRITE);
        Ok(stream)
    }

    pub fn adopted(socket: Socket, remote: Option<SocketAddr>, owner: &Waker) -> io::Result<Self> {
        Self::accepted(socket, remote, owner).inspect(|stream| stream.source.share())
    }

    pub fn unix(socket: Socket, owner: &Waker) -> io::Result<Self> {
        Self::accepted(socket, None, owner)
    }

    pub(super) fn connect(
        socket: Socket,
        remote: SocketAddr,
        savings: Savings,
        setup: &Setup<'_>,
    ) -> Result<Self> {
        // Under TLS, early data is for that layer to send.
        let early_data = if setup.agent.is_none() { setup.early_data } else { &[] };
        let mut options = handshake_options(setup.properties);
        let is_deferred = savings.defers_no_delay
            && early_data.is_empty()
            && std::mem::take(&mut options.no_delay);
        options.apply(&socket, remote.is_ipv6(), &Options::KERNEL)?;
        let sent_early = sys::socket::connect_with(&socket, remote, early_data)
            .map_err(|error| connect_failure(error, remote))? as u16;
        let mut stream = Self::new(socket, Some(remote), setup.owner)?;
        (stream.connecting, stream.sent_early) = (Some(setup.properties.clone()), sent_early);
        stream.may_reach_itself = !savings.cannot_reach_itself;
        if is_deferred {
            stream.nagle = Nagle::to_be_turned_off();
        }
        Ok(stream)
    }

    #[inline(never)]
    fn can_peek(&mut self) -> bool {
        self.receive(&mut [0], true).is_ok()
    }

    fn is_ipv6(&self) -> bool {
        self.remote.is_some_and(|remote| remote.is_ipv6())
    }

    #[inline(never)]
    fn finish_connecting(&mut self) -> Result<bool> {
        match self.errno {
            // The peer accepted and then reset; what it sent in between can be read.
            Some(libc::ECONNRESET | libc::EPIPE) => {}
            Some(errno) => return Err(io::Error::from_raw_os_error(errno).into()),
            None if !self.source.is(Ready::WRITE) => return Ok(false),
            None if self.may_reach_itself
                && self.remote.is_some_and(|remote| reaches_itself(&self.socket, remote)) =>
            {
                self.abort();
                return Err(io::Error::from_raw_os_error(libc::ECONNREFUSED).into());
            }
            None => {}
        }
        if let Some(timeout) =
            self.connecting.take().and_then(|properties| user_timeout(&properties))
        {
            self.socket.set_tcp_user_timeout(Some(timeout))?;
        }
        Ok(true)
    }

    /// 0 is a clean end of data.
    #[inline(always)]
    fn receive(&mut self, buffer: &mut [u8], peek: bool) -> Result<usize> {
        match (sys::socket::receive(&self.socket, buffer, peek), self.errno) {
            // EPIPE is a reset that came after the peer's FIN.
            (Ok(0), Some(errno)) if errno != libc::EPIPE => Err(failure(errno)),
            (Ok(length), _) => Ok(length),
            (Err(error), errno) if error.kind() == ErrorKind::WouldBlock => {
                self.unsure = false;
                self.source.clear(Ready::READ);
                Err(errno.map_or_else(Error::would_block, failure))
            }
            (Err(error), _) => {
                self.source.clear(Ready::READ);
                Err(self.note(&error))
            }
        }
    }

    #[inline(never)]
    fn before_first_writes(&self, parts: &[IoSlice<'_>]) {
        match self.source.is_shared() {
            true => self.nagle.settle(&self.socket),
            false => {
                self.nagle.before_write(&self.socket, parts.iter().map(|part| part.len()).sum())
            }
        }
    }

    /// What the kernel counts, without the FIN.
    fn outstanding(&self, count: fn(&Socket) -> io::Result<u64>) -> u64 {
        if self.remote.is_none() || self.fin == Fin::Acknowledged {
            return 0;
        }
        count(&self.socket).map_or(u64::MAX, |n| n.saturating_sub((self.fin == Fin::Sent).into()))
    }

    /// Whether each end has the other's FIN. The kernel has then let go of the connection, so input that
    /// is left unread causes no reset. It reports a reset as an error, together with the end.
    pub fn has_closed(&mut self) -> bool {
        if self.fin == Fin::Sent
            && self.source.is(Ready::END)
            && !self.source.is(Ready::ERROR)
            && self.errno.is_none()
            && self.remote.is_some()
            && sys::socket::unacknowledged(&self.socket).is_ok_and(|count| count == 0)
        {
            self.fin = Fin::Acknowledged;
        }
        self.fin == Fin::Acknowledged
    }

    pub fn send_file(
        &mut self,
        file: &File,
        offset: u64,
        length: usize,
    ) -> Option<Result<Option<usize>>> {
        if self.errno.is_some() {
            return None;
        }
        self.nagle.settle(&self.socket);
        match sys::file::send(&self.socket, file, offset, length) {
            Ok(sent) => (sent > 0).then_some(Ok(Some(sent))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.source.clear(Ready::WRITE);
                Some(Ok(None))
            }
            Err(error) => {
                sys::file::is_from_socket(error.raw_os_error()?).then(|| Err(self.note(&error)))
            }
        }
    }

    #[cold]
    fn note(&mut self, error: &io::Error) -> Error {
        // A shortage of memory, unlike a reset, brings no event.
        if self.errno.is_none() {
            self.source.wake_owner();
        }
        failure(*self.errno.get_or_insert(error.raw_os_error().unwrap_or(libc::EIO)))
    }
}

/// The user timeout would also cut the handshake short, which is the race's business.
fn handshake_options(properties: &PropertySet) -> Options<'_> {
    let mut options = Options::of(properties);
    options.user_timeout = None;
    options
}

#[cold]
fn failure(errno: i32) -> Error {
    match errno {
        libc::ECONNRESET | libc::EPIPE => Error::new(Code::Remote, "the peer reset the connection"),
        libc::ETIMEDOUT => Error::new(Code::TimedOut, "the peer acknowledged nothing in time"),
        // On a timeout, the kernel reports the last ICMP error instead, if there was one.
        _ if sys::socket::is_from_icmp(errno) => {
            let cause = Error::from(io::Error::from_raw_os_error(errno));
            cause.during("the peer acknowledged nothing in time").with_code(Code::TimedOut)
        }
        _ => io::Error::from_raw_os_error(errno).into(),
    }
}

impl Channel for Stream {
    fn set_owner(&mut self, owner: &Waker) {
        self.source.set_owner(owner);
    }

    fn drive(&mut self) -> Result<bool> {
        if self.source.take(Ready::ERROR)
            && let Some(error) = self.socket.take_error()?
        {
            self.note(&error);
        }
        if self.connecting.is_some() {
            return self.finish_connecting();
        }
        self.errno.map_or(Ok(true), |errno| Err(failure(errno)))
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        None
    }

    #[inline]
    fn readable(&mut self) -> bool {
        if std::mem::take(&mut self.unsure) || self.errno.is_some() {
            return self.can_peek();
        }
        self.source.is(Ready::READ)
    }

    #[inline(always)]
    fn read(&mut self, buffer: &mut [u8], _: bool) -> Result<Received> {
        let room = buffer.len();
        // With no room, this finds out only whether the end has come.
        let mut spare = [0];
        let length = self.receive(if room == 0 { &mut spare } else { buffer }, room == 0)?;
        if length == 0 {
            return Ok(Received::end());
        }
        // A short read empties the socket (epoll(7)), which saves asking again. But a Unix stream also
        // stops at each write that carried a descriptor (unix(7)).
        self.unsure = length >= room || self.remote.is_none() || self.source.is(Ready::MARK);
        if self.unsure {
            self.source.set(Ready::READ)
        } else {
            self.source.clear(Ready::READ)
        }
        let is_early = self.is_early;
        self.is_early &= room == 0 || length == room;
        Ok(Received { is_early, ..Received::bytes(length.min(room)) })
    }

    fn writable(&self) -> bool {
        self.source.is(Ready::WRITE)
    }

    #[inline(always)]
    fn write(&mut self, parts: &[IoSlice<'_>], _: &SendOptions) -> Result<Option<usize>> {
        // After a failure that passes, such as ENOBUFS, the layers above no longer know what has left.
        if let Some(errno) = self.errno {
            return Err(failure(errno));
        }
        if !self.nagle.is_settled() {
            self.before_first_writes(parts);
        }
        let sent = match sys::socket::send(&self.socket, parts) {
            Ok(length) => Some(length),
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(error) => return Err(self.note(&error)),
        };
        // Only EAGAIN promises a later event; a short write can have other causes.
        if sent.is_none() {
            self.source.clear(Ready::WRITE);
        }
        Ok(sent)
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, is_short: bool) {
        if self.remote.is_some()
            && let Err(error) = self.socket.set_tcp_notsent_lowat(if is_short {
                16 * 1024
            } else {
                i32::MAX as u32
            })
        {
            log::warn!("cannot limit the kernel's send queue: {error}");
        }
        self.source.set(Ready::WRITE);
    }

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        None
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery {
            is_flushed: true,
            lingers: true,
            awaits_verdict: false,
            early_data: self.sent_early.into(),
            yielded_at: None,
            backlog: self,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        if half == Half::Receiving {
            return Ok(());
        }
        match self.socket.shutdown(Shutdown::Write) {
            Ok(()) => self.fin = Fin::Sent,
            Err(error) => {
                let cause = self.socket.take_error()?.unwrap_or(error);
                return Err(self.note(&cause));
            }
        }
        Ok(())
    }

    fn abort(&mut self) {
        self.is_aborted = true;
        if let Err(error) = self.socket.set_linger(Some(Duration::ZERO)) {
            log::warn!("cannot reset a connection: {error}");
        }
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        if self.remote.is_none() {
            return Ok(());
        }
        self.nagle.settle(&self.socket);
        let options =
            |set| if self.connecting.is_some() { handshake_options(set) } else { Options::of(set) };
        options(new).apply(&self.socket, self.is_ipv6(), &options(old))?;
        if let Some(properties) = &mut self.connecting {
            *properties = new.clone();
        }
        Ok(())
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        match side {
            Side::Local => local_address(&self.socket).ok(),
            Side::Remote => self.remote,
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        let socket = &self.socket;
        if matches!(id, Id::SocketDescriptor | Id::TcpNoDelay) {
            self.nagle.settle(socket);
        }
        Some(match id {
            Id::SocketDescriptor => socket.as_raw_fd().into(),
            Id::UnixPeerUid | Id::UnixPeerGid | Id::UnixPeerPid if self.remote.is_none() => {
                return peer_fact(socket, id);
            }
            Id::Multihoming => mptcp::info(socket).is_some().into(),
            Id::Multipath => mptcp::info(socket).map(|_| "active")?.into(),
            Id::MultipathPolicy if mptcp::count_busy(socket) > 1 => "aggregate".into(),
            Id::AdvertisesAltaddr => mptcp::info(socket)?.has_advertised.into(),
            Id::LocalAddresses | Id::RemoteAddresses if mptcp::info(socket).is_some() => {
                address_list(mptcp::addresses(socket, id == Id::LocalAddresses))
            }
            Id::Transport if self.remote.is_some() && mptcp::info(socket).is_none() => "TCP".into(),
            Id::KeepAlive => socket.keepalive().ok()?.into(),
            Id::TcpNoDelay => socket.tcp_nodelay().ok()?.into(),
            Id::ActiveReadBeforeSend => true.into(),
            Id::CongestionAlgorithm => String::from_utf8_lossy(&socket.tcp_congestion().ok()?)
                .trim_end_matches('\0')
                .into(),
            Id::SingularTransmissionMsgMaxLen => socket.tcp_mss().ok()?.into(),
            Id::PathStats => {
                let info = sys::socket::tcp_info(socket).ok()?;
                json!({
                    "rttMs": f64::from(info.tcpi_rtt) / 1000.0,
                    "congestionWindow": u64::from(info.tcpi_snd_cwnd) * u64::from(info.tcpi_snd_mss),
                    "packetsSent": sys::socket::segments_sent(socket).ok()?,
                    "retransmissions": info.tcpi_total_retrans,
                })
            }
            _ => return None,
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        Some(self)
    }
}

impl Backlog for Stream {
    fn unacknowledged(&self) -> u64 {
        self.outstanding(sys::socket::unacknowledged)
    }

    fn untransmitted(&self) -> u64 {
        self.outstanding(sys::socket::untransmitted)
    }

    fn congestion(&self) -> Option<Sample> {
        let [least_rtt, losses, marks] =
            sys::socket::congestion_signals(&self.socket).ok()?.map(u64::from);
        Some(Sample {
            least_rtt: Duration::from_micros(least_rtt).min(Duration::from_secs(5)),
            losses,
            marks,
        })
    }
}

impl Carrier for Stream {
    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.receive(buffer, true).ok()
    }

    fn claim_address(&mut self) {}
}

impl Drop for Stream {
    /// Closing tells the peer nothing while a child still has the socket.
    fn drop(&mut self) {
        if self.is_aborted && self.source.is_shared() {
            // These fail only if the connection has ended already.
            let _ = match self.remote {
                Some(_) => sys::socket::disconnect(&self.socket),
                None => self.socket.shutdown(std::net::Shutdown::Both),
            };
        }
    }
}
