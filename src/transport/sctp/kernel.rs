//! SCTP in the kernel: connecting and accepting.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use socket2::{Protocol, Socket, Type};

use super::channel::Stream;
use super::native::{Native, apply};
use super::{COMMON, streams_wanted};
use crate::error::{Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys::{self, sctp};
use crate::transport::capabilities::Probe;
use crate::transport::{
    Acceptor, Adopted, Capabilities, Channel, Setup, SocketKind, Transport, accept,
    connect_failure, local_address, reaches_itself,
};

#[derive(Default)]
pub struct Kernel(Probe);

/// Sets a socket up, and binds it to the other local addresses too.
fn prepare(socket: &Socket, setup: &Setup<'_>) -> Result<()> {
    sctp::prepare(socket, streams_wanted(setup.properties))?;
    if setup.properties.is_set(Id::Multipath) && !setup.properties.is(Id::Multipath, "disabled") {
        sctp::allow_rebinding(socket)?;
    }
    let local = local_address(socket)?;
    for other in setup.others.iter().filter(|other| other.is_ipv6() == local.is_ipv6()) {
        let mut other = *other;
        other.set_port(local.port());
        if other != local {
            sctp::rebind(socket, other, true).map_err(|error| {
                Error::from(error).during(format_args!("cannot bind to {other}"))
            })?;
        }
    }
    apply(socket, &PropertySet::default(), setup.properties)
}

/// Asking for several paths or addresses implies it, unless it is set.
pub fn may_advertise(properties: &PropertySet) -> bool {
    match properties.is_set(Id::AdvertisesAltaddr) {
        true => properties.flag(Id::AdvertisesAltaddr),
        false => {
            properties.preference(Id::Multihoming).wants()
                || properties.seeks_paths()
                || properties.list(Id::LocalIps).len() > 1
        }
    }
}

impl Transport for Kernel {
    fn capabilities(&self) -> &Capabilities {
        &Capabilities {
            name: "SCTP",
            port_space: "SCTP",
            socket_kind: Some(SocketKind::Sctp),
            offers: &[
                Id::PerMsgReliability,
                Id::Multistreaming,
                Id::KeepAlive,
                Id::ActiveReadBeforeSend,
                Id::Multihoming,
            ],
            ..COMMON
        }
    }

    fn status(&self) -> Result<()> {
        let any = (Ipv4Addr::UNSPECIFIED, 0).into();
        self.0.check(|| sys::socket::open(any, Type::STREAM, Some(Protocol::SCTP)))
    }

    fn connect(&self, mut remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        // The kernel does this for TCP and UDP, but gives EINVAL for SCTP.
        match remote.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => remote.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => remote.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        // An association tells its peer of every address that its socket is bound to.
        let single;
        let setup = if may_advertise(setup.properties) {
            setup
        } else {
            let mut source = setup.source.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
            if source.ip().is_unspecified() {
                let port = source.port();
                source = remote;
                source.set_ip(sys::route::source_for(remote, setup.device, true)?);
                source.set_port(port);
            }
            single = Setup { source: Some(source), others: &[], ..*setup };
            &single
        };
        let socket = setup.client_socket(remote, Type::STREAM, Protocol::SCTP)?;
        prepare(&socket, setup)?;
        sys::socket::connect_with(&socket, remote, &[])
            .map_err(|error| connect_failure(error, remote))?;
        if reaches_itself(&socket, remote) {
            socket.set_linger(Some(Duration::ZERO))?;
            fail!(Refused, "connection refused");
        }
        let association = Native::new(socket, remote, setup.properties, setup.owner)?;
        Stream::start(Box::new(association), true, setup.properties, setup.owner)
    }

    fn adopt(
        &self,
        adopted: &Adopted,
        is_client: bool,
        setup: &Setup<'_>,
    ) -> Result<Box<dyn Channel>> {
        let Some(remote) = adopted.remote else {
            fail!(BadArgument, "{adopted}, which has no peer")
        };
        let socket = setup.take_over(adopted)?;
        sctp::prepare(&socket, streams_wanted(setup.properties))?;
        apply(&socket, &PropertySet::default(), setup.properties)?;
        let association = Native::new(socket, remote, setup.properties, setup.owner)?;
        association.source.set(Ready::READ | Ready::WRITE);
        association.source.share();
        Stream::start(Box::new(association), is_client, setup.properties, setup.owner)
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let socket = setup.server_socket(local, Type::STREAM, Protocol::SCTP)?;
        prepare(&socket, setup)?;
        socket.listen(i32::MAX)?;
        let (source, local) = (Source::edge(&socket, setup.owner)?, local_address(&socket)?);
        let (owner, properties) = (setup.owner.clone(), setup.properties.clone());
        setup.note_origin(&source);
        Ok(Box::new(Listener { socket, source, local, owner, properties }))
    }
}

struct Listener {
    source: Source,
    socket: Socket,
    local: SocketAddr,
    owner: Waker,
    properties: Rc<PropertySet>,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let Some((socket, peer)) = accept(&self.socket, &self.source)? else { return Ok(None) };
        let (properties, owner) = (&self.properties, &self.owner);
        let association = Native::new(socket, peer.unwrap_or(self.local), properties, owner)?;
        association.source.set(Ready::READ | Ready::WRITE);
        Stream::start(Box::new(association), false, properties, owner).map(Some)
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.properties = new.clone();
        apply(&self.socket, old, new)
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn export(&self) -> Option<RawFd> {
        self.source.share();
        Some(self.socket.as_raw_fd())
    }

    fn drain(&mut self) -> Duration {
        self.source.set(Ready::READ);
        Duration::ZERO
    }
}
