//! STUN and TURN servers: as endpoints, or as the URIs of RFC 7064 and RFC 7065.

use super::endpoint::Endpoint;
use crate::error::{Result, fail};
use crate::text::quoted;

#[derive(Clone, Copy, PartialEq)]
pub enum Over {
    Udp,
    Tcp,
    Tls,
}

pub struct ServerUrl {
    pub endpoint: Endpoint,
    pub over: Over,
}

impl ServerUrl {
    pub fn parse(text: &str) -> Result<Self> {
        let lower = text.trim().to_ascii_lowercase();
        let (address, query) = lower.split_once('?').unwrap_or((&lower, ""));
        let (scheme, address) = match address.split_once(':') {
            Some((scheme @ ("stun" | "turn" | "turns"), rest)) if rest.parse::<u16>().is_err() => {
                (scheme, rest)
            }
            _ => ("turn", address),
        };
        let (over, port) = match (scheme, query) {
            ("stun" | "turn", "") | ("turn", "transport=udp") => (Over::Udp, 3478),
            ("turn", "transport=tcp") => (Over::Tcp, 3478),
            ("turns", "" | "transport=tcp") => (Over::Tls, 5349),
            _ => fail!(
                BadArgument,
                "{} is none of HOST, turn:HOST?transport=tcp and turns:HOST, with or without a port",
                quoted(text)
            ),
        };
        // The name of a zone keeps its case.
        let start = lower.find(address).unwrap_or(0);
        let endpoint = Endpoint::parse(&text.trim()[start..][..address.len()])?.or_port(port);
        Ok(Self { endpoint, over })
    }
}

pub(super) fn check_turn(text: &str) -> Result<()> {
    ServerUrl::parse(text).map(drop)
}

pub(super) fn check_stun(text: &str) -> Result<()> {
    if ServerUrl::parse(text)?.over != Over::Udp {
        fail!(BadArgument, "{} is a relay; put it in ice.turnServers", quoted(text));
    }
    Ok(())
}
