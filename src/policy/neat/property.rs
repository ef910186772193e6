//! NEAT's properties: values that overlap or not, with a precedence and a score.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde_json::{Value as Json, json};

use crate::error::{Result, fail};

const IMMUTABLE: u8 = 2;

#[derive(Clone, PartialEq)]
enum Values {
    Any,
    OneOf(Vec<Json>),
    Range(f64, f64),
}

/// Booleans count as 0 and 1.
fn number(json: &Json) -> Option<f64> {
    json.as_f64().or(json.as_bool().map(f64::from))
}

fn bound(json: Option<&Json>) -> Option<f64> {
    json.and_then(|json| json.as_f64().or_else(|| json.as_str()?.parse().ok()))
        .filter(|bound| !bound.is_nan())
}

impl Values {
    fn parse(json: &Json) -> Result<Self> {
        Ok(match json {
            Json::Null => Self::Any,
            Json::Array(items) if items.iter().any(|item| item.is_array() || item.is_object()) => {
                fail!(BadArgument, "a set holds only strings, numbers and booleans")
            }
            Json::Array(items) => Self::OneOf(items.clone()),
            Json::Object(range) => match (bound(range.get("start")), bound(range.get("end"))) {
                (Some(start), Some(end)) if start <= end => Self::Range(start, end),
                _ => fail!(BadArgument, "a range has a \"start\", and an \"end\" that is no less"),
            },
            scalar => Self::OneOf(vec![scalar.clone()]),
        })
    }

    fn holds(&self, value: &Json) -> bool {
        match self {
            Self::Any => true,
            Self::OneOf(items) => items.iter().any(|item| {
                item == value || number(item).is_some_and(|n| Some(n) == number(value))
            }),
            Self::Range(start, end) => {
                number(value).is_some_and(|number| (*start..=*end).contains(&number))
            }
        }
    }

    fn overlap(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::Any, values) | (values, Self::Any) => Some(values.clone()),
            (Self::OneOf(items), values) | (values, Self::OneOf(items)) => {
                let common: Vec<_> =
                    items.iter().filter(|item| values.holds(item)).cloned().collect();
                (!common.is_empty()).then_some(Self::OneOf(common))
            }
            (Self::Range(a, b), Self::Range(c, d)) => {
                (a.max(*c) <= b.min(*d)).then(|| Self::Range(a.max(*c), b.min(*d)))
            }
        }
    }

    fn to_json(&self) -> Json {
        match self {
            Self::Any => Json::Null,
            Self::OneOf(items) if items.len() == 1 => items[0].clone(),
            Self::OneOf(items) => json!(items),
            Self::Range(start, end) => {
                json!({"start": start.max(f64::MIN), "end": end.min(f64::MAX)})
            }
        }
    }
}

#[derive(Clone, PartialEq)]
pub struct Property {
    values: Values,
    pub precedence: u8,
    score: f64,
    is_evaluated: bool,
    /// It is written as an array even if it has one value.
    is_list: bool,
}

impl Property {
    /// `None` if NEAT has no such value.
    pub fn new(value: &Json, precedence: u8) -> Option<Self> {
        Some(Self {
            values: Values::parse(value).ok()?,
            precedence,
            score: 0.0,
            is_evaluated: false,
            is_list: false,
        })
    }

    pub fn scored(self, score: f64) -> Self {
        Self { score, ..self }
    }

    pub fn parse(json: &Json) -> Result<Self> {
        let Some(value) = json.get("value") else {
            fail!(BadArgument, "a property is an object with a \"value\"")
        };
        let Some(precedence @ 0..=2) = json.get("precedence").map_or(Some(1), Json::as_u64) else {
            fail!(BadArgument, "a precedence is 0, 1 or 2");
        };
        let Some(score) = json.get("score").map_or(Some(0.0), Json::as_f64) else {
            fail!(BadArgument, "a score is a number");
        };
        let is_evaluated = json.get("evaluated") == Some(&Json::Bool(true));
        Ok(Self {
            values: Values::parse(value)?,
            precedence: precedence as u8,
            score,
            is_evaluated,
            is_list: false,
        })
    }

    pub fn value(&self) -> Json {
        match &self.values {
            Values::OneOf(items) if self.is_list => json!(items),
            values => values.to_json(),
        }
    }

