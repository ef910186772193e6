//! The lines that two peers exchange, which are those of SDP (RFC 8839, RFC 8840).

use super::candidate::Candidate;
use crate::error::{Result, fail};
use crate::text::quoted;

pub const END: &str = "end-of-candidates";

pub enum Signal {
    Fragment(String),
    Password(String),
    Candidate(Candidate),
    /// The peer only answers checks (RFC 8445 section 2.5).
    Lite,
}

fn credential(name: &str, value: &str, least: usize) -> Result<String> {
    let is_plain =
        value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/-_".contains(&byte));
    if !is_plain || !(least..=256).contains(&value.len()) {
        fail!(BadArgument, "{name} must be {least} to 256 letters, digits, + and /");
    }
    Ok(value.into())
}

/// `None` is ICE's, and changes nothing here.
pub fn parse_attribute(name: &str, value: Option<&str>) -> Option<Result<Option<Signal>>> {
    Some(match (name, value) {
        ("ice-ufrag", Some(value)) => credential(name, value, 4).map(Signal::Fragment).map(Some),
        ("ice-pwd", Some(value)) => credential(name, value, 22).map(Signal::Password).map(Some),
        ("candidate", Some(value)) => Candidate::parse(value).map(|own| own.map(Signal::Candidate)),
        ("ice-lite", None) => Ok(Some(Signal::Lite)),
        (END | "ice-mismatch", None) | ("ice-options" | "ice-pacing" | "remote-candidates", _) => {
            Ok(None)
        }
        _ => return None,
    })
}

fn parse_line(line: &str) -> Result<Option<Signal>> {
    let line = line.strip_prefix("a=").unwrap_or(line);
    let (name, value) = line.split_once(':').map_or((line, None), |(a, b)| (a, Some(b)));
    parse_attribute(name, value).unwrap_or_else(|| {
        fail!(
            BadArgument,
            "{} does not begin with candidate:, ice-ufrag:, ice-pwd: or {END}",
            quoted(line)
        )
    })
}

/// Returns the lines that are valid, and the fault of the first that is not.
pub fn parse(text: &str) -> (Vec<Signal>, Result<()>) {
    let (mut signals, mut outcome) = (Vec::new(), Ok(()));
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match parse_line(line) {
            Ok(signal) => signals.extend(signal),
            Err(error) => outcome = outcome.and(Err(error)),
        }
    }
    (signals, outcome)
}
