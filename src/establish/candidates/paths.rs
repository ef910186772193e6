//! The paths by which an address may be reached: local endpoints and interfaces.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use smallvec::SmallVec;

use crate::error::{Result, fail};
use crate::establish::Environment;
use crate::establish::select::Stack;
use crate::policy::Link;
use crate::properties::endpoint::{Endpoint, serves, untie};
use crate::properties::{Id, Preference, PropertySet};
use crate::sys::{interfaces, route};
use crate::text::quoted;

#[derive(Clone, Default)]
pub struct Path {
    pub source: Option<SocketAddr>,
    pub link: Option<Rc<Link>>,
    /// Lower is better: by `interface` and `pvd` alone, and with routing and `local_ips` too.
    pub wish: usize,
    pub rank: usize,
    /// The properties speak of interfaces, or ask for several.
    pub is_sought: bool,
    /// Routing would choose it, and the properties rule no interface out.
    pub is_usual: bool,
}

impl Path {
    /// The interface to bind to. A transport that spreads over several is left free where it may be.
    pub fn device(&self, stack: &Stack) -> Option<&str> {
        let is_free = self.is_usual && (!self.is_sought || stack.can_have(Id::Multihoming));
        self.link.as_ref().filter(|_| !is_free).map(|link| link.name.as_str())
    }
}

/// What the properties say of the local end.
#[derive(Clone)]
pub struct Paths {
    pub sources: Vec<SocketAddr>,
    /// Those that are tied to a transport, with its name.
    ties: Vec<(SocketAddr, String)>,
    port: u16,
    /// The interfaces that may be used, with their ranks; `None` leaves it to routing.
    links: Option<Vec<(Rc<Link>, usize)>>,
    is_sought: bool,
    is_strict: bool,
    temporary: Preference,
    has_socket_hook: bool,
}

/// The interfaces that `interface` and `pvd` allow, each with a rank.
#[cold]
pub fn allowed_links(
    environment: &Environment,
    properties: &PropertySet,
) -> Result<Vec<(Rc<Link>, usize)>> {
    let all = environment.policy().links()?;
    let mut allowed: Vec<_> = all.iter().map(|link| (link.clone(), 0)).collect();
    for (id, has) in
        [(Id::Interface, Link::is_called as fn(&Link, &str) -> bool), (Id::Pvd, Link::is_in)]
    {
        let wishes = properties.ranked(id);
        let count = |link: &Link, wanted| {
            wishes.iter().filter(|(name, wish)| *wish == wanted && has(link, name)).count()
        };
        let any_required = wishes.iter().any(|(_, wish)| *wish == Preference::Require);
        allowed.retain(|(link, _)| {
            count(link, Preference::Prohibit) == 0
                && (!any_required || count(link, Preference::Require) > 0)
        });
        for (link, rank) in &mut allowed {
            *rank +=
                wishes.len() + count(link, Preference::Avoid) - count(link, Preference::Prefer);
        }
        if allowed.is_empty() && !wishes.is_empty() {
            let traits = |link: &Link| {
                if id == Id::Pvd {
                    link.domains.join(", ")
                } else {
                    link.names().skip(1).collect::<Vec<_>>().join(", ")
                }
            };
            let present: Vec<_> =
                all.iter().map(|link| format!("{} ({})", link.name, traits(link))).collect();
            let wishes = format!(
                "{}{}",
                if id == Id::Pvd { "the pvd " } else { "" },
                properties.get(id).to_json()
            );
            fail!(Unable, "no interface fits {wishes}; those that are up: {}", present.join(", "));
        }
    }
    Ok(allowed)
}

