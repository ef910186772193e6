//! What a rule's "match" may ask of one value.

use std::net::IpAddr;

use serde_json::Value as Json;

use crate::error::{Result, fail};
use crate::text::{fits, quoted, same_name};

#[derive(Clone)]
pub enum Pattern {
    Flag(bool),
    Range(f64, f64),
    /// With `*` for anything.
    Text(String),
    /// An enumerated value.
    Word(String),
    Prefix(IpAddr, u32),
    AnyOf(Vec<Pattern>),
}

/// What a key's values are.
#[derive(Clone, Copy)]
pub enum Sort<'a> {
    Any,
    Number,
    Host,
    Address,
    OneOf(&'a [&'a str]),
}

impl Pattern {
    pub fn parse(json: &Json, sort: Sort<'_>) -> Result<Self> {
        let bound = |name: &str, open: f64| json.get(name).map_or(Some(open), Json::as_f64);
        Ok(match (json, sort) {
            (Json::Array(items), _) if !items.is_empty() => Self::AnyOf(
                items.iter().map(|item| Self::parse(item, sort)).collect::<Result<_>>()?,
            ),
            (Json::Bool(flag), Sort::Any) => Self::Flag(*flag),
            (Json::Number(number), Sort::Any | Sort::Number) => {
                let number = number.as_f64().unwrap_or_default();
                Self::Range(number, number)
            }
            (Json::Object(members), Sort::Any | Sort::Number) => {
                let is_interval =
                    !members.is_empty() && members.keys().all(|key| key == "start" || key == "end");
                match (bound("start", f64::MIN), bound("end", f64::MAX)) {
                    (Some(start), Some(end)) if is_interval && start <= end => {
                        Self::Range(start, end)
                    }
                    _ => fail!(
                        BadArgument,
                        "an interval has a number as \"start\", a larger one as \"end\", or both"
                    ),
                }
            }
            (Json::String(text), Sort::OneOf(words)) => match words
                .iter()
                .any(|word| same_name(word, text))
            {
                true => Self::Word(text.clone()),
                false => fail!(BadArgument, "{} is not one of {}", quoted(text), words.join(", ")),
            },
            (Json::String(text), Sort::Host | Sort::Address) => match (prefix(text), sort) {
                (Some(prefix), _) => prefix,
                (None, Sort::Host) if !text.contains(['/', ':']) => {
                    Self::Text(text.trim_end_matches('.').into())
                }
                _ => fail!(
                    BadArgument,
                    "{} is not an address, or a prefix such as 192.0.2.0/24",
                    quoted(text)
                ),
            },
            (Json::String(text), Sort::Any) => Self::Text(text.clone()),
            (_, Sort::Number) => {
                fail!(BadArgument, "expected a number, an interval, or an array of them")
            }
            (_, Sort::Any) => fail!(BadArgument, "expected a value, or an array of values"),
            _ => fail!(BadArgument, "expected a string, or an array of strings"),
        })
    }

    /// An array fits if any of its items does.
    pub fn fits(&self, value: &Json) -> bool {
        match (self, value) {
            (Self::AnyOf(patterns), _) => patterns.iter().any(|pattern| pattern.fits(value)),
            (_, Json::Array(items)) => items.iter().any(|item| self.fits(item)),
            (Self::Flag(wanted), Json::Bool(flag)) => wanted == flag,
            (Self::Range(start, end), _) => {
                value.as_f64().is_some_and(|number| (*start..=*end).contains(&number))
            }
            (Self::Text(pattern), Json::String(text)) => fits(pattern, text),
            (Self::Word(word), Json::String(text)) => same_name(word, text),
            (Self::Prefix(network, length), Json::String(text)) => {
                let address =
                    text.split('%').next().and_then(|address| address.parse::<IpAddr>().ok());
                address.is_some_and(|address| {
                    address.is_ipv6() == network.is_ipv6()
                        && (bits(address) ^ bits(*network)).leading_zeros() >= *length
                })
            }
            _ => false,
        }
    }
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

fn prefix(text: &str) -> Option<Pattern> {
    let (address, length) =
        text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.parse().ok()?;
    let most = if address.is_ipv6() { 128 } else { 32 };
    let length = length.map_or(Some(most), |length| length.parse().ok())?;
    (length <= most).then_some(Pattern::Prefix(address, length))
}
