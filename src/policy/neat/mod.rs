//! The policy model of NEAT: its profiles and policies (PIB), and its facts about paths (CIB).

mod cib;
mod options;
mod outcome;
mod pib;
mod property;
mod reader;

use std::rc::Rc;

use jsonc_parser::ast::Value as Node;

use crate::error::{Result, fail};
use crate::properties::syntax;

pub use options::setting;
use outcome::{MAX_COMBINATIONS, mention, tidy};
pub use property::{Property, Set};
use reader::Reader;

const MAX_ANSWERS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Profile,
    Policy,
    Node,
}

impl Kind {
    pub fn of(extension: &str) -> Option<Self> {
        match extension {
            "profile" => Some(Self::Profile),
            "policy" => Some(Self::Policy),
            "cib" | "local" | "connection" | "remote" | "slim" => Some(Self::Node),
            _ => None,
        }
    }
}

#[derive(Default)]
pub struct Store {
    /// Each in the order of running.
    profiles: Vec<pib::Entry>,
    policies: Vec<pib::Entry>,
    nodes: Vec<cib::Node>,
}

impl Store {
    pub fn is_empty(&self) -> bool {
        self.profiles.is_empty() && self.policies.is_empty() && self.nodes.is_empty()
    }

    pub(super) fn read(&mut self, kind: Kind, name: &str, text: &str) -> Result<()> {
        let Some(Node::Object(object)) = syntax::tree(text)? else {
            fail!(BadArgument, "line 1: the file must hold one JSON object");
        };
        let reader = Reader { text, object: &object };
        match kind {
            Kind::Profile => pib::Entry::read(&reader, name)?.join(&mut self.profiles),
            Kind::Policy => pib::Entry::read(&reader, name)?.join(&mut self.policies),
            Kind::Node => cib::Node::read(&reader, name)?.join(&mut self.nodes),
        }
        Ok(())
    }

    /// The best candidates for the requests, best first. `acted` gets each file that had a part.
    pub fn answer(&self, requests: Vec<Set>, acted: &mut Vec<Rc<str>>) -> Vec<Set> {
        let profiled = pib::apply(&self.profiles, requests, acted);
        let informed = profiled
            .into_iter()
            .flat_map(|request| cib::look_up(&self.nodes, request, acted))
            .collect();
        let mut answers: Vec<_> = pib::apply(&self.policies, informed, acted)
            .iter()
            .flat_map(Set::by_transport)
            .collect();
        answers.sort_by(Set::best_first);
        tidy(&mut answers);
        answers.truncate(MAX_ANSWERS);
        answers
    }
}
