//! The order of destination addresses (RFC 6724 section 6).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};

/// Lower goes first. The fields are rules 2, 5, 6, 8 and 9; rule 1 is the absence of a route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct AddressRank {
    scope_differs: bool,
    label_differs: bool,
    precedence: Reverse<u8>,
    scope: u8,
    common_prefix: Reverse<u8>,
}

impl AddressRank {
    pub fn new(destination: IpAddr, source: IpAddr) -> Self {
        let (precedence, label) = policy(destination);
        // Among IPv4 addresses, rule 9 would only defeat round-robin DNS.
        let common_prefix = match (destination, source) {
            (IpAddr::V6(a), IpAddr::V6(b)) => {
                (a.to_bits() ^ b.to_bits()).leading_zeros().min(64) as u8
            }
            _ => 0,
        };
        Self {
            scope_differs: scope(destination) != scope(source),
            label_differs: label != policy(source).1,
            precedence: Reverse(precedence),
            scope: scope(destination),
            common_prefix: Reverse(common_prefix),
        }
    }
}

/// Precedence and label, from the default table of section 2.1.
fn policy(address: IpAddr) -> (u8, u8) {
    let IpAddr::V6(address) = address else { return (35, 4) };
    match address.segments() {
        _ if address == Ipv6Addr::LOCALHOST => (50, 0),
        [0, 0, 0, 0, 0, 0, ..] => (1, 3),
        [0x2001, 0, ..] => (5, 5),
        [0x2002, ..] => (30, 2),
        [0x3ffe, ..] => (1, 12),
        [0xfec0..=0xfeff, ..] => (1, 11),
        [0xfc00..=0xfdff, ..] => (3, 13),
        _ => (40, 1),
    }
}

fn scope(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(v4) if v4.is_loopback() || v4.is_link_local() => 2,
        IpAddr::V6(v6) if v6.is_loopback() || v6.is_unicast_link_local() => 2,
        IpAddr::V6(v6) if v6.is_multicast() => v6.octets()[1] & 0xf,
        IpAddr::V6(v6) if v6.segments()[0] & 0xffc0 == 0xfec0 => 5,
        _ => 14,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn destinations_sort_as_in_rfc_6724_section_10_2() {
        let rank =
            |(to, from): (&str, &str)| AddressRank::new(to.parse().unwrap(), from.parse().unwrap());
        for (first, second) in [
            (("2001:db8:1::1", "2001:db8:1::2"), ("198.51.100.121", "169.254.13.78")),
            (("198.51.100.121", "198.51.100.117"), ("2001:db8:1::1", "fe80::1")),
            (("2001:db8:1::1", "2001:db8:1::2"), ("10.1.2.3", "10.1.2.4")),
            (("fe80::1", "fe80::2"), ("2001:db8:1::1", "2001:db8:1::2")),
            (("2001:db8:1::1", "2001:db8:1::2"), ("2001:db8:3ffe::1", "2001:db8:3f44::2")),
            (("2002:c633:6401::1", "2002:c633:6401::2"), ("2001:db8:1::1", "2002:c633:6401::2")),
            (("2001:db8:1::1", "2001:db8:1::2"), ("2002:c633:6401::1", "2002:c633:6401::2")),
        ] {
            assert!(rank(first) < rank(second), "{first:?} before {second:?}");
        }
    }
}
