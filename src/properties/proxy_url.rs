//! The URL of a proxy. No message quotes it, as it may hold a password.

use super::endpoint::Endpoint;
use crate::error::{Code, Error, Result, fail};
use crate::text::from_hex;

pub const ENVIRONMENT: &str = "environment";
/// As with curl, for every kind of proxy.
const USUAL_PORT: u16 = 1080;

#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Http,
    Socks5,
    /// SOCKS5, with names resolved by the proxy.
    Socks5h,
}

pub struct Login {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

pub struct ProxyUrl {
    pub scheme: Scheme,
    pub login: Option<Login>,
    pub endpoint: Endpoint,
    /// With "secret" for its password.
    pub text: String,
}

impl ProxyUrl {
    pub fn parse(text: &str) -> Result<Self> {
        let (name, rest) = text.trim().split_once("://").unwrap_or_default();
        let scheme = match &*name.to_ascii_lowercase() {
            "http" => Scheme::Http,
            "socks5" => Scheme::Socks5,
            "socks5h" => Scheme::Socks5h,
            _ => fail!(BadArgument, "a proxy's URL begins with http://, socks5:// or socks5h://"),
        };
        let (login, place) = match rest.rsplit_once('@') {
            Some((login, place)) => (Some(Login::parse(login, scheme)?), place),
            None => (None, rest),
        };
        let Ok(endpoint) = Endpoint::parse(place.strip_suffix('/').unwrap_or(place)) else {
            fail!(BadArgument, "a proxy's URL ends in a host, with or without a port");
        };
        let endpoint = endpoint.or_port(USUAL_PORT);
        Ok(Self { scheme, login, endpoint, text: without_password(text) })
    }
}

impl Login {
    fn parse(text: &str, scheme: Scheme) -> Result<Self> {
        let (user, password) = text.split_once(':').unwrap_or((text, ""));
        let login = Self { user: percent_decoded(user)?, password: percent_decoded(password)? };
        if scheme == Scheme::Http && login.user.contains(&b':') {
            fail!(BadArgument, "an HTTP proxy's user name cannot have a colon");
        }
        if scheme != Scheme::Http && login.user.len().max(login.password.len()) > 255 {
            fail!(BadArgument, "a SOCKS5 user name or password is at most 255 bytes");
        }
        Ok(login)
    }
}

fn percent_decoded(text: &str) -> Result<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let Some(byte) = part.get(..2).and_then(from_hex) else {
            let message = "in a proxy's user name or password, write a percent sign as %25";
            return Err(Error::new(Code::BadArgument, message));
        };
        bytes.extend(byte.into_iter().chain(part[2..].bytes()));
    }
    Ok(bytes)
}

pub fn without_password(text: &str) -> String {
    let masked = || {
        let (scheme, rest) = text.split_once("://")?;
        let (login, place) = rest.rsplit_once('@')?;
        Some(format!("{scheme}://{}:secret@{place}", login.split_once(':')?.0))
    };
    masked().unwrap_or_else(|| text.into())
}

pub(super) fn check(text: &str) -> Result<()> {
    match text {
        ENVIRONMENT => Ok(()),
        _ if text.contains("://") => ProxyUrl::parse(text).map(drop),
        _ => fail!(
            BadArgument,
            "it is \"{ENVIRONMENT}\", or a URL that begins with http://, socks5:// or socks5h://"
        ),
    }
}
