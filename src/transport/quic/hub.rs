//! A listener's socket: routes packets by connection ID, and answers those that have no connection.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use quiche::{ConnectionId, Header, RecvInfo, RetryConnectionIds, Type};
use socket2::Socket;

use super::channel::QuicChannel;
use super::io::{Io, RECEIVES_PER_PASS};
use super::session::Session;
use super::{Quic, SOCKET_BUFFER, config};
use crate::error::Result;
use crate::properties::{self, PropertySet};
use crate::reactor::{Driver, Task, Waker};
use crate::security::{self, Agent, Negotiation, Protocol, Tickets, boring};
use crate::sys::datagram::Departure;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{Acceptor, Channel, Setup};
use crate::{sys, text};

pub type Id = Box<[u8]>;

const ID_LENGTH: usize = 16;
/// Connections that the listener has not yet taken.
const BACKLOG: usize = 1024;
const RETRY_LIFETIME: Duration = Duration::from_secs(10);
/// A stateless reset is shorter than what caused it, so two ends cannot trade them for ever.
const SHORTEST_RESET: usize = 22;
const LONGEST_RESET: usize = 42;

struct Front {
    owner: Waker,
    agent: Rc<Agent>,
    arrivals: VecDeque<QuicChannel>,
    /// Connections without a flow, to which the peer has added a stream.
    returning: VecDeque<Weak<Session>>,
}

pub struct Hub {
    pub socket: DatagramSocket,
    task: Task,
    quic: Quic,
    properties: RefCell<Rc<PropertySet>>,
    /// `None` once the listener has closed.
    front: RefCell<Option<Front>>,
    routes: RefCell<HashMap<Id, Rc<Session>>>,
    /// Those that have been created, of which some are still in their handshakes.
    recent: RefCell<Vec<Weak<Session>>>,
    connections: Cell<usize>,
    blocked: RefCell<Vec<Weak<Session>>>,
    retry_tokens: Tickets,
    reset_key: Vec<u8>,
    dropped: Cell<u64>,
    /// It has used its share of this pass.
    is_resting: Cell<bool>,
}

impl Hub {
    pub fn is_listening(&self) -> bool {
        self.front.try_borrow().is_ok_and(|front| front.is_some())
    }

