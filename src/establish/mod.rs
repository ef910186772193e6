//! From properties and endpoints to a channel: a flow goes through `select`, `resolve`, `candidates`,
//! `ranking` and `race`, and a listener through `select`, `resolve` and `listen`.

mod adoption;
mod candidates;
mod destination;
mod environment;
mod listen;
mod network;
mod opener;
mod proxy;
mod race;
mod ranking;
mod rendezvous;
mod resolve;
mod select;

use std::rc::Rc;

use crate::error::{Error, Result};
use crate::properties::endpoint::{Endpoint, untie};
use crate::properties::{Id, PropertySet, Value};
use crate::security::Credentials;
use crate::transport;
pub use adoption::{Takeover, adopt_listener};
pub use candidates::roaming::Roaming;
pub use destination::Destination;
pub use environment::Environment;
pub use listen::bind::{Binder, ListeningSocket};
pub use listen::pending_handshakes::{Arrival, PendingHandshakes};
pub use opener::Opener;
pub use race::connector::Connector;
pub use race::explanation::explain;
pub use race::ineffective::Outcome;
pub use race::record::{Candidate, Record};
pub use ranking::candidate_facts::Ranker;
pub use ranking::measurements::{Figures, Gauge};
pub use rendezvous::{Rendezvous, places};
pub use select::policy::Request;
pub use select::{SELECTION, Stack};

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
        // Properties that a flow was opened with have had this done to them.
        if !environment.has_selected_for(&self.properties) {
            self.imply_transport();
            self.imply_security(environment);
        }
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

    /// A second connection between the same addresses needs a local port of its own.
    pub fn with_any_port(&self) -> Self {
        let mut properties = PropertySet::clone(&self.properties);
        let portless = |text: &String| {
            let (place, tie) = untie(text);
            let suffix = tie.map(|name| format!("/{name}")).unwrap_or_default();
            Endpoint::parse(place).map_or(text.clone(), |local| format!("{}{suffix}", local.host))
        };
        let hosts: Vec<_> = properties.list(Id::LocalIps).iter().map(portless).collect();
        properties.copy_from(&PropertySet::default(), Id::LocalPort);
        if !hosts.is_empty() {
            properties.set(Id::LocalIps, Value::List(hosts));
        }
        Self { properties: Rc::new(properties), ..self.clone() }
    }

    /// Naming WebRTC, or QUIC over an added transport, asks for security, as naming QUIC does.
    fn imply_security(&mut self, environment: &Environment) {
        let mut names = self.properties.list(Id::Transport).iter();
        if names.any(|name| !environment.has_transport(name)) {
            Rc::make_mut(&mut self.properties).implies_security = true;
        }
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
