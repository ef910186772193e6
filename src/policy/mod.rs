//! Policy files: what the operator has to say about flows, paths and interfaces.

mod file;
mod folder;
mod links;
pub mod neat;
mod pattern;
mod rule;

use std::net::IpAddr;
use std::rc::Rc;

use crate::error::Result;
use crate::properties::Change;

pub use folder::Folder;
pub use links::Link;
pub use pattern::{Pattern, Sort};
pub use rule::{Key, Rule};

/// All the files of a folder, read at one time.
#[derive(Default)]
pub struct Policy {
    /// In the order of the files' names.
    pub rules: Vec<Rule>,
    pub profile_names: Vec<String>,
    /// For each of those names: where it is defined, and as what.
    profiles: Vec<(Rc<str>, Change)>,
    links: Vec<links::Facts>,
    pub neat: neat::Store,
}

impl Policy {
    /// The interfaces that are up.
    pub fn links(&self) -> Result<Vec<Rc<Link>>> {
        links::list(&self.links)
    }

    pub fn link_of(&self, local: IpAddr) -> Option<Rc<Link>> {
        self.links().ok()?.into_iter().find(|link| link.owns(local))
    }

    pub fn profile(&self, name: &str) -> Option<&(Rc<str>, Change)> {
        self.profiles.get(self.profile_names.iter().position(|known| known == name)?)
    }
}
