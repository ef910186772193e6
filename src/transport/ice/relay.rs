//! One TURN server as one local address reaches it: over UDP, TCP or TLS.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::relay_stream::RelayStream;
use super::turn::{Account, Allocation, Event};
use crate::error::Result;
use crate::security::Agent;
use crate::sys::datagram::Departure;
use crate::transport::Setup;
use crate::transport::datagram_socket::DatagramSocket;

const MAX_REDIRECTS: u8 = 3;
/// After an allocation that had worked has ended.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Carriage {
    Udp,
    Tcp,
    Tls(Rc<Agent>),
}

#[derive(Clone)]
pub struct Server {
    pub address: SocketAddr,
    /// `None` for one that serves only STUN.
    pub relay: Option<(Carriage, Account)>,
}

enum Phase {
    Waiting(Instant),
    Running(Box<Allocation>, Option<RelayStream>),
    /// Until the network changes.
    Failed,
}

pub struct Relay {
    /// The one that was named, and the one that it may have sent us to.
    named: SocketAddr,
    server: SocketAddr,
    carriage: Carriage,
    account: Account,
    phase: Phase,
    redirects: u8,
    has_worked: bool,
    pub problem: Option<String>,
}

/// Returns false if the socket is full. A datagram that cannot be sent is lost like any other.
pub fn emit(socket: &DatagramSocket, data: &[u8], to: SocketAddr, traffic_class: u8) -> bool {
    !socket.send(data, &Departure { peer: Some(to), traffic_class, ..Departure::default() }).is_full
}

impl Relay {
    pub fn new(server: SocketAddr, carriage: Carriage, account: Account, now: Instant) -> Self {
        let phase = Phase::Waiting(now);
        Self {
            named: server,
            server,
            carriage,
            account,
            phase,
            redirects: 0,
            has_worked: false,
            problem: None,
        }
    }

    pub fn is_for(&self, server: SocketAddr, carriage: &Carriage) -> bool {
        self.named == server
            && std::mem::discriminant(&self.carriage) == std::mem::discriminant(carriage)
    }

    /// Whether its messages come to the UDP socket, from `source`.
    pub fn hears(&self, source: SocketAddr) -> bool {
        matches!(self.carriage, Carriage::Udp) && self.server == source
    }

    /// Lower is better.
    pub fn rank(&self) -> u16 {
        match self.carriage {
            Carriage::Udp => 0,
            Carriage::Tcp => 1,
            Carriage::Tls(_) => 2,
        }
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        if let Phase::Running(allocation, _) = &self.phase { &allocation.relayed } else { &[] }
    }

    pub fn is_gathering(&self) -> bool {
        !self.has_worked && !matches!(self.phase, Phase::Failed)
    }

    pub fn retry_if_failed(&mut self, now: Instant) {
        if let Phase::Failed = self.phase {
            (self.phase, self.server, self.redirects) = (Phase::Waiting(now), self.named, 0);
        }
    }

    fn fail(&mut self, cause: &str, now: Instant) {
        let over = ["", " over TCP", " over TLS"][usize::from(self.rank())];
        self.problem = Some(format!("{}{over} {cause}", self.server));
        self.phase = if self.has_worked { Phase::Waiting(now + RETRY) } else { Phase::Failed };
    }

