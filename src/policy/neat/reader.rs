//! Reads the parts that NEAT's files have in common, and names the line of a bad one.

use std::fmt::Display;

use jsonc_parser::ast::{Object, Value as Node};
use jsonc_parser::common::Ranged;
use serde_json::Value as Json;

use super::{MAX_COMBINATIONS, Property, Set};
use crate::error::{Code, Error, Result};
use crate::properties::syntax;
use crate::text::quoted;

pub struct Reader<'a> {
    pub text: &'a str,
    pub object: &'a Object<'a>,
}

impl Reader<'_> {
    fn error(&self, at: &Node<'_>, cause: impl Display) -> Error {
        Error::new(Code::BadArgument, format!("{}: {cause}", syntax::place(self.text, at.start())))
    }

    fn member(&self, name: &str) -> Option<&Node<'_>> {
        self.object
            .get(name)
            .map(|member| &member.value)
            .filter(|node| !matches!(node, Node::NullKeyword(_)))
    }

    pub fn field<T>(
        &self,
        name: &str,
        what: &str,
        cast: fn(&Json) -> Option<T>,
    ) -> Result<Option<T>> {
        let wrong = |node| self.error(node, format_args!("\"{name}\" must be {what}"));
        let convert =
            |node| syntax::to_json(node, 1).ok().as_ref().and_then(cast).ok_or_else(|| wrong(node));
        self.member(name).map(convert).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<bool> {
        self.field(name, "true or false", Json::as_bool).map(Option::unwrap_or_default)
    }

    pub fn uid(&self) -> Result<Option<String>> {
        self.field("uid", "a string", |json| {
            json.as_str().map(str::to_owned).or(json.as_number().map(ToString::to_string))
        })
    }

    /// Any one of the patterns may fit.
    pub fn patterns(&self) -> Result<Vec<Set>> {
        let Some(node) = self.member("match") else { return Ok(Vec::new()) };
        let objects = items(node).iter().map(|object| self.combinations(object));
        Ok(objects.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Each combination of the alternatives in "properties".
    pub fn properties(&self) -> Result<Vec<Set>> {
        let mut all = vec![Set::default()];
        for group in self.member("properties").map_or(&[][..], items) {
            let alternatives = items(group).iter().map(|object| self.combinations(object));
            all = self.product(group, &all, &alternatives.collect::<Result<Vec<_>>>()?.concat())?;
        }
        Ok(all)
    }

    /// An array of properties under one key is a set of alternatives too.
    fn combinations(&self, node: &Node<'_>) -> Result<Vec<Set>> {
        let Node::Object(object) = node else {
            return Err(self.error(node, "expected an object of properties"));
        };
        let mut all = vec![Set::default()];
        for member in &object.properties {
            let key = member.name.as_str();
            let alone = |node| {
                let property = syntax::to_json(node, 1).and_then(|json| Property::parse(&json));
                let property =
                    property.map_err(|error| self.error(node, error.during(quoted(key))))?;
                Ok(Set([(key.to_lowercase(), property)].into()))
            };
            all = self.product(
                node,
                &all,
                &items(&member.value).iter().map(alone).collect::<Result<Vec<_>>>()?,
            )?;
        }
        Ok(all)
    }

    fn product(&self, at: &Node<'_>, sets: &[Set], alternatives: &[Set]) -> Result<Vec<Set>> {
        if sets.len() * alternatives.len() > MAX_COMBINATIONS {
            return Err(self.error(
                at,
                format_args!("there are more than the limit of {MAX_COMBINATIONS} combinations"),
            ));
        }
        if alternatives.is_empty() {
            return Ok(sets.into());
        }
        Ok(sets
            .iter()
            .flat_map(|set| alternatives.iter().filter_map(|alternative| set.merged(alternative)))
            .collect())
    }
}

/// The items of an array, or else the value alone.
fn items<'a>(node: &'a Node<'a>) -> &'a [Node<'a>] {
    if let Node::Array(array) = node { &array.elements } else { std::slice::from_ref(node) }
}
