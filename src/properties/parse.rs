//! Turns the text of a property set into a list of checked settings.

use jsonc_parser::ast::{ObjectProp, Value as Node};
use jsonc_parser::common::Ranged;
use jsonc_parser::errors::ParseError;
use jsonc_parser::{CollectOptions, ParseOptions, ParseResult};
use serde_json::Value as Json;

use super::convert::{self, Given};
use super::table::{Id, When};
use super::value::Preference::{Avoid, Ignore, Require};
use super::value::Value::{self, Pref};
use crate::error::{Code, Error, Result, fail};
use crate::text::{self, quoted};

pub const MAX_SIZE: usize = 1024 * 1024;
const MAX_DEPTH: usize = 32;
const MAX_PROPERTIES: usize = 1024;

#[derive(Clone)]
pub struct Setting {
    pub id: Id,
    pub value: Value,
    pub explicit: bool,
    pub place: String,
}

#[derive(Default)]
pub struct Change {
    pub settings: Vec<Setting>,
    pub own: Vec<(String, Json)>,
}

impl Change {
    pub fn touches(&self, id: Id) -> bool {
        self.settings.iter().any(|setting| setting.id == id)
    }

    /// Adds a setting that was given some other way, such as by a tag, named by `source`.
    pub fn imply(&mut self, id: Id, json: &Json, source: &str) -> Result<()> {
        let (value, explicit) =
            convert::convert(id.definition(), json, &[]).map_err(|error| error.during(source))?;
        self.settings.push(Setting { id, value, explicit, place: source.to_owned() });
        Ok(())
    }

    fn add(&mut self, property: &ObjectProp<'_>, text: &str, transports: &[&str]) -> Result<()> {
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
        let (value, explicit) = convert::convert(id.definition(), &json, transports)
            .map_err(|error| bad_value(id.name(), &place, &error))?;
        if let Some(earlier) = self.settings.iter().find(|s| s.id == id && s.value != value) {
            let (name, first) = (id.name(), &earlier.place);
            fail!(
                BadArgument,
                "property \"{name}\" has one value at {first} and another at {place}"
            );
        }
        self.settings.push(Setting { id, value, explicit, place });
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

/// `transports` are the names that the `transport` property may use.
pub fn parse(text: &str, transports: &[&str]) -> Result<Change> {
    if text.len() > MAX_SIZE {
        fail!(BadArgument, "the property set is larger than the limit of 1 MiB");
    }
    let text = text.trim_start_matches('\u{feff}');
    // A comment ends at a line feed, so one that ends with a lone CR would swallow what follows.
    let text = &undot_bare_keys(text.replace("\r\n", "\n").replace('\r', "\n"));
    let tree = syntax(text).map_err(|error| {
        let at = error.range().start;
        let cause = match text.get(at..).and_then(|rest| rest.chars().next()) {
            Some('\u{201c}' | '\u{201d}' | '\u{2018}' | '\u{2019}') => "use straight quotes".into(),
            _ => error.kind().to_string().to_lowercase(),
        };
        Error::new(Code::BadArgument, format!("invalid JSON at {}: {cause}", place(text, at)))
    })?;
    let mut change = Change::default();
    match tree.value {
        None => {}
        Some(Node::Object(object)) if object.properties.len() > MAX_PROPERTIES => {
            fail!(BadArgument, "the set has more than the limit of {MAX_PROPERTIES} properties")
        }
        Some(Node::Object(object)) => object
            .properties
            .iter()
            .try_for_each(|property| change.add(property, text, transports))?,
        Some(other) => {
            let place = place(text, other.start());
            fail!(BadArgument, "a property set is a JSON object, but there is no '{{' at {place}")
        }
    }
    change.expand();
    Ok(change)
}

fn syntax(text: &str) -> std::result::Result<ParseResult<'_>, ParseError> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options)
}

/// The parser stops at a bare key such as `tcp.noDelay`. With `_` for the dot it is the same name.
fn undot_bare_keys(mut text: String) -> String {
    let dotted = Id::ALL.iter().filter(|id| id.name().contains('.')).count();
    for _ in 0..if text.contains('.') { dotted } else { 0 } {
        let Some(at) = syntax(&text).err().map(|error| error.range().start) else { break };
        let key = text.get(at..).and_then(|rest| rest.split_once(':')).map(|(key, _)| key);
        match key.filter(|key| Id::find(key).is_some()).and_then(|key| key.find('.')) {
            Some(dot) => text.replace_range(at + dot..=at + dot, "_"),
            None => break,
        }
    }
    text
}

fn bad_value(name: &str, place: &str, error: &Error) -> Error {
    Error::new(Code::BadArgument, format!("property {} at {place}: {error}", quoted(name)))
}

fn place(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let line = 1 + before.matches('\n').count();
    let column = 1 + before.rsplit('\n').next().unwrap_or_default().chars().count();
    format!("line {line}, column {column}")
}

fn to_json(node: &Node<'_>, depth: usize) -> Result<Json> {
    Ok(match node {
        Node::Array(_) | Node::Object(_) if depth > MAX_DEPTH => {
            fail!(BadArgument, "the value is nested deeper than the limit of {MAX_DEPTH} levels")
        }
        Node::StringLit(string) if string.value.contains('\0') => {
            fail!(BadArgument, "a string cannot hold a NUL character")
        }
        Node::StringLit(string) => string.value.as_ref().into(),
        Node::NumberLit(number) => match (number.value.parse::<i64>(), number.value.parse::<f64>())
        {
            (Ok(integer), _) => integer.into(),
            (_, Ok(real)) if real.is_finite() => real.into(),
            _ => {
                fail!(BadArgument, "{} is not a finite decimal number", text::quoted(number.value))
            }
        },
        Node::BooleanLit(flag) => flag.value.into(),
        Node::NullKeyword(_) => Json::Null,
        Node::Array(array) => {
            array.elements.iter().map(|item| to_json(item, depth + 1)).collect::<Result<_>>()?
        }
        Node::Object(object) => {
            let member = |p: &ObjectProp<'_>| match &p.value {
                // The one string that is not passed on as a C string.
                Node::StringLit(text) if text::same_name(p.name.as_str(), "delimiter") => {
                    Ok((p.name.as_str().to_owned(), text.value.as_ref().into()))
                }
                value => Ok((p.name.as_str().to_owned(), to_json(value, depth + 1)?)),
            };
            Json::Object(object.properties.iter().map(member).collect::<Result<_>>()?)
        }
    })
}
