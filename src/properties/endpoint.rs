//! Endpoints as people write them: names, literals, brackets, zones and ports.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use crate::error::{Result, fail};
use crate::sys::interfaces;
use crate::text::{quoted, same_name};

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    /// A socket address, because that can hold a zone. Its port means nothing.
    Literal(SocketAddr),
    Name(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub host: Host,
    /// 0 if none was given.
    pub port: u16,
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Self> {
        if let Ok(ip) = text.parse::<Ipv4Addr>() {
            return Ok(SocketAddr::from((ip, 0)).into());
        }
        let (host, port) = match text.trim().rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
            _ => (text.trim(), None),
        };
        let port = match port.map(str::parse) {
            None => 0,
            Some(Ok(port)) => port,
            Some(Err(_)) if text.contains("://") => {
                fail!(BadArgument, "{} is a URL; give only its host", quoted(text))
            }
            Some(Err(_)) => {
                fail!(BadArgument, "{} does not end in a port from 0 to 65535", quoted(text))
            }
        };
        Ok(Self { host: Host::parse(host)?, port })
    }

    /// Fills in the port if the text had none.
    pub fn or_port(self, port: u16) -> Self {
        Self { port: if self.port == 0 { port } else { self.port }, ..self }
    }

    pub fn literal(&self) -> Option<SocketAddr> {
        let Host::Literal(mut address) = self.host else { return None };
        address.set_port(self.port);
        Some(address)
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Literal(address), port: address.port() }
    }
}

impl Host {
    pub fn parse(text: &str) -> Result<Self> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse::<IpAddr>() {
            return Ok(Self::Literal((ip.to_canonical(), 0).into()));
        }
        if let Some((ip, zone)) = bare.split_once('%')
            && let Ok(ip) = ip.parse::<Ipv6Addr>()
        {
            let Some(index) = interfaces::index_of(zone).or(zone.parse().ok()) else {
                fail!(BadArgument, "the zone of {} is not an interface of this host", quoted(text));
            };
            return Ok(Self::Literal(SocketAddrV6::new(ip, 0, 0, index).into()));
        }
        let name = text.strip_suffix('.').unwrap_or(text);
        let letter = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        let label = |label: &str| (1..=63).contains(&label.len()) && label.chars().all(letter);
        // A name never ends in a number; "10.0.0.256" is a mistyped address.
        let numeric =
            name.rsplit('.').next().is_some_and(|last| last.bytes().all(|b| b.is_ascii_digit()));
        if name.len() > 253 || numeric || !name.split('.').all(label) {
            let hint = match (text.is_ascii(), numeric && !name.is_empty()) {
                (false, _) => "; write international names in their xn-- form",
                (_, true) => "; an IPv4 address is four numbers up to 255",
                _ => "",
            };
            fail!(BadArgument, "{} is neither a host name nor an IP address{hint}", quoted(text));
        }
        Ok(Self::Name(text.to_ascii_lowercase()))
    }
}

/// Splits "host:port/QUIC" into the endpoint and the transport that it is tied to (RFC 9622 section 6.1.3).
pub fn untie(text: &str) -> (&str, Option<&str>) {
    match text.split_once('/') {
        Some((place, name)) if name.starts_with(|first: char| first.is_ascii_alphabetic()) => {
            (place, Some(name.trim_end()))
        }
        _ => (text, None),
    }
}

/// Whether an endpoint with this tie, if any, may be used for `transport`.
pub fn serves(tie: Option<&str>, transport: &str) -> bool {
    tie.is_none_or(|name| same_name(name, transport))
}

/// An address without its port, with its zone if it has one.
pub fn address_text(address: SocketAddr) -> String {
    match address {
        SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
        // An adopted IPv6 socket may serve IPv4 too.
        _ => address.ip().to_canonical().to_string(),
    }
}

impl Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(address) => f.write_str(&address_text(*address)),
            Self::Name(name) => f.write_str(name),
        }
    }
}

impl Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.literal(), self.port) {
            (_, 0) => self.host.fmt(f),
            (Some(address), _) => address.fmt(f),
            (None, port) => write!(f, "{}:{port}", self.host),
        }
    }
}

pub(super) fn check_literal(text: &str) -> Result<()> {
    match Endpoint::parse(text)?.host {
        Host::Literal(_) => Ok(()),
        Host::Name(_) => fail!(BadArgument, "{} is not an IP address", quoted(text)),
    }
}

pub(super) fn check_host(text: &str) -> Result<()> {
    Host::parse(text).map(drop)
}
