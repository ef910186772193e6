//! The header with which a load balancer names its client: HAProxy's PROXY protocol, versions 1 and 2.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::text;
use crate::transport::{Channel, Preamble};

const TEXT_SIGNATURE: &[u8] = b"PROXY ";
const BINARY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LONGEST_TEXT: usize = 107;
/// The binary form could announce 64 KiB. Load balancers send a few hundred bytes at most.
const LONGEST: usize = 4096;

/// `None` if the header names no client over IP, as that of a health check does not.
type Client = Option<SocketAddr>;

pub fn refuse_proxy_protocol(properties: &PropertySet) -> Result<()> {
    if properties.flag(Id::ProxyProtocol) {
        fail!(Unable, "only a listener can act on \"proxyProtocol\"");
    }
    Ok(())
}

pub struct AwaitedHeader {
    preamble: Preamble,
    since: Instant,
    timeout: Option<Duration>,
}

impl AwaitedHeader {
    pub fn new(properties: &PropertySet, now: Instant) -> Self {
        let timeout = properties.time(Id::HandshakeTimeout);
        Self { preamble: Preamble::default(), since: now, timeout }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timeout.map(|timeout| self.since + timeout)
    }

    pub fn poll(&mut self, channel: &mut dyn Channel, now: Instant) -> Result<Option<Client>> {
        let driven = channel.drive();
        if let Some(client) = self.preamble.read(channel, ("the PROXY header", LONGEST), parse)? {
            return Ok(Some(client));
        }
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            fail!(TimedOut, "no PROXY header came within {}", text::duration(now - self.since));
        }
        driven.map(|_| None)
    }
}

fn malformed() -> Error {
    Error::new(Code::Io, "the PROXY header is malformed")
}

fn parse(bytes: &[u8]) -> Result<Option<(usize, Client)>> {
    let may_begin = |signature: &[u8]| bytes.iter().zip(signature).all(|(one, other)| one == other);
    if may_begin(TEXT_SIGNATURE) {
        parse_text(&bytes[..bytes.len().min(LONGEST_TEXT)])
    } else if may_begin(BINARY_SIGNATURE) {
        parse_binary(bytes)
    } else {
        fail!(Io, "the peer did not begin with a PROXY header")
    }
}

fn parse_text(bytes: &[u8]) -> Result<Option<(usize, Client)>> {
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        if bytes.len() == LONGEST_TEXT {
            fail!(MessageTooBig, "the PROXY header's line is longer than {LONGEST_TEXT} bytes");
        }
        return Ok(None);
    };
    let line = str::from_utf8(&bytes[..end]).ok().and_then(|line| line.strip_suffix('\r'));
    let client = match line.ok_or_else(malformed)?.split(' ').collect::<Vec<_>>()[1..] {
        ["UNKNOWN", ..] => None,
        [family @ ("TCP4" | "TCP6"), source, destination, source_port, destination_port] => {
            text_address(family, destination, destination_port).ok_or_else(malformed)?;
            Some(text_address(family, source, source_port).ok_or_else(malformed)?)
        }
        _ => return Err(malformed()),
    };
    Ok(Some((end + 1, client)))
}

fn text_address(family: &str, ip: &str, port: &str) -> Option<SocketAddr> {
    let ip = ip.parse::<IpAddr>().ok().filter(|ip| ip.is_ipv6() == (family == "TCP6"))?;
    let number = port.parse::<u16>().ok().filter(|number| number.to_string() == port)?;
    Some((ip, number).into())
}

fn parse_binary(bytes: &[u8]) -> Result<Option<(usize, Client)>> {
    const FIXED: usize = BINARY_SIGNATURE.len() + 4;
    let Some(&[.., command, family, high, low]) = bytes.first_chunk::<FIXED>() else {
        return Ok(None);
    };
    let length = FIXED + usize::from(u16::from_be_bytes([high, low]));
    if length > LONGEST {
        fail!(MessageTooBig, "the PROXY header is longer than {LONGEST} bytes");
    }
    let Some(body) = bytes.get(FIXED..length) else { return Ok(None) };
    // The high bits are the version and the address family; the low ones, the command and the socket type.
    let client = match (command, family) {
        (0x20, _) | (0x21, 0x00 | 0x31 | 0x32) => None,
        (0x21, 0x11 | 0x12) => Some(binary_address::<4>(body).ok_or_else(malformed)?),
        (0x21, 0x21 | 0x22) => Some(binary_address::<16>(body).ok_or_else(malformed)?),
        _ => return Err(malformed()),
    };
    Ok(Some((length, client)))
}

/// The two addresses come first, then the two ports, and then extensions.
fn binary_address<const LENGTH: usize>(body: &[u8]) -> Option<SocketAddr>
where
    IpAddr: From<[u8; LENGTH]>,
{
    let &[high, low, _, _] = body.get(2 * LENGTH..)?.first_chunk()?;
    Some((IpAddr::from(*body.first_chunk()?), u16::from_be_bytes([high, low])).into())
}
