//! docs/reference.md.

use crate::items::{Item, Kind, members};

const INTRODUCTION: &str = "# Reference

<!-- Generated from include/taps.h by scripts/generate. -->

The [functions](#functions), [structs](#structs), [other types](#other-types), [tags](#tags), [errors](#errors) and
[other constants](#other-constants) of [taps.h](../include/taps.h). The callbacks are in [taps_flow_operations](#taps_flow_operations).
[Properties](properties.md) have a page of their own.
";

fn row(name: &str, item: &Item) -> String {
    format!("| `{}` | {} |\n", name.trim(), item.comment.replace('\n', " "))
}

fn table(heading: &str, rows: &str) -> String {
    format!("\n| {heading} | Meaning |\n|---|---|\n{rows}")
}

pub fn page(items: &[Item]) -> String {
    let [mut functions, mut structs, mut types, mut tags, mut errors, mut constants] =
        [const { String::new() }; 6];
    for (place, item @ Item { comment, declaration }) in items.iter().enumerate() {
        match item.kind() {
            Kind::Function(name) => {
                functions += &format!("\n### {name}\n\n`{declaration}`\n\n{comment}\n")
            }
            Kind::Struct(name) => {
                let rows: String =
                    members(items, place).map(|each| row(&each.declaration, each)).collect();
                structs += &format!("\n### {name}\n\n{comment}\n{}", table("Member", &rows));
            }
            Kind::Type => types += &row(declaration, item),
            Kind::Constant(name) if name.starts_with("TAPS_TAG_") => tags += &row(name, item),
            Kind::Constant(name) if name.starts_with("TAPS_ERROR_") || name == "TAPS_OK" => {
                errors += &row(name, item)
            }
            Kind::Constant(name) => constants += &row(name, item),
            Kind::Member | Kind::Macro => {}
        }
    }
    let tables = [
        ("Other types", types),
        ("Tags", tags),
        ("Errors", errors),
        ("Other constants", constants),
    ];
    let tables = tables.map(|(title, rows)| format!("\n## {title}\n{}", table("Name", &rows)));
    format!("{INTRODUCTION}\n## Functions\n{functions}\n## Structs\n{structs}{}", tables.concat())
}