    pub fn offer(&self, session: &Rc<Session>) {
        if let Some(front) = &mut *self.front.borrow_mut() {
            let session = Rc::downgrade(session);
            front.returning.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&session));
            front.returning.push_back(session);
            front.owner.wake();
        }
    }

    pub fn wake_when_writable(&self, session: &Rc<Session>) {
        let (session, mut blocked) = (Rc::downgrade(session), self.blocked.borrow_mut());
        if !blocked.iter().any(|other| other.ptr_eq(&session)) {
            blocked.push(session);
        }
    }

    fn reset_token(&self, id: &[u8]) -> u128 {
        let mac = security::mac(&self.reset_key, id);
        u128::from_be_bytes(std::array::from_fn(|i| mac[i]))
    }

    /// A connection ID, and the token that resets its connection.
    pub fn new_id(&self) -> Result<(Id, u128)> {
        let id = sys::random::<ID_LENGTH>()?;
        Ok((id.into(), self.reset_token(&id)))
    }

    pub fn route(&self, id: &[u8], session: &Rc<Session>, ids: &mut Vec<Id>) {
        self.routes.borrow_mut().insert(id.into(), session.clone());
        ids.push(id.into());
    }

    pub fn unroute(&self, id: &[u8]) {
        self.routes.borrow_mut().remove(id);
    }

    pub fn forget(&self, ids: &[Id]) {
        ids.iter().for_each(|id| self.unroute(id));
        self.connections.set(self.connections.get() - usize::from(!ids.is_empty()));
    }

    fn reply(&self, packet: &[u8], info: &RecvInfo) {
        let how =
            Departure { peer: Some(info.from), local: Some(info.to.ip()), ..Departure::default() };
        // The peer asks again if this is lost.
        self.socket.send(packet, &how);
    }

    fn find(self: &Rc<Self>, datagram: &mut [u8], info: &RecvInfo) -> Result<Option<Rc<Session>>> {
        if let Some(id) = datagram.get(1..=ID_LENGTH).filter(|_| datagram[0] & 0x80 == 0) {
            let session = self.routes.borrow().get(id).cloned();
            if session.is_none() && datagram.len() > SHORTEST_RESET {
                let mut reset = sys::random::<LONGEST_RESET>()?
                    [..(datagram.len() - 1).min(LONGEST_RESET) - 16]
                    .to_vec();
                reset[0] = reset[0] & 0x3f | 0x40;
                reset.extend(self.reset_token(id).to_be_bytes());
                self.reply(&reset, info);
            }
            return Ok(session);
        }
        let is_large = datagram.len() >= quiche::MIN_CLIENT_INITIAL_LEN;
        let header = Header::from_slice(datagram, ID_LENGTH)?;
        if let Some(session) = self.routes.borrow().get(&header.dcid[..]) {
            return Ok(Some(session.clone()));
        }
        if !is_large || !self.is_listening() || header.ty == Type::VersionNegotiation {
            return Ok(None);
        }
        if !quiche::version_is_supported(header.version) {
            let mut packet = [0; 600];
            let length = quiche::negotiate_version(&header.scid, &header.dcid, &mut packet)?;
            self.reply(&packet[..length], info);
            return Ok(None);
        }
        if header.ty == Type::Initial { self.admit(&header, info) } else { Ok(None) }
    }

    fn is_under_load(&self, threshold: usize) -> bool {
        let recent = &mut *self.recent.borrow_mut();
        if recent.len() >= threshold.min(recent.capacity()) {
            recent.retain(|session| {
                session
                    .upgrade()
                    .is_some_and(|session| !session.state.borrow().connection.is_established())
            });
        }
        recent.len() >= threshold
    }

    fn admit(self: &Rc<Self>, header: &Header<'_>, info: &RecvInfo) -> Result<Option<Rc<Session>>> {
        let properties = self.properties.borrow().clone();
        let Some((owner, agent, waiting)) = self
            .front
            .borrow()
            .as_ref()
            .map(|f| (f.owner.clone(), f.agent.clone(), f.arrivals.len()))
        else {
            return Ok(None);
        };
        if waiting >= BACKLOG
            || self.connections.get() >= properties.limit(properties::Id::MaxPeers)
        {
            self.dropped.set(self.dropped.get() + 1);
            return Ok(None);
        }
        // A token is good for one address and the connection ID that came with it.
        let scope = |id: &[u8]| format!("retry {} {}", info.from, text::hex(id));
        let original = header
            .token
            .as_ref()
            .and_then(|token| self.retry_tokens.open(&scope(&header.dcid), token));
        let (id, reset_token) = self.new_id()?;
        if original.is_none()
            && self.is_under_load(properties.limit(properties::Id::QuicRetryThreshold))
        {
            let (mut packet, token) =
                ([0; 256], self.retry_tokens.seal(&scope(&id), &header.dcid).unwrap_or_default());
            let length = quiche::retry(
                &header.scid,
                &header.dcid,
                &ConnectionId::from_ref(&id),
                &token,
                header.version,
                &mut packet,
            )?;
            self.reply(&packet[..length], info);
            return Ok(None);
        }
        let task = Task::unassigned(self.task.reactor());
        let negotiation = Negotiation::new(&agent, Protocol::Quic, &properties, 0, &task, false);
        let connection = boring::with_quic_config(&negotiation, |config| {
            config::apply(
                config,
                &properties,
                self.quic.mode,
                (info.from, config::longest_packet(info.from)),
                Some(reset_token),
            );
            let id = ConnectionId::from_ref(&id);
            match original.map(ConnectionId::from_vec) {
                None => quiche::accept_with_buf_factory(&id, None, info.to, info.from, config),
                Some(original) => {
                    let ids = RetryConnectionIds {
                        original_destination_cid: &original,
                        retry_source_cid: &header.dcid,
                    };
                    quiche::accept_with_retry(&id, ids, info.to, info.from, config)
                }
            }
        })??;
        let stream = Session::start(
            connection,
            Io::Shared(self.clone()),
            task,
            negotiation,
            &self.quic,
            &Setup::new(&owner, &properties),
        )?;
        let session = stream.session.clone();
        for id in [&id[..], &header.dcid] {
            self.route(id, &session, &mut session.state.borrow_mut().ids);
        }
        self.connections.set(self.connections.get() + 1);
        self.recent.borrow_mut().push(Rc::downgrade(&session));
        self.front
            .borrow_mut()
            .as_mut()
            .map(|front| front.arrivals.push_back(stream))
            .inspect(|()| owner.wake());
        Ok(Some(session))
    }
}

