//! The sockets that a context has on each UDP port, so that its flows and listeners can share one.
//!
//! The first flow on a port has a connected socket. Later ones use a hub: a listener's, or else one that is
//! made for them. The kernel gives a connected socket its own peer's datagrams, and the hub all others.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::{Rc, Weak};

use socket2::{Protocol, Socket, Type};

use super::hub::{Hub, InnerHeader, Sorting};
use super::peer::Peer;
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::sys;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{Setup, local_address};

const BY_ADDRESS: Sorting = Sorting { read_header: |_| InnerHeader::default(), least_room: 0 };

/// Whether it is IPv6, and the number.
type Port = (bool, u16);

/// A socket, and its peer.
type Connected = (Weak<DatagramSocket>, SocketAddr);

fn port_of(address: SocketAddr) -> Port {
    (address.is_ipv6(), address.port())
}

#[derive(Default)]
pub struct Ports {
    hubs: RefCell<HashMap<Port, Vec<Weak<Hub>>>>,
    clients: RefCell<HashMap<Port, Vec<Connected>>>,
}

/// Dropped after its socket, it takes that off the list.
pub struct Listing(Rc<Ports>, Port);

impl Drop for Listing {
    fn drop(&mut self) {
        let clients = &mut *self.0.clients.borrow_mut();
        if let Some(sockets) = clients.get_mut(&self.1) {
            sockets.retain(|(socket, _)| socket.strong_count() > 0);
            if sockets.is_empty() {
                clients.remove(&self.1);
            }
        }
    }
}

fn device_of(hub: &Hub) -> Option<String> {
    String::from_utf8(hub.socket().as_socket().device().ok()??).ok()
}

impl Ports {
    pub fn list_client(
        self: &Rc<Self>,
        socket: &Rc<DatagramSocket>,
        remote: SocketAddr,
    ) -> Listing {
        let (port, mut clients) = (port_of(socket.local), self.clients.borrow_mut());
        clients
            .entry(port)
            .or_insert_with(|| Vec::with_capacity(1))
            .push((Rc::downgrade(socket), remote));
        Listing(self.clone(), port)
    }

    pub fn hubs(&self, local: SocketAddr) -> Vec<Rc<Hub>> {
        self.hubs
            .borrow()
            .get(&port_of(local))
            .into_iter()
            .flatten()
            .filter_map(Weak::upgrade)
            .collect()
    }

    fn clients(&self, local: SocketAddr) -> Vec<(Rc<DatagramSocket>, SocketAddr)> {
        let clients = self.clients.borrow();
        let all = clients.get(&port_of(local)).into_iter().flatten();
        all.filter_map(|(socket, remote)| Some((socket.upgrade()?, *remote))).collect()
    }

    pub fn is_in_use(&self, local: SocketAddr) -> bool {
        !self.hubs(local).is_empty() || !self.clients(local).is_empty()
    }

    /// Binds a hub that listens, beside the context's other sockets on the port.
    pub fn bind(
        self: &Rc<Self>,
        protocol: Protocol,
        local: SocketAddr,
        setup: &Setup<'_>,
    ) -> Result<Rc<Hub>> {
        let (hubs, mut clients) = (self.hubs(local), self.clients(local));
        // A port that the kernel chose for an IPv6 socket is held for IPv4 too.
        if local.is_ipv4() {
            clients.extend(self.clients((Ipv6Addr::UNSPECIFIED, local.port()).into()));
        }
        // Two listeners for the same datagrams need `reusePort`. The kernel would not check that, as it stops
        // at the first socket that agrees to share.
        let is_rival = |hub: &Rc<Hub>| {
            let other = hub.socket().local.ip();
            hub.is_listening()
                && other.is_multicast() == local.ip().is_multicast()
                && (hub.covers(Some(local.ip())) || local.ip().is_unspecified())
                && device_of(hub).zip(setup.device).is_none_or(|(other, own)| other == own)
        };
        let mut others: Vec<&Socket> = Vec::new();
        if setup.adopted.is_none() && !hubs.iter().any(is_rival) {
            others.extend(hubs.iter().map(|hub| hub.socket().as_socket()));
            others.extend(clients.iter().map(|(socket, _)| socket.as_socket()));
        }
        let is_beside = !others.is_empty();
        let hub = while_shared(&others, || {
            Hub::new(protocol, local, setup, BY_ADDRESS, Some(self), is_beside)
        })??;
        // This tells a reuseport group that it has a connected member, which it would otherwise pass over.
        for (socket, remote) in clients.iter().filter(|_| is_beside) {
            socket.as_socket().connect(&(*remote).into())?;
        }
        let all = &mut *self.hubs.borrow_mut();
        if all.len() == all.capacity() {
            all.retain(|_, hubs| hubs.iter().any(|hub| hub.strong_count() > 0));
        }
        let hubs = all.entry(port_of(hub.socket().local)).or_default();
        hubs.retain(|hub| hub.strong_count() > 0);
        hubs.push(Rc::downgrade(&hub));
        Ok(hub)
    }

