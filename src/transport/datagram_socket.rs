//! A datagram socket that ICMP errors cannot stop.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use socket2::{Protocol, Socket};

use super::local_address;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Reactor, Ready, Source, Waker};
use crate::sys;
use crate::sys::datagram::{Arrival, Departure};
use crate::sys::events::coarse_time;

/// The kernel fails one call for each ICMP error, whichever peer it concerns.
const ATTEMPTS: usize = 4;
/// Joined datagrams that are shorter count as a read each. They are likely to be requests, and answering
/// some while the peer works on others keeps both ends busy.
const SHORT: usize = 512;
const ERRORS_PER_PASS: usize = 64;
/// In milliseconds. The route, and with it the device or the MTU, may change.
const REFUSAL_MEMORY: u64 = 1000;

/// What became of a send.
pub struct Outcome {
    /// The bytes that found no room, which the caller may offer again.
    pub left: usize,
    pub is_full: bool,
    /// Why the last datagram that was dropped could not be sent.
    pub error: Option<io::Error>,
}

/// EIO is from a device that cannot compute checksums. EINVAL is from an old kernel, or is how one says
/// that the segments are too long.
fn is_lasting(refusal: &io::Error) -> bool {
    matches!(refusal.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::ENOPROTOOPT))
}

pub struct DatagramSocket {
    source: Source,
    socket: Socket,
    owner: RefCell<Waker>,
    pub local: SocketAddr,
    /// The shortest segment that the kernel or the device has refused to cut, and when.
    refused_segment: Cell<Option<(u16, u64)>>,
    /// For UDP-Lite, the coverage that the socket is set to.
    coverage: Option<Cell<Option<u16>>>,
}

impl DatagramSocket {
    pub fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Takes a socket that is bound or connected.
    pub fn new(socket: Socket, owner: &Waker) -> io::Result<Self> {
        let local = local_address(&socket)?;
        sys::datagram::prepare(&socket, local.is_ipv6())?;
        if let Err(error) = sys::datagram::allow_joining(&socket) {
            log::info!("receiving datagrams one by one: {error}");
        }
        let source = Source::edge(&socket, owner)?;
        source.set(Ready::WRITE);
        Ok(Self {
            coverage: (socket.protocol()? == Some(Protocol::UDPLITE)).then(Cell::default),
            socket,
            source,
            owner: RefCell::new(owner.clone()),
            local,
            refused_segment: Cell::new(None),
        })
    }

    pub fn set_owner(&self, owner: &Waker) {
        self.source.set_owner(owner);
        self.owner.replace(owner.clone());
    }

    pub fn reactor(&self) -> &Reactor {
        self.source.reactor()
    }

