//! One QUIC connection on its socket: receiving, sending and closing.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use quiche::{ConnectionId, RecvInfo};
use socket2::Socket;

use super::channel::Stream;
use super::hub::Hub;
use super::sender::Outcome;
use super::state::{Phase, State};
use super::streams::SHORT_QUEUE;
use super::{ABORTED, Connection, Quic, SOCKET_BUFFER, config};
use crate::error::{Code, Error, Result};
use crate::reactor::{Driver, Task};
use crate::security::{Negotiation, Protocol, boring};
use crate::sys;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{GroupSlot, Notice, Setup};

pub const RECEIVES_PER_PASS: usize = 32;
/// How long a closed connection may wait for its chance to say so.
const LAST_WORD: Duration = Duration::from_secs(1);
const ONLY_AN_ACK: usize = 500;
const SPARE_IDS: usize = 3;

pub enum Home {
    Own(DatagramSocket),
    Shared(Rc<Hub>),
}

pub struct Session {
    pub state: RefCell<State>,
    pub home: Home,
    pub task: Task,
    pub group: GroupSlot,
}

impl Session {
    /// Returns the first flow.
    pub fn start(
        mut connection: Connection,
        home: Home,
        task: Task,
        negotiation: Rc<Negotiation>,
        mode: Quic,
        setup: &Setup<'_>,
    ) -> Result<Stream> {
        let (properties, now) = (setup.properties, Instant::now());
        boring::attach(connection.as_mut(), &negotiation)?;
        negotiation.begin(now);
        config::start_qlog(&mut connection, properties);
        let state = State::new(connection, negotiation, mode, setup, now);
        let session =
            Rc::new(Self { state: RefCell::new(state), home, task, group: GroupSlot::default() });
        session.task.assign(&session);
        session.task.wake();
        Ok(Stream { session, key: 0 })
    }

    pub fn connect(
        socket: Socket,
        remote: SocketAddr,
        mode: Quic,
        setup: &Setup<'_>,
    ) -> Result<Stream> {
        let task = Task::unassigned(setup.owner.reactor());
        let socket = DatagramSocket::new(socket, &task)?;
        socket.prepare_for_quic(SOCKET_BUFFER)?;
        let negotiation = Negotiation::new(
            super::agent(setup)?,
            Protocol::Quic,
            setup.properties,
            remote.port(),
            &task,
            !setup.early_data.is_empty() && mode == Quic::Streams,
        );
        let id = sys::random::<8>()?;
        let mut connection = boring::with_quic_config(&negotiation, |config| {
            config::apply(config, setup.properties, mode, remote, None);
            quiche::connect_with_buffer_factory(
                None,
                &ConnectionId::from_ref(&id),
                socket.local,
                remote,
                config,
            )
        })??;
        if let Some(Err(error)) =
            boring::take_session(&negotiation).map(|session| connection.set_session(&session))
        {
            log::warn!("ignoring a stored session: {error}");
        }
        let stream = Self::start(connection, Home::Own(socket), task, negotiation, mode, setup)?;
        // The ClientHello decides whether there can be early data.
        let session = stream.session.clone();
        let state = &mut *session.state.borrow_mut();
        session.flush(state, false)?;
        if state.connection.is_in_early_data() && !setup.early_data.is_empty() {
            state.streams.stage(stream.key, 0, setup.early_data.into());
            state.early_data_sent = setup.early_data.len();
        }
        Ok(stream)
    }

    pub fn socket(&self) -> &DatagramSocket {
        match &self.home {
            Home::Own(socket) => socket,
            Home::Shared(hub) => &hub.socket,
        }
    }

    pub fn receive(&self, datagram: &mut [u8], info: RecvInfo, now: Instant) {
        let State { connection, streams, heard_at, .. } = &mut *self.state.borrow_mut();
        // With a repeated handshake packet, whose keys are gone, quiche would drop all that follows it.
        let mut datagram = datagram;
        while connection.is_server()
            && connection.is_established()
            && let Some(length) = handshake_length(datagram)
        {
            datagram = &mut datagram[length..];
        }
        // quiche closes the connection by itself if the error calls for that.
        match connection.recv(datagram, info) {
            Ok(_) => (*heard_at, streams.window_spent) = (now, 0),
            Err(error) => log::debug!("a QUIC packet from {} is not valid: {error}", info.from),
        }
        streams.note_interruptions(connection);
        if connection.is_server() && connection.is_in_early_data() {
            streams.mark_early(connection);
        }
    }

