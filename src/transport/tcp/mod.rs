//! TCP and MPTCP: connecting and accepting.

mod ephemeral;
mod nagle;
mod options;
mod stream;

use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use socket2::{Protocol, Socket, Type};

use super::capabilities::Probe;
use super::{
    Acceptor, Adopted, Capabilities, Channel, DRAINING_GRACE, Setup, SocketKind, Transport,
    local_address,
};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Ready, Source, Waker};
use crate::sys;
use ephemeral::EphemeralPorts;
use options::Options;
use stream::Savings;
pub use stream::Stream;

const FAST_OPEN_BACKLOG: i32 = 1024;

const PLAIN: Capabilities = Capabilities {
    name: "TCP",
    offers: &[Id::KeepAlive, Id::ActiveReadBeforeSend, Id::ZeroRttMsg],
    is_reserve: false,
    port_space: "TCP",
    socket_kind: Some(SocketKind::Tcp),
    ..Capabilities::BYTE_STREAM
};

const MULTIPATH: Capabilities = Capabilities {
    name: "MPTCP",
    offers: &[
        Id::KeepAlive,
        Id::ActiveReadBeforeSend,
        Id::ZeroRttMsg,
        Id::Multihoming,
        Id::Multipath,
    ],
    is_reserve: true,
    can_aggregate: true,
    socket_kind: Some(SocketKind::Mptcp),
    ..PLAIN
};

#[derive(Default)]
pub struct Tcp {
    /// Set for MPTCP.
    multipath: Option<Probe>,
    ephemeral: EphemeralPorts,
}

impl Tcp {
    pub fn multipath() -> Self {
        Self { multipath: Some(Probe::default()), ..Self::default() }
    }

    fn protocol(&self) -> Protocol {
        if self.multipath.is_some() { Protocol::MPTCP } else { Protocol::TCP }
    }
}

fn open_multipath() -> std::io::Result<Socket> {
    sys::socket::open((Ipv4Addr::UNSPECIFIED, 0).into(), Type::STREAM, Some(Protocol::MPTCP))
}

impl Transport for Tcp {
    fn capabilities(&self) -> &Capabilities {
        if self.multipath.is_some() { &MULTIPATH } else { &PLAIN }
    }

    fn status(&self) -> Result<()> {
        self.multipath.as_ref().map_or(Ok(()), |probe| probe.check(open_multipath))
    }

    fn objection(&self, properties: &PropertySet) -> Option<String> {
        self.multipath.as_ref()?;
        let asks = options::user_timeout(properties).is_some() || properties.is_set(Id::HopLimit);
        // Which addresses are announced is set for the whole host, with `ip mptcp`.
        let would_advertise = || {
            open_multipath().is_ok_and(|socket| {
                sys::mptcp::info(&socket).is_some_and(|info| info.would_advertise)
            })
        };
        if properties.is_explicit(Id::AdvertisesAltaddr)
            && !properties.flag(Id::AdvertisesAltaddr)
            && would_advertise()
        {
            return Some("would advertise other addresses on this host".into());
        }
        asks.then(|| "can act on neither connTimeout nor hopLimit".into())
    }

    fn connect(&self, remote: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.client_socket(remote, Type::STREAM, self.protocol())?;
        // A hook may do anything with the socket, such as bind it.
        let is_ours_alone = setup.properties.socket_hook.is_none();
        let savings = Savings {
            cannot_reach_itself: is_ours_alone
                && setup.source.is_none()
                && !self.ephemeral.may_have(remote.port()),
            defers_no_delay: is_ours_alone && self.multipath.is_none(),
        };
        Ok(Box::new(Stream::connect(socket, remote, savings, setup)?))
    }

    fn adopt(&self, adopted: &Adopted, _: bool, setup: &Setup<'_>) -> Result<Box<dyn Channel>> {
        let socket = setup.take_over(adopted)?;
        let is_ipv6 = adopted.remote.is_some_and(|remote| remote.is_ipv6());
        Options::of(setup.properties).apply(&socket, is_ipv6, &Options::KERNEL)?;
        Ok(Box::new(Stream::adopted(socket, adopted.remote, setup.owner)?))
    }

    fn listen(&self, local: SocketAddr, setup: &Setup<'_>) -> Result<Box<dyn Acceptor>> {
        let socket = setup.server_socket(local, Type::STREAM, self.protocol())?;
        // Accepted sockets inherit these, so an accept costs no further call.
        Options::of(setup.properties).apply(&socket, local.is_ipv6(), &Options::KERNEL)?;
        let takes_early_data =
            setup.agent.is_none() && setup.properties.preference(Id::ZeroRttMsg).wants();
        if takes_early_data {
            sys::socket::accept_fast_open(&socket, FAST_OPEN_BACKLOG)?;
        }
        // The kernel cuts the backlog down to net.core.somaxconn.
        socket.listen(i32::MAX)?;
        let (source, local) = (Source::edge(&socket, setup.owner)?, local_address(&socket)?);
        setup.note_origin(&source);
        Ok(Box::new(Listener {
            socket,
            source,
            local,
            owner: setup.owner.clone(),
            takes_early_data,
        }))
    }
}

struct Listener {
    source: Source,
    socket: Socket,
    local: SocketAddr,
    owner: Waker,
    takes_early_data: bool,
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let Some((socket, peer)) = super::accept(&self.socket, &self.source)? else {
            return Ok(None);
        };
        let is_early = self.takes_early_data && sys::socket::had_syn_data(&socket);
        let mut stream = Stream::accepted(socket, peer.or(Some(self.local)), &self.owner)?;
        stream.is_early = is_early;
        Ok(Some(Box::new(stream)))
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        Ok(Options::of(new).apply(&self.socket, self.local.is_ipv6(), &Options::of(old))?)
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn export(&self) -> Option<RawFd> {
        self.source.share();
        Some(self.socket.as_raw_fd())
    }

    fn drain(&mut self) -> Duration {
        // Closing resets the handshakes in progress, although another socket of the port could have taken them.
        let has_company = !self.source.is_shared() && self.socket.reuse_port().unwrap_or(false);
        self.source.set(Ready::READ);
        if has_company && sys::socket::drop_syns(&self.socket).is_ok() {
            DRAINING_GRACE
        } else {
            Duration::ZERO
        }
    }
}
