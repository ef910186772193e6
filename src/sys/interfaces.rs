//! The host's network interfaces, with their types and addresses.

use std::ffi::{CStr, CString};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::{fs, io};

use super::check;
use super::socket::read_address;

#[derive(PartialEq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub kind: &'static str,
    pub has_carrier: bool,
    pub addresses: Vec<IpAddr>,
}

impl Interface {
    pub fn owns(&self, ip: IpAddr) -> bool {
        // All of 127/8 is local, although only one address is assigned.
        self.addresses.contains(&ip) || ip.is_loopback() && self.kind == "loopback"
    }
}

/// The interfaces that are up.
pub fn list() -> io::Result<Vec<Interface>> {
    let mut interfaces: Vec<Interface> = Vec::new();
    let mut first = std::ptr::null_mut();
    // SAFETY: the list is valid until it is freed. An AF_PACKET entry holds a sockaddr_ll, and
    // those entries come before the addresses.
    unsafe {
        check(libc::getifaddrs(&mut first))?;
        let mut next = first;
        while let Some(entry) = next.as_ref() {
            next = entry.ifa_next;
            if entry.ifa_flags & libc::IFF_UP as u32 == 0 {
                continue;
            }
            let name = &*CStr::from_ptr(entry.ifa_name).to_string_lossy();
            let known = interfaces.iter_mut().find(|interface| interface.name == name);
            match (known, read_address(entry.ifa_addr)) {
                (Some(interface), Some(SocketAddr::V6(address))) => {
                    interface.addresses.push((*address.ip()).into())
                }
                (None, None) => {
                    let link = entry.ifa_addr.cast::<libc::sockaddr_ll>().as_ref();
                    interfaces.push(Interface {
                        name: name.to_owned(),
                        index: index_of(name).unwrap_or_default(),
                        kind: kind(name, link.map_or(libc::ARPHRD_NONE, |link| link.sll_hatype)),
                        has_carrier: entry.ifa_flags & libc::IFF_LOWER_UP as u32 != 0,
                        addresses: Vec::new(),
                    });
                }
                _ => {}
            }
        }
        libc::freeifaddrs(first);
    }
    // For IPv4, getifaddrs names the address's label in place of its interface, and a label can be anything.
    for (index, ip) in super::netlink::ipv4_addresses()?.into_iter().rev() {
        if let Some(interface) = interfaces.iter_mut().find(|interface| interface.index == index) {
            interface.addresses.insert(0, ip.into());
        }
    }
    Ok(interfaces)
}

fn kind(name: &str, hardware: u16) -> &'static str {
    const ARPHRD_RAWIP: u16 = 519;
    let device = fs::read_to_string(format!("/sys/class/net/{name}/uevent")).unwrap_or_default();
    match (device.lines().find_map(|line| line.strip_prefix("DEVTYPE=")), hardware) {
        (Some("wlan"), _) => "wifi",
        (Some("wwan"), _) | (_, ARPHRD_RAWIP) => "cellular",
        (_, libc::ARPHRD_LOOPBACK) => "loopback",
        (_, libc::ARPHRD_ETHER) => "ethernet",
        (_, libc::ARPHRD_NONE | libc::ARPHRD_PPP | libc::ARPHRD_SIT | libc::ARPHRD_IPGRE)
        | (_, libc::ARPHRD_TUNNEL | libc::ARPHRD_TUNNEL6) => "tunnel",
        _ => "other",
    }
}

pub fn index_of(name: &str) -> Option<u32> {
    let name = CString::new(name).ok()?;
    // SAFETY: the name is NUL-terminated.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|&index| index != 0)
}

/// Whether the address has no zone, or this interface's.
pub fn fits_zone(name: &str, address: SocketAddr) -> bool {
    let SocketAddr::V6(address) = address else { return true };
    address.scope_id() == 0 || index_of(name) == Some(address.scope_id())
}

/// This host's IPv6 addresses whose flags pass a test.
fn flagged(passes: impl Fn(u32) -> bool) -> Vec<IpAddr> {
    let table = fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap_or_default();
    let chosen = |line: &str| {
        let mut fields = line.split_whitespace();
        let address = u128::from_str_radix(fields.next()?, 16).ok()?;
        let flags = u32::from_str_radix(fields.nth(3)?, 16).ok()?;
        passes(flags).then(|| Ipv6Addr::from(address).into())
    };
    table.lines().filter_map(chosen).collect()
}

/// RFC 8981.
pub fn temporary_addresses() -> Vec<IpAddr> {
    flagged(|flags| flags & libc::IFA_F_TEMPORARY != 0)
}

/// Those that cannot be bound until duplicate detection has ended (RFC 4862), less the link-local ones.
pub fn tentative_addresses() -> Vec<IpAddr> {
    let mut all = flagged(|flags| {
        flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_OPTIMISTIC) == libc::IFA_F_TENTATIVE
    });
    all.retain(|ip| !matches!(ip, IpAddr::V6(v6) if v6.is_unicast_link_local()));
    all
}
