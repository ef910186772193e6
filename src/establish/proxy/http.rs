//! HTTP's CONNECT method (RFC 9110 section 9.3.6).

use base64ct::{Base64, Encoding};

use crate::error::{Result, fail};
use crate::properties::endpoint::Endpoint;
use crate::properties::proxy_url::Login;
use crate::text::quoted;

/// A host has only the characters of a name or an address, so it cannot end the line.
pub fn request(target: &Endpoint, login: Option<&Login>) -> Vec<u8> {
    let authorization = login.map(|Login { user, password }| {
        let token = Base64::encode_string(&[&user[..], b":", password].concat());
        format!("Proxy-Authorization: Basic {token}\r\n")
    });
    let authorization = authorization.unwrap_or_default();
    format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{authorization}\r\n").into()
}

/// Skips interim replies, and fails at the status line of a refusal.
pub fn parse_reply(bytes: &[u8]) -> Result<Option<(usize, ())>> {
    if bytes.iter().zip(b"HTTP/1.").any(|(got, wanted)| got != wanted) {
        fail!(Io, "the proxy does not answer in HTTP; is the scheme of its URL right?");
    }
    let (mut length, mut status) = (0, None);
    for line in bytes.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")) {
        length += line.len();
        match status {
            None => status = Some(check_status(&String::from_utf8_lossy(line))?),
            Some(_) if !matches!(line, b"\r\n" | b"\n") => {}
            Some(100..200) => status = None,
            Some(_) => return Ok(Some((length, ()))),
        }
    }
    Ok(None)
}

fn check_status(line: &str) -> Result<u16> {
    let mut words = line.trim_end().splitn(3, ' ');
    let is_http = words.next().is_some_and(|version| version.starts_with("HTTP/1."));
    let status = words.next().filter(|digits| is_http && digits.len() == 3);
    match status.and_then(|digits| digits.parse().ok()) {
        Some(status @ 100..300) => Ok(status),
        Some(status) => {
            let reason = quoted(words.next().unwrap_or_default());
            fail!(Refused, "the proxy refused with status {status} {reason}")
        }
        None => {
            fail!(Io, "the proxy's reply has no valid status line: {}", quoted(line.trim_end()))
        }
    }
}