    /// Tells the flows what a batch of datagrams has brought, and arranges to answer it.
    pub fn digest(&self) {
        let state = &mut *self.state.borrow_mut();
        state.streams.dispatch(&mut state.connection);
        state.update_phase();
        if state.connection.dgram_recv_queue_len() > 0 {
            state.wake_first();
        }
        state.is_send_due = true;
        self.task.wake();
    }

    pub fn report(&self, remote: SocketAddr, error: std::io::Error) {
        let (state, error) = (&mut *self.state.borrow_mut(), Error::from(error));
        match state.phase {
            Phase::Handshake if error.code == Code::Refused && !state.connection.is_server() => {
                state.end(Phase::Failed(error))
            }
            // Probing for the path's MTU causes these.
            _ if error.code == Code::MessageTooBig => {}
            _ => state.notify(|| {
                Notice::SoftError(
                    error.clone().during(format_args!("a packet to {remote} was not delivered")),
                )
            }),
        }
    }

    fn read_own_socket(&self, now: Instant) -> bool {
        let Home::Own(socket) = &self.home else { return false };
        socket.errors(|remote, error| self.report(remote, error));
        let mut has_received = false;
        socket.receive(RECEIVES_PER_PASS, |datagram, arrival| {
            arrival
                .peer
                .inspect(|&from| self.receive(datagram, RecvInfo { from, to: socket.local }, now));
            has_received = true;
        });
        has_received
    }

    pub fn flush(&self, state: &mut State, is_paced: bool) -> Result<Outcome> {
        let State { connection, streams, sender, stage_limit, .. } = state;
        let path = connection.path_stats().find(|path| path.active);
        *stage_limit = path.as_ref().map_or(0, |path| path.cwnd).clamp(SHORT_QUEUE, 1024 * 1024);
        // Twice the window in a round trip leaves room for slow start (RFC 9002 section 7.7).
        let rate = path
            .filter(|path| is_paced && path.min_rtt.is_some())
            .map(|path| 2.0 * path.cwnd as f64 / path.rtt.as_secs_f64().max(1e-6));
        let mut send = |connection: &mut Connection| {
            let reactor = self.task.reactor();
            reactor.with_scratch(|buffer| sender.flush(connection, self.socket(), buffer, rate))
        };
        // quiche offers the free window without regard to what it still holds, so a queue would grow
        // below the scheduler. Where the order matters, what it holds goes first and is deducted.
        if is_paced && streams.is_contested() {
            let before = connection.stats().sent_bytes;
            let outcome = send(connection)?;
            let sent = (connection.stats().sent_bytes - before) as usize;
            streams.window_spent += if sent > ONLY_AN_ACK { sent } else { 0 };
            if !matches!(outcome, Outcome::Drained) {
                return Ok(outcome);
            }
        }
        if connection.is_established() || connection.is_in_early_data() {
            streams.pump(connection);
        }
        send(connection)
    }

    /// Sends what can be sent at once, and then tells the peer that the connection is over.
    pub fn close(self: &Rc<Self>, state: &mut State, is_abort: bool) {
        while let Ok(Outcome::More) = self.flush(state, false) {}
        // Neither can fail in a way that is left to report.
        let _ = state.connection.close(true, if is_abort { ABORTED } else { 0 }, b"");
        let _ = self.flush(state, false);
        // With a full congestion window, quiche sends even this only as its next probe.
        let probe_at = state
            .connection
            .timeout_instant()
            .filter(|&time| !state.connection.is_draining() && time < Instant::now() + LAST_WORD);
        self.task.wake_at(probe_at);
        self.task.retain(probe_at.map(|_| self.clone() as _));
        state.end(Phase::Failed(Error::new(Code::Closed, "the connection was closed")));
        if let Home::Shared(hub) = &self.home {
            hub.forget(&std::mem::take(&mut state.ids));
        }
    }