    /// Takes one message from the server. A peer's data goes to `deliver`, with our address and the peer's.
    pub fn receive(
        &mut self,
        message: &[u8],
        deliver: &mut dyn FnMut(&[u8], SocketAddr, SocketAddr),
        now: Instant,
    ) {
        let Phase::Running(allocation, _) = &mut self.phase else { return };
        let own = [0, 1].map(|place| allocation.relayed.get(place).copied());
        let (mut alternate, mut failure) = (None, None);
        let report = |event: Event<'_>| match event {
            Event::Data(peer, data) => {
                if let Some(own) =
                    own.into_iter().flatten().find(|own| own.is_ipv6() == peer.is_ipv6())
                {
                    deliver(data, own, peer);
                }
            }
            Event::Redirect(server) => alternate = Some(server),
            Event::Failure(cause) => failure = Some(cause),
        };
        allocation.receive(message, report, now);
        self.has_worked |= !allocation.relayed.is_empty();
        match alternate {
            Some(server)
                if self.redirects < MAX_REDIRECTS && server.is_ipv6() == self.server.is_ipv6() =>
            {
                (self.server, self.phase) = (server, Phase::Waiting(now));
                self.redirects += 1;
            }
            Some(server) => {
                self.fail(&format!("sent us on to {server}, which we cannot follow"), now)
            }
            None => failure.map_or((), |cause| self.fail(&cause, now)),
        }
    }

    /// The same for all that has come over its stream.
    pub fn read_stream(
        &mut self,
        deliver: &mut dyn FnMut(&[u8], SocketAddr, SocketAddr),
        now: Instant,
    ) {
        let Phase::Running(_, Some(stream)) = &mut self.phase else { return };
        match stream.read() {
            Ok(messages) => messages.iter().for_each(|message| self.receive(message, deliver, now)),
            Err(error) => self.fail(&format!("failed: {error}"), now),
        }
    }

    /// Sends what is due, and returns when to come back. `setup` is for its stream.
    pub fn poll(
        &mut self,
        socket: &DatagramSocket,
        peers: &[IpAddr],
        setup: &Setup<'_>,
        now: Instant,
    ) -> Option<Instant> {
        if let Phase::Running(allocation, _) = &self.phase
            && let Some(cause) = allocation.expiry(now)
        {
            self.fail(cause, now);
        }
        self.advance(socket, peers, setup, now).unwrap_or_else(|error| {
            self.fail(&format!("failed: {error}"), now);
            self.has_worked.then_some(now + RETRY)
        })
    }

    fn advance(
        &mut self,
        socket: &DatagramSocket,
        peers: &[IpAddr],
        setup: &Setup<'_>,
        now: Instant,
    ) -> Result<Option<Instant>> {
        if matches!(self.phase, Phase::Waiting(time) if time <= now) {
            let stream = match &self.carriage {
                Carriage::Udp => None,
                Carriage::Tcp => Some(RelayStream::connect(self.server, None, setup)?),
                Carriage::Tls(agent) => {
                    Some(RelayStream::connect(self.server, Some(agent), setup)?)
                }
            };
            let allocation = Allocation::new(self.account.clone(), stream.is_some(), now);
            self.phase = Phase::Running(allocation.into(), stream);
        }
        let (allocation, stream) = match &mut self.phase {
            Phase::Running(allocation, stream) => (allocation, stream),
            Phase::Waiting(time) => return Ok(Some(*time)),
            Phase::Failed => return Ok(None),
        };
        allocation.permit(peers, now);
        let deadline = allocation.poll(now)?;
        for request in allocation.output.drain(..) {
            match stream {
                Some(stream) => stream.queue(&request),
                None => _ = emit(socket, &request, self.server, 0),
            }
        }
        stream.as_mut().map_or(Ok(()), RelayStream::flush)?;
        Ok(Some(deadline))
    }

    /// `None` if it shares the UDP socket.
    pub fn has_room_in_stream(&self) -> Option<bool> {
        if let Phase::Running(_, Some(stream)) = &self.phase {
            Some(stream.has_room())
        } else {
            None
        }
    }

    /// Returns false if there is no room. Until the peer's permission has come, the relay drops it.
    pub fn send(
        &mut self,
        socket: &DatagramSocket,
        data: &[u8],
        peer: SocketAddr,
        traffic_class: u8,
    ) -> bool {
        match &mut self.phase {
            Phase::Running(allocation, Some(stream)) => stream.send(&allocation.wrap(data, peer)),
            Phase::Running(allocation, None) => {
                emit(socket, &allocation.wrap(data, peer), self.server, traffic_class)
            }
            Phase::Waiting(_) | Phase::Failed => true,
        }
    }

    pub fn favour(&mut self, peer: SocketAddr, now: Instant) {
        if let Phase::Running(allocation, _) = &mut self.phase {
            allocation.bind_channel(peer, now);
        }
    }

    pub fn leave(&mut self, socket: &DatagramSocket) {
        if let Phase::Running(allocation, stream) = &mut self.phase
            && let Some(farewell) = allocation.farewell()
        {
            match stream {
                Some(stream) => stream.send(&farewell),
                None => emit(socket, &farewell, self.server, 0),
            };
        }
    }
}
