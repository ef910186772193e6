//! What the flows of one context share: transports, policy, caches, and the watch on the network.

use std::cell::{Ref, RefCell};
use std::net::IpAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::measures::Measures;
use super::network::Network;
use super::outcomes::Outcomes;
use super::resolve;
use crate::error::Result;
use crate::policy::{Folder, Policy};
use crate::reactor::Reactor;
use crate::security::Store;
use crate::transport::{self, Transport};

pub struct Environment {
    pub transports: RefCell<Vec<Rc<dyn Transport>>>,
    names: RefCell<Vec<&'static str>>,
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
            security: Rc::default(),
            measures: RefCell::new(Measures::new(1024)),
            folder: RefCell::new(Folder::usual()),
            addresses: RefCell::new(resolve::Cache::new(1024)),
            outcomes: RefCell::new(Outcomes::new(4096)),
            network: Network::watch(reactor).inspect_err(unwatched).ok(),
        };
        transport::built_in()
            .into_iter()
            .for_each(|transport| environment.add_transport(transport));
        Ok(Rc::new(environment))
    }

    pub fn add_transport(&self, transport: Rc<dyn Transport>) {
        let (name, mut names) = (transport.capabilities().name, self.names.borrow_mut());
        if !names.contains(&name) {
            names.push(name);
        }
        self.transports.borrow_mut().push(transport);
        self.folder.borrow_mut().expire();
    }

    pub fn transport_names(&self) -> Ref<'_, Vec<&'static str>> {
        self.names.borrow()
    }

    /// What the files say now.
    pub fn policy(&self) -> Rc<Policy> {
        let mut folder = self.folder.borrow_mut();
        folder.refresh(&self.transport_names(), Instant::now());
        folder.policy.clone()
    }

    pub fn load_policy(&self, path: Option<&Path>) -> Result<()> {
        let mut folder = path.map_or_else(Folder::usual, |path| Folder::at(path.into()));
        folder.refresh(&self.transport_names(), Instant::now());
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
