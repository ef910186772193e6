//! Where the IP addresses of a race come from: the program, the resolver, or the way through a proxy.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use crate::error::{Error, Result, fail};
use crate::establish::Environment;
use crate::establish::candidates::set::CandidateSet;
use crate::establish::destination::Destination;
use crate::establish::proxy::Proxy;
use crate::establish::resolve::{Found, Resolver};
use crate::establish::select::Stack;
use crate::properties::endpoint::{Endpoint, serves, untie};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::text::quoted;

pub enum Addresses {
    /// The one that the program has given, until the race has it.
    Given(Option<SocketAddr>),
    Sought(Box<Search>),
}

pub struct Search {
    resolver: Resolver,
    proxy: Option<Proxy>,
    /// From `remoteEndpoints`, each with the transport that it is tied to.
    others: Vec<(Endpoint, Option<String>)>,
    asks_for_bindings: bool,
    /// Those that are not to be tried.
    refused: Vec<SocketAddr>,
}

fn has_own_addresses(stacks: &[Stack]) -> bool {
    stacks.iter().all(|stack| stack.capabilities().has_own_addresses)
}

impl Addresses {
    pub fn new(
        environment: &Rc<Environment>,
        properties: &PropertySet,
        destination: &Destination,
        stacks: &[Stack],
        owner: &Waker,
    ) -> Result<Self> {
        let Destination { endpoint, tie, pinned, proxy, .. } = destination;
        let is_alone = tie.is_none() && proxy.is_none() && !properties.is_set(Id::RemoteEndpoints);
        match pinned.as_ref().map(|(_, address)| *address).or(endpoint.literal()) {
            Some(address) if is_alone && !has_own_addresses(stacks) => {
                Ok(Self::Given(Some(address)))
            }
            _ => Search::new(environment, properties, destination, stacks, owner).map(Self::Sought),
        }
    }

    pub fn leave_out(&mut self, refused: &[SocketAddr]) {
        match self {
            Self::Given(address) => _ = address.take_if(|address| refused.contains(address)),
            Self::Sought(search) => search.refused = refused.into(),
        }
    }

    pub fn begin(&mut self, set: &CandidateSet, now: Instant) {
        if let Self::Sought(search) = self {
            search.begin(&set.record.destination, &set.stacks, now);
        }
    }

    /// Makes candidates of those that have come. Returns whether the race may go on.
    pub fn gather(&mut self, set: &mut CandidateSet, now: Instant) -> bool {
        match self {
            Self::Given(address) => set.admit(address.take().map(Found::at).as_slice(), true, now),
            Self::Sought(search) => search.gather(set, now),
        }
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if let Self::Sought(search) = self { search.resolver.deadline(now) } else { None }
    }

    /// For each name that gave nothing, why.
    pub fn failures(&self) -> Vec<Error> {
        if let Self::Sought(search) = self { search.resolver.failures() } else { Vec::new() }
    }
}

impl Search {
    #[inline(never)]
    fn new(
        environment: &Rc<Environment>,
        properties: &PropertySet,
        destination: &Destination,
        stacks: &[Stack],
        owner: &Waker,
    ) -> Result<Box<Self>> {
        let other = |text: &String| {
            let (place, tie) = untie(text);
            match Endpoint::parse(place)?.or_port(destination.endpoint.port) {
                Endpoint { port: 0, .. } => {
                    fail!(BadArgument, "the remote endpoint {} needs a port", quoted(text))
                }
                endpoint => Ok((endpoint, tie.map(str::to_owned))),
            }
        };
        let others: Vec<_> =
            properties.list(Id::RemoteEndpoints).iter().map(other).collect::<Result<_>>()?;
        let can_use = |stack: &Stack| {
            stack.capabilities().has_own_addresses || serves(destination.tie, stack.name())
        };
        if let Some(name) = destination.tie
            && others.is_empty()
            && !stacks.iter().any(can_use)
        {
            fail!(
                Unable,
                "the endpoint is tied to {name}, which the properties do not choose; see \"transport\" and \"explanation\""
            );
        }
        Ok(Box::new(Self {
            resolver: Resolver::new(environment, properties, owner),
            proxy: destination.proxy.clone().map(Proxy::new),
            others,
            asks_for_bindings: properties.flag(Id::ServiceBinding),
            refused: Vec::new(),
        }))
    }

    #[inline(never)]
    fn begin(&mut self, destination: &Destination, stacks: &[Stack], now: Instant) {
        let Destination { endpoint, service, tie, pinned, pinned_target, .. } = destination;
        let resolver = &mut self.resolver;
        match (pinned, &self.proxy) {
            (Some((_, address)), _) => resolver.resolve(&Endpoint::from(*address), now),
            (None, Some(proxy)) => resolver.resolve(&proxy.url.endpoint, now),
            (None, None) => {}
        }
        let mut add =
            |resolver: &mut Resolver, endpoint: &Endpoint, tie: Option<&str>| match &mut self.proxy
            {
                Some(proxy) => proxy.add_target(endpoint, tie, resolver, now),
                None => resolver.tied(tie, |resolver| resolver.resolve(endpoint, now)),
            };
        if pinned.is_some() {
            return pinned_target.as_ref().map_or((), |target| add(resolver, target, None));
        }
        match service {
            _ if has_own_addresses(stacks) => {}
            _ if self.asks_for_bindings => {
                resolver.tied(*tie, |own| own.resolve_binding(endpoint, service.as_deref(), now))
            }
            Some(name) => resolver.tied(*tie, |own| own.resolve_service(name)),
            None => add(resolver, endpoint, *tie),
        }
        for (endpoint, tie) in &self.others {
            add(resolver, endpoint, tie.as_deref());
        }
    }

    #[inline(never)]
    fn gather(&mut self, set: &mut CandidateSet, now: Instant) -> bool {
        let mut found = self.resolver.poll(now);
        if let Some(proxy) = &mut self.proxy {
            found = proxy.pair(found);
        }
        found.retain(|found| !self.refused.contains(&found.address));
        set.record.lookups.clone_from(self.resolver.lookups());
        set.admit(&found, self.resolver.is_done(), now)
    }
}
