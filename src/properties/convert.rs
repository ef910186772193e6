//! Converts the JSON given for one property into a value of that property's type.

use serde_json::Value as Json;

use super::endpoint::{Endpoint, untie};
use super::table::{Definition, Kind};
use super::value::{Preference, Value};
use crate::error::{Code, Error, Result, fail};
use crate::text::{self, quoted, same_name};

/// The values that `transport` and `profile` may take in this context.
#[derive(Default)]
pub struct Names<'a> {
    pub transports: &'a [&'static str],
    pub profiles: &'a [String],
}

const MAX_ITEMS: usize = 64;
pub const PROFILES: &[&str] =
    &["reliable-inorder-stream", "reliable-message", "unreliable-datagram"];
pub const FRAMERS: &[&str] = &["none", "length8", "length16", "length32", "varint", "line"];

/// A value with what its `{value, precedence, score}` wrapper said, if it had one.
pub struct Given<'a> {
    pub value: &'a Json,
    precedence: u8,
    score: f64,
}

fn member<'a>(json: &'a Json, name: &str) -> Option<&'a Json> {
    json.as_object()?.iter().find(|(key, _)| same_name(key, name)).map(|(_, value)| value)
}

impl<'a> Given<'a> {
    pub fn from(json: &'a Json) -> Result<Self> {
        Self::within(json, 2)
    }

    fn within(json: &'a Json, precedence: u8) -> Result<Self> {
        let mut given = Self { value: json, precedence, score: 0.0 };
        let (Some(value), Json::Object(members)) = (member(json, "value"), json) else {
            return Ok(given);
        };
        given.value = value;
        for (key, field) in members {
            if same_name(key, "precedence") {
                let precedence = (0..=2).find(|&level| field.as_f64() == Some(f64::from(level)));
                given.precedence =
                    precedence.ok_or_else(|| expected("a precedence of 0, 1 or 2", field))?;
            } else if same_name(key, "score") {
                given.score =
                    field.as_f64().ok_or_else(|| expected("a number as the score", field))?;
            } else if !same_name(key, "value") {
                return Err(unknown("member", key, &["value", "precedence", "score"]));
            }
        }
        Ok(given)
    }

    /// The items of an array, or the value alone; highest score first.
    fn items(&self) -> Result<Vec<Self>> {
        let Json::Array(array) = self.value else { return Ok(vec![Self { ..*self }]) };
        let mut items = Vec::new();
        for item in array {
            let item = Self::within(item, self.precedence)?;
            items
                .extend(item.items()?.into_iter().map(|inner| Self { score: item.score, ..inner }));
            if items.len() > MAX_ITEMS {
                fail!(BadArgument, "it has more than the limit of {MAX_ITEMS} items");
            }
        }
        items.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(items)
    }

    fn text(&self) -> Result<&'a str> {
        let text = self.value.as_str().filter(|text| !text.trim().is_empty());
        text.ok_or_else(|| expected("a string that is not empty", self.value))
    }

    fn strength(&self, wanted: bool) -> Preference {
        match (wanted, self.precedence) {
            (true, 1) => Preference::Prefer,
            (true, _) => Preference::Require,
            (false, 1) => Preference::Avoid,
            (false, _) => Preference::Prohibit,
        }
    }

    fn preference(&self) -> Result<Preference> {
        match self.value {
            Json::Bool(wanted) => Ok(self.strength(*wanted)),
            Json::String(word) if same_name(word, "no preference") => Ok(Preference::Ignore),
            Json::String(word) => Ok(Preference::ALL
                [position("preference", word, &Preference::ALL.map(Preference::name))?]),
            other => Err(expected("true, false, or a preference such as \"require\"", other)),
        }
    }
}

fn expected(wanted: &str, got: &Json) -> Error {
    let got = match got {
        Json::String(text) => quoted(text),
        Json::Array(_) => "an array".into(),
        Json::Object(_) => "an object".into(),
        other => other.to_string(),
    };
    Error::new(Code::BadArgument, format!("expected {wanted}, but got {got}"))
}

fn unknown(what: &str, given: &str, valid: &[&str]) -> Error {
    let nearest = text::nearest(given, valid.iter().copied()).unwrap_or_default();
    let (given, all) = (quoted(given), valid.join(", "));
    let message = format!("unknown {what} {given}; did you mean \"{nearest}\"? (one of: {all})");
    Error::new(Code::BadArgument, message)
}

fn position(what: &str, given: &str, valid: &[&str]) -> Result<usize> {
    valid.iter().position(|name| same_name(name, given)).ok_or_else(|| unknown(what, given, valid))
}

/// Returns the value and its precedence.
pub fn convert(definition: &Definition, json: &Json, names: &Names<'_>) -> Result<(Value, u8)> {
    let given = Given::from(json)?;
    if given.value.is_null() && definition.default == Value::Unset {
        return Ok((Value::Unset, 0));
    }
    let items = given.items()?;
    let value = match definition.kind {
        Kind::List(check) | Kind::Secrets(check) => {
            let checked =
                |item: &Given<'_>| item.text().and_then(|t| check(t).map(|()| t.to_owned()));
            Value::List(items.iter().map(checked).collect::<Result<_>>()?)
        }
        Kind::Endpoints => {
            let checked = |item: &Given<'_>| endpoint_text(item.text()?, names);
            Value::List(items.iter().map(checked).collect::<Result<_>>()?)
        }
        Kind::Transports | Kind::Choices(_) => {
            let (what, valid) = match definition.kind {
                Kind::Choices(valid) => ("value", valid),
                _ => ("transport", names.transports),
            };
            let mut chosen: Vec<String> = Vec::new();
            for item in &items {
                let name = valid[position(what, item.text()?, valid)?];
                if !chosen.iter().any(|known| known == name) {
                    chosen.push(name.to_owned());
                }
            }
            Value::List(chosen)
        }
        Kind::Ranked => Value::Ranked(ranked(&items)?),
        _ => {
            let alternatives =
                given.value.as_array().is_none_or(|all| all.iter().all(Json::is_object));
            let values: Vec<_> =
                items.iter().map(|item| single(definition, item, names)).collect::<Result<_>>()?;
            return match values.into_iter().next() {
                Some(best) if alternatives => Ok((best, items[0].precedence)),
                _ => Err(expected("one value, or {value, score} objects", given.value)),
            };
        }
    };
    Ok((value, items.iter().map(|item| item.precedence).max().unwrap_or(given.precedence)))
}