    fn step(self: &Rc<Self>, state: &mut State, now: Instant) -> Result<Option<Instant>> {
        let is_due = state.connection.timeout_instant().is_some_and(|deadline| deadline <= now);
        if is_due {
            state.connection.on_timeout();
        }
        state.follow_paths();
        if state.connection.is_established() {
            self.renew_ids(state)?;
        }
        if state.next_ping().is_some_and(|time| time <= now) {
            state.pinged_at = now;
            state.connection.send_ack_eliciting()?;
        }
        let datagrams = state.connection.dgram_send_queue_len();
        let mut outcome = self.flush(state, true);
        if is_due {
            state.note_probe();
        }
        if state.connection.dgram_send_queue_len() < datagrams {
            state.wake_first();
        }
        if outcome.is_err() {
            // The handshake failed as it was resumed, and now has an alert to send.
            outcome = self.flush(state, false).and(outcome);
        }
        state.update_phase();
        state.keep_ticket();
        let mut wake_at = None;
        match outcome? {
            Outcome::More => self.task.wake(),
            Outcome::Paced(until) => wake_at = Some(until),
            Outcome::SocketFull => {
                if let Home::Shared(hub) = &self.home {
                    hub.wake_when_writable(self);
                }
            }
            Outcome::Drained => {
                let flight = state.flight(now);
                if state.streams.confirm(&mut state.connection, &flight) {
                    self.task.wake();
                }
                let is_stuck = |&(acked, _): &(u64, Instant)| acked == flight.acked_bytes;
                state.progress = (!flight.is_quiet)
                    .then(|| state.progress.filter(is_stuck).unwrap_or((flight.acked_bytes, now)));
            }
        }
        if matches!(&self.home, Home::Own(socket) if socket.has_input()) {
            self.task.wake();
        }
        let deadlines = [
            wake_at,
            state.connection.timeout_instant(),
            state.next_ping(),
            state.check_timeouts(now)?,
        ];
        Ok(deadlines.into_iter().flatten().min())
    }

    /// Spare connection IDs let the peer, or a NAT in front of it, move to another address.
    fn renew_ids(self: &Rc<Self>, state: &mut State) -> Result<()> {
        while let Some(retired) = state.connection.retired_scid_next() {
            state.ids.retain(|id| id[..] != retired[..]);
            if let Home::Shared(hub) = &self.home {
                hub.unroute(&retired);
            }
        }
        while state.connection.scids_left() > 0 && state.connection.active_scids() <= SPARE_IDS {
            let (id, token) = match &self.home {
                Home::Own(_) => (sys::random::<8>()?.into(), u128::from_ne_bytes(sys::random()?)),
                Home::Shared(hub) => {
                    hub.new_id().inspect(|(id, _)| hub.route(id, self, &mut state.ids))?
                }
            };
            state.connection.new_scid(&ConnectionId::from_ref(&id), token, false)?;
        }
        Ok(())
    }

    /// Sees that streams from the peer get flows, and that a connection without any goes in time.
    pub fn offer_streams(self: &Rc<Self>) {
        let state = &mut *self.state.borrow_mut();
        match (state.streams.members.iter().next(), &self.home) {
            (Some((_, member)), _) if !state.streams.unannounced.is_empty() => member.owner.wake(),
            (Some(_), _) => {}
            // The client may be opening a stream even now, so it is the client that closes.
            (None, Home::Shared(hub)) if hub.is_listening() && matches!(state.phase, Phase::Up) => {
                if !state.streams.unannounced.is_empty() {
                    hub.offer(self);
                }
            }
            (None, _) => self.close(state, false),
        }
    }
}

impl Driver for Session {
    fn drive(self: Rc<Self>, now: Instant) {
        let is_send_due = std::mem::take(&mut self.state.borrow_mut().is_send_due);
        if !is_send_due && self.read_own_socket(now) {
            return self.digest();
        }
        {
            let state = &mut *self.state.borrow_mut();
            if state.is_over() && state.connection.is_closed() {
                self.task.wake_at(None);
            } else {
                let deadline = self.step(state, now).unwrap_or_else(|error| {
                    state.end(Phase::Failed(error));
                    None
                });
                self.task.wake_at(deadline.filter(|_| !state.is_over()));
            }
        }
        self.offer_streams();
    }
}

/// The length of a leading Handshake packet (RFC 9000 section 17.2.4), if another packet follows it.
fn handshake_length(datagram: &[u8]) -> Option<usize> {
    datagram.first().filter(|&flags| flags & 0xf0 == 0xe0)?;
    let after_id = |at: usize| Some(at + 1 + usize::from(*datagram.get(at)?));
    let at = after_id(after_id(5)?)?;
    let first = *datagram.get(at)?;
    let rest = datagram.get(at + 1..at + (1 << (first >> 6)))?;
    let length =
        rest.iter().fold(usize::from(first & 0x3f), |sum, &byte| sum << 8 | usize::from(byte));
    Some(at + 1 + rest.len() + length).filter(|&end| end < datagram.len())
}
