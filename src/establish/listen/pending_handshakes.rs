//! Takes new channels from a listener's sockets, and holds each until its handshake is done.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::bind::ListeningSocket;
use super::proxy_header::AwaitedHeader;
use crate::error::{Error, Result};
use crate::establish::select::Stack;
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker};
use crate::security::Agent;
use crate::transport::{self, Channel, Setup};

/// How long to leave the sockets alone when the host is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(50);
/// Where security is optional, a peer that is silent this long waits for a greeting in the clear.
const FIRST_WORD: Duration = Duration::from_millis(500);
/// Established flows wait for this many, which take about 2 ms.
const HANDSHAKES_PER_CALL: usize = 16;
/// As many as the kernel queues. A socket that a successor shares might never run dry.
const LAST_PEERS: usize = 4096;

pub struct Arrival {
    pub stack: Stack,
    pub channel: Box<dyn Channel>,
    /// The one that a PROXY header has named.
    pub client: Option<SocketAddr>,
}

/// A peer that is not yet ready for use.
struct PendingPeer {
    arrival: Arrival,
    /// Set until its PROXY header has come.
    header: Option<AwaitedHeader>,
    /// Set while the channel is bare and its security is still to be put on.
    security: Option<(Rc<Agent>, Rc<PropertySet>)>,
    /// Where security is optional: until when to wait for the peer to show what it speaks.
    undecided_until: Option<Instant>,
}

enum Progress {
    Waiting(PendingPeer),
    Ready(Arrival),
    Failed,
}

impl PendingPeer {
    fn deadline(&self) -> Option<Instant> {
        match &self.header {
            Some(header) => header.deadline(),
            None => self.undecided_until.or(self.arrival.channel.deadline()),
        }
    }

    fn advance(mut self, queue: &HandshakeQueue, owner: &Waker, now: Instant) -> Progress {
        let label =
            (self.arrival.stack.clone(), self.arrival.client.or(self.arrival.channel.remote()));
        let fail = |error: Error| queue.refuse(&label.0, label.1, error);
        if let Some(header) = &mut self.header {
            match header.poll(&mut *self.arrival.channel, now) {
                Ok(Some(client)) => (self.arrival.client, self.header) = (client, None),
                Ok(None) => return Progress::Waiting(self),
                Err(error) => return fail(error),
            }
            self.undecided_until = self.undecided_until.map(|_| now + FIRST_WORD);
        }
        if let Some(until) = self.undecided_until {
            match transport::begins_securely(&mut *self.arrival.channel) {
                None if now < until => return Progress::Waiting(self),
                Some(true) => {}
                _ => (self.arrival.stack.secure, self.security) = (false, None),
            }
            self.undecided_until = None;
        }
        if let Some((agent, properties)) = self.security.take() {
            // A closed flow's last datagrams come here, and must not each hold a place for a handshake.
            let channel = &mut *self.arrival.channel;
            if channel.max_message().is_some() && transport::begins_securely(channel) == Some(false)
            {
                return Progress::Failed;
            }
            match transport::secure(self.arrival.channel, &agent, &Setup::new(owner, &properties)) {
                Ok(channel) => self.arrival.channel = channel,
                Err(error) => return fail(error),
            }
        }
        match self.arrival.channel.drive() {
            Ok(false) => Progress::Waiting(self),
            Ok(true) => {
                let Arrival { stack, channel, .. } = &mut self.arrival;
                // Such a transport has told its peers apart by itself.
                if stack.capabilities().runs_over_dtls {
                    stack.secure = channel.fact(Id::SecurityProtocol).is_some();
                }
                Progress::Ready(self.arrival)
            }
            Err(error) => fail(error),
        }
    }
}

/// A task of its own, so that a slow handshake costs the others nothing.
struct Handshake {
    serial: u64,
    task: Task,
    peer: RefCell<Option<PendingPeer>>,
    queue: Weak<HandshakeQueue>,
}

struct HandshakeQueue {
    owner: Waker,
    /// Oldest first.
    pending: RefCell<BTreeMap<u64, Rc<Handshake>>>,
    finished: RefCell<VecDeque<Arrival>>,
    failures: Cell<u64>,
}

impl HandshakeQueue {
    fn refuse(&self, stack: &Stack, peer: Option<SocketAddr>, cause: impl Display) -> Progress {
        let peer = peer.map(|peer| peer.to_string()).unwrap_or_default();
        log::info!("{stack} handshake with {peer} failed: {cause}");
        self.failures.set(self.failures.get() + 1);
        Progress::Failed
    }
}

impl Driver for Handshake {
    fn drive(self: Rc<Self>, now: Instant) {
        let (Some(queue), Some(peer)) = (self.queue.upgrade(), self.peer.take()) else { return };
        match peer.advance(&queue, &self.task, now) {
            Progress::Waiting(peer) => {
                self.task.wake_at(peer.deadline());
                self.peer.replace(Some(peer));
                return;
            }
            Progress::Ready(mut arrival) => {
                arrival.channel.set_owner(&queue.owner);
                queue.finished.borrow_mut().push_back(arrival);
                queue.owner.wake();
            }
            Progress::Failed => {}
        }
        let pending = &mut *queue.pending.borrow_mut();
        pending.remove(&self.serial);
        // A listener that drains waits for the last.
        if pending.is_empty() {
            queue.owner.wake();
        }
    }
}

pub struct PendingHandshakes {
    sockets: Vec<ListeningSocket>,
    agent: Option<Rc<Agent>>,
    next_socket: usize,
    queue: Rc<HandshakeQueue>,
    serial: u64,
    retry_at: Option<Instant>,
    is_short: bool,
    local: SocketAddr,
    /// Set once it drains.
    last_call: Option<LastCall>,
}

