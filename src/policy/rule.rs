//! One rule: what it matches, and what it then does.

use std::rc::Rc;

use serde_json::Value as Json;

use super::pattern::{Pattern, Sort};
use crate::error::{Result, fail};
use crate::properties::{
    Change, Force, Id, Names, Preference, PropertySet, Setting, Value, When, convert,
};
use crate::text::{self, quoted, same_name};

/// What a rule can match on.
#[derive(Clone, PartialEq)]
pub enum Key {
    Destination,
    Port,
    Role,
    Program,
    Property(Id),
    Own(String),
    // These are known for a candidate only.
    Transport,
    Interface,
    Pvd,
    RemoteIp,
    LocalIp,
    /// The id, the MTU or a fact of a path that an added transport offers.
    Path(String),
}

const PATH: &str = "path_";
const KEYS: [(&str, Key); 10] = [
    ("destination", Key::Destination),
    ("domain_name", Key::Destination),
    ("port", Key::Port),
    ("role", Key::Role),
    ("program", Key::Program),
    ("transport", Key::Transport),
    ("interface", Key::Interface),
    ("pvd", Key::Pvd),
    ("remote_ip", Key::RemoteIp),
    ("local_ip", Key::LocalIp),
];

#[derive(Clone)]
pub struct Condition(Key, Pattern);

impl Condition {
    pub fn parse(name: &str, json: &Json, names: &Names<'_>) -> Result<Self> {
        let special =
            KEYS.into_iter().find(|(known, _)| same_name(known, name)).map(|(_, key)| key);
        let key = match (special, Id::find(name)) {
            _ if name.starts_with('_') => Key::Own(name.into()),
            (Some(key), _) => key,
            _ if name.starts_with(PATH) => Key::Path(name[PATH.len()..].into()),
            (_, Some(id)) if id.definition().when != When::ReadOnly => Key::Property(id),
            _ => {
                let settable = Id::ALL.iter().filter(|id| id.definition().when != When::ReadOnly);
                let all =
                    KEYS.into_iter().map(|(name, _)| name).chain(settable.map(|id| id.name()));
                let nearest = text::nearest(name, all).unwrap_or_default();
                fail!(
                    BadArgument,
                    "a rule cannot match on {}; did you mean \"{nearest}\"?",
                    quoted(name)
                )
            }
        };
        let pattern = match key {
            Key::Destination => Pattern::parse(json, Sort::Host),
            Key::Port => Pattern::parse(json, Sort::Number),
            Key::Role => Pattern::parse(json, Sort::OneOf(&["client", "listener", "peer"])),
            Key::Transport => Pattern::parse(json, Sort::OneOf(names.transports)),
            Key::RemoteIp | Key::LocalIp => Pattern::parse(json, Sort::Address),
            Key::Property(id) => property_pattern(id, json, names),
            _ => Pattern::parse(json, Sort::Any),
        };
        Ok(Self(key, pattern.map_err(|error| error.during(quoted(name)))?))
    }
}

/// A value that the property could not have would never match, so it is an error.
fn property_pattern(id: Id, json: &Json, names: &Names<'_>) -> Result<Pattern> {
    match json {
        Json::Array(items) => items
            .iter()
            .map(|item| property_pattern(id, item, names))
            .collect::<Result<_>>()
            .map(Pattern::AnyOf),
        Json::Object(_) => Pattern::parse(json, Sort::Number),
        _ => match convert(id.definition(), json, names)?.0 {
            Value::Pref(_) if json.is_boolean() => Pattern::parse(json, Sort::Any),
            value => Pattern::parse(&value.to_json(), Sort::Any),
        },
    }
}

#[derive(Clone, Default)]
pub struct Rule {
    /// Its file, line and name.
    pub label: Rc<str>,
    pub conditions: Vec<Condition>,
    pub add: Change,
    pub replace: Change,
    pub score: f64,
    pub drops: bool,
}

impl Rule {
    /// Whether it acts on each candidate, and not once on the flow.
    pub fn is_for_candidates(&self) -> bool {
        use Key::{Interface, LocalIp, Path, Pvd, RemoteIp, Transport};
        let is_late = |Condition(key, _): &Condition| {
            matches!(key, Transport | Interface | Pvd | RemoteIp | LocalIp | Path(_))
        };
        self.score != 0.0 || self.drops || self.conditions.iter().any(is_late)
    }

    /// `fact` gives what the properties do not hold.
    pub fn matches(&self, properties: &PropertySet, fact: impl Fn(&Key) -> Json) -> bool {
        self.conditions.iter().all(|Condition(key, pattern)| match key {
            Key::Own(name) => properties.own(name).is_some_and(|value| pattern.fits(value)),
            Key::Property(id) => match properties.effective(*id) {
                Value::Pref(wish) if pattern.fits(&wish.wants().into()) => true,
                value => pattern.fits(&value.to_json()),
            },
            _ => pattern.fits(&fact(key)),
        })
    }

    /// Whether it matches on something that the application has fixed.
    pub fn touches_requirement(&self, properties: &PropertySet) -> bool {
        let requires =
            |id| properties.ranked(id).iter().any(|(_, wish)| *wish == Preference::Require);
        self.conditions.iter().any(|Condition(key, _)| match key {
            Key::Transport => properties.precedence(Id::Transport) == 2,
            Key::Interface | Key::Pvd | Key::LocalIp => {
                requires(Id::Interface)
                    || requires(Id::Pvd)
                    || properties.precedence(Id::LocalIps) == 2
            }
            _ => false,
        })
    }

    pub fn settings(&self) -> impl Iterator<Item = (&Setting, Force)> {
        let replaced = self.replace.settings.iter().map(|setting| (setting, Force::Replace));
        replaced.chain(self.add.settings.iter().map(|setting| (setting, Force::Add)))
    }
}
