//! What the flows of one context share: transports, policy, caches, and the watch on the network.

use std::cell::{Ref, RefCell};
use std::net::IpAddr;
use std::path::Path;
use std::rc::{Rc, Weak};
use std::time::Instant;

use serde_json::Value as Json;

use super::network::Network;
use super::race::outcome_cache::Outcomes;
use super::ranking::measurements::Measures;
use super::resolve;
use super::select::{Selection, Stack};
use crate::error::Result;
use crate::policy::{Folder, Policy};
use crate::properties::PropertySet;
use crate::reactor::Reactor;
use crate::security::Store;
use crate::text::same_name;
use crate::transport::{self, Transport};

pub struct Environment {
    pub transports: RefCell<Vec<Rc<dyn Transport>>>,
    names: RefCell<Vec<&'static str>>,
    /// While this refers to a set, an edit gives the set a new address.
    last_selection: RefCell<(Weak<PropertySet>, Vec<Stack>)>,
    pub security: Rc<Store>,
    /// Makes the UUIDs of its flows unique.
    pub nonce: [u8; 16],
    pub measures: RefCell<Measures>,
    pub(super) folder: RefCell<Folder>,
    pub(super) addresses: RefCell<resolve::Cache>,
    pub(super) outcomes: RefCell<Outcomes>,
    network: Option<Rc<Network>>,
}

impl Environment {
    pub fn new(reactor: &Rc<Reactor>) -> Result<Rc<Self>> {
        let unwatched = |error: &_| log::warn!("changes of the network will go unnoticed: {error}");
        let environment = Self {
            nonce: crate::sys::random()?,
            transports: RefCell::default(),
            names: RefCell::default(),
            last_selection: RefCell::default(),
            security: Rc::default(),
            measures: RefCell::new(Measures::new(1024)),
            folder: RefCell::new(Folder::usual()),
            addresses: RefCell::new(resolve::Cache::new(1024)),
            outcomes: RefCell::new(Outcomes::new(4096)),
            network: Network::watch(reactor).inspect_err(unwatched).ok(),
        };
        transport::built_in().into_iter().for_each(|transport| environment.list(transport));
        Ok(Rc::new(environment))
    }

    /// One that would give way to an added transport does not count.
    pub fn has_transport(&self, name: &str) -> bool {
        self.transports
            .borrow()
            .iter()
            .map(|known| known.capabilities())
            .any(|known| !known.is_only_by_name && same_name(known.name, name))
    }

    /// Adds the built-in transports that can run over it, too.
    pub fn add_transport(&self, transport: Rc<dyn Transport>) {
        let name = transport.capabilities().name;
        self.transports.borrow_mut().retain(|known| !same_name(known.capabilities().name, name));
        self.names.borrow_mut().retain(|known| !same_name(known, name));
        let mut derived: Vec<_> =
            self.transports.borrow().iter().filter_map(|known| known.over(&transport)).collect();
        derived.retain(|new| {
            !self.names.borrow().iter().any(|known| same_name(known, new.capabilities().name))
        });
        [transport].into_iter().chain(derived).for_each(|transport| self.list(transport));
    }

    fn list(&self, transport: Rc<dyn Transport>) {
        let (name, mut names) = (transport.capabilities().name, self.names.borrow_mut());
        if !names.contains(&name) {
            names.push(name);
        }
        self.transports.borrow_mut().push(transport);
        self.last_selection.take();
        self.folder.borrow_mut().expire();
    }

    pub fn transport_names(&self) -> Ref<'_, Vec<&'static str>> {
        self.names.borrow()
    }

    /// Those that fit, best first.
    pub(super) fn stacks(&self, properties: &PropertySet) -> Result<Vec<Stack>> {
        Selection::new(&self.transports.borrow(), properties).into_stacks()
    }

    /// Whether the last flow that was opened had these very properties.
    pub(super) fn has_selected_for(&self, properties: &Rc<PropertySet>) -> bool {
        self.last_selection.borrow().0.as_ptr() == Rc::as_ptr(properties)
    }

    /// The same as `stacks`, remembered for the next flow: those that a program opens are mostly copies of one.
    pub(super) fn stacks_of_shared(&self, properties: &Rc<PropertySet>) -> Result<Vec<Stack>> {
        if self.has_selected_for(properties) {
            return Ok(self.last_selection.borrow().1.clone());
        }
        let selection = Selection::new(&self.transports.borrow(), properties);
        let is_lasting = !selection.depends_on_host;
        let stacks = selection.into_stacks()?;
        if is_lasting {
            self.last_selection.replace((Rc::downgrade(properties), stacks.clone()));
        }
        Ok(stacks)
    }

    /// What the files say now.
    pub fn policy(&self) -> Rc<Policy> {
        let mut folder = self.folder.borrow_mut();
        folder.refresh(&self.transport_names());
        folder.policy.clone()
    }

    pub fn load_policy(&self, path: Option<&Path>) -> Result<()> {
        let mut folder = path.map_or_else(Folder::usual, |path| Folder::at(path.into()));
        folder.refresh(&self.transport_names());
        folder.error.clone().map_or(Ok(()), Err)?;
        self.folder.replace(folder);
        Ok(())
    }

    /// Whether the network has changed since the last call. What was learnt on the old one then goes.
    #[inline]
    pub fn take_network_change(&self) -> bool {
        let has_changed = self.network.as_ref().is_some_and(|network| network.has_changed.take());
        if has_changed {
            self.outcomes.borrow_mut().clear();
            self.addresses.borrow_mut().clear();
        }
        has_changed
    }

    pub fn paths_json(&self) -> Json {
        let links = std::cell::LazyCell::new(|| self.policy().links().unwrap_or_default());
        let name =
            |ip: IpAddr| links.iter().find(|link| link.owns(ip)).map(|link| link.name.clone());
        self.measures.borrow().to_json(name, Instant::now())
    }
}
