//! Generates docs/properties.md from the table.

use super::table::{Definition, Id, Kind, When};
use super::value::Value;

fn type_of(kind: Kind) -> String {
    let or = |word: Option<&str>| word.map(|word| format!(" or \"{word}\"")).unwrap_or_default();
    match kind {
        Kind::Preference => "preference".into(),
        Kind::Flag => "boolean".into(),
        Kind::Integer(least, i64::MAX, word) => format!("integer from {least}{}", or(word)),
        Kind::Integer(least, most, word) => format!("{least} to {most}{}", or(word)),
        Kind::Time(_, _, word) => format!("time{}", or(word)),
        Kind::Choice(words) => format!("\"{}\"", words.join("\", \"")),
        Kind::Text(_) => "string".into(),
        Kind::List(_) | Kind::Endpoints | Kind::Transports => "strings".into(),
        Kind::Choices(words) => format!("any of \"{}\"", words.join("\", \"")),
        Kind::Secrets(_) => "strings, which read as \"secret\"".into(),
        Kind::Framer => {
            format!("\"{}\" or {{\"delimiter\": text}}", super::convert::FRAMERS.join("\", \""))
        }
        Kind::Profile => format!("\"{}\" or a policy's", super::convert::PROFILES.join("\", \"")),
        Kind::Ranked => "names with preferences".into(),
        Kind::Fact(description) => description.into(),
    }
}

fn row(definition: &Definition) -> String {
    let Definition { name, aliases, kind, default, when, doc, .. } = definition;
    let aliases: String = aliases.iter().map(|alias| format!(", `{alias}`")).collect();
    let default = match default {
        Value::Unset | Value::List(_) | Value::Ranked(_) => String::new(),
        other => other.to_json().to_string(),
    };
    let settable = match when {
        When::Before => format!(" {default} | before |"),
        When::Always => format!(" {default} | always |"),
        When::ReadOnly => String::new(),
    };
    format!("| `{name}`{aliases} | {} |{settable} {doc} |\n", type_of(*kind))
}

#[test]
fn the_reference_page_is_current() {
    let mut tables = String::new();
    for section in Id::ALL.chunk_by(|a, b| a.definition().section == b.definition().section) {
        let first = section[0].definition();
        tables += &format!("\n### {}\n\n", first.section);
        tables += match first.when {
            When::ReadOnly => "| Name | Type | Meaning |\n|---|---|---|\n",
            _ => "| Name | Type | Default | Set | Meaning |\n|---|---|---|---|---|\n",
        };
        tables.extend(section.iter().map(|id| row(id.definition())));
    }
    crate::generated::check_section("docs/properties.md", &tables);
}
