//! Clones of a flow that is still in its race, where they are to be streams of its connection. They
//! get their streams in the order of their making, and their early data goes with the flow's handshakes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use super::connector::Connector;
use super::record::Record;
use crate::error::{Error, Result};
use crate::establish::{Config, Opener, Stack};
use crate::properties::PropertySet;
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::{Channel, EarlyData, EarlyStream, Streams};

/// What the race has left for one clone.
struct Share {
    stack: Stack,
    record: Record,
    /// `None` if the winner has no streams, so that the clone needs a connection of its own.
    stream: Option<Box<dyn Channel>>,
}

impl Share {
    fn new(stack: &Stack, winner: &dyn Channel, record: &Record, ticket: &Ticket) -> Result<Self> {
        let open = |streams: &dyn Streams| streams.open(&ticket.properties.borrow(), &ticket.owner);
        let stream = winner.streams().map_or(Ok(None), open)?;
        let mut record = record.clone();
        record.sent_early_data = stream.as_ref().is_some_and(|own| own.delivery().early_data > 0);
        record.destination = record.pinned_to(stack, winner.remote());
        Ok(Self {
            stack: stack.clone().framed(ticket.properties.borrow().has_framer()),
            record,
            stream,
        })
    }
}

/// One clone's place in the queue.
struct Ticket {
    owner: Waker,
    properties: RefCell<Rc<PropertySet>>,
    /// `None` until the clone has had a turn.
    early_data: RefCell<Option<EarlyData>>,
    share: RefCell<Option<Result<Share>>>,
    is_withdrawn: Cell<bool>,
}

impl Drop for Ticket {
    /// The clone has gone before it could take its stream.
    fn drop(&mut self) {
        if let Some(Ok(Share { stream: Some(stream), .. })) = self.share.get_mut() {
            stream.abort();
        }
    }
}

#[derive(Default)]
pub struct WaitingClones(RefCell<Vec<Rc<Ticket>>>);

impl WaitingClones {
    pub fn add(
        self: &Rc<Self>,
        original: &dyn Opener,
        properties: &Rc<PropertySet>,
        owner: &Waker,
    ) -> WaitingClone {
        let ticket = Rc::new(Ticket {
            owner: owner.clone(),
            properties: RefCell::new(properties.clone()),
            early_data: RefCell::new(None),
            share: RefCell::new(None),
            is_withdrawn: Cell::new(false),
        });
        self.0.borrow_mut().push(ticket.clone());
        WaitingClone {
            queue: self.clone(),
            ticket,
            stacks: original.stacks().into(),
            record: original.record().clone(),
            early_data: EarlyData::default(),
        }
    }

    /// The streams that a handshake may carry; `None` until each clone has said what it has.
    pub fn early_streams(&self) -> Option<Vec<EarlyStream>> {
        let tickets = &mut *self.0.borrow_mut();
        tickets.retain(|ticket| !ticket.is_withdrawn.get());
        let stream = |ticket: &Rc<Ticket>| {
            let data = ticket.early_data.borrow().clone()?;
            Some(EarlyStream { properties: ticket.properties.borrow().clone(), data })
        };
        let mut streams = tickets.iter().map(stream).collect::<Option<Vec<_>>>()?;
        while streams.pop_if(|last| last.data.bytes.is_empty()).is_some() {}
        Some(streams)
    }

    pub fn is_empty(&self) -> bool {
        self.0.borrow().iter().all(|ticket| ticket.is_withdrawn.get())
    }

    /// The first `early` have streams already. Returns whether any has sent early data.
    pub fn serve(
        &self,
        stack: &Stack,
        winner: &dyn Channel,
        record: &Record,
        early: usize,
    ) -> bool {
        let mut has_sent = false;
        for (place, ticket) in self.0.take().into_iter().enumerate() {
            if place < early || !ticket.is_withdrawn.get() {
                let share = Share::new(stack, winner, record, &ticket);
                has_sent |= share.as_ref().is_ok_and(|share| share.record.sent_early_data);
                ticket.share.replace(Some(share));
                ticket.owner.wake();
            }
        }
        has_sent
    }

    pub fn fail(&self, error: &Error) {
        for ticket in self.0.take() {
            ticket.share.replace(Some(Err(error.clone())));
            ticket.owner.wake();
        }
    }
}

pub struct WaitingClone {
    queue: Rc<WaitingClones>,
    ticket: Rc<Ticket>,
    stacks: Vec<Stack>,
    record: Record,
    early_data: EarlyData,
}

impl Opener for WaitingClone {
    fn stacks(&self) -> &[Stack] {
        &self.stacks
    }

    fn agent(&self) -> Option<&Rc<Agent>> {
        None
    }

    fn early_data(&mut self) -> Option<&mut EarlyData> {
        self.ticket.early_data.borrow().is_none().then_some(&mut self.early_data)
    }

    fn poll(&mut self, _: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>> {
        self.ticket.early_data.borrow_mut().get_or_insert(std::mem::take(&mut self.early_data));
        let Some(Share { stack, record, stream }) = self.ticket.share.take().transpose()? else {
            return Ok(None);
        };
        self.record = record;
        Ok(stream.map(|stream| (stack, stream)))
    }

    fn add_clone(&self, properties: &Rc<PropertySet>, owner: &Waker) -> Option<Box<dyn Opener>> {
        let clone = self.queue.add(self, properties, owner);
        match &*self.ticket.share.borrow() {
            None => {}
            Some(Ok(Share { stack, record, stream: Some(stream) })) => {
                self.queue.serve(stack, &**stream, record, 0);
            }
            Some(_) => return None,
        }
        Some(Box::new(clone))
    }

    fn successor(&mut self, config: &Config, now: Instant) -> Result<Option<Box<dyn Opener>>> {
        let Some(Ok(Share { record, stream: None, .. })) = &*self.ticket.share.borrow() else {
            return Ok(None);
        };
        let (config, destination) = (config.with_any_port(), record.destination.clone());
        let owner = &self.ticket.owner;
        Ok(Some(Connector::new(&record.environment, &config, destination, owner, now)?))
    }

    fn deadline(&self, _: Instant) -> Option<Instant> {
        None
    }

    fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()> {
        let old = self.ticket.properties.replace(new.clone());
        match &mut *self.ticket.share.borrow_mut() {
            Some(Ok(Share { stream: Some(stream), .. })) => stream.configure(&old, new),
            _ => Ok(()),
        }
    }

    fn record(&self) -> &Record {
        &self.record
    }

    fn finish(self: Box<Self>, _: Instant) -> Record {
        self.ticket.is_withdrawn.set(true);
        self.ticket.early_data.borrow_mut().get_or_insert_default();
        self.record
    }
}
