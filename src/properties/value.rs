//! The values that properties take.

use serde_json::{Value as Json, json};

/// From most to least wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Preference {
    Require,
    Prefer,
    Ignore,
    Avoid,
    Prohibit,
}

impl Preference {
    pub const ALL: [Self; 5] =
        [Self::Require, Self::Prefer, Self::Ignore, Self::Avoid, Self::Prohibit];

    pub fn name(self) -> &'static str {
        match self {
            Self::Require => "require",
            Self::Prefer => "prefer",
            Self::Ignore => "ignore",
            Self::Avoid => "avoid",
            Self::Prohibit => "prohibit",
        }
    }

    pub fn wants(self) -> bool {
        matches!(self, Self::Require | Self::Prefer)
    }

    pub fn avoids_or_prohibits(self) -> bool {
        matches!(self, Self::Avoid | Self::Prohibit)
    }

    pub fn is_strict(self) -> bool {
        matches!(self, Self::Require | Self::Prohibit)
    }

    /// Whether something that has, or lacks, the feature may be used.
    pub fn allows(self, has: bool) -> bool {
        self != if has { Self::Prohibit } else { Self::Require }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Unset,
    Bool(bool),
    /// Times are in milliseconds.
    Int(i64),
    /// An enumerated value, in its canonical spelling.
    Word(&'static str),
    Pref(Preference),
    Text(String),
    List(Vec<String>),
    Ranked(Vec<(String, Preference)>),
}

impl Value {
    pub(super) fn as_number(&self) -> Option<u64> {
        if let Self::Int(number) = self { Some(*number as u64) } else { None }
    }

    pub(super) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Word(word) => Some(word),
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(flag) = self { Some(*flag) } else { None }
    }

    pub fn to_json(&self) -> Json {
        match self {
            Self::Unset => Json::Null,
            Self::Bool(flag) => json!(flag),
            Self::Int(number) => json!(number),
            Self::Word(word) => json!(word),
            Self::Pref(preference) => json!(preference.name()),
            Self::Text(text) => json!(text),
            Self::List(items) => json!(items),
            Self::Ranked(items) => items.iter().map(|(name, p)| (name.clone(), p.name())).collect(),
        }
    }
}