/// Where no transports are given, the name of one is checked when the flow starts.
fn endpoint_text(text: &str, names: &Names<'_>) -> Result<String> {
    let (place, transport) = untie(text);
    Endpoint::parse(place)?;
    if let Some(name) = transport.filter(|_| !names.transports.is_empty()) {
        position("transport", name, names.transports)?;
    }
    Ok(text.into())
}

fn ranked(items: &[Given<'_>]) -> Result<Vec<(String, Preference)>> {
    let mut names = Vec::new();
    for item in items {
        match item.value {
            Json::Object(members) if members.len() <= MAX_ITEMS => {
                for (name, preference) in members {
                    let preference = Given::within(preference, item.precedence)?.preference()?;
                    names.push((name.clone(), preference));
                }
            }
            _ => names.push((item.text()?.to_owned(), item.strength(true))),
        }
    }
    Ok(names)
}

fn single(definition: &Definition, given: &Given<'_>, names: &Names<'_>) -> Result<Value> {
    match definition.kind {
        Kind::Preference => given.preference().map(Value::Pref),
        Kind::Flag => given
            .value
            .as_bool()
            .map(Value::Bool)
            .ok_or_else(|| expected("true or false", given.value)),
        Kind::Framer => match (member(given.value, "delimiter"), given.value.as_object()) {
            (Some(Json::String(text)), Some(members))
                if (1..=255).contains(&text.len()) && members.len() == 1 =>
            {
                Ok(Value::Text(text.clone()))
            }
            (_, Some(_)) => {
                fail!(BadArgument, "expected {{\"delimiter\": text}}, with 1 to 255 bytes of text")
            }
            _ => Ok(Value::Word(FRAMERS[position("framer", given.text()?, FRAMERS)?])),
        },
        Kind::Choice(words) => Ok(Value::Word(words[position("value", given.text()?, words)?])),
        Kind::Profile => {
            let named = names.profiles.iter().map(String::as_str);
            let all: Vec<_> = PROFILES.iter().copied().chain(named).collect();
            let place = position("value", given.text()?, &all)?;
            Ok(PROFILES
                .get(place)
                .map_or_else(|| Value::Text(all[place].into()), |word| Value::Word(word)))
        }
        Kind::Text(check) => {
            given.text().and_then(|text| check(text).map(|()| Value::Text(text.into())))
        }
        Kind::Integer(least, most, word) | Kind::Time(least, most, word) => {
            let is_time = matches!(definition.kind, Kind::Time(..));
            Scale { least, most, word, is_time }.convert(given.value, &definition.default)
        }
        _ => {
            fail!(Internal, "this is not a property with one value")
        }
    }
}

struct Scale {
    least: i64,
    most: i64,
    word: Option<&'static str>,
    is_time: bool,
}

impl Scale {
    fn convert(&self, json: &Json, default: &Value) -> Result<Value> {
        if let Some(word) =
            self.word.filter(|word| json.as_str().is_some_and(|t| same_name(t, word)))
        {
            return Ok(Value::Word(word));
        }
        let (Some(start), Some(end)) = (member(json, "start"), member(json, "end")) else {
            return self.number(json).map(Value::Int);
        };
        // Any value of an interval will do, so take the one nearest the default.
        let (start, end) = (self.number(start)?, self.number(end)?);
        if start > end || json.as_object().is_some_and(|members| members.len() > 2) {
            fail!(BadArgument, "an interval has only \"start\" and \"end\", and start comes first");
        }
        Ok(Value::Int(if let Value::Int(default) = default {
            start.max(end.min(*default))
        } else {
            end
        }))
    }

    fn number(&self, json: &Json) -> Result<i64> {
        let real = match json {
            Json::String(text) if self.is_time => milliseconds(text),
            _ => json.as_f64().filter(|real| self.is_time || real.fract() == 0.0),
        };
        let number = json
            .as_i64()
            .or(real.filter(|real| (0.0..9e18).contains(real)).map(|r| r.ceil() as i64));
        number.filter(|number| (self.least..=self.most).contains(number)).ok_or_else(|| {
            let range = match self.most {
                i64::MAX => format!("of at least {}", self.least),
                most => format!("from {} to {most}", self.least),
            };
            let wanted = match self.is_time {
                true => format!("milliseconds {range}, or a time such as \"2s\""),
                false => format!("an integer {range}"),
            };
            let word = self.word.map(|word| format!(", or \"{word}\"")).unwrap_or_default();
            expected(&(wanted + &word), json)
        })
    }
}

fn milliseconds(text: &str) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
    let nanoseconds = match &*unit.trim().to_ascii_lowercase() {
        "us" => 1e3,
        "ms" => 1e6,
        "s" | "sec" => 1e9,
        "m" | "min" => 60e9,
        "h" => 3600e9,
        "d" => 86400e9,
        _ => return None,
    };
    // Rounding to nanoseconds keeps "1.1s" from becoming 1101 ms.
    Some((number.trim().parse::<f64>().ok()? * nanoseconds).round() / 1e6)
}