/// What the sockets may still bring before they are closed.
struct LastCall {
    until: Instant,
    peers_left: usize,
}

impl PendingHandshakes {
    pub fn new(sockets: Vec<ListeningSocket>, agent: Option<Rc<Agent>>, owner: &Waker) -> Self {
        let queue = HandshakeQueue {
            owner: owner.clone(),
            pending: RefCell::default(),
            finished: RefCell::default(),
            failures: Cell::new(0),
        };
        Self {
            local: sockets[0].acceptor.local(),
            last_call: None,
            sockets,
            agent,
            next_socket: 0,
            queue: Rc::new(queue),
            serial: 0,
            retry_at: None,
            is_short: false,
        }
    }

    /// The next channel that is ready for use.
    pub fn next(&mut self, properties: &Rc<PropertySet>, now: Instant) -> Option<Arrival> {
        if let Some(arrival) = self.queue.finished.borrow_mut().pop_front() {
            return Some(arrival);
        }
        self.retry_at = None;
        for _ in 0..HANDSHAKES_PER_CALL {
            let peer = self.accept(properties, now);
            if let Some(call) = &mut self.last_call {
                call.peers_left = call.peers_left.saturating_sub(peer.is_some().into());
                if call.peers_left == 0 || peer.is_none() && call.until <= now {
                    self.sockets.clear();
                }
            }
            match peer?.advance(&self.queue, &self.queue.owner, now) {
                Progress::Ready(arrival) => return Some(arrival),
                Progress::Waiting(peer) => self.hold(peer, properties.limit(Id::MaxHandshakes)),
                Progress::Failed => {}
            }
        }
        self.queue.owner.wake();
        None
    }

    /// Takes the sockets in turn, so that a busy one cannot starve the others.
    fn accept(&mut self, properties: &Rc<PropertySet>, now: Instant) -> Option<PendingPeer> {
        for _ in 0..self.sockets.len() {
            self.next_socket = (self.next_socket + 1) % self.sockets.len();
            let ListeningSocket { stack, is_optional, acceptor } =
                &mut self.sockets[self.next_socket];
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(channel)) => {
                    self.is_short = false;
                    return Some(PendingPeer {
                        arrival: Arrival { stack: stack.clone(), channel, client: None },
                        header: properties
                            .flag(Id::ProxyProtocol)
                            .then(|| AwaitedHeader::new(properties, now)),
                        security: self
                            .agent
                            .clone()
                            .filter(|_| stack.is_layered())
                            .map(|agent| (agent, properties.clone())),
                        undecided_until: (*is_optional && stack.is_layered())
                            .then(|| now + FIRST_WORD),
                    });
                }
                Err(error) => self.pause(&error, now),
            }
        }
        None
    }

    fn pause(&mut self, error: &Error, now: Instant) {
        if !std::mem::replace(&mut self.is_short, true) {
            log::warn!("cannot accept on port {}, and will keep trying: {error}", self.port());
        }
        self.retry_at = Some(now + RETRY);
    }

    fn hold(&mut self, mut peer: PendingPeer, limit: usize) {
        let mut pending = self.queue.pending.borrow_mut();
        while pending.len() >= limit
            && let Some((_, oldest)) = pending.pop_first()
        {
            if let Some(PendingPeer { arrival, .. }) = oldest.peer.take() {
                self.queue.refuse(
                    &arrival.stack,
                    arrival.channel.remote(),
                    "maxHandshakes was reached",
                );
            }
        }
        let task = Task::unassigned(self.queue.owner.reactor());
        peer.arrival.channel.set_owner(&task);
        task.wake();
        self.serial += 1;
        let (peer, queue) = (RefCell::new(Some(peer)), Rc::downgrade(&self.queue));
        let handshake = Rc::new(Handshake { serial: self.serial, task, peer, queue });
        handshake.task.assign(&handshake);
        pending.insert(self.serial, handshake);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let last_call = self.last_call.as_ref().filter(|_| !self.sockets.is_empty());
        self.retry_at.into_iter().chain(last_call.map(|call| call.until)).min()
    }

    /// Takes no new peers, but goes on with those that have begun.
    pub fn drain(&mut self, now: Instant) {
        if self.last_call.is_none() {
            let grace = self.sockets.iter_mut().map(|socket| socket.acceptor.drain()).max();
            self.last_call =
                Some(LastCall { until: now + grace.unwrap_or_default(), peers_left: LAST_PEERS });
        }
    }

    pub fn is_draining(&self) -> bool {
        self.last_call.is_some()
    }

    pub fn is_drained(&self) -> bool {
        self.sockets.is_empty()
            && self.queue.pending.borrow().is_empty()
            && self.queue.finished.borrow().is_empty()
    }

    pub fn export(&self) -> Json {
        self.sockets.iter().filter_map(|socket| socket.acceptor.export()).collect()
    }

    pub fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.sockets.iter_mut().try_for_each(|socket| socket.acceptor.configure(old, new))
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    pub fn port(&self) -> u16 {
        self.local().port()
    }

    pub fn failures(&self) -> u64 {
        self.queue.failures.get()
    }

    pub fn describe(&self) -> Json {
        let socket = |ListeningSocket { stack, acceptor, .. }: &ListeningSocket| {
            let local = acceptor.local();
            json!({"transport": stack.name(), "secure": stack.secure, "address": address_text(local), "port": local.port(), "dropped": acceptor.dropped()})
        };
        self.sockets.iter().map(socket).collect()
    }
}
