//! Takes new channels from a listener's sockets, and holds each until its handshake is done.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::bind::Door;
use super::select::Stack;
use crate::error::{Error, Result};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker};
use crate::transport::Channel;

/// How long to leave the sockets alone when the host is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(50);
const HANDSHAKES_PER_CALL: usize = 64;

pub struct Arrival {
    pub stack: Stack,
    pub channel: Box<dyn Channel>,
}

/// A task of its own, so that a slow handshake costs the others nothing.
struct Handshake {
    serial: u64,
    task: Task,
    arrival: RefCell<Option<Arrival>>,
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
    fn turn_away(&self, arrival: &Arrival, cause: impl std::fmt::Display) {
        let peer = arrival.channel.remote().map(|peer| peer.to_string()).unwrap_or_default();
        log::info!("{} handshake with {peer} failed: {cause}", arrival.stack);
        self.failures.set(self.failures.get() + 1);
    }
}

impl Driver for Handshake {
    fn drive(self: Rc<Self>, now: Instant) {
        let (Some(room), Some(mut arrival)) = (self.room.upgrade(), self.arrival.take()) else {
            return;
        };
        match arrival.channel.drive(now) {
            Ok(false) => {
                self.task.wake_at(arrival.channel.deadline());
                self.arrival.replace(Some(arrival));
                return;
            }
            Ok(true) => {
                arrival.channel.set_owner(&room.owner);
                room.finished.borrow_mut().push_back(arrival);
                room.owner.wake();
            }
            Err(error) => room.turn_away(&arrival, error),
        }
        room.pending.borrow_mut().remove(&self.serial);
    }
}

pub struct Lobby {
    doors: Vec<Door>,
    next_door: usize,
    room: Rc<Room>,
    serial: u64,
    retry_at: Option<Instant>,
    is_short: bool,
}

impl Lobby {
    pub fn new(doors: Vec<Door>, owner: &Waker) -> Self {
        let room = Room {
            owner: owner.clone(),
            pending: RefCell::default(),
            finished: RefCell::default(),
            failures: Cell::new(0),
        };
        Self {
            doors,
            next_door: 0,
            room: Rc::new(room),
            serial: 0,
            retry_at: None,
            is_short: false,
        }
    }

    /// The next channel that is ready for use.
    pub fn next(&mut self, properties: &PropertySet, now: Instant) -> Option<Arrival> {
        if let Some(arrival) = self.room.finished.borrow_mut().pop_front() {
            return Some(arrival);
        }
        self.retry_at = None;
        for _ in 0..HANDSHAKES_PER_CALL {
            let mut arrival = self.accept(now)?;
            match arrival.channel.drive(now) {
                Ok(true) => return Some(arrival),
                Ok(false) => self.hold(arrival, properties.limit(Id::MaxHandshakes)),
                Err(error) => self.room.turn_away(&arrival, error),
            }
        }
        self.room.owner.wake();
        None
    }

    /// Takes the sockets in turn, so that a busy one cannot starve the others.
    fn accept(&mut self, now: Instant) -> Option<Arrival> {
        for _ in 0..self.doors.len() {
            self.next_door = (self.next_door + 1) % self.doors.len();
            let (stack, acceptor) = &mut self.doors[self.next_door];
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(channel)) => {
                    self.is_short = false;
                    return Some(Arrival { stack: stack.clone(), channel });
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

    fn hold(&mut self, mut arrival: Arrival, limit: usize) {
        let mut pending = self.room.pending.borrow_mut();
        while pending.len() >= limit
            && let Some((_, oldest)) = pending.pop_first()
        {
            oldest
                .arrival
                .take()
                .inspect(|oldest| self.room.turn_away(oldest, "maxHandshakes was reached"));
        }
        let task = Task::unassigned(self.room.owner.reactor());
        arrival.channel.set_owner(&task);
        task.wake();
        self.serial += 1;
        let (arrival, room) = (RefCell::new(Some(arrival)), Rc::downgrade(&self.room));
        let handshake = Rc::new(Handshake { serial: self.serial, task, arrival, room });
        handshake.task.assign(&handshake);
        pending.insert(self.serial, handshake);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.doors.iter_mut().try_for_each(|(_, acceptor)| acceptor.configure(old, new))
    }

    pub fn local(&self) -> std::net::SocketAddr {
        self.doors[0].1.local()
    }

    pub fn port(&self) -> u16 {
        self.local().port()
    }

    pub fn failures(&self) -> u64 {
        self.room.failures.get()
    }

    pub fn describe(&self) -> Json {
        let door = |(stack, acceptor): &Door| {
            let local = acceptor.local();
            json!({"transport": stack.name(), "address": address_text(local), "port": local.port(), "dropped": acceptor.dropped()})
        };
        self.doors.iter().map(door).collect()
    }
}
