//! A listener's socket: routes packets by connection ID, and answers those that have no connection.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use quiche::{ConnectionId, Header, RecvInfo, RetryConnectionIds, Type};

use super::channel::QuicChannel;
use super::io::{Io, RECEIVES_PER_PASS};
use super::session::Session;
use super::{Quic, SOCKET_BUFFER, config};
use crate::error::Result;
use crate::properties::{self, PropertySet};
use crate::reactor::{Driver, Task, Waker, taken_over};
use crate::security::{self, Agent, Negotiation, Protocol, Tickets, boring};
use crate::sys::datagram::{Arrival, Departure};
use crate::transport::Setup;
use crate::transport::sharing::{Key, Member, SharedSocket, Sorted};
use crate::{sys, text};

pub type Id = Box<[u8]>;

/// An ID is random bytes, and then its member under a mask that depends on them. So the other listeners of
/// the port can tell whose it is, and an observer cannot link two IDs (RFC 9000 section 5.1).
const ID_LENGTH: usize = 16;
const ID_RANDOM: usize = 10;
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
    pub shared: SharedSocket,
    /// The member that its connections belong to.
    member: Cell<Member>,
    task: Task,
    quic: Quic,
    pub properties: RefCell<Rc<PropertySet>>,
    /// `None` once the listener has closed.
    front: RefCell<Option<Front>>,
    routes: RefCell<HashMap<Id, Rc<Session>>>,
    /// Those that have been created, of which some are still in their handshakes.
    recent: RefCell<Vec<Weak<Session>>>,
    connections: Cell<usize>,
    blocked: RefCell<Vec<Weak<Session>>>,
    retry_tokens: Tickets,
    reset_key: Vec<u8>,
    pub dropped: Cell<u64>,
    /// It has used its share of this pass.
    is_resting: Cell<bool>,
}

impl Hub {
    pub fn new(local: SocketAddr, quic: &Quic, setup: &Setup<'_>) -> Result<Rc<Self>> {
        let task = Task::unassigned(setup.owner.reactor());
        let shared =
            SharedSocket::bind("QUIC", socket2::Protocol::UDP, local, setup, &task, false)?;
        shared.socket.prepare_for_quic(SOCKET_BUFFER)?;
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
        let hub = Rc::new(Self {
            member: Cell::new(shared.member()),
            task,
            quic: quic.clone(),
            properties: RefCell::new(setup.properties.clone()),
            front: RefCell::new(Some(front)),
            routes: RefCell::default(),
            recent: RefCell::default(),
            connections: Cell::new(0),
            blocked: RefCell::default(),
            retry_tokens: Tickets::new(
                &[text::hex(&shared.derive("retry", &[]))],
                RETRY_LIFETIME,
                String::new(),
            )?,
            reset_key: given_key.unwrap_or_else(|| shared.derive("reset", &[]).into()),
            shared,
            dropped: Cell::new(0),
            is_resting: Cell::new(false),
        });
        hub.task.assign(&hub);
        Ok(hub)
    }

    /// The next new connection, or stream of one that has no flow.
    pub fn next_arrival(&self) -> Option<QuicChannel> {
        let mut front = self.front.borrow_mut();
        let Front { owner, arrivals, returning, .. } = front.as_mut()?;
        let mut returned = std::iter::from_fn(|| returning.pop_front())
            .filter_map(|session| QuicChannel::announce(&session.upgrade()?, owner));
        returned.next().or_else(|| arrivals.pop_front())
    }

    /// Those that have arrived can still be taken.
    pub fn stop_listening(&self) {
        self.shared.stop_listening(self.connections.get() > 0);
    }

    pub fn close_listener(&self) {
        drop(self.front.take());
        // Connections without a flow were waiting for this listener, and now close.
        let sessions: Vec<_> = self.routes.borrow().values().cloned().collect();
        sessions.iter().for_each(Session::offer_streams);
        self.stop_listening();
    }

    pub fn is_listening(&self) -> bool {
        self.front.try_borrow().is_ok_and(|front| front.is_some())
    }

    pub fn has_backlog(&self) -> bool {
        self.shared.socket.has_input()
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
        let mut id = [0; ID_LENGTH];
        id[..ID_RANDOM].copy_from_slice(&sys::random::<ID_RANDOM>()?);
        id[ID_RANDOM..][..4].copy_from_slice(&self.member.get().0.to_le_bytes());
        self.mask(&mut id);
        Ok((id.into(), self.reset_token(&id)))
    }

