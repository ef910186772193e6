//! SCTP in UDP (RFC 6951): connecting and accepting.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use super::channel::Stream;
use super::tunnel::{PACKET, Tunnel, WINDOW};
use super::{COMMON, packet};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::{
    Acceptor, Capabilities, Carrier, Channel, SendOptions, Setup, SocketKind, Transport, udp,
};

pub struct OverUdp;

fn udp_address(mut address: SocketAddr, properties: &PropertySet) -> SocketAddr {
    address.set_port(properties.limit(Id::SctpUdpPort) as u16);
    address
}

impl Transport for OverUdp {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "SCTP/UDP",
            port_space: "SCTP/UDP",
            socket_kind: Some(SocketKind::Udp),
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
        let association = Tunnel::new(below, None, ports, setup.properties, setup.owner)?;
        Stream::start(Box::new(association), true, setup.properties, setup.owner)
    }

    fn listen(&self, mut local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let outer = setup.adopted.map_or_else(|| udp_address(local, setup.properties), |_| local);
        // An adopted socket tells only the UDP port.
        if let Some(port) = setup.adopted.and(setup.properties.number(Id::LocalPort)) {
            local.set_port(port as u16);
        }
        let below = udp::listen_sorted(outer, setup, packet::header, WINDOW).map_err(|error| {
            error.during(format_args!("UDP port {} (sctp.udpPort)", outer.port()))
        })?;
        if local.port() == 0 {
            local.set_port(outer.port());
        }
        let (owner, properties) = (setup.owner.clone(), setup.properties.clone());
        Ok(Box::new(Listener { below, local, owner, properties }))
    }
}

struct Listener {
    below: udp::Listener,
    local: SocketAddr,
    owner: Waker,
    properties: Rc<PropertySet>,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        while let Some(mut below) = self.below.next_peer() {
            let mut first = [0; 2 * PACKET];
            let length = below.peek(&mut first).unwrap_or(0);
            let (first, port) = (&first[..length], self.local.port());
            let [from, to] = packet::header(first).ports;
            if to == port && packet::chunk(first, packet::INIT).is_some() {
                let (properties, owner) = (&self.properties, &self.owner);
                let follower = Some(below.follower());
                let association =
                    Tunnel::new(Box::new(below), follower, [to, from], properties, owner)?;
                return Stream::start(Box::new(association), false, properties, owner).map(Some);
            }
            if let Some(answer) = packet::refusal(first) {
                below.write(&[IoSlice::new(&answer)], &SendOptions::default())?;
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