impl Driver for Hub {
    fn drive(self: Rc<Self>, now: Instant) {
        // Input that was read after the flows' turns would be acknowledged in a packet of its own.
        if self.is_resting.take() {
            return self.task.wake();
        }
        // ICMP errors are not passed on: finding their connections would take a second table. The
        // kernel keeps what they say of a path's MTU, and a connection that loses packets asks it.
        self.socket.errors(|_, _| {});
        let (mut touched, mut last_id) = (Vec::<Rc<Session>>::new(), None);
        let more = self.socket.receive(RECEIVES_PER_PASS, |datagram, arrival| {
            let Some(from) = arrival.peer.filter(|peer| peer.port() != 0) else { return };
            let mut to = self.socket.local;
            to.set_ip(arrival.local.unwrap_or(to.ip()));
            let info = RecvInfo { from, to };
            // A batch mostly has one connection ID.
            let id = datagram.get(1..=ID_LENGTH).filter(|_| datagram[0] & 0x80 == 0);
            let id = id.and_then(|id| <[u8; ID_LENGTH]>::try_from(id).ok());
            if let Some(session) = touched.last().filter(|_| id.is_some() && id == last_id) {
                return session.receive(datagram, info);
            }
            match self.find(datagram, &info) {
                Ok(Some(session)) => {
                    last_id = id;
                    session.receive(datagram, info);
                    if touched.last().is_none_or(|last| !Rc::ptr_eq(last, &session)) {
                        touched.push(session);
                    }
                }
                Ok(None) => {}
                Err(error) => log::debug!("ignoring a datagram from {from}: {error}"),
            }
        });
        touched.iter().for_each(|session| session.digest(now));
        if more {
            self.is_resting.set(true);
            self.task.wake();
        }
        if self.socket.writable() {
            self.blocked
                .take()
                .iter()
                .filter_map(Weak::upgrade)
                .for_each(|session| session.task.wake());
        }
    }
}

pub struct Listener(Rc<Hub>);

impl Listener {
    pub fn new(socket: Socket, quic: &Quic, setup: &Setup<'_>) -> Result<Self> {
        let task = Task::unassigned(setup.owner.reactor());
        let socket = DatagramSocket::new(socket, &task)?;
        socket.prepare_for_quic(SOCKET_BUFFER)?;
        let given_key = setup
            .properties
            .list(properties::Id::QuicResetKey)
            .first()
            .and_then(|key| text::from_hex(key));
        let front = Front {
            owner: setup.owner.clone(),
            agent: super::agent(setup)?.clone(),
            arrivals: VecDeque::new(),
            returning: VecDeque::new(),
        };
        let hub = Rc::new(Hub {
            socket,
            task,
            quic: quic.clone(),
            properties: RefCell::new(setup.properties.clone()),
            front: RefCell::new(Some(front)),
            routes: RefCell::default(),
            recent: RefCell::default(),
            connections: Cell::new(0),
            blocked: RefCell::default(),
            retry_tokens: Tickets::new(&[], RETRY_LIFETIME, String::new())?,
            reset_key: given_key.unwrap_or(sys::random::<32>()?.into()),
            dropped: Cell::new(0),
            is_resting: Cell::new(false),
        });
        hub.task.assign(&hub);
        Ok(Self(hub))
    }
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let mut front = self.0.front.borrow_mut();
        let Some(Front { owner, arrivals, returning, .. }) = &mut *front else { return Ok(None) };
        let mut returned = std::iter::from_fn(|| returning.pop_front())
            .filter_map(|session| QuicChannel::announce(&session.upgrade()?, owner));
        Ok(returned.next().or_else(|| arrivals.pop_front()).map(|stream| Box::new(stream) as _))
    }

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.0.properties.replace(new.clone());
        Ok(())
    }

    fn local(&self) -> SocketAddr {
        self.0.socket.local
    }

    fn dropped(&self) -> u64 {
        self.0.dropped.get()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        drop(self.0.front.take());
        // Connections without a flow were waiting for this listener, and now close.
        let sessions: Vec<_> = self.0.routes.borrow().values().cloned().collect();
        sessions.iter().for_each(Session::offer_streams);
    }
}
