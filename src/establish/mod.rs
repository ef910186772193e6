//! From properties and endpoints to a channel: select, resolve, gather, rank, race, listen.

mod advisers;
mod bind;
mod connector;
mod destination;
mod dossier;
mod environment;
mod exclusion;
mod explain;
mod field;
mod gather;
mod lobby;
mod manager;
mod measures;
mod network;
mod opener;
mod outcomes;
mod race;
mod rank;
mod record;
mod rendezvous;
mod resolve;
mod roaming;
mod select;
mod steer;

use std::rc::Rc;

use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet, Value};
use crate::security::Credentials;
use crate::transport;
pub use bind::Binder;
pub use connector::Connector;
pub use destination::Destination;
pub use dossier::Ranker;
pub use environment::Environment;
pub use explain::explain;
pub use lobby::{Arrival, Lobby};
pub use measures::Figures;
pub use opener::Opener;
pub use record::{Candidate, Record};
pub use rendezvous::{Rendezvous, places};
pub use roaming::Roaming;
pub use select::{SELECTION, Stack};
pub use steer::Request;

/// What the application has asked of a flow. Copies and accepted flows share it.
#[derive(Clone, Default)]
pub struct Config {
    pub properties: Rc<PropertySet>,
    pub credentials: Rc<Credentials>,
    pub framers: Rc<Vec<transport::framing::Factory>>,
    pub ranker: Option<Rc<Ranker>>,
}

impl Config {
    /// Makes the properties those to start with.
    pub fn steer(
        &mut self,
        environment: &Environment,
        request: impl FnOnce() -> Request,
    ) -> Result<()> {
        self.imply_transport();
        self.properties = environment.steer(self.properties.clone(), request)?;
        Ok(())
    }

    /// Names the rules that had a hand in a failure to start.
    pub fn blame(&self, mut error: Error) -> Error {
        for note in self.properties.notes().iter().filter(|note| note.effect.starts_with("set ")) {
            error.message =
                format!("{}; policy {} {}", error.message, note.rule, note.effect).into();
        }
        error
    }

    /// An address that is not IP, with no transport named, is that of a Unix domain socket.
    fn imply_transport(&mut self) {
        if self.properties.is_set(Id::TransportAddress)
            && self.properties.list(Id::Transport).is_empty()
        {
            Rc::make_mut(&mut self.properties).impose(
                Id::Transport,
                Value::List(vec!["UNIX".into()]),
                2,
            );
        }
    }
}
