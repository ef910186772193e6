//! The host's interfaces, with what policy knows of them.

use std::ops::Deref;
use std::rc::Rc;

use serde_json::{Value as Json, json};

use crate::error::Result;
use crate::sys::interfaces::{self, Interface};
use crate::text::{fits, same_name};

/// One entry of a file's "interfaces".
#[derive(Default)]
pub struct Facts {
    pub pattern: String,
    pub kind: Option<String>,
    pub is_metered: Option<bool>,
    pub domains: Option<Vec<String>>,
}

pub struct Link {
    interface: Interface,
    pub kind: String,
    pub is_metered: bool,
    /// Its provisioning domains, by name or type.
    pub domains: Vec<String>,
}

impl Deref for Link {
    type Target = Interface;

    fn deref(&self) -> &Interface {
        &self.interface
    }
}

impl Link {
    /// All that the `interface` property may call it.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [&*self.name, &*self.kind].into_iter().chain(self.is_metered.then_some("metered"))
    }

    pub fn is_called(&self, name: &str) -> bool {
        name == self.name || self.names().skip(1).any(|kind| same_name(name, kind))
    }

    pub fn is_in(&self, domain: &str) -> bool {
        let bare = |name: &str| name.trim_end_matches('.').to_ascii_lowercase();
        self.domains.iter().any(|own| bare(own) == bare(domain))
    }

    pub fn to_json(&self) -> Json {
        json!({
            "name": self.name,
            "type": self.kind,
            "carrier": self.has_carrier,
            "metered": self.is_metered,
            "pvd": self.domains,
            "addresses": self.addresses.iter().map(ToString::to_string).collect::<Json>(),
        })
    }
}

/// The interfaces that are up. Of several entries for one, the last has the say.
pub fn list(entries: &[Facts]) -> Result<Vec<Rc<Link>>> {
    let describe = |interface: Interface| {
        let facts = || entries.iter().rev().filter(|facts| fits(&facts.pattern, &interface.name));
        let kind = facts().find_map(|facts| facts.kind.clone()).unwrap_or(interface.kind.into());
        let is_metered = facts().find_map(|facts| facts.is_metered).unwrap_or(kind == "cellular");
        let domains = facts().find_map(|facts| facts.domains.clone()).unwrap_or_default();
        Rc::new(Link { interface, kind, is_metered, domains })
    };
    Ok(interfaces::list()?.into_iter().map(describe).collect())
}
