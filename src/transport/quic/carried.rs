//! QUIC over a transport that the application has added.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::session::Session;
use super::{Quic, agent, mtu};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::capabilities::intern;
use crate::transport::{Acceptor, Capabilities, Channel, PathWatch, Setup, Transport};

/// Peers that one call may turn away, before other flows get their turn.
const STRAYS_PER_CALL: usize = 64;

pub struct Carried {
    quic: Quic,
    carrier: Rc<dyn Transport>,
    capabilities: Capabilities,
}

impl Carried {
    /// `None` if the carrier has no messages.
    pub fn new(quic: &Quic, carrier: &Rc<dyn Transport>) -> Option<Self> {
        let (own, below) = (quic.abilities(), carrier.capabilities());
        below.max_message?;
        let name = format!("QUIC/{}", below.name.strip_prefix("UDP/").unwrap_or(below.name));
        let is_for_ip = |id: &Id| matches!(id, Id::Multipath | Id::SoftErrorNotify);
        let offers: Vec<_> = own.offers.iter().copied().filter(|id| !is_for_ip(id)).collect();
        let (name, offers) = intern(&name, &offers);
        let capabilities = Capabilities {
            name,
            offers,
            port_space: below.port_space,
            is_reserve: true,
            has_own_addresses: true,
            is_only_by_name: true,
            least_mtu: mtu::BASE,
            can_meet: false,
            socket_kind: None,
            ..*own
        };
        Some(Self { quic: quic.clone(), carrier: carrier.clone(), capabilities })
    }
}

impl Transport for Carried {
    fn capabilities(&self) -> &Capabilities {
        &self.capabilities
    }

    fn status(&self) -> Result<()> {
        self.carrier.status()
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        let narrow = self.capabilities.too_narrow(self.carrier.capabilities().max_message);
        narrow.or_else(|| self.quic.objection(properties))
    }

    fn paths(&self, address: &str, port: u16, owner: &Waker) -> Option<Box<dyn PathWatch>> {
        self.carrier.paths(address, port, owner)
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let path = self.carrier.connect(remote, setup)?;
        Ok(Box::new(Session::connect_through(path, remote.port(), &self.quic, setup)?))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        Ok(Box::new(Listener {
            carrier: self.carrier.listen(local, setup)?,
            quic: self.quic.clone(),
            agent: agent(setup)?.clone(),
            properties: setup.properties.clone(),
            owner: setup.owner.clone(),
        }))
    }
}

/// The carrier tells peers apart, so each has a connection of its own.
struct Listener {
    carrier: Box<dyn Acceptor>,
    quic: Quic,
    agent: Rc<Agent>,
    properties: Rc<PropertySet>,
    owner: Waker,
}

/// Whether it has sent something that opens no connection, such as the last packets of a closed one.
fn is_stray(peer: &mut dyn Channel) -> bool {
    let mut start = [0; mtu::BASE];
    let length = peer.carrier().and_then(|carrier| carrier.peek(&mut start));
    // A long header of the type Initial, in a full datagram (RFC 9000 sections 17.2.2 and 14.1).
    length.is_some_and(|length| length < start.len() || start[0] & 0xb0 != 0x80)
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        for _ in 0..STRAYS_PER_CALL {
            let Some(mut peer) = self.carrier.accept()? else { return Ok(None) };
            if !is_stray(&mut *peer) {
                let setup =
                    Setup { agent: Some(&self.agent), ..Setup::new(&self.owner, &self.properties) };
                return self.quic.meet(peer, false, &setup).map(Some);
            }
        }
        self.owner.wake();
        Ok(None)
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.properties = new.clone();
        self.carrier.configure(old, new)
    }

    fn local(&self) -> SocketAddr {
        self.carrier.local()
    }

    fn export(&self) -> Option<RawFd> {
        None
    }

    fn drain(&mut self) -> Duration {
        self.carrier.drain()
    }
}
