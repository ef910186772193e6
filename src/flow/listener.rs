//! A flow that accepts others.

use std::rc::Rc;
use std::time::Instant;

use crate::error::Result;
use crate::establish::{Arrival, Binder, PendingHandshakes};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;

enum State {
    Resolving(Box<Binder>),
    Listening(PendingHandshakes),
    /// With the count of failed handshakes.
    Stopped(u64),
}

pub struct Listener {
    state: State,
    /// What is left of `newConnectionLimit`.
    pub allowance: Option<u64>,
    pub agent: Option<Rc<Agent>>,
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
        };
        listener.bind(properties, owner, now)?;
        Ok(listener)
    }

    fn bind(&mut self, properties: &Rc<PropertySet>, owner: &Waker, now: Instant) -> Result<()> {
        if let State::Resolving(binder) = &mut self.state
            && let Some(sockets) = binder.poll(properties, owner, now)?
        {
            let handshakes = PendingHandshakes::new(sockets, self.agent.clone(), owner);
            log::info!("listening on {}", handshakes.describe());
            self.state = State::Listening(handshakes);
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