    pub fn as_socket(&self) -> &Socket {
        &self.socket
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    pub fn wake(&self) {
        self.owner.borrow().wake();
    }

    /// Asks for buffers of `size` bytes; the kernel cuts that down to its own limit.
    pub fn enlarge(&self, size: usize) -> io::Result<()> {
        self.enlarge_input(size)?;
        let is_smaller = self.socket.send_buffer_size()? < size;
        if is_smaller { self.socket.set_send_buffer_size(size) } else { Ok(()) }
    }

    /// One that is larger already stays, as systemd or the socket hook may have gone past that limit.
    pub fn enlarge_input(&self, size: usize) -> io::Result<()> {
        let is_smaller = self.socket.recv_buffer_size()? < size;
        if is_smaller { self.socket.set_recv_buffer_size(size) } else { Ok(()) }
    }

    pub fn prepare_for_quic(&self, buffer_size: usize) -> io::Result<()> {
        sys::datagram::probe_mtu(&self.socket, self.local.is_ipv6())?;
        self.enlarge(buffer_size)
    }

    pub fn is_lite(&self) -> bool {
        self.coverage.is_some()
    }

    pub fn require_coverage(&self, properties: &PropertySet) -> io::Result<()> {
        let least = properties.coverage(Id::RecvChecksumLen, Id::FullChecksumRecv);
        if self.is_lite() { sys::datagram::set_least_coverage(&self.socket, least) } else { Ok(()) }
    }

    pub fn has_input(&self) -> bool {
        self.source.is(Ready::READ)
    }

    /// Passes the datagrams of up to `most` reads to `deliver`, and returns whether more may be waiting.
    pub fn receive(&self, most: usize, mut deliver: impl FnMut(&mut [u8], &Arrival)) -> bool {
        let (mut left, mut failures) = (most, 0);
        while left > 0 && self.source.is(Ready::READ) {
            self.source.reactor().with_scratch(|buffer| {
                match sys::datagram::receive(&self.socket, buffer) {
                    Ok(arrival) => {
                        match (&mut buffer[..arrival.length], arrival.segment) {
                            (datagram, 0) => deliver(datagram, &arrival),
                            (joined, size) => joined
                                .chunks_mut(size)
                                .for_each(|datagram| deliver(datagram, &arrival)),
                        }
                        let is_short = (1..SHORT).contains(&arrival.segment);
                        left = left.saturating_sub(if is_short {
                            arrival.length.div_ceil(arrival.segment)
                        } else {
                            1
                        });
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        self.source.clear(Ready::READ)
                    }
                    Err(_) => failures += 1,
                }
            });
            if failures == ATTEMPTS {
                self.wake();
                break;
            }
        }
        self.source.is(Ready::READ)
    }

    /// Passes each queued ICMP error to `report`, with the peer that it concerns.
    pub fn errors(&self, mut report: impl FnMut(SocketAddr, io::Error)) {
        if !self.source.is(Ready::ERROR) {
            return;
        }
        for _ in 0..ERRORS_PER_PASS {
            match sys::datagram::receive_error(&self.socket) {
                Ok(Arrival { peer: Some(peer), error: Some(error), .. }) => report(peer, error),
                Ok(_) => {}
                Err(_) => return self.source.clear(Ready::ERROR),
            }
        }
        self.wake();
    }

    pub fn writable(&self) -> bool {
        self.source.is(Ready::WRITE)
    }

    /// Sends a datagram, or a run of them that the kernel cuts apart. If it will not, they go one by one.
    pub fn send(&self, data: &[u8], how: &Departure) -> Outcome {
        let mut outcome = Outcome { left: data.len(), is_full: false, error: None };
        let segment = if how.segment == 0 { usize::MAX } else { how.segment.into() };
        let mut refusal = None;
        let is_worth_a_try = |(least, when): (u16, u64)| {
            how.segment < least || coarse_time() > when + REFUSAL_MEMORY
        };
        if data.len() > segment && self.refused_segment.get().is_none_or(is_worth_a_try) {
            match self.call(data, how) {
                Ok(true) => {
                    self.refused_segment
                        .update(|known| known.filter(|&(least, _)| how.segment < least));
                    return Outcome { left: 0, ..outcome };
                }
                Ok(false) => return Outcome { is_full: true, ..outcome },
                Err(error) => refusal = Some(error),
            }
        }
        let single = Departure { segment: 0, ..*how };
        loop {
            let rest = &data[data.len() - outcome.left..];
            let datagram = &rest[..rest.len().min(segment)];
            match self.call(datagram, &single) {
                Ok(true) => {}
                Ok(false) => return Outcome { is_full: true, ..outcome },
                Err(error) => outcome.error = Some(error),
            }
            outcome.left -= datagram.len();
            if outcome.left == 0 {
                break;
            }
        }
        if let Some(error) = refusal.filter(|error| outcome.error.is_none() && is_lasting(error))
            && self.refused_segment.replace(Some((how.segment, coarse_time()))).is_none()
        {
            log::info!("sending datagrams one by one: {error}");
        }
        outcome
    }

    /// Returns false if the socket is full.
    fn call(&self, data: &[u8], how: &Departure) -> io::Result<bool> {
        if let Some(coverage) = self.coverage.as_ref().filter(|now| now.get() != how.coverage) {
            sys::datagram::set_send_coverage(&self.socket, how.coverage)?;
            coverage.set(how.coverage);
        }
        let mut attempts = 0;
        loop {
            attempts += 1;
            match sys::datagram::send(&self.socket, self.local.is_ipv6(), data, how) {
                Ok(()) => return Ok(true),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.source.clear(Ready::WRITE);
                    return Ok(false);
                }
                // Any other failure is this datagram's own, and a copy of it may have been delivered locally.
                Err(error)
                    if attempts < ATTEMPTS
                        && error.raw_os_error().is_some_and(sys::socket::is_from_icmp) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
