//! The local addresses that a rendezvous offers (RFC 8445 section 5.1.1.1).

use std::net::{IpAddr, SocketAddr};

use crate::error::Result;
use crate::establish::Environment;
use crate::establish::candidates::paths::{Paths, allowed_links};
use crate::properties::{Id, PropertySet};
use crate::sys::{interfaces, route};
use crate::transport::ice::Place;

const MAX_PLACES: usize = 32;
/// From the ranges for documentation, so that only a default route leads there. Nothing is sent to them.
const ELSEWHERE: [&str; 2] = ["192.0.2.1:9", "[2001:db8:ffff::1]:9"];

fn is_routable(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => !v4.is_link_local(),
        IpAddr::V6(v6) => !v6.is_unicast_link_local(),
    }
}

fn have_same_prefix(one: IpAddr, other: IpAddr) -> bool {
    matches!((one, other), (IpAddr::V6(a), IpAddr::V6(b)) if a.segments()[..4] == b.segments()[..4])
}

/// Best first.
pub fn places(environment: &Environment, properties: &PropertySet) -> Result<Vec<Place>> {
    let port = properties.number(Id::LocalPort).unwrap_or(0) as u16;
    let links = allowed_links(environment, properties)?;
    let sources = Paths::new(environment, properties, false)?.sources;
    let (temporary, tentative) =
        (interfaces::temporary_addresses(), interfaces::tentative_addresses());
    let wish = properties.preference(Id::UseTemporaryLocalAddress);
    let usual = ELSEWHERE.map(|far| route::source_for(far.parse().ok()?, None, wish.wants()).ok());
    let mut ranked = Vec::new();
    for (link, rank) in links.iter().filter(|(link, _)| link.has_carrier) {
        let usable: Vec<_> =
            link.addresses.iter().copied().filter(|ip| !tentative.contains(ip)).collect();
        // A stable address would give away what the temporary one beside it hides.
        let is_hidden = |ip: IpAddr| {
            let has_cover = usable
                .iter()
                .any(|&other| temporary.contains(&other) && have_same_prefix(ip, other));
            wish.wants() && !temporary.contains(&ip) && has_cover
        };
        let own =
            usable.iter().filter(|&&ip| sources.is_empty() && is_routable(ip) && !is_hidden(ip));
        let named = sources
            .iter()
            .filter(|source| link.owns(source.ip()) && !tentative.contains(&source.ip()));
        for address in own.map(|&ip| SocketAddr::from((ip, port))).chain(named.copied()) {
            let place =
                Place { address, device: properties.restricts_links().then(|| link.name.clone()) };
            ranked.push(((*rank, !usual.contains(&Some(address.ip()))), place));
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    let mut places: Vec<_> = ranked.into_iter().map(|(_, place)| place).collect();
    places.retain(|place| wish.allows(temporary.contains(&place.address.ip())));
    // Loopback is of use only where there is nothing else.
    if sources.is_empty() && places.iter().any(|place| !place.address.ip().is_loopback()) {
        places.retain(|place| !place.address.ip().is_loopback());
    }
    places.truncate(MAX_PLACES);
    Ok(places)
}
