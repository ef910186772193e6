//! Text that comes from people and peers: reading it from files, matching it, showing it.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use crate::error::{Code, Error, Result, fail};

/// Reads a text file of at most `limit` bytes, in UTF-8, UTF-16 or UTF-32.
pub fn read_file(path: &Path, limit: usize) -> Result<String> {
    let text = decode(&read_bytes(path, limit)?)?;
    if text.trim().is_empty() {
        fail!(BadArgument, "the file is empty");
    }
    Ok(text)
}

pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = |file: File| {
        bytes.reserve(1 + limit.min(file.metadata()?.len() as usize));
        file.take(limit as u64 + 1).read_to_end(&mut bytes)
    };
    File::open(path).and_then(read).map_err(|error| Error::from(error).with_code(Code::Io))?;
    if bytes.len() > limit {
        fail!(BadArgument, "the file is larger than the limit of {limit} bytes");
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    // Without a byte-order mark, the zero bytes around the first ASCII character tell.
    let (width, big_endian) = match bytes {
        [_, _, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        _ => return utf8(bytes).map(|text| text.trim_start_matches('\u{feff}').to_owned()),
    };
    let units = bytes.chunks(width).map(|unit| {
        let join = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
        if big_endian { unit.iter().fold(0, join) } else { unit.iter().rev().fold(0, join) }
    });
    let text: Option<String> = match width {
        _ if !bytes.len().is_multiple_of(width) => None,
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(|c| c.ok()).collect(),
        _ => units.map(char::from_u32).collect(),
    };
    match text {
        Some(text) => Ok(text.trim_start_matches('\u{feff}').to_owned()),
        None => fail!(BadArgument, "the file is not valid UTF-{}; save it as UTF-8", width * 8),
    }
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).or_else(|error| {
        let at = error.valid_up_to();
        let line = 1 + bytes[..at].iter().filter(|&&byte| byte == b'\n').count();
        fail!(BadArgument, "byte 0x{:02x} on line {line} is not UTF-8; use UTF-8", bytes[at])
    })
}

fn significant(name: &str) -> impl Iterator<Item = char> + '_ {
    name.chars()
        .filter(|c| !matches!(c, ' ' | '-' | '_' | '/' | '.'))
        .map(|c| c.to_ascii_lowercase())
}

/// Compares names without regard to case, spaces, `-`, `_`, `/` and `.`.
pub fn same_name(a: &str, b: &str) -> bool {
    a == b || significant(a).eq(significant(b))
}

/// Whether `text` fits `pattern`, in which `*` stands for anything. Case does not matter.
pub fn fits(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    let Some((start, tail)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = tail.rsplit_once('*').unwrap_or(("", tail));
    let inner = text.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    let after = |rest, piece| str::split_once(rest, piece).map(|(_, rest)| rest);
    inner.and_then(|inner| middle.split('*').try_fold(inner, after)).is_some()
}

/// The valid name that `given` most resembles.
pub fn nearest<'a>(given: &str, valid: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given: String = significant(given).take(64).collect();
    let likeness = |name: &str| {
        let name: String = significant(name).collect();
        strsim::jaro_winkler(&given, &name) + strsim::normalized_damerau_levenshtein(&given, &name)
    };
    valid.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Foreign text for a message: in quotes, escaped, and of bounded length.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(256) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// Escapes control characters, so that text cannot forge a log line or drive a terminal.
pub fn printable(text: &str, out: &mut String) {
    for c in text.chars() {
        if c.is_control() { out.extend(c.escape_default()) } else { out.push(c) }
    }
}

/// The name of a dependency's enum variant, as words: "too many key update requests".
pub fn words(variant: &dyn std::fmt::Debug) -> String {
    let mut words = String::new();
    let mut is_after_capital = true;
    for c in format!("{variant:?}").chars().take_while(char::is_ascii_alphanumeric) {
        if !std::mem::replace(&mut is_after_capital, c.is_uppercase()) && c.is_uppercase() {
            words.push(' ');
        }
        words.push(c.to_ascii_lowercase());
    }
    words
}

pub fn duration(time: Duration) -> String {
    match time.as_millis() {
        ms @ 0..1000 => format!("{ms} ms"),
        ms => format!("{} s", (ms / 100) as f64 / 10.0),
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Colons between the bytes are allowed.
pub fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<_> =
        text.chars().filter(|&c| c != ':').map(|c| c.to_digit(16)).collect::<Option<_>>()?;
    digits.chunks(2).map(|pair| Some((pair[0] << 4 | pair.get(1)?) as u8)).collect()
}
