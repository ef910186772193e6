//! Connecting through a proxy: which one, and which of its addresses leads to which target.

mod environment;
mod http;
mod socks;
mod tunnel;

use std::rc::Rc;
use std::time::Instant;

use super::Destination;
use super::resolve::{Found, Resolver};
use super::select::{Selection, Stack};
use crate::error::Result;
use crate::properties::endpoint::{Endpoint, Host, serves};
use crate::properties::proxy_url::{ENVIRONMENT, ProxyUrl, Scheme};
use crate::properties::{Id, PropertySet};
pub use tunnel::Tunnel;

/// One race's way through its proxy.
pub struct Proxy {
    pub url: Rc<ProxyUrl>,
    /// The proxy's own addresses, and the places that it is asked to connect to.
    hops: Vec<Found>,
    targets: Vec<Target>,
    /// How many of the targets have been paired with the hops.
    paired: usize,
}

struct Target {
    endpoint: Rc<Endpoint>,
    priority: u16,
}

impl Proxy {
    /// The one that the properties give for `host`, if any.
    pub fn choose(properties: &PropertySet, host: Option<&Host>) -> Result<Option<ProxyUrl>> {
        match properties.text(Id::Proxy) {
            Some(ENVIRONMENT) => environment::proxy_for(properties, host),
            text => text.map(ProxyUrl::parse).transpose(),
        }
    }

    /// The same for a race, which is left with the stacks that can pass.
    pub fn for_race(
        properties: &PropertySet,
        destination: &Destination,
        stacks: &mut Vec<Stack>,
    ) -> Result<Option<ProxyUrl>> {
        // A proxy that is set for all flows is not meant for those that stay off the network.
        let is_general = !properties.is_asked(Id::Proxy) || properties.is(Id::Proxy, ENVIRONMENT);
        if is_general && stacks.iter().all(|stack| stack.capabilities().has_own_addresses) {
            return Ok(None);
        }
        let url = Self::choose(properties, Some(&destination.endpoint.host))?;
        if url.is_some() {
            let mut selection =
                Selection { stacks: std::mem::take(stacks), ..Selection::default() };
            selection.keep_for_proxy();
            *stacks = selection.into_stacks()?;
        }
        Ok(url)
    }

    pub fn new(url: Rc<ProxyUrl>) -> Self {
        Self { url, hops: Vec::new(), targets: Vec::new(), paired: 0 }
    }

    /// Has `endpoint` resolved, here or by the proxy. The proxy's own name must be the resolver's first.
    pub fn add_target(
        &mut self,
        endpoint: &Endpoint,
        tie: Option<&str>,
        resolver: &mut Resolver,
        now: Instant,
    ) {
        if self.url.scheme == Scheme::Socks5 {
            resolver.tied(tie, |resolver| resolver.resolve(endpoint, now));
        } else if is_for_tcp(tie) {
            self.targets.push(Target { endpoint: Rc::new(endpoint.clone()), priority: 0 });
        }
    }

    /// Takes the addresses that the resolver has found, and gives each new way from a hop to a target.
    pub fn pair(&mut self, found: Vec<Found>) -> Vec<Found> {
        let old_hops = self.hops.len();
        for found in found {
            if found.endpoint == 0 {
                self.hops.push(found);
            } else if found.multiplexed != Some(true) && is_for_tcp(found.tie.as_deref()) {
                let endpoint = Rc::new(found.address.into());
                self.targets.push(Target { endpoint, priority: found.priority });
            }
        }
        let old_targets = std::mem::replace(&mut self.paired, self.targets.len());
        let mut ways = Vec::new();
        for (place, Target { endpoint, priority }) in self.targets.iter().enumerate() {
            let hops = &self.hops[if place < old_targets { old_hops } else { 0 }..];
            ways.extend(hops.iter().map(|hop| Found {
                address: hop.address,
                endpoint: place,
                priority: *priority,
                multiplexed: None,
                tie: None,
                target: Some(endpoint.clone()),
            }));
        }
        ways
    }
}

fn is_for_tcp(tie: Option<&str>) -> bool {
    serves(tie, "TCP") || serves(tie, "MPTCP")
}
