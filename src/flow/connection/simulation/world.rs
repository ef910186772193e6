//! One connection between a simulated application and a simulated peer. It gets a turn only when the
//! loop would give it one, so a forgotten wake-up shows as a flow that never ends.

use std::cell::RefMut;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::network::{Race, Socket, Wire};
use crate::error::Result;
use crate::establish::{Config, Destination, Environment, Record, Stack};
use crate::flow::connection::{Connection, Due, Link, Settled, Turn, Write};
use crate::flow::event::{Event, Wants};
use crate::flow::message::WriteOptions;
use crate::properties::{Id, PropertySet, Value};
use crate::reactor::{Clock, Job, Reactor, Task};
use crate::transport;

/// What the worlds of one test share.
pub struct Host {
    environment: Rc<Environment>,
    task: Task,
}

impl Host {
    pub fn new() -> Self {
        let reactor = Reactor::new().unwrap();
        Self {
            environment: Environment::new(&reactor).unwrap(),
            task: Task::new(&reactor, Job::Unassigned),
        }
    }
}

/// A write that the connection accepted.
pub struct Message {
    pub data: Vec<u8>,
    pub is_tracked: bool,
    /// "sent", "expired" or "failed", each time that one was reported.
    pub fates: Vec<&'static str>,
}

pub struct World<'a> {
    host: &'a Host,
    socket: Socket,
    config: Config,
    connection: Connection,
    began: Instant,
    now: Instant,
    is_woken: bool,
    deadline: Option<Instant>,
    pub wants: Wants,
    pub messages: Vec<Message>,
    pub peer_wrote: Vec<u8>,
    pub read: Vec<u8>,
    pub connects: usize,
    pub outcome: Option<(Result<()>, Duration)>,
}

impl<'a> World<'a> {
    pub fn new(host: &'a Host, settings: &[(Id, i64)]) -> Self {
        let mut properties = PropertySet::default();
        for &(id, number) in settings {
            properties.set(id, Value::Int(number));
        }
        let tcp = transport::built_in().into_iter().find(|one| one.capabilities().name == "TCP");
        let socket = Socket::default();
        let now = Instant::now();
        let race = Race {
            stack: [Stack::new(tcp.unwrap(), false)],
            socket: socket.clone(),
            record: Record::new(&host.environment, Destination::new("192.0.2.1", 7, None), now),
        };
        Self {
            host,
            socket,
            connection: Connection::new(Link::racing(Box::new(race)), &properties, now),
            config: Config { properties: Rc::new(properties), ..Config::default() },
            began: now,
            now,
            is_woken: true,
            deadline: None,
            wants: Wants { readable: true, ..Wants::default() },
            messages: Vec::new(),
            peer_wrote: Vec::new(),
            read: Vec::new(),
            connects: 0,
            outcome: None,
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.began
    }

    pub fn wire(&self) -> RefMut<'_, Wire> {
        self.socket.0.borrow_mut()
    }