pub fn unspecified(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

impl Paths {
    /// With `surveys`, each interface is a path even if the properties name none.
    pub fn new(environment: &Environment, properties: &PropertySet, surveys: bool) -> Result<Self> {
        let is_sought = properties.seeks_paths()
            || [Id::Interface, Id::Pvd].iter().any(|&id| !properties.ranked(id).is_empty());
        let port = properties.number(Id::LocalPort).unwrap_or(0) as u16;
        let (mut sources, mut ties) = (Vec::new(), Vec::new());
        for text in properties.list(Id::LocalIps) {
            let (place, tie) = untie(text);
            let Some(address) = Endpoint::parse(place)?.or_port(port).literal() else {
                fail!(BadArgument, "the local endpoint {} must be an IP address", quoted(text));
            };
            sources.extend((!sources.contains(&address)).then_some(address));
            ties.extend(tie.map(|name| (address, name.to_owned())));
        }
        Ok(Self {
            sources,
            ties,
            port,
            links: (is_sought || surveys)
                .then(|| allowed_links(environment, properties))
                .transpose()?,
            is_sought,
            is_strict: is_sought && properties.restricts_links(),
            temporary: properties.preference(Id::UseTemporaryLocalAddress),
            has_socket_hook: properties.socket_hook.is_some(),
        })
    }

    /// Whether `source` may be used for `transport`.
    pub fn serves(&self, source: SocketAddr, transport: &str) -> bool {
        let mut ties = self.ties.iter().filter(|(address, _)| *address == source).peekable();
        ties.peek().is_none() || ties.any(|(_, name)| serves(Some(name), transport))
    }

    /// The local endpoints that may be used for `transport`.
    pub fn sources_for(&self, transport: &str) -> Vec<SocketAddr> {
        self.sources.iter().copied().filter(|&source| self.serves(source, transport)).collect()
    }

    /// The same, from other local endpoints.
    pub fn from(&self, sources: Vec<SocketAddr>) -> Self {
        Self { sources, ..self.clone() }
    }

    /// The paths to `remote`, or why there is none.
    #[inline]
    pub fn to(&self, remote: SocketAddr) -> Result<SmallVec<[Path; 1]>> {
        let is_free = self.sources.is_empty() && self.port == 0 && self.links.is_none();
        if is_free && !self.temporary.is_strict() {
            return Ok([Path { is_usual: true, ..Path::default() }].into());
        }
        self.constrained(remote)
    }

    #[cold]
    fn constrained(&self, remote: SocketAddr) -> Result<SmallVec<[Path; 1]>> {
        let mut sources: SmallVec<[_; 2]> = self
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
        let count = sources.len();
        let mut paths = SmallVec::<[Path; 1]>::new();
        for (place, source) in sources.into_iter().enumerate() {
            let routed = Path {
                source,
                rank: place,
                is_sought: self.is_sought,
                is_usual: !self.is_strict,
                ..Path::default()
            };
            let Some(links) = &self.links else {
                paths.push(routed);
                continue;
            };
            let bound = source.map(|source| source.ip()).filter(|ip| !ip.is_unspecified());
            let (usual, before) =
                (bound.or_else(|| route::source_for(remote, None, true).ok()), paths.len());
            for (link, wish) in links
                .iter()
                .filter(|(link, _)| link.has_carrier && bound.is_none_or(|ip| link.owns(ip)))
            {
                let is_routed = usual.is_some_and(|ip| link.owns(ip));
                if is_routed && !self.is_sought
                    || remote.ip().is_multicast()
                    || remote.ip() == std::net::Ipv4Addr::BROADCAST
                    || route::exists_through(remote.ip(), link.index)?
                {
                    // Among equals, the one that routing would choose goes first.
                    let rank = (2 * wish + usize::from(!is_routed)) * count + place;
                    paths.push(Path {
                        link: Some(link.clone()),
                        wish: *wish,
                        rank,
                        is_usual: routed.is_usual && is_routed,
                        ..routed.clone()
                    });
                }
            }
            // Routing may know a way that belongs to no one interface.
            let is_missed = if self.is_sought {
                paths.len() == before
            } else {
                !paths[before..].iter().any(|path| path.is_usual)
            };
            paths.extend((is_missed && !self.is_strict).then_some(routed));
        }
        if paths.is_empty() {
            fail!(Unable, "no route leads through an allowed interface");
        }
        if self.temporary.is_strict() {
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

    /// The same as `source`, but a hook may mark the socket for a route that the usual table lacks.
    pub fn network(&self, remote: SocketAddr, path: &Path) -> Result<Option<IpAddr>> {
        self.source(remote, path)
            .map(Some)
            .or_else(|error| if self.has_socket_hook { Ok(None) } else { Err(error) })
    }

    /// The address that packets on `path` would come from.
    pub fn source(&self, remote: SocketAddr, path: &Path) -> Result<IpAddr> {
        match path.source.map(|source| source.ip()).filter(|ip| !ip.is_unspecified()) {
            Some(ip) => Ok(ip),
            None => {
                let device =
                    path.link.as_ref().filter(|_| !path.is_usual).map(|link| link.name.as_str());
                route::source_for(remote, device, !self.temporary.avoids_or_prohibits()).map_err(
                    |error| match error.kind() {
                        std::io::ErrorKind::AddrNotAvailable => crate::transport::no_source(remote),
                        _ => error.into(),
                    },
                )
            }
        }
    }
}