    /// Opens a flow from `source`, whose port is in use.
    pub fn open(
        self: &Rc<Self>,
        protocol: Protocol,
        source: SocketAddr,
        remote: SocketAddr,
        setup: &Setup<'_>,
    ) -> Result<Peer> {
        let usual = Route::find(protocol, source, remote, setup);
        let usual_ip = usual.as_ref().ok().map(|route| route.local.ip());
        let mut hubs = self.hubs(source);
        hubs.sort_by_key(|hub| (!hub.covers(usual_ip), !hub.is_listening()));
        let through =
            |hub: Rc<Hub>| Some((Route::through(&hub, protocol, source, remote, setup)?, hub));
        let (route, hub) = match hubs.iter().cloned().find_map(through) {
            Some((route, hub)) => {
                join(&hub, remote, setup)?;
                (route, hub)
            }
            None => {
                let (route, hub) = (usual?, self.bind(protocol, source, setup)?);
                hub.close_listener();
                (route, hub)
            }
        };
        let Route { local, remote, interface, is_broadcast } = route;
        // The program cannot know of a peer that has only just spoken first itself.
        for hub in hubs
            .iter()
            .filter(|hub| setup.agent.is_none() && hub.has_flow(remote, Some(local.ip())))
        {
            if let Some(mailbox) = hub.take_waiting(remote, local.ip()) {
                mailbox.owner.replace(setup.owner.clone());
                mailbox.limit.set(hub.room(setup.properties));
                return Ok(Peer::opened(hub.clone(), mailbox, setup.properties, false));
            }
        }
        let is_same = |(socket, peer): &(Rc<DatagramSocket>, SocketAddr)| {
            (socket.local.ip(), *peer) == (local.ip(), remote)
        };
        if hubs.iter().any(|hub| hub.has_flow(remote, Some(local.ip())))
            || self.clients(source).iter().any(is_same)
        {
            fail!(
                Io,
                "address already in use: another flow goes from port {} to {remote}",
                source.port()
            );
        }
        if is_broadcast {
            hub.socket().as_socket().set_broadcast(true)?;
        }
        let mailbox = hub.add_flow(remote, local.ip(), interface, setup);
        Ok(Peer::opened(hub, mailbox, setup.properties, is_broadcast || remote.ip().is_multicast()))
    }
}

/// Does for a socket that is there already what a flow would do for its own.
fn join(hub: &Hub, remote: SocketAddr, setup: &Setup<'_>) -> Result<()> {
    let least = |set: &PropertySet| set.coverage(Id::RecvChecksumLen, Id::FullChecksumRecv);
    if hub.socket().is_lite() && least(setup.properties) != least(&hub.properties.borrow()) {
        fail!(
            Unable,
            "the flows of one port share a socket, so they need the same recvChecksumLen"
        );
    }
    Ok(setup.offer(hub.socket().as_socket(), &remote.into(), false)?)
}

/// Only sockets of the same user can use SO_REUSEPORT, so no stranger can slip in meanwhile.
fn while_shared<T>(sockets: &[&Socket], bind: impl FnOnce() -> T) -> io::Result<T> {
    let exclusive: Vec<_> =
        sockets.iter().filter(|socket| !socket.reuse_port().unwrap_or(true)).collect();
    exclusive.iter().try_for_each(|socket| socket.set_reuse_port(true))?;
    let bound = bind();
    exclusive.iter().try_for_each(|socket| socket.set_reuse_port(false))?;
    Ok(bound)
}

/// What connecting would have settled.
struct Route {
    local: SocketAddr,
    remote: SocketAddr,
    interface: u32,
    is_broadcast: bool,
}

impl Route {
    fn find(
        protocol: Protocol,
        mut source: SocketAddr,
        remote: SocketAddr,
        setup: &Setup<'_>,
    ) -> Result<Self> {
        let probe = setup.socket(remote, Type::DGRAM, protocol)?;
        setup.choose_source_kind(&probe, remote, protocol)?;
        source.set_port(0);
        probe.bind(&source.into())?;
        setup.connect_datagrams(&probe, remote)?;
        let (local, peer) = (local_address(&probe)?, probe.peer_addr()?.as_socket());
        let zone = if let SocketAddr::V6(local) = local { local.scope_id() } else { 0 };
        Ok(Self {
            local,
            remote: peer.ok_or_else(|| Error::new(Code::Io, "the peer has no IP address"))?,
            interface: setup.device.and_then(sys::interfaces::index_of).unwrap_or(zone),
            is_broadcast: probe.broadcast()?,
        })
    }

    /// `None` if the hub's address or interface does not fit.
    fn through(
        hub: &Hub,
        protocol: Protocol,
        source: SocketAddr,
        remote: SocketAddr,
        setup: &Setup<'_>,
    ) -> Option<Self> {
        let (own, device) = (hub.socket().local, device_of(hub));
        let source = if source.ip().is_unspecified() { own } else { source };
        let leads_there = |name: &str| match setup.device {
            Some(wanted) => wanted == name,
            None if remote.ip().is_multicast() || remote.ip() == Ipv4Addr::BROADCAST => true,
            None => sys::interfaces::index_of(name).is_some_and(|index| {
                sys::route::exists_through(remote.ip(), index).unwrap_or(false)
            }),
        };
        if own.ip().is_multicast()
            || !hub.covers(Some(source.ip()))
            || !device.as_deref().is_none_or(leads_there)
        {
            return None;
        }
        let setup = Setup { device: device.as_deref().or(setup.device), ..*setup };
        Self::find(protocol, source, remote, &setup).ok()
    }
}