    /// For a change that brings an event.
    pub fn excite(&mut self) -> RefMut<'_, Wire> {
        self.is_woken = true;
        self.wire()
    }

    /// As on TCP, this brings an event only if the socket was full.
    pub fn acknowledge(&mut self, most: usize) {
        self.is_woken |= !transport::Channel::writable(&self.socket);
        let wire = &mut *self.wire();
        if !wire.is_reset {
            wire.acknowledged = wire.sent.len().min(wire.acknowledged.saturating_add(most));
        }
    }

    pub fn peer_writes(&mut self, data: &[u8]) {
        if matches!(
            *self.wire(),
            Wire { is_open: true, peer_has_ended: false, is_reset: false, .. }
        ) {
            self.peer_wrote.extend(data);
            self.excite().incoming.extend(data);
        }
    }

    pub fn write(
        &mut self,
        data: Vec<u8>,
        options: Option<WriteOptions>,
        is_tracked: bool,
        may_batch: bool,
    ) {
        let context = self.messages.len() as i32;
        let options = options.or(is_tracked.then(WriteOptions::default));
        let options = options.map(|options| WriteOptions { context, ..options });
        let write = Write { data: &data, options: options.as_ref(), is_tracked, may_batch };
        if self
            .connection
            .write(&write, &self.config, &mut Default::default(), &Clock::at(self.now))
            .is_ok()
        {
            self.messages.push(Message { data, is_tracked, fates: Vec::new() });
            self.is_woken = true;
        }
    }

    pub fn shutdown(&mut self) {
        self.connection.shutdown(&self.config.properties, &Clock::at(self.now));
        self.is_woken = true;
    }

    pub fn close(&mut self) {
        if self.outcome.is_some() {
            return;
        }
        if !self.connection.has_purpose() {
            return self.end(Ok(()));
        }
        self.connection.close(&self.config.properties, &Clock::at(self.now));
        self.is_woken = true;
    }

    pub fn is_closing(&self) -> bool {
        self.connection.is_closing()
    }

    /// Gives the connection the turns that it asks for within `time`.
    pub fn run(&mut self, time: Duration) {
        let until = self.now + time;
        let mut turns_at_once = 0;
        while self.outcome.is_none() {
            if !std::mem::take(&mut self.is_woken) {
                let Some(deadline) = self.deadline.take_if(|deadline| *deadline <= until) else {
                    break;
                };
                if deadline > self.now {
                    turns_at_once = 0;
                }
                self.now = self.now.max(deadline);
            }
            turns_at_once += 1;
            assert!(turns_at_once < 10_000, "the flow spins");
            self.turn();
        }
        self.now = until;
    }

    fn turn(&mut self) {
        let (mut turn, clock, task) = (Turn::default(), Clock::at(self.now), &self.host.task);
        let mut short_way = None;
        while let Some(due) =
            self.connection.next_due(&mut turn, &self.config, self.wants, task, &clock)
        {
            assert!(short_way.is_none(), "the short way would skip a callback");
            let Due::Call(event) = due else { panic!("the peer has no streams") };
            self.hear(event);
            short_way =
                self.connection.settle_at_rest(&turn, &self.config.properties, self.wants, &clock);
        }
        let settled =
            self.connection.settle(&self.config.properties, self.wants, task.reactor(), &clock);
        let plan = |settled: &Settled| match *settled {
            Settled::GoesOn { has_work, deadline } => Some((has_work, deadline)),
            Settled::Over(_) => None,
        };
        assert!(short_way.is_none_or(|short_way| plan(&short_way) == plan(&settled)));
        match settled {
            Settled::GoesOn { has_work, deadline } => {
                (self.is_woken, self.deadline) = (has_work, deadline)
            }
            Settled::Over(outcome) => self.end(outcome),
        }
        self.connection.release_queue(&mut Default::default());
    }

    fn end(&mut self, outcome: Result<()>) {
        self.connection.end(&outcome, self.now);
        while let Some(report) = self.connection.last_report(&self.config.properties) {
            self.hear(report);
        }
        self.outcome = Some((outcome, self.elapsed()));
    }

    fn hear(&mut self, event: Event) {
        let mut note = |context: i32, fate| self.messages[context as usize].fates.push(fate);
        match event {
            Event::Sent { context } => note(context, "sent"),
            Event::Expired { context } => note(context, "expired"),
            Event::SendFailure { context, .. } => note(context, "failed"),
            Event::Connected => self.connects += 1,
            Event::Writable | Event::AllWritten | Event::Readable { .. } if self.connects == 0 => {
                panic!("a callback for data comes before on_connected")
            }
            Event::Writable => self.wants.writable = false,
            Event::Readable { .. } => {
                let mut buffer = [0; 700];
                let read = self.connection.read(
                    &self.config.properties,
                    &mut buffer,
                    false,
                    &Clock::at(self.now),
                );
                self.read.extend(&buffer[..read.expect("a readable flow gives something").length]);
            }
            _ => {}
        }
    }
}
