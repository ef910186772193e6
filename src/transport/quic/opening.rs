//! Makes connections: a client on a socket of its own, and either end of a tunnel.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use quiche::ConnectionId;
use socket2::Socket;

use super::channel::QuicChannel;
use super::io::{Io, Pair, PathSocket, PathSockets};
use super::resumption::{RememberedLimits, StoredSession};
use super::session::{Holder, Session};
use super::state::State;
use super::tunnel::Tunnel;
use super::{Connection, Mode, Quic, SOCKET_BUFFER, config, mtu};
use crate::error::{Result, fail};
use crate::reactor::Task;
use crate::security::{Negotiation, Protocol, boring};
use crate::sys;
use crate::sys::fork::Process;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{Channel, GroupSlot, Setup};

impl Session {
    /// Returns the first flow.
    pub fn start(
        mut connection: Connection,
        io: Io,
        task: Task,
        negotiation: Rc<Negotiation>,
        quic: &Quic,
        setup: &Setup<'_>,
    ) -> Result<QuicChannel> {
        let (properties, now) = (setup.properties, Instant::now());
        boring::attach(connection.as_mut(), &negotiation)?;
        if connection.is_server() {
            // Workers share their ticket keys, but not their record of first flights. So each takes early
            // data only with its own tickets.
            let worker = Process::current().child_id().into_iter().flat_map(u32::to_be_bytes);
            let scope: Vec<_> =
                config::limits(properties, quic.mode).into_iter().chain(worker).collect();
            boring::bind_early_data(connection.as_mut(), &scope)?;
        }
        negotiation.begin(now);
        config::start_qlog(&mut connection, properties);
        let Some(first_path) =
            connection.path_stats().map(|path| (path.local_addr, path.peer_addr)).next()
        else {
            fail!(Internal, "a QUIC connection has no path")
        };
        let state = State::new(connection, negotiation, quic, setup, now);
        let session = Rc::new(Self {
            state: RefCell::new(state),
            holder: match &io {
                Io::Shared(hub) => Holder::Listener(hub.shared.member()),
                _ => Holder::Itself(task.reactor().custody()?),
            },
            io,
            first_path,
            task,
            group: GroupSlot::default(),
        });
        session.task.assign(&session);
        session.task.wake();
        Ok(QuicChannel { session, key: 0 })
    }

    pub fn connect(
        socket: Socket,
        remote: SocketAddr,
        quic: &Quic,
        setup: &Setup<'_>,
    ) -> Result<QuicChannel> {
        let task = Task::unassigned(setup.owner.reactor());
        let socket = DatagramSocket::new(socket, &task)?;
        socket.prepare_for_quic(SOCKET_BUFFER)?;
        let pair = (socket.local, remote);
        let sockets = PathSockets {
            active: PathSocket { socket, remote },
            active_pair: pair,
            probe: None,
            former: None,
        };
        let io = Io::Own(RefCell::new(sockets).into());
        Self::open(io, task, (pair, config::longest_packet(remote)), remote.port(), quic, setup)
    }

    /// A tunnel may move at any time, to a path with any MTU, so its packets stay short.
    pub fn connect_through(
        mut path: Box<dyn Channel>,
        port: u16,
        quic: &Quic,
        setup: &Setup<'_>,
    ) -> Result<QuicChannel> {
        let task = Task::unassigned(setup.owner.reactor());
        path.set_owner(&task);
        let tunnel = Tunnel::new(path, setup.path.cloned());
        let pair = tunnel.pair;
        Self::open(Io::Tunnel(tunnel.into()), task, (pair, mtu::BASE), port, quic, setup)
    }

    /// Begins a client's handshake, with a stored session and early data if there are any.
    fn open(
        io: Io,
        task: Task,
        (pair, longest_packet): (Pair, usize),
        port: u16,
        quic: &Quic,
        setup: &Setup<'_>,
    ) -> Result<QuicChannel> {
        let is_explicit = setup.properties.has_explicit_streams();
        let has_early_data = if is_explicit {
            !setup.early_streams.is_empty()
        } else {
            !setup.early_data.is_empty()
        };
        let negotiation = Negotiation::new(
            super::agent(setup)?,
            Protocol::Quic,
            setup.properties,
            port,
            &task,
            has_early_data && quic.mode == Mode::Streams,
        );
        let mut connection =
            connection(&negotiation, true, pair, longest_packet, quic.mode, setup)?;
        let remembered = resume(&mut connection, &negotiation);
        let stream = Self::start(connection, io, task, negotiation, quic, setup)?;
        // The ClientHello decides whether there can be early data.
        let session = stream.session.clone();
        let state = &mut *session.state.borrow_mut();
        state.remembered = remembered.map(Box::new);
        session.flush(state, false)?;
        let State { connection, streams, .. } = state;
        if has_early_data && connection.is_in_early_data() {
            if is_explicit {
                streams.open_early(connection, setup.early_streams, setup.owner);
            } else {
                streams.stage_early(stream.key, setup.early_data, setup.ends_early);
            }
        }
        Ok(stream)
    }

    pub fn meet(
        mut path: Box<dyn Channel>,
        is_client: bool,
        quic: &Quic,
        setup: &Setup<'_>,
    ) -> Result<QuicChannel> {
        let task = Task::unassigned(setup.owner.reactor());
        path.set_owner(&task);
        let negotiation = Negotiation::new(
            super::agent(setup)?,
            Protocol::Quic,
            setup.properties,
            0,
            &task,
            false,
        );
        let tunnel = Tunnel::new(path, None);
        let connection =
            connection(&negotiation, is_client, tunnel.pair, mtu::BASE, quic.mode, setup)?;
        Self::start(connection, Io::Tunnel(tunnel.into()), task, negotiation, quic, setup)
    }
}

/// Offers a stored session, if there is one. Returns the limits that early data will rely on.
fn resume(connection: &mut Connection, negotiation: &Negotiation) -> Option<RememberedLimits> {
    let bytes = boring::take_session(negotiation)?;
    let Some(stored) = StoredSession::parse(&bytes) else {
        log::warn!("ignoring a stored session: it is damaged");
        return None;
    };
    let limits = stored.limits().filter(|_| negotiation.has_early_data);
    let offered = if limits.is_some() { bytes.clone() } else { stored.without_limits() };
    if let Err(error) = connection.set_session(&offered) {
        log::warn!("ignoring a stored session: {error}");
        return None;
    }
    limits
}

fn connection(
    negotiation: &Rc<Negotiation>,
    is_client: bool,
    (local, peer): Pair,
    longest_packet: usize,
    mode: Mode,
    setup: &Setup<'_>,
) -> Result<Connection> {
    let id = ConnectionId::from_vec(sys::random::<8>()?.into());
    Ok(boring::with_quic_config(negotiation, |config| {
        config::apply(config, setup.properties, mode, (peer, longest_packet), None);
        match is_client {
            true => quiche::connect_with_buffer_factory(None, &id, local, peer, config),
            false => quiche::accept_with_buf_factory(&id, None, local, peer, config),
        }
    })??)
}
