//! Policy files: what the operator has to say about flows, paths and interfaces.

mod file;
mod folder;
mod links;
pub mod neat;
mod pattern;
mod rule;

use std::rc::Rc;

use crate::properties::Change;

pub use folder::Folder;
pub use links::Link;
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
    pub fn profile(&self, name: &str) -> Option<&(Rc<str>, Change)> {
        self.profiles.get(self.profile_names.iter().position(|known| known == name)?)
    }
}
