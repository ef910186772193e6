//! A hub among the context's other sockets on its port: which takes a datagram, and flows that speak first.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::Hub;
use crate::sys::datagram::Arrival;
use crate::transport::Setup;
use crate::transport::udp::mailbox::Mailbox;

fn is_address_of(device: &[u8], ip: Option<IpAddr>) -> bool {
    let all = crate::sys::interfaces::list().unwrap_or_default();
    all.iter().any(|link| link.name.as_bytes() == device && ip.is_some_and(|ip| link.owns(ip)))
}

impl Hub {
    pub fn is_listening(&self) -> bool {
        self.shared.is_listening()
    }

    /// Whether its socket gets what is sent to `ip`.
    pub fn covers(&self, ip: Option<IpAddr>) -> bool {
        let own = self.socket().local.ip();
        own.is_unspecified() || Some(own) == ip
    }

    pub fn has_flow(&self, remote: SocketAddr, local: Option<IpAddr>) -> bool {
        self.peers
            .borrow()
            .get(&remote)
            .is_some_and(|flows| flows.iter().any(|flow| flow.local == local))
    }

    /// Takes a peer from the listener, which has yet to announce it.
    pub fn take_waiting(&self, remote: SocketAddr, local: IpAddr) -> Option<Rc<Mailbox>> {
        let mut listener = self.listener.borrow_mut();
        let (_, backlog) = listener.as_mut().filter(|_| !self.is_secure)?;
        let is_wanted = |flow: &Rc<Mailbox>| {
            (flow.remote.get(), flow.local, flow.original_port) == (remote, Some(local), 0)
        };
        backlog.remove(backlog.iter().position(is_wanted)?)
    }

    /// For a flow that speaks first.
    pub fn add_flow(
        &self,
        remote: SocketAddr,
        local: IpAddr,
        interface: u32,
        setup: &Setup<'_>,
    ) -> Rc<Mailbox> {
        self.follow_membership();
        let (member, room) = (self.member.get(), self.room(setup.properties));
        let mailbox = Mailbox::new(remote, Some(local), [0; 2], member, setup.owner, room);
        let mailbox = Rc::new(Mailbox { interface, is_proven: Cell::new(true), ..mailbox });
        self.list(&mailbox);
        self.peer_count.update(|count| count + 1);
        mailbox
    }

    pub(super) fn siblings(&self) -> impl Iterator<Item = Rc<Self>> {
        let all = self.ports.iter().flat_map(|ports| ports.hubs(self.socket().local));
        all.filter(|other| !std::ptr::eq(&**other, self))
    }

    /// Another socket of the context, to which a datagram belongs that no flow here knows.
    pub(super) fn sibling_for(&self, remote: SocketAddr, arrival: &Arrival) -> Option<Rc<Self>> {
        let own_ip = self.socket().local.ip();
        if let Some(group) = arrival.group {
            let is_bound_to_it =
                |other: &Rc<Self>| other.socket().local.ip() == group && other.is_listening();
            return self.siblings().find(|other| own_ip != group && is_bound_to_it(other));
        }
        let takes_new = |other: &Rc<Self>| {
            !self.is_listening()
                && other.is_listening()
                && other.covers(arrival.local)
                && other.socket().as_socket().device().is_ok_and(|device| {
                    device.is_none_or(|name| is_address_of(&name, arrival.local))
                })
        };
        let holds = |other: &Rc<Self>| {
            !other.socket().local.ip().is_multicast() && other.has_flow(remote, arrival.local)
        };
        self.siblings().find(holds).or_else(|| self.siblings().find(takes_new))
    }
}
