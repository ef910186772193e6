//! What a flow needs of the thing that brings it up: a race, or a rendezvous.

use std::rc::Rc;
use std::time::Instant;

use super::{Config, Record, Stack};
use crate::error::Result;
use crate::properties::PropertySet;
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::{Channel, EarlyData};

pub trait Opener {
    /// Those that could come of it.
    fn stacks(&self) -> &[Stack];

    fn agent(&self) -> Option<&Rc<Agent>>;

    /// Until it has begun, a place for writes that may go with a handshake.
    fn early_data(&mut self) -> Option<&mut EarlyData> {
        None
    }

    /// Returns the stack that has come up, once one has.
    fn poll(&mut self, now: Instant) -> Result<Option<(Stack, Box<dyn Channel>)>>;

    /// Lets the channel that has come up move to another address or path, if there are others.
    fn with_failover(&self, channel: Box<dyn Channel>, _: &Stack, _: &Config) -> Box<dyn Channel> {
        channel
    }

    /// What brings up a clone as a stream of the connection that this is about to make, if clones wait for it.
    fn add_clone(&self, _: &Rc<PropertySet>, _owner: &Waker) -> Option<Box<dyn Opener>> {
        None
    }

    fn has_waiting_clones(&self) -> bool {
        false
    }

    /// Another that takes over from here. It is asked for before each `poll`.
    fn successor(&mut self, _: &Config, _now: Instant) -> Result<Option<Box<dyn Opener>>> {
        Ok(None)
    }

    fn deadline(&self, now: Instant) -> Option<Instant>;

    fn configure(&mut self, new: &Rc<PropertySet>) -> Result<()>;

    fn record(&self) -> &Record;

    /// Closes what still runs.
    fn finish(self: Box<Self>, now: Instant) -> Record;
}
