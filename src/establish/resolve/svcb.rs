//! Reads the parameters of SVCB and HTTPS records (RFC 9460).

use std::net::IpAddr;

use c_ares::{DnsRr, DnsRrKey};

use super::service::Service;

/// The keys of parameters (RFC 9460 section 14.3.2).
const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;
const PORT: u16 = 3;
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;

const MAX_HINTS: usize = 8;

/// Whether a protocol runs over QUIC; `None` if its name does not tell.
fn is_over_quic(alpn: &[u8]) -> Option<bool> {
    match alpn {
        b"doq" | [b'h', b'3', ..] => Some(true),
        b"h2" | b"dot" | b"http/1.1" => Some(false),
        _ => None,
    }
}

fn hints<const N: usize>(value: &[u8]) -> impl Iterator<Item = IpAddr>
where
    IpAddr: From<[u8; N]>,
{
    value.as_chunks::<N>().0.iter().take(MAX_HINTS).map(|&ip| ip.into())
}

/// `None` for a record that is malformed, or needs something that is not understood.
pub fn service(record: &DnsRr, is_https: bool) -> Option<Service> {
    let (priority, target, parameters) = if is_https {
        (DnsRrKey::HTTPS_PRIORITY, DnsRrKey::HTTPS_TARGET, DnsRrKey::HTTPS_PARAMS)
    } else {
        (DnsRrKey::SVCB_PRIORITY, DnsRrKey::SVCB_TARGET, DnsRrKey::SVCB_PARAMS)
    };
    let mut service = Service {
        priority: record.get_u16(priority),
        host: record.get_str(target)?.trim_end_matches('.').to_owned(),
        ..Service::default()
    };
    // An alias has no parameters that count.
    if service.priority == 0 {
        return Some(service);
    }
    // HTTPS implies HTTP/1.1.
    let (mut kinds, mut has_default) = (Vec::new(), is_https);
    for (key, mut value) in record.opts(parameters) {
        match key {
            MANDATORY => {
                let mut keys = value.as_chunks().0.iter().map(|&key| u16::from_be_bytes(key));
                if !keys.all(|key| matches!(key, ALPN..=IPV4_HINT | IPV6_HINT)) {
                    return None;
                }
            }
            ALPN => {
                while let Some(&length) = value.split_off_first() {
                    kinds.push(is_over_quic(value.split_off(..usize::from(length))?));
                }
            }
            NO_DEFAULT_ALPN => has_default = false,
            PORT => service.port = u16::from_be_bytes(*value.first_chunk()?),
            IPV4_HINT => service.hints.extend(hints::<4>(value)),
            IPV6_HINT => service.hints.extend(hints::<16>(value)),
            _ => {}
        }
    }
    kinds.extend(has_default.then_some(Some(false)));
    kinds.dedup();
    service.multiplexed = if let [only] = kinds[..] { only } else { None };
    Some(service)
}
