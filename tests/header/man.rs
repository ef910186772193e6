//! The man pages: one in section 3 for each function, and taps(7).

use crate::items::{Item, Kind, members};

/// Text that roff takes as it is.
fn escaped(text: &str) -> String {
    let line = |line: &str| {
        let guard = if line.starts_with(['.', '\'']) { r"\&" } else { "" };
        guard.to_owned() + &line.replace('\\', r"\e").replace('-', r"\-")
    };
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}

/// What stands in backquotes is set in italics. `next` begins a further paragraph.
fn prose(comment: &str, next: &str) -> String {
    let escaped = escaped(comment);
    let fonts = [r"\fR", r"\fI"].into_iter().cycle();
    let text: String =
        escaped.split('`').zip(fonts).flat_map(|(part, font)| [font, part]).skip(1).collect();
    text.replace("\n\n", &format!("\n{next}\n"))
}

fn heading(name: &str, section: u8, summary: &str) -> String {
    format!(
        ".\\\" Generated from include/taps.h by scripts/generate.\n.TH {} {section} \"\" libtaps \"libtaps Manual\"\n\
         .nh\n.ad l\n.SH NAME\n{name} \\- {}\n",
        name.to_uppercase(),
        escaped(summary)
    )
}

/// The first sentence, up to its details.
fn summary(item: &Item) -> String {
    let text = item.comment.replace('\n', " ").replace('`', "");
    let sentence = text.split(". ").next().unwrap().trim_end_matches('.');
    let is_lead_in =
        ["In ", "For ", "From ", "With "].iter().any(|word| sentence.starts_with(word));
    let clause = if is_lead_in { sentence } else { sentence.split([':', ';']).next().unwrap() };
    clause[..1].to_lowercase() + &clause[1..]
}

fn function(name: &str, item: &Item, all: &[&str]) -> String {
    let mut page = heading(name, 3, &summary(item));
    let prototype = item.declaration.replace(", ", ",\n        ");
    page +=
        &format!(".SH SYNOPSIS\n.nf\n.B #include <taps.h>\n.PP\n{};\n.fi\n", escaped(&prototype));
    page += ".PP\nCompile and link with the flags of\n.BR \"pkg\\-config \\-\\-cflags \\-\\-libs taps\" .\n";
    page += &format!(".SH DESCRIPTION\n{}\n", prose(&item.comment, ".PP"));
    if item.declaration.starts_with("taps_error_code") {
        page += ".SH RETURN VALUE\nTAPS_OK, or one of the errors in\n.BR taps (7).\n";
    }
    let words: Vec<_> = item.comment.split(|c: char| c != '_' && !c.is_alphanumeric()).collect();
    let has_cause =
        item.declaration.starts_with("taps_error_code") && item.declaration.contains("*ctx");
    let is_related =
        |other: &str| words.contains(&other) || has_cause && other == "taps_last_error";
    page += ".SH SEE ALSO\n";
    for other in all.iter().filter(|&&other| other != name && is_related(other)) {
        page += &format!(".BR {other} (3),\n");
    }
    page + ".BR taps (7)\n"
}

fn overview(header: &str, items: &[Item]) -> String {
    let entry = |term: &str, text: &str| {
        format!(".TP\n\\fB{}\\fR\n{}\n", escaped(term.trim()), prose(text, ".IP"))
    };
    let [mut functions, mut structs, mut types, mut errors, mut constants, mut macros] =
        [const { String::new() }; 6];
    for (place, item) in items.iter().enumerate() {
        match item.kind() {
            Kind::Function(name) => functions += &entry(&format!("{name}(3)"), &summary(item)),
            Kind::Struct(name) => {
                structs += &format!(".SS {name}\n{}\n", prose(&item.comment, ".PP"));
                structs.extend(
                    members(items, place).map(|each| entry(&each.declaration, &each.comment)),
                );
            }
            Kind::Type => types += &entry(&item.declaration, &item.comment),
            Kind::Constant(name) if name.starts_with("TAPS_ERROR_") => {
                errors += &entry(name, &item.comment)
            }
            Kind::Constant(name) => constants += &entry(name, &item.comment),
            Kind::Macro => {
                let rest = &item.declaration["#define ".len()..];
                let (name, _) = rest.split_once(' ').unwrap();
                let end = if name.contains('(') { rest.find(')').unwrap() + 1 } else { name.len() };
                macros += &entry(&rest[..end], &item.comment);
            }
            Kind::Member => {}
        }
    }
    let opening =
        header.split("*/").next().unwrap().split(" *\n").nth(1).unwrap().replace(" * ", "");
    format!(
        "{}.SH DESCRIPTION\n{}\n.SH FUNCTIONS\n{functions}.SH STRUCTS\n{structs}.SH OTHER TYPES\n{types}\
         .SH ERRORS\n{errors}.SH CONSTANTS\n{constants}.SH MACROS\n{macros}.SH SEE ALSO\n.BR tapscat (1),\n\
         and the manual in\n.IR share/doc/libtaps/docs ,\nwhich is the Debian package libtaps\\-doc.\n\
         Its\n.I tutorial.md\nhas whole programs, and\n.I properties.md\nlists the properties.\n",
        heading("taps", 7, "IETF Transport Services for C programs"),
        prose(opening.trim(), ".PP")
    )
}

/// Each with its path below the folder of man pages.
pub fn pages(header: &str, items: &[Item]) -> Vec<(String, String)> {
    let named = items.iter().filter_map(|item| match item.kind() {
        Kind::Function(name) => Some((name, item)),
        _ => None,
    });
    let names: Vec<_> = named.clone().map(|(name, _)| name).collect();
    let functions =
        named.map(|(name, item)| (format!("man3/{name}.3"), function(name, item, &names)));
    functions.chain([("man7/taps.7".into(), overview(header, items))]).collect()
}
