//! Turns the text of a property set into a list of checked settings.

use jsonc_parser::ast::{ObjectProp, Value as Node};
use jsonc_parser::common::Ranged;
use serde_json::Value as Json;

use super::convert::Names;
use super::convert::{self, Given};
use super::syntax::{self, place, to_json};
use super::table::{Id, When};
use super::value::Preference::{Avoid, Ignore, Require};
use super::value::Value::{self, Pref};
use crate::error::{Code, Error, Result, fail};
use crate::text::quoted;

pub const MAX_SIZE: usize = 1024 * 1024;
const MAX_PROPERTIES: usize = 1024;

#[derive(Clone)]
pub struct Setting {
    pub id: Id,
    pub value: Value,
    /// 2 requires, 1 prefers, and 0 is a default.
    pub precedence: u8,
    pub place: String,
}

#[derive(Clone, Default)]
pub struct Change {
    pub settings: Vec<Setting>,
    pub own: Vec<(String, Json)>,
}

impl Change {
    pub fn touches(&self, id: Id) -> bool {
        self.settings.iter().any(|setting| setting.id == id)
    }

    pub fn of(settings: Vec<Setting>) -> Self {
        Self { settings, own: Vec::new() }
    }

    /// Adds a setting that was given some other way, such as by a tag, named by `source`.
    pub fn imply(&mut self, id: Id, json: &Json, source: &str) -> Result<()> {
        let (value, precedence) = convert::convert(id.definition(), json, &Names::default())
            .map_err(|error| error.during(source))?;
        self.settings.push(Setting { id, value, precedence, place: source.to_owned() });
        Ok(())
    }

    fn add(&mut self, property: &ObjectProp<'_>, text: &str, names: &Names<'_>) -> Result<()> {
        let (name, place) = (property.name.as_str(), place(text, property.start()));
        let json = to_json(&property.value, 2).map_err(|error| bad_value(name, &place, &error))?;
        // "__he_delay" is the library's; "_port" is the application's, although "port" is not.
        let id = match name.starts_with('_') {
            true => {
                Id::find(name).filter(|id| id.definition().aliases.contains(&&*name.to_lowercase()))
            }
            false => Id::find(name),
        };
        let Some(id) = id else {
            if name.starts_with('_') {
                self.own
                    .push((name.to_owned(), Given::from(&json).map_or(&json, |g| g.value).clone()));
                return Ok(());
            }
            fail!(
                BadArgument,
                "unknown property {} at {place}; {}",
                quoted(name),
                Id::suggest(name)
            );
        };
        if id.definition().when == When::ReadOnly {
            let hint = if id == Id::LocalAddress { "; set \"local_ips\" instead" } else { "" };
            fail!(BadArgument, "property \"{}\" at {place} is read-only{hint}", id.name());
        }
        let (value, precedence) = convert::convert(id.definition(), &json, names)
            .map_err(|error| bad_value(id.name(), &place, &error))?;
        if let Some(earlier) = self.settings.iter().find(|s| s.id == id && s.value != value) {
            let (name, first) = (id.name(), &earlier.place);
            fail!(
                BadArgument,
                "property \"{name}\" has one value at {first} and another at {place}"
            );
        }
        self.settings.push(Setting { id, value, precedence, place });
        Ok(())
    }

    /// Adds what `transport_type` and `profile` stand for, unless the set says otherwise.
    fn expand(&mut self) {
        use Id::{CongestionControl, PreserveMsgBoundaries, PreserveOrder, Reliability};
        let reliable = |boundaries| {
            let required =
                [Reliability, PreserveOrder, CongestionControl].map(|id| (id, Pref(Require)));
            [&required[..], &[(PreserveMsgBoundaries, Pref(boundaries))]].concat()
        };
        for shorthand in [Id::TransportType, Id::Profile] {
            let Some(source) = self.settings.iter().find(|s| s.id == shorthand).cloned() else {
                continue;
            };
            let implied = match source.value {
                Value::Word("message") => vec![(PreserveMsgBoundaries, Pref(Require))],
                Value::Word("reliable-inorder-stream") => reliable(Ignore),
                Value::Word("reliable-message") => reliable(Require),
                Value::Word("unreliable-datagram") => vec![
                    (Reliability, Pref(Avoid)),
                    (PreserveOrder, Pref(Avoid)),
                    (CongestionControl, Pref(Ignore)),
                    (PreserveMsgBoundaries, Pref(Require)),
                    (Id::SafelyReplayable, Value::Bool(true)),
                ],
                _ => Vec::new(),
            };
            for (id, value) in implied {
                if !self.touches(id) {
                    self.settings.push(Setting { id, value, ..source.clone() });
                }
            }
        }
    }
}

pub fn parse(text: &str, names: &Names<'_>) -> Result<Change> {
    if text.len() > MAX_SIZE {
        fail!(BadArgument, "the property set is larger than the limit of 1 MiB");
    }
    let text = syntax::normalise(text);
    syntax::tree(&text)?.map_or(Ok(Change::default()), |node| parse_node(&node, &text, names))
}

/// A property set within `text`.
pub fn parse_node(node: &Node<'_>, text: &str, names: &Names<'_>) -> Result<Change> {
    let Node::Object(object) = node else {
        let place = place(text, node.start());
        fail!(BadArgument, "a property set is a JSON object, but there is no '{{' at {place}")
    };
    if object.properties.len() > MAX_PROPERTIES {
        fail!(BadArgument, "the set has more than the limit of {MAX_PROPERTIES} properties")
    }
    let mut change = Change::default();
    object.properties.iter().try_for_each(|property| change.add(property, text, names))?;
    change.expand();
    Ok(change)
}

fn bad_value(name: &str, place: &str, error: &Error) -> Error {
    Error::new(Code::BadArgument, format!("property {} at {place}: {error}", quoted(name)))
}
