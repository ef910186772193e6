//! A flow that accepts others.

use std::rc::Rc;
use std::time::Instant;

use crate::error::Result;
use crate::establish::{Arrival, Binder, ListeningSocket, PendingHandshakes};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;

enum State {
    Resolving(Box<Binder>),
    Listening(PendingHandshakes),
    /// With the count of failed handshakes.
    Stopped(u64),
}

impl State {
    fn listening(sockets: Vec<ListeningSocket>, agent: Option<Rc<Agent>>, owner: &Waker) -> Self {
        let handshakes = PendingHandshakes::new(sockets, agent, owner);
        log::info!("listening on {}", handshakes.describe());
        Self::Listening(handshakes)
    }
}

pub struct Listener {
    state: State,
    /// What is left of `newConnectionLimit`.
    pub allowance: Option<u64>,
    pub agent: Option<Rc<Agent>>,
    /// It has given out a flow that may not have had its first turn.
    has_announced: bool,
}

impl Listener {
    pub fn new(
        binder: Binder,
        properties: &Rc<PropertySet>,
        owner: &Waker,
        now: Instant,
    ) -> Result<Self> {
        let allowance = properties.number(Id::NewConnectionLimit);
        let mut listener = Self {
            agent: binder.agent.clone(),
            state: State::Resolving(Box::new(binder)),
            allowance,
            has_announced: false,
        };
        listener.bind(properties, owner, now)?;
        Ok(listener)
    }

    pub fn adopted(
        sockets: Vec<ListeningSocket>,
        agent: Option<Rc<Agent>>,
        properties: &PropertySet,
        owner: &Waker,
    ) -> Self {
        let allowance = properties.number(Id::NewConnectionLimit);
        Self {
            state: State::listening(sockets, agent.clone(), owner),
            allowance,
            agent,
            has_announced: false,
        }
    }

    fn bind(&mut self, properties: &Rc<PropertySet>, owner: &Waker, now: Instant) -> Result<()> {
        if let State::Resolving(binder) = &mut self.state
            && let Some(sockets) = binder.poll(properties, owner, now)?
        {
            self.state = State::listening(sockets, self.agent.clone(), owner);
        }
        Ok(())
    }

    pub fn next(
        &mut self,
        properties: &Rc<PropertySet>,
        owner: &Waker,
        now: Instant,
    ) -> Result<Option<Arrival>> {
        self.bind(properties, owner, now)?;
        let arrival = match &mut self.state {
            State::Listening(handshakes) if self.allowance != Some(0) => {
                handshakes.next(properties, now)
            }
            _ => None,
        };
        self.allowance = self.allowance.map(|left| left - u64::from(arrival.is_some()));
        self.has_announced |= arrival.is_some();
        Ok(arrival)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match &self.state {
            State::Resolving(binder) => binder.deadline(now),
            State::Listening(handshakes) if self.allowance != Some(0) => handshakes.deadline(),
            _ => None,
        }
    }

    pub fn handshakes(&self) -> Option<&PendingHandshakes> {
        if let State::Listening(handshakes) = &self.state { Some(handshakes) } else { None }
    }

    pub fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        if let State::Listening(handshakes) = &mut self.state {
            handshakes.configure(old, new)
        } else {
            Ok(())
        }
    }

    pub fn drain(&mut self, now: Instant) {
        match &mut self.state {
            State::Listening(handshakes) => handshakes.drain(now),
            _ => self.stop(),
        }
    }

    pub fn is_draining(&self) -> bool {
        self.handshakes().is_some_and(PendingHandshakes::is_draining)
    }

    /// Whether it has nobody left to announce, or may announce nobody.
    pub fn is_drained(&self) -> bool {
        match &self.state {
            State::Resolving(_) => false,
            State::Listening(handshakes) => {
                handshakes.is_draining() && (handshakes.is_drained() || self.allowance == Some(0))
            }
            State::Stopped(_) => true,
        }
    }

    /// Whether it needs one more turn, so that its on_close comes after its flows' on_connected.
    pub fn must_wait_a_turn(&mut self) -> bool {
        std::mem::take(&mut self.has_announced)
    }

    pub fn stop(&mut self) {
        self.state = State::Stopped(self.failures());
    }

    pub fn failures(&self) -> u64 {
        match &self.state {
            State::Resolving(_) => 0,
            State::Listening(handshakes) => handshakes.failures(),
            State::Stopped(failures) => *failures,
        }
    }
}
