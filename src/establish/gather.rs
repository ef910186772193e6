//! The paths by which an address may be reached: local endpoints and interfaces.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::error::{Error, Result, fail};
use crate::properties::endpoint::Endpoint;
use crate::properties::{Id, Preference, PropertySet};
use crate::sys::interfaces::{self, Interface};
use crate::sys::route;
use crate::text::{quoted, same_name};

#[derive(Clone)]
pub struct Path {
    pub source: Option<SocketAddr>,
    pub device: Option<String>,
    /// Lower is better.
    pub rank: usize,
}

/// What the properties say of the local end.
pub struct Paths {
    pub sources: Vec<SocketAddr>,
    port: u16,
    /// The interfaces that may be used, with their ranks; `None` leaves it to routing.
    interfaces: Option<Vec<(Interface, usize)>>,
    temporary: Preference,
}

/// The interfaces that `interface` allows, each with a rank, if it says anything.
pub fn allowed_interfaces(properties: &PropertySet) -> Result<Option<Vec<(Interface, usize)>>> {
    let wishes = properties.ranked(Id::Interface);
    if wishes.is_empty() {
        return Ok(None);
    }
    let count = |interface: &Interface, wanted: Preference| {
        let names = |name: &str| name == interface.name || same_name(name, interface.kind);
        wishes.iter().filter(|(name, preference)| *preference == wanted && names(name)).count()
    };
    let any_required = wishes.iter().any(|(_, preference)| *preference == Preference::Require);
    let mut all = interfaces::list()?;
    let present: Vec<_> =
        all.iter().map(|interface| format!("{} ({})", interface.name, interface.kind)).collect();
    all.retain(|i| {
        count(i, Preference::Prohibit) == 0 && (!any_required || count(i, Preference::Require) > 0)
    });
    if all.is_empty() {
        let wishes = properties.get(Id::Interface).to_json();
        fail!(Unable, "no interface fits {wishes}; those that are up: {}", present.join(", "));
    }
    let rank =
        |i: &Interface| wishes.len() + count(i, Preference::Avoid) - count(i, Preference::Prefer);
    Ok(Some(
        all.into_iter()
            .map(|interface| {
                let rank = rank(&interface);
                (interface, rank)
            })
            .collect(),
    ))
}

pub fn unspecified(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

impl Paths {
    pub fn new(properties: &PropertySet) -> Result<Self> {
        let port = properties.number(Id::LocalPort).unwrap_or(0) as u16;
        let literal = |text: &String| match Endpoint::parse(text)?.or_port(port).literal() {
            Some(address) => Ok(address),
            None => fail!(BadArgument, "the local endpoint {} must be an IP address", quoted(text)),
        };
        Ok(Self {
            sources: properties.list(Id::LocalIps).iter().map(literal).collect::<Result<_>>()?,
            port,
            interfaces: allowed_interfaces(properties)?,
            temporary: properties.preference(Id::UseTemporaryLocalAddress),
        })
    }

    /// The paths to `remote`, or why there is none.
    pub fn to(&self, remote: SocketAddr) -> Result<Vec<Path>> {
        let mut sources: Vec<_> = self
            .sources
            .iter()
            .filter(|s| s.is_ipv6() == remote.is_ipv6())
            .map(|&s| Some(s))
            .collect();
        if self.sources.is_empty() {
            sources
                .push((self.port != 0).then(|| (unspecified(remote.is_ipv6()), self.port).into()));
        } else if sources.is_empty() {
            fail!(Unable, "no address of this family is in local_ips");
        }
        let mut paths = Vec::new();
        let count = sources.len();
        for (place, source) in sources.into_iter().enumerate() {
            let Some(interfaces) = &self.interfaces else {
                paths.push(Path { source, device: None, rank: place });
                continue;
            };
            let usual = route::source_for(remote, None, true).ok();
            let bound = source.map(|source| source.ip()).filter(|ip| !ip.is_unspecified());
            for (interface, rank) in interfaces {
                if bound.is_none_or(|ip| interface.addresses.contains(&ip))
                    && (remote.ip().is_multicast()
                        || route::exists_through(remote.ip(), interface.index)?)
                {
                    // Among equals, the one that routing would choose goes first.
                    let rank = 2 * rank
                        + usize::from(!usual.is_some_and(|ip| interface.addresses.contains(&ip)));
                    paths.push(Path {
                        source,
                        device: Some(interface.name.clone()),
                        rank: rank * count + place,
                    });
                }
            }
        }
        if paths.is_empty() {
            fail!(Unable, "no route leads through an allowed interface");
        }
        if matches!(self.temporary, Preference::Require | Preference::Prohibit) {
            let temporary = interfaces::temporary_addresses();
            paths.retain(|path| {
                self.source(remote, path)
                    .is_ok_and(|ip| self.temporary.allows(temporary.contains(&ip)))
            });
            if paths.is_empty() {
                fail!(
                    Unable,
                    "no local address meets useTemporaryLocalAddress ({})",
                    self.temporary.name()
                );
            }
        }
        Ok(paths)
    }

    /// The address that packets on `path` would come from.
    pub fn source(&self, remote: SocketAddr, path: &Path) -> Result<IpAddr> {
        match path.source.map(|source| source.ip()).filter(|ip| !ip.is_unspecified()) {
            Some(ip) => Ok(ip),
            None => route::source_for(remote, path.device.as_deref(), !self.temporary.shuns())
                .map_err(Error::from),
        }
    }
}