    /// `None` if both are immutable and they conflict.
    fn merged(&self, new: &Self) -> Option<Self> {
        // A default gives way on a tie, and does not count as an evaluation.
        let (old, new, is_evaluated) =
            if new.precedence == 0 { (new, self, self.is_evaluated) } else { (self, new, true) };
        let precedence = old.precedence.max(new.precedence);
        match old.values.overlap(&new.values) {
            Some(values) => Some(Self {
                values,
                precedence,
                score: old.score + new.score,
                is_evaluated,
                is_list: false,
            }),
            None if old.precedence == IMMUTABLE && new.precedence == IMMUTABLE => None,
            None => Some(Self {
                is_evaluated,
                ..if old.precedence > new.precedence { old } else { new }.clone()
            }),
        }
    }
}

/// A request, a candidate or a part of either. Its keys are in lower case.
#[derive(Clone, Default, PartialEq)]
pub struct Set(pub BTreeMap<String, Property>);

impl Set {
    /// One candidate of a policy manager's reply.
    pub fn parse(json: &Json) -> Result<Self> {
        let Some(members) = json.as_object() else {
            fail!(BadArgument, "a candidate is not an object")
        };
        let parse = |(key, json): (&String, _)| Ok((key.to_lowercase(), Property::parse(json)?));
        members.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn put(&mut self, key: &str, value: impl Into<Json>, precedence: u8) {
        let value = Some(value.into()).filter(|value| !value.is_null());
        self.0.extend(
            value
                .and_then(|value| Property::new(&value, precedence))
                .map(|property| (key.to_lowercase(), property)),
        );
    }

    /// The same for a fact, which stays a list if it is one.
    pub fn put_fact(&mut self, key: &str, value: &Json) {
        let property = Property::new(value, 1).filter(|_| !value.is_null());
        let property = property.map(|property| Property { is_list: value.is_array(), ..property });
        self.0.extend(property.map(|property| (key.to_lowercase(), property)));
    }

    /// Whether `key` is absent, or may be `value`.
    pub fn allows(&self, key: &str, value: impl Into<Json>) -> bool {
        self.0.get(key).is_none_or(|property| property.values.holds(&value.into()))
    }

    pub fn to_json(&self) -> Json {
        let member = |(key, property): (&String, &Property)| {
            (
                key.clone(),
                json!({"value": property.value(), "precedence": property.precedence, "score": property.score}),
            )
        };
        self.0.iter().map(member).collect()
    }

    pub(super) fn merged(&self, new: &Self) -> Option<Self> {
        let mut merged = self.clone();
        for (key, property) in &new.0 {
            let property =
                self.0.get(key).map_or(Some(property.clone()), |old| old.merged(property))?;
            merged.0.insert(key.clone(), property);
        }
        Some(merged)
    }

    /// Whether it has each key of `pattern`, with a value that overlaps.
    pub(super) fn matches(&self, pattern: &Self) -> bool {
        pattern.0.iter().all(|(key, wanted)| {
            self.0.get(key).is_some_and(|own| own.values.overlap(&wanted.values).is_some())
        })
    }

    /// Whether `row` speaks of something that is fixed here, and contradicts nothing that is.
    pub(super) fn is_described_by(&self, row: &Self) -> bool {
        let fixed = self.0.iter().filter(|(_, property)| property.precedence == IMMUTABLE);
        let mut shared = fixed
            .filter_map(|(key, own)| Some(own.values.overlap(&row.0.get(key)?.values)))
            .peekable();
        shared.peek().is_some() && shared.all(|overlap| overlap.is_some())
    }

    pub(super) fn by_transport(&self) -> Vec<Self> {
        let Some(all @ Property { values: Values::OneOf(names), .. }) = self.0.get("transport")
        else {
            return vec![self.clone()];
        };
        let only = |name: &Json| {
            let mut set = self.clone();
            set.0.insert(
                "transport".into(),
                Property { values: Values::OneOf(vec![name.clone()]), ..all.clone() },
            );
            set
        };
        names.iter().map(only).collect()
    }

    pub(super) fn best_first(&self, other: &Self) -> Ordering {
        let sum = |set: &Self, evaluated| {
            set.0.values().filter(|p| p.is_evaluated == evaluated).fold(0.0, |sum, p| sum + p.score)
        };
        sum(other, true)
            .total_cmp(&sum(self, true))
            .then(sum(other, false).total_cmp(&sum(self, false)))
    }
}
