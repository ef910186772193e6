//! Takes new channels from a listener's sockets, and holds each until its handshake is done.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::bind::Door;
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
const HANDSHAKES_PER_CALL: usize = 64;

pub struct Arrival {
    pub stack: Stack,
    pub channel: Box<dyn Channel>,
}

/// A peer that is not yet ready for use.
struct Guest {
    arrival: Arrival,
    /// Set while the channel is bare and its security is still to be put on.
    security: Option<(Rc<Agent>, Rc<PropertySet>)>,
    /// Where security is optional: until when to wait for the peer to show what it speaks.
    undecided_until: Option<Instant>,
}

enum Progress {
    Waiting(Guest),
    Ready(Arrival),
    Failed,
}

impl Guest {
    fn advance(mut self, room: &Room, owner: &Waker, now: Instant) -> Progress {
        let label = (self.arrival.stack.clone(), self.arrival.channel.remote());
        let fail = |error: Error| room.turn_away(&label.0, label.1, error);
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
            Ok(true) => Progress::Ready(self.arrival),
            // The flow reports the failure, after what came before it.
            Err(_) if self.arrival.channel.has_started() => Progress::Ready(self.arrival),
            Err(error) => fail(error),
        }
    }
}

/// A task of its own, so that a slow handshake costs the others nothing.
struct Handshake {
    serial: u64,
    task: Task,
    guest: RefCell<Option<Guest>>,
    room: Weak<Room>,
}

struct Room {
    owner: Waker,
    /// Oldest first.
    pending: RefCell<BTreeMap<u64, Rc<Handshake>>>,
    finished: RefCell<VecDeque<Arrival>>,
    failures: Cell<u64>,
}

impl Room {
    fn turn_away(&self, stack: &Stack, peer: Option<SocketAddr>, cause: impl Display) -> Progress {
        let peer = peer.map(|peer| peer.to_string()).unwrap_or_default();
        log::info!("{stack} handshake with {peer} failed: {cause}");
        self.failures.set(self.failures.get() + 1);
        Progress::Failed
    }
}

impl Driver for Handshake {
    fn drive(self: Rc<Self>, now: Instant) {
        let (Some(room), Some(guest)) = (self.room.upgrade(), self.guest.take()) else { return };
        match guest.advance(&room, &self.task, now) {
            Progress::Waiting(guest) => {
                self.task.wake_at(guest.undecided_until.or(guest.arrival.channel.deadline()));
                self.guest.replace(Some(guest));
                return;
            }
            Progress::Ready(mut arrival) => {
                arrival.channel.set_owner(&room.owner);
                room.finished.borrow_mut().push_back(arrival);
                room.owner.wake();
            }
            Progress::Failed => {}
        }
        room.pending.borrow_mut().remove(&self.serial);
    }
}

pub struct Lobby {
    doors: Vec<Door>,
    agent: Option<Rc<Agent>>,
    next_door: usize,
    room: Rc<Room>,
    serial: u64,
    retry_at: Option<Instant>,
    is_short: bool,
}

impl Lobby {
    pub fn new(doors: Vec<Door>, agent: Option<Rc<Agent>>, owner: &Waker) -> Self {
        let room = Room {
            owner: owner.clone(),
            pending: RefCell::default(),
            finished: RefCell::default(),
            failures: Cell::new(0),
        };
        Self {
            doors,
            agent,
            next_door: 0,
            room: Rc::new(room),
            serial: 0,
            retry_at: None,
            is_short: false,
        }
    }

    /// The next channel that is ready for use.
    pub fn next(&mut self, properties: &Rc<PropertySet>, now: Instant) -> Option<Arrival> {
        if let Some(arrival) = self.room.finished.borrow_mut().pop_front() {
            return Some(arrival);
        }
        self.retry_at = None;
        for _ in 0..HANDSHAKES_PER_CALL {
            match self.accept(properties, now)?.advance(&self.room, &self.room.owner, now) {
                Progress::Ready(arrival) => return Some(arrival),
                Progress::Waiting(guest) => self.hold(guest, properties.limit(Id::MaxHandshakes)),
                Progress::Failed => {}
            }
        }
        self.room.owner.wake();
        None
    }

    /// Takes the sockets in turn, so that a busy one cannot starve the others.
    fn accept(&mut self, properties: &Rc<PropertySet>, now: Instant) -> Option<Guest> {
        for _ in 0..self.doors.len() {
            self.next_door = (self.next_door + 1) % self.doors.len();
            let Door { stack, is_optional, acceptor } = &mut self.doors[self.next_door];
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(channel)) => {
                    self.is_short = false;
                    return Some(Guest {
                        arrival: Arrival { stack: stack.clone(), channel },
                        security: self
                            .agent
                            .clone()
                            .filter(|_| stack.is_layered())
                            .map(|agent| (agent, properties.clone())),
                        undecided_until: is_optional.then(|| now + FIRST_WORD),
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

    fn hold(&mut self, mut guest: Guest, limit: usize) {
        let mut pending = self.room.pending.borrow_mut();
        while pending.len() >= limit
            && let Some((_, oldest)) = pending.pop_first()
        {
            if let Some(Guest { arrival, .. }) = oldest.guest.take() {
                self.room.turn_away(
                    &arrival.stack,
                    arrival.channel.remote(),
                    "maxHandshakes was reached",
                );
            }
        }
        let task = Task::unassigned(self.room.owner.reactor());
        guest.arrival.channel.set_owner(&task);
        task.wake();
        self.serial += 1;
        let (guest, room) = (RefCell::new(Some(guest)), Rc::downgrade(&self.room));
        let handshake = Rc::new(Handshake { serial: self.serial, task, guest, room });
        handshake.task.assign(&handshake);
        pending.insert(self.serial, handshake);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.doors.iter_mut().try_for_each(|door| door.acceptor.configure(old, new))
    }

    pub fn local(&self) -> SocketAddr {
        self.doors[0].acceptor.local()
    }

    pub fn port(&self) -> u16 {
        self.local().port()
    }

    pub fn failures(&self) -> u64 {
        self.room.failures.get()
    }

    pub fn describe(&self) -> Json {
        let door = |Door { stack, acceptor, .. }: &Door| {
            let local = acceptor.local();
            json!({"transport": stack.name(), "secure": stack.secure, "address": address_text(local), "port": local.port(), "dropped": acceptor.dropped()})
        };
        self.doors.iter().map(door).collect()
    }
}
