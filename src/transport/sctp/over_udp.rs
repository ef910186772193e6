//! SCTP in UDP (RFC 6951), or in DTLS on UDP (RFC 8261): connecting and accepting.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::channel::Stream;
use super::tunnel::{PACKET, Plan, Role, Tunnel, WINDOW};
use super::{COMMON, packet};
use crate::error::Result;
use crate::properties::{Id, Preference, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::ice::SCTP_PORT;
use crate::transport::{
    self, Acceptor, Capabilities, Carrier, Channel, SendOptions, Setup, SocketKind, Transport, udp,
};

pub struct OverUdp;

fn udp_address(mut address: SocketAddr, properties: &PropertySet) -> SocketAddr {
    address.set_port(properties.limit(Id::SctpUdpPort) as u16);
    address
}

/// Puts DTLS on `below` if the stack is secure, and an association on top.
fn start(below: Box<dyn Channel>, mut plan: Plan, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
    let is_client = matches!(plan.role, Role::Client);
    plan.is_bare &= setup.agent.is_none();
    let below = match setup.agent {
        Some(agent) => transport::secure(below, agent, setup)?,
        None => below,
    };
    let association = Tunnel::new(below, plan, setup.properties, setup.owner)?;
    Stream::start(Box::new(association), is_client, setup.properties, setup.owner)
}

/// Records of DTLS have no ports to sort them by (RFC 9147 section 4.1). An SCTP port that looks like one
/// does so in each packet, and only costs its peer a second association.
fn header_unless_dtls(datagram: &[u8]) -> udp::InnerHeader {
    match datagram {
        [20..=26, 0xfe, ..] | [32..=63, ..] => udp::InnerHeader::default(),
        _ => packet::header(datagram),
    }
}

impl Transport for OverUdp {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "SCTP/UDP",
            port_space: "SCTP/UDP",
            socket_kind: Some(SocketKind::Udp),
            runs_over_dtls: true,
            can_meet: true,
            offers: &[
                Id::PerMsgReliability,
                Id::Multistreaming,
                Id::KeepAlive,
                Id::ActiveReadBeforeSend,
            ],
            ..COMMON
        }
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        properties
            .is_set(Id::SctpPrimaryAddress)
            .then(|| "has one path, so no sctp.primaryAddress".into())
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let below = udp::connect_roomy(udp_address(remote, setup.properties), setup, 2 * WINDOW)?;
        let ports = [below.local().map_or(1, |local| local.port()), remote.port()];
        start(below, Plan::new(Role::Client, ports, true, setup.properties), setup)
    }

    fn meet(
        &self,
        path: Box<dyn Channel>,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        let role = if is_client { Role::Client } else { Role::Server(None) };
        start(path, Plan::new(role, [SCTP_PORT; 2], false, setup.properties), setup)
    }

    fn listen(&self, mut local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let outer = setup.adopted.map_or_else(|| udp_address(local, setup.properties), |_| local);
        // An adopted socket tells only the UDP port.
        if let Some(port) = setup.adopted.and(setup.properties.number(Id::LocalPort)) {
            local.set_port(port as u16);
        }
        let read_header = if setup.agent.is_some() { header_unless_dtls } else { packet::header };
        let below = udp::listen_sorted(outer, setup, read_header, WINDOW).map_err(|error| {
            error.during(format_args!("UDP port {} (sctp.udpPort)", outer.port()))
        })?;
        if local.port() == 0 {
            local.set_port(outer.port());
        }
        let (owner, properties) = (setup.owner.clone(), setup.properties.clone());
        Ok(Box::new(Listener { below, local, owner, properties, agent: setup.agent.cloned() }))
    }
}

struct Listener {
    below: udp::Listener,
    local: SocketAddr,
    owner: Waker,
    properties: Rc<PropertySet>,
    agent: Option<Rc<Agent>>,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        while let Some(mut below) = self.below.next_peer() {
            let mut first = [0; 2 * PACKET];
            let length = below.peek(&mut first).unwrap_or(0);
            let (first, port) = (&first[..length], self.local.port());
            let [from, to] = packet::header(first).ports;
            let mut setup = Setup::new(&self.owner, &self.properties);
            let is_init = to == port && packet::chunk(first, packet::INIT).is_some();
            let takes_clear =
                self.agent.is_none() || self.properties.security() != Preference::Require;
            if is_init && takes_clear {
                let plan = Plan::new(
                    Role::Server(Some(below.follower())),
                    [to, from],
                    true,
                    &self.properties,
                );
                return start(Box::new(below), plan, &setup).map(Some);
            }
            if self.agent.is_some() && matches!(first, [22, 0xfe, ..]) {
                setup.agent = self.agent.as_ref();
                let plan = Plan::new(Role::Server(None), [port, 0], true, &self.properties);
                return start(Box::new(below), plan, &setup).map(Some);
            }
            let is_sctp =
                self.agent.is_none() || header_unless_dtls(first) != udp::InnerHeader::default();
            if let Some(answer) = packet::refusal(first).filter(|_| is_sctp) {
                below.write(&[IoSlice::new(&answer)], SendOptions::PLAIN)?;
                below.commit()?;
            }
        }
        Ok(None)
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.properties = new.clone();
        self.below.configure(old, new)
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn dropped(&self) -> u64 {
        self.below.dropped()
    }

    fn export(&self) -> Option<RawFd> {
        self.below.export()
    }

    fn drain(&mut self) -> Duration {
        self.below.drain()
    }
}
