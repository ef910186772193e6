//! The lines that two peers exchange, which are those of SDP (RFC 8839, RFC 8840).

use is::{Candidate, Protocol};

use crate::error::{Result, fail};
use crate::text::quoted;

pub const END: &str = "end-of-candidates";

pub enum Signal {
    Fragment(String),
    Password(String),
    Candidate(Box<Candidate>),
    End,
}

fn credential(name: &str, value: &str, least: usize) -> Result<String> {
    let is_plain =
        value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/-_".contains(&byte));
    if !is_plain || !(least..=256).contains(&value.len()) {
        fail!(BadArgument, "{name} must be {least} to 256 letters, digits, + and /");
    }
    Ok(value.into())
}

/// Leaves out the candidates that are valid but of no use here: TCP, multicast DNS names, RTCP.
pub fn parse(text: &str) -> Result<Vec<Signal>> {
    let mut signals = Vec::new();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let line = line.strip_prefix("a=").unwrap_or(line);
        signals.push(match line.split_once(':') {
            None if line == END => Signal::End,
            Some((name @ "ice-ufrag", value)) => Signal::Fragment(credential(name, value, 4)?),
            Some((name @ "ice-pwd", value)) => Signal::Password(credential(name, value, 22)?),
            Some(("candidate", rest)) => {
                let mut words: Vec<_> = rest.split_whitespace().map(str::to_owned).collect();
                words
                    .iter_mut()
                    .skip(2)
                    .take(1)
                    .for_each(|protocol| protocol.make_ascii_lowercase());
                if words.get(1).is_some_and(|component| component == "2")
                    || words.get(4).is_some_and(|host| host.ends_with(".local"))
                {
                    continue;
                }
                let is_reachable = |c: &Candidate| {
                    Candidate::host(c.addr(), c.proto()).is_ok() && c.addr().port() != 0
                };
                match Candidate::from_sdp_string(&format!("candidate:{}", words.join(" "))) {
                    Ok(candidate)
                        if candidate.proto() == Protocol::Udp && is_reachable(&candidate) =>
                    {
                        Signal::Candidate(candidate.into())
                    }
                    Ok(_) => continue,
                    Err(_) => fail!(BadArgument, "{} is not a valid candidate", quoted(line)),
                }
            }
            _ => fail!(
                BadArgument,
                "{} does not begin with candidate:, ice-ufrag:, ice-pwd: or {END}",
                quoted(line)
            ),
        });
    }
    Ok(signals)
}
