//! include/taps.h is what cbindgen makes of src/ffi, and docs/reference.md is made from that.

use std::path::Path;
use std::{env, fs};

const INTRODUCTION: &str = "# Reference

<!-- Generated from include/taps.h by scripts/generate. -->

The [functions](#functions), [callbacks](#callbacks), [tags](#tags) and [errors](#errors) of
[taps.h](../include/taps.h), which also has the other types and constants. [Properties](properties.md) have a page of their own.
";

fn check(file: &str, wanted: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if env::var_os("TAPS_GENERATE").is_some() {
        fs::write(path, wanted).unwrap();
    } else {
        assert!(
            fs::read_to_string(path).unwrap() == wanted,
            "{file} is stale; run scripts/generate"
        );
    }
}

/// Each doc comment, with the declaration that follows it on one line.
fn items(header: &str) -> impl Iterator<Item = (String, String)> {
    header.split("/**").skip(1).filter_map(|part| {
        let (comment, rest) = part.split_once("*/")?;
        let lines = comment.lines().map(|line| line.trim_start().trim_start_matches('*'));
        let lines: Vec<_> = lines.map(|line| line.strip_prefix(' ').unwrap_or(line)).collect();
        let declaration = rest.trim().split("\n\n").next()?.split(';').next()?;
        let words: Vec<_> = declaration.split_whitespace().collect();
        Some((lines.join("\n").trim().into(), words.join(" ")))
    })
}

fn reference(header: &str) -> String {
    let [mut functions, mut callbacks, mut tags, mut errors] = [const { String::new() }; 4];
    for (comment, declaration) in items(header) {
        let row = |name: &str| format!("| `{name}` | {} |\n", comment.replace('\n', " "));
        match declaration.split(' ').collect::<Vec<_>>()[..] {
            ["#define", name, _] if name.starts_with("TAPS_TAG_") => tags += &row(name),
            ["#define", name, _] if name.starts_with("TAPS_ERROR_") || name == "TAPS_OK" => {
                errors += &row(name)
            }
            ["#define" | "typedef", ..] => {}
            [_, name] if name.starts_with("on_") => callbacks += &row(name),
            _ => {
                let name = declaration
                    .split_once('(')
                    .and_then(|(head, _)| head.rsplit([' ', '*']).next());
                if let Some(name) = name.filter(|name| name.starts_with("taps_")) {
                    functions += &format!("\n### {name}\n\n`{declaration}`\n\n{comment}\n");
                }
            }
        }
    }
    let table = |title, rows| format!("\n## {title}\n\n| Name | Meaning |\n|---|---|\n{rows}");
    let tables = [table("Callbacks", callbacks), table("Tags", tags), table("Errors", errors)];
    format!("{INTRODUCTION}\n## Functions\n{functions}{}", tables.concat())
}

#[test]
fn the_header_is_current_with_its_reference() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(root.join("src/ffi/mod.rs"))
        .generate()
        .unwrap();
    let mut wanted = Vec::new();
    bindings.write(&mut wanted);
    let header = String::from_utf8(wanted).unwrap();
    check("include/taps.h", &header);
    check("docs/reference.md", &reference(&header));
}
