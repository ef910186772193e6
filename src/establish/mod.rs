//! From properties and endpoints to a channel: select, resolve, gather, rank, race, listen.

mod bind;
mod connector;
mod destination;
mod explain;
mod gather;
mod lobby;
mod outcomes;
mod race;
mod rank;
mod resolve;
mod select;

use std::cell::RefCell;
use std::rc::Rc;

use crate::error::Result;
use crate::properties::PropertySet;
use crate::security::{Credentials, Store};
use crate::transport::{self, Transport};
pub use bind::Binder;
pub use connector::Connector;
pub use destination::Destination;
pub use explain::{Record, explain};
pub use lobby::{Arrival, Lobby};
pub use select::{SELECTION, Stack};

/// What the application has asked of a flow. Copies and accepted flows share it.
#[derive(Clone, Default)]
pub struct Config {
    pub properties: Rc<PropertySet>,
    pub credentials: Rc<Credentials>,
    pub framers: Rc<Vec<transport::framing::Factory>>,
}

/// What the flows of one context share.
pub struct Environment {
    pub transports: Vec<Rc<dyn Transport>>,
    pub security: Rc<Store>,
    /// Makes the UUIDs of its flows unique.
    pub nonce: [u8; 16],
    addresses: RefCell<resolve::Cache>,
    outcomes: RefCell<outcomes::Outcomes>,
}

impl Environment {
    pub fn new() -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            nonce: crate::sys::random()?,
            transports: transport::built_in(),
            security: Rc::default(),
            addresses: RefCell::new(resolve::Cache::new(1024)),
            outcomes: RefCell::new(outcomes::Outcomes::new(4096)),
        }))
    }
}