    fn mask(&self, id: &mut [u8; ID_LENGTH]) {
        let mask = self.shared.derive("connection ID", &id[..ID_RANDOM]);
        id[ID_RANDOM..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }

    /// Passes a packet to the listener that made its ID. `None` if there is no such other listener.
    fn pass_to_issuer(&self, id: &[u8], datagram: &[u8], arrival: &Arrival) -> Option<Sorted> {
        let mut id = <[u8; ID_LENGTH]>::try_from(id)
            .ok()
            .filter(|_| self.shared.is_shared() && arrival.hops == 0)?;
        self.mask(&mut id);
        let [.., a, b, c, d, 0, 0] = id else { return None };
        self.shared.pass_to(Member(u32::from_le_bytes([a, b, c, d])), datagram, arrival)
    }

    /// For the ID that a client has chosen, so that all of its first flight reaches one listener.
    fn key(&self, id: &[u8]) -> Option<Key> {
        self.shared.key(|| id.into())
    }

    /// After a fork: gives up the connections if another process has them.
    pub fn follow_membership(&self) {
        let member = self.shared.member();
        if self.member.replace(member) == member {
            return;
        }
        self.connections.set(0);
        for session in self.routes.take().into_values() {
            session.disown(taken_over());
        }
    }

    pub fn route(&self, id: &[u8], session: &Rc<Session>, ids: &mut Vec<Id>) {
        self.routes.borrow_mut().insert(id.into(), session.clone());
        ids.push(id.into());
    }

    pub fn unroute(&self, id: &[u8]) {
        self.routes.borrow_mut().remove(id);
        self.shared.release(self.key(id), self.member.get());
    }

    pub fn forget(&self, ids: &[Id]) {
        ids.iter().for_each(|id| self.unroute(id));
        self.connections.set(self.connections.get() - usize::from(!ids.is_empty()));
        let routes = &mut *self.routes.borrow_mut();
        routes.shrink_to(BACKLOG.max(4 * routes.len()));
    }

    fn reply(&self, packet: &[u8], info: &RecvInfo) {
        // The peer asks again if this is lost.
        self.shared.socket.send(packet, &Departure::between(info.to, info.from));
    }

    fn find(
        self: &Rc<Self>,
        datagram: &mut [u8],
        info: &RecvInfo,
        arrival: &Arrival,
    ) -> Result<Option<Rc<Session>>> {
        if let Some(id) = datagram.get(1..=ID_LENGTH).filter(|_| datagram[0] & 0x80 == 0) {
            let session = self.routes.borrow().get(id).cloned();
            if session.is_none()
                && self.pass_to_issuer(id, datagram, arrival).is_none()
                && datagram.len() > SHORTEST_RESET
            {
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
        let key = self.key(&header.dcid);
        let passed_on = self
            .shared
            .pass_to_holder(key, datagram, arrival)
            .or_else(|| self.pass_to_issuer(&header.dcid, datagram, arrival));
        if passed_on.is_some() || !is_large || header.ty == Type::VersionNegotiation {
            return Ok(None);
        }
        if !quiche::version_is_supported(header.version) {
            let mut packet = [0; 600];
            let length = quiche::negotiate_version(&header.scid, &header.dcid, &mut packet)?;
            self.reply(&packet[..length], info);
            return Ok(None);
        }
        if header.ty != Type::Initial || self.shared.sort(key, datagram, arrival) != Sorted::Ours {
            return Ok(None);
        }
        let admitted = self.admit(&header, info);
        if !matches!(admitted, Ok(Some(_))) {
            self.shared.release(key, self.member.get());
        }
        admitted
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
            self.task.reactor().note_backlog();
            return self.task.wake();
        }
        if self.shared.is_left_to_parent() {
            return;
        }
        self.follow_membership();
        // ICMP errors are not passed on: finding their connections would take a second table. The
        // kernel keeps what they say of a path's MTU, and a connection that loses packets asks it.
        self.shared.socket.errors(|_, _| {});
        let (mut touched, mut last_id) = (Vec::<Rc<Session>>::new(), None);
        let take = |datagram: &mut [u8], arrival: &Arrival| {
            let Some(from) = arrival.peer.filter(|peer| peer.port() != 0) else { return };
            let mut to = self.shared.socket.local;
            to.set_ip(arrival.local.unwrap_or(to.ip()));
            if let SocketAddr::V6(to) = &mut to {
                to.set_scope_id(arrival.zone);
            }
            let info = RecvInfo { from, to };
            // A batch mostly has one connection ID.
            let id = datagram.get(1..=ID_LENGTH).filter(|_| datagram[0] & 0x80 == 0);
            let id = id.and_then(|id| <[u8; ID_LENGTH]>::try_from(id).ok());
            if let Some(session) = touched.last().filter(|_| id.is_some() && id == last_id) {
                return session.receive(datagram, info);
            }
            match self.find(datagram, &info, arrival) {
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
        };
        let more = self
            .shared
            .receive(&self.task, take, |socket, take| socket.receive(RECEIVES_PER_PASS, take));
        touched.iter().for_each(|session| session.digest(now));
        if more {
            self.is_resting.set(true);
            self.task.reactor().note_backlog();
            self.task.wake();
        }
        if self.shared.socket.writable() {
            self.blocked
                .take()
                .iter()
                .filter_map(Weak::upgrade)
                .for_each(|session| session.task.wake());
        }
    }
}
