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
use crate::properties::{Id, PropertySet, Value};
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

impl Config {
    /// An address that is not IP, with no transport named, is that of a Unix domain socket.
    pub fn imply_transport(&mut self) {
        if self.properties.is_set(Id::TransportAddress)
            && self.properties.list(Id::Transport).is_empty()
        {
            Rc::make_mut(&mut self.properties).set(Id::Transport, Value::List(vec!["UNIX".into()]));
        }
    }
}

/// What the flows of one context share.
pub struct Environment {
    pub transports: RefCell<Vec<Rc<dyn Transport>>>,
    pub security: Rc<Store>,
    /// Makes the UUIDs of its flows unique.
    pub nonce: [u8; 16],
    addresses: RefCell<resolve::Cache>,
    outcomes: RefCell<outcomes::Outcomes>,
}

impl Environment {
    pub fn transport_names(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        for name in self.transports.borrow().iter().map(|transport| transport.capabilities().name) {
            names.extend((!names.contains(&name)).then_some(name));
        }
        names
    }

    pub fn new() -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            nonce: crate::sys::random()?,
            transports: RefCell::new(transport::built_in()),
            security: Rc::default(),
            addresses: RefCell::new(resolve::Cache::new(1024)),
            outcomes: RefCell::new(outcomes::Outcomes::new(4096)),
        }))
    }
}
