//! The messages of SOCKS5 (RFC 1928), and of its login with a password (RFC 1929).

use std::net::IpAddr;

use crate::error::{Result, fail};
use crate::properties::endpoint::{Endpoint, Host};
use crate::properties::proxy_url::Login;

const VERSION: u8 = 5;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const NO_LOGIN: u8 = 0;
const PASSWORD: u8 = 2;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

/// What the replies from 1 on mean.
const REFUSALS: [&str; 8] = [
    "general failure",
    "not allowed by its rules",
    "network unreachable",
    "host unreachable",
    "connection refused",
    "TTL expired",
    "command not supported",
    "address type not supported",
];

pub fn greeting(has_login: bool) -> Vec<u8> {
    if has_login { vec![VERSION, 2, NO_LOGIN, PASSWORD] } else { vec![VERSION, 1, NO_LOGIN] }
}

/// The lengths were checked with the URL.
pub fn login(Login { user, password }: &Login) -> Vec<u8> {
    [&[LOGIN_VERSION, user.len() as u8], &user[..], &[password.len() as u8], password].concat()
}

pub fn request(target: &Endpoint) -> Vec<u8> {
    let address = match &target.host {
        Host::Name(name) => [&[NAME, name.len() as u8], name.as_bytes()].concat(),
        Host::Literal(address) => match address.ip() {
            IpAddr::V4(ip) => [&[IPV4][..], &ip.octets()].concat(),
            IpAddr::V6(ip) => [&[IPV6][..], &ip.octets()].concat(),
        },
    };
    [&[VERSION, CONNECT, 0][..], &address, &target.port.to_be_bytes()].concat()
}

fn check_version(bytes: &[u8]) -> Result<()> {
    if bytes.first().is_some_and(|&version| version != VERSION) {
        fail!(Io, "the proxy does not answer in SOCKS5; is the scheme of its URL right?");
    }
    Ok(())
}

/// Gives whether the proxy wants the password.
pub fn parse_method(bytes: &[u8]) -> Result<Option<(usize, bool)>> {
    check_version(bytes)?;
    match bytes.get(1) {
        None => Ok(None),
        Some(&method @ (NO_LOGIN | PASSWORD)) => Ok(Some((2, method == PASSWORD))),
        Some(_) => fail!(
            Refused,
            "the proxy takes none of our ways to log in; it may need user:password@ in its URL"
        ),
    }
}

pub fn parse_verdict(bytes: &[u8]) -> Result<Option<(usize, ())>> {
    match bytes.get(1) {
        None => Ok(None),
        Some(0) => Ok(Some((2, ()))),
        Some(status) => {
            fail!(Refused, "the proxy refused the user name or password (status {status})")
        }
    }
}

pub fn parse_reply(bytes: &[u8]) -> Result<Option<(usize, ())>> {
    check_version(bytes)?;
    let address = match *bytes {
        [_, status @ 1..=u8::MAX, ..] => {
            let meaning = REFUSALS.get(usize::from(status) - 1).unwrap_or(&"unknown");
            fail!(Refused, "the proxy refused with status {status} ({meaning})")
        }
        [_, _, _, IPV4, ..] => 4,
        [_, _, _, IPV6, ..] => 16,
        [_, _, _, NAME, length, ..] => 1 + usize::from(length),
        [_, _, _, kind, ..] if kind != NAME => {
            fail!(Io, "the proxy's reply has the unknown address type {kind}")
        }
        _ => return Ok(None),
    };
    let length = 4 + address + 2;
    Ok((length <= bytes.len()).then_some((length, ())))
}
