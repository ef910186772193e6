//! JSON as people write it, with the place of each part. Property sets and policy files share it.

use jsonc_parser::ast::{ObjectProp, Value as Node};
use jsonc_parser::errors::ParseError;
use jsonc_parser::{CollectOptions, ParseOptions, ParseResult};
use serde_json::Value as Json;

use super::table::Id;
use crate::error::{Code, Error, Result, fail};
use crate::text;

const MAX_DEPTH: usize = 32;

/// The text that [`tree`] and [`place`] take.
pub fn normalise(text: &str) -> String {
    // A comment ends at a line feed, so one that ends with a lone CR would swallow what follows.
    undot_bare_keys(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// `None` if there are only comments.
pub fn tree(text: &str) -> Result<Option<Node<'_>>> {
    attempt(text).map(|tree| tree.value).map_err(|error| {
        let at = error.range().start;
        let cause = match text.get(at..).and_then(|rest| rest.chars().next()) {
            Some('\u{201c}' | '\u{201d}' | '\u{2018}' | '\u{2019}') => "use straight quotes".into(),
            _ => error.kind().to_string().to_lowercase(),
        };
        Error::new(Code::BadArgument, format!("invalid JSON at {}: {cause}", place(text, at)))
    })
}

fn attempt(text: &str) -> std::result::Result<ParseResult<'_>, ParseError> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options)
}

/// The parser stops at a bare key such as `tcp.noDelay`. With `_` for the dot it is the same name.
fn undot_bare_keys(mut text: String) -> String {
    let may_have_some = text.contains('.');
    for _ in Id::ALL.iter().take_while(|_| may_have_some).filter(|id| id.name().contains('.')) {
        let Some(at) = attempt(&text).err().map(|error| error.range().start) else { break };
        let key = text.get(at..).and_then(|rest| rest.split_once(':')).map(|(key, _)| key);
        match key.filter(|key| Id::find(key).is_some()).and_then(|key| key.find('.')) {
            Some(dot) => text.replace_range(at + dot..=at + dot, "_"),
            None => break,
        }
    }
    text
}

pub fn place(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let line = 1 + before.matches('\n').count();
    let column = 1 + before.rsplit('\n').next().unwrap_or_default().chars().count();
    format!("line {line}, column {column}")
}

pub fn to_json(node: &Node<'_>, depth: usize) -> Result<Json> {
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
