//! From properties and endpoints to a channel: select, resolve, gather, rank, race, listen.

mod bind;
mod connector;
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

use crate::transport::{self, Transport};
pub use bind::Binder;
pub use connector::{Connector, Destination};
pub use explain::{Record, explain};
pub use lobby::{Arrival, Lobby};
pub use select::{SELECTION, Stack};

/// What the flows of one context share.
pub struct Environment {
    pub transports: Vec<Rc<dyn Transport>>,
    addresses: RefCell<resolve::Cache>,
    outcomes: RefCell<outcomes::Outcomes>,
}

impl Environment {
    pub fn new() -> Rc<Self> {
        Rc::new(Self {
            transports: transport::built_in(),
            addresses: RefCell::new(resolve::Cache::new(1024)),
            outcomes: RefCell::new(outcomes::Outcomes::new(4096)),
        })
    }
}
