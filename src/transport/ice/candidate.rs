//! A candidate, and its line in SDP (RFC 8839 section 5.1).

use std::fmt::{self, Display};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, SocketAddr};

use crate::error::{Result, fail};
use crate::text::quoted;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Host,
    PeerReflexive,
    ServerReflexive,
    Relayed,
}

/// With their names, and their preferences (RFC 8445 section 5.1.2.2).
const KINDS: [(Kind, &str, u32); 4] = [
    (Kind::Host, "host", 126),
    (Kind::PeerReflexive, "prflx", 110),
    (Kind::ServerReflexive, "srflx", 100),
    (Kind::Relayed, "relay", 0),
];

#[derive(Clone, Copy, PartialEq)]
pub struct Candidate {
    pub address: SocketAddr,
    pub kind: Kind,
    pub priority: u32,
}

/// Whether checks can be sent to it.
pub fn is_reachable(address: SocketAddr) -> bool {
    let is_special = match address.ip() {
        IpAddr::V4(v4) => v4.is_broadcast() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    };
    !(is_special
        || address.ip().is_multicast()
        || address.ip().is_unspecified()
        || address.port() == 0)
}

impl Candidate {
    /// Among those of one kind, a lower `rank` is better.
    pub fn new(address: SocketAddr, kind: Kind, rank: u16) -> Self {
        let priority = KINDS[kind as usize].2 << 24 | u32::from(u16::MAX - rank) << 8 | 255;
        Self { address, kind, priority }
    }

    /// What it would be as a peer-reflexive candidate, which is what a check announces.
    pub fn reflexive_priority(&self) -> u32 {
        let preference = if self.kind == Kind::Relayed { 0 } else { KINDS[1].2 };
        preference << 24 | self.priority & 0xff_ffff
    }

    /// Takes what follows "candidate:". `None` is well formed, and of no use here: such as TCP, RTCP, a
    /// host name, or a kind that we do not know.
    pub fn parse(text: &str) -> Result<Option<Self>> {
        let words: Vec<_> = text.split_whitespace().collect();
        let is_number = |word: &str| word.bytes().all(|byte| byte.is_ascii_digit());
        match words[..] {
            [_, component, transport, priority, host, port, typ, kind, ..]
                if [component, priority, port].into_iter().all(is_number)
                    && typ.eq_ignore_ascii_case("typ") =>
            {
                let usable = || {
                    let (kind, ..) =
                        KINDS.iter().find(|known| known.1.eq_ignore_ascii_case(kind))?;
                    let ip = host.parse::<IpAddr>().ok()?.to_canonical();
                    let address = SocketAddr::new(ip, port.parse().ok()?);
                    Some(Self { address, kind: *kind, priority: priority.parse().ok()? })
                };
                let is_ours = component.parse() == Ok(1) && transport.eq_ignore_ascii_case("udp");
                Ok(usable().filter(|candidate| is_ours && is_reachable(candidate.address)))
            }
            // A browser ends its candidates with an empty one.
            [] => Ok(None),
            _ => fail!(
                BadArgument,
                "{} is not a valid candidate",
                quoted(&format!("candidate:{text}"))
            ),
        }
    }
}

impl Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, kind, priority } = self;
        let foundation =
            BuildHasherDefault::<DefaultHasher>::new().hash_one((kind, address.ip())) as u32;
        let (ip, port, name) = (address.ip(), address.port(), KINDS[*kind as usize].1);
        write!(f, "candidate:{foundation} 1 udp {priority} {ip} {port} typ {name}")?;
        // The related address must be there, and may be hidden.
        match kind {
            Kind::Host => Ok(()),
            _ => write!(f, " raddr {} rport 9", if address.is_ipv6() { "::" } else { "0.0.0.0" }),
        }
    }
}
