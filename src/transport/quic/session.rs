//! One QUIC connection: its packets, its timers, and how it ends.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use quiche::{ConnectionError, ConnectionId, PathEvent, RecvInfo};
use socket2::Socket;

use super::channel::Stream;
use super::hub::{Hub, Id as HubId};
use super::member::Flight;
use super::sender::{Outcome, Sender};
use super::streams::Streams;
use super::{ABORTED, Connection, SOCKET_BUFFER, config};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task};
use crate::security::{self, Negotiation, Protocol, boring};
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::{GroupSlot, Notice, Setup};
use crate::{sys, text};

pub const RECEIVES_PER_PASS: usize = 32;
/// The error codes from here on are TLS alerts (RFC 9001 section 4.8).
const CRYPTO_ERROR: u64 = 0x100;
/// How long a closed connection may wait for its chance to say so.
const LAST_WORD: Duration = Duration::from_secs(1);
const SPARE_IDS: usize = 3;
const MAX_ACK_DELAY: Duration = Duration::from_millis(25);

pub enum Home {
    Own(DatagramSocket),
    Shared(Rc<Hub>),
}

pub enum Phase {
    Handshake,
    Up,
    /// The peer closed it without an error, so what has arrived is still good.
    Finished,
    Failed(Error),
}

pub struct State {
    pub connection: Connection,
    pub streams: Streams,
    pub properties: Rc<PropertySet>,
    pub negotiation: Rc<Negotiation>,
    pub phase: Phase,
    pub sender: Sender,
    /// How much a flow may have waiting for the scheduler.
    pub stage_limit: usize,
    pub early_data_sent: usize,
    pub algorithm: &'static str,
    /// Under which the hub routes to this connection.
    pub ids: Vec<HubId>,
    heard_at: Instant,
    pinged_at: Instant,
    /// The bytes acknowledged, and since when; `None` while nothing is in flight.
    progress: Option<(u64, Instant)>,
    /// Flows get their turn between receiving and sending, so that answers carry the ACKs.
    is_send_due: bool,
    last_ticket: Vec<u8>,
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
        setup: &Setup<'_>,
    ) -> Result<Stream> {
        let (properties, now) = (setup.properties, Instant::now());
        boring::attach(connection.as_mut(), &negotiation)?;
        negotiation.begin(now);
        config::start_qlog(&mut connection, properties);
        let state = State {
            connection,
            streams: Streams::new(properties, setup.owner),
            properties: properties.clone(),
            negotiation,
            phase: Phase::Handshake,
            sender: Sender::new(properties.traffic_class(), now),
            stage_limit: 0,
            early_data_sent: 0,
            algorithm: config::algorithm(properties).0,
            ids: Vec::new(),
            heard_at: now,
            pinged_at: now,
            progress: None,
            is_send_due: false,
            last_ticket: Vec::new(),
        };
        let session =
            Rc::new(Self { state: RefCell::new(state), home, task, group: GroupSlot::default() });
        session.task.assign(&session);
        session.task.wake();
        Ok(Stream { session, key: 0 })
    }

    pub fn connect(socket: Socket, remote: SocketAddr, setup: &Setup<'_>) -> Result<Stream> {
        let task = Task::unassigned(setup.owner.reactor());
        let socket = DatagramSocket::new(socket, &task)?;
        socket.prepare_for_quic(SOCKET_BUFFER)?;
        let negotiation = Negotiation::new(
            super::agent(setup)?,
            Protocol::Quic,
            setup.properties,
            remote.port(),
            &task,
            !setup.early_data.is_empty(),
        );
        let id = sys::random::<8>()?;
        let mut connection = boring::with_quic_config(&negotiation, |config| {
            config::apply(config, setup.properties, remote, None);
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
        let stream = Self::start(connection, Home::Own(socket), task, negotiation, setup)?;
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
        // quiche closes the connection by itself if the error calls for that.
        match connection.recv(datagram, info) {
            Ok(_) => *heard_at = now,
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
        if connection.is_established() || connection.is_in_early_data() {
            streams.pump(connection);
        }
        let path = connection.path_stats().find(|path| path.active);
        *stage_limit = path.as_ref().map_or(0, |path| path.cwnd).clamp(16 * 1024, 1024 * 1024);
        // Twice the window in a round trip leaves room for slow start (RFC 9002 section 7.7).
        let rate = path
            .filter(|path| is_paced && path.min_rtt.is_some())
            .map(|path| 2.0 * path.cwnd as f64 / path.rtt.as_secs_f64().max(1e-6));
        self.task
            .reactor()
            .with_scratch(|buffer| sender.flush(connection, self.socket(), buffer, rate))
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
        if state.connection.timeout_instant().is_some_and(|deadline| deadline <= now) {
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
        let mut outcome = self.flush(state, true);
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

impl Session {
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

impl State {
    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Finished | Phase::Failed(_))
    }

    fn end(&mut self, phase: Phase) {
        if !self.is_over() {
            self.phase = phase;
            self.streams.members.iter().for_each(|(_, member)| member.owner.wake());
        }
    }

    /// Each flow keeps only its latest notices, as a peer can cause any number.
    fn notify(&mut self, notice: impl Fn() -> Notice) {
        for (_, member) in
            self.streams.members.iter_mut().filter(|(_, member)| member.notices.len() < 4)
        {
            member.notices.push_back(notice());
            member.owner.wake();
        }
    }

    fn update_phase(&mut self) {
        let connection = &mut self.connection;
        if matches!(self.phase, Phase::Handshake)
            && (connection.is_established()
                || connection.is_server() && connection.is_in_early_data())
        {
            match boring::conclude(connection.as_mut(), &self.negotiation) {
                Ok(false) => {}
                Ok(true) => {
                    self.phase = Phase::Up;
                    self.streams.members.iter().for_each(|(_, member)| member.owner.wake());
                }
                Err(error) => {
                    // 42 is bad_certificate.
                    let _ = connection.close(false, CRYPTO_ERROR + 42, b"");
                    return self.end(Phase::Failed(error));
                }
            }
        }
        let phase = match (connection.local_error(), connection.peer_error()) {
            (_, Some(ConnectionError { error_code: 0, .. })) if matches!(self.phase, Phase::Up) => {
                Phase::Finished
            }
            (_, Some(error)) => Phase::Failed(peer_failure(error, matches!(self.phase, Phase::Up))),
            (Some(error), _) => {
                Phase::Failed(self.negotiation.take_failure().unwrap_or_else(|| own_failure(error)))
            }
            _ if connection.is_timed_out() => Phase::Failed(Error::new(
                Code::TimedOut,
                "the peer was silent for QUIC's idle timeout",
            )),
            _ if connection.is_closed() => Phase::Failed(Error::new(
                Code::Remote,
                "the peer reset the connection, which it no longer knows",
            )),
            _ => return,
        };
        self.end(phase);
    }

    fn keep_ticket(&mut self) {
        if let Some(ticket) = self
            .connection
            .session()
            .filter(|&ticket| ticket != self.last_ticket && matches!(self.phase, Phase::Up))
        {
            boring::keep_session(&self.negotiation, ticket);
            self.last_ticket = ticket.into();
        }
    }

    fn follow_paths(&mut self) {
        while let Some(event) = self.connection.path_event_next() {
            if let PathEvent::PeerMigrated(_, remote) = event {
                log::info!("the QUIC peer has moved to {remote}");
                self.notify(|| Notice::PathChanged);
            }
        }
    }

    /// The shorter of the two ends' idle timeouts.
    fn idle_timeout(&self) -> Option<Duration> {
        let peer = self
            .connection
            .peer_transport_params()
            .map(|parameters| parameters.max_idle_timeout)
            .filter(|&ms| ms > 0);
        peer.map(Duration::from_millis)
            .into_iter()
            .chain(self.properties.time(Id::QuicIdleTimeout))
            .min()
    }

    pub fn keep_alive(&self) -> Option<Duration> {
        let is_off = self.properties.preference(Id::KeepAlive).shuns()
            || self.properties.is_explicit(Id::KeepAliveTimeout);
        match self.properties.keep_alive() {
            Some(Some(period)) => Some(period),
            _ if is_off => None,
            // A quiet flow should last, as it does on TCP.
            wish => self
                .idle_timeout()
                .map(|timeout| timeout / 3)
                .or(wish.map(|_| Duration::from_secs(20))),
        }
    }

    fn next_ping(&self) -> Option<Instant> {
        let period = self
            .keep_alive()
            .filter(|_| matches!(self.phase, Phase::Up) && !self.streams.members.is_empty())?;
        Some(self.heard_at.max(self.pinged_at) + period.max(Duration::from_millis(10)))
    }

    fn flight(&self, now: Instant) -> Flight {
        // With nothing in flight, quiche's only timer is the idle one.
        let idle_at = self.idle_timeout().map(|timeout| self.heard_at + timeout);
        let is_quiet = self
            .connection
            .timeout_instant()
            .is_none_or(|timer| idle_at.is_some_and(|idle_at| timer >= idle_at));
        let path = self.connection.path_stats().find(|path| path.active);
        let repair = path.map_or(Duration::ZERO, |path| path.rtt + 4 * path.rttvar) + MAX_ACK_DELAY;
        let stats = self.connection.stats();
        Flight {
            is_quiet,
            acked_bytes: stats.acked_bytes,
            sent_packets: stats.sent,
            competitors: self.streams.count_ending(),
            now,
            repaired_at: now + repair,
        }
    }

    /// Returns the next of the deadlines that quiche does not know.
    fn check_timeouts(&self, now: Instant) -> Result<Option<Instant>> {
        if !self.connection.is_established() || matches!(self.phase, Phase::Handshake) {
            return self.negotiation.check_deadline(now).map(|()| self.negotiation.deadline());
        }
        match self.progress.zip(self.properties.time(Id::ConnTimeout)) {
            Some(((_, since), timeout)) if now >= since + timeout => Err(Error::new(
                Code::TimedOut,
                format!("the peer acknowledged nothing for {}", text::duration(timeout)),
            )),
            pending => Ok(pending.map(|((_, since), timeout)| since + timeout)),
        }
    }
}

fn alert(error: &ConnectionError) -> Option<u8> {
    u8::try_from(error.error_code.checked_sub(CRYPTO_ERROR).filter(|_| !error.is_app)?).ok()
}

fn peer_failure(error: &ConnectionError, was_up: bool) -> Error {
    let reason = Some(text::quoted(&String::from_utf8_lossy(&error.reason)))
        .filter(|_| !error.reason.is_empty());
    let (code, reason) =
        (error.error_code, reason.map(|reason| format!(": {reason}")).unwrap_or_default());
    match alert(error) {
        Some(alert) => security::alert_failure(alert),
        None if was_up => {
            Error::new(Code::Remote, format!("the peer reset the connection (code {code}){reason}"))
        }
        None => Error::new(
            Code::Refused,
            format!("the peer refused the connection (code {code}){reason}"),
        ),
    }
}

fn own_failure(error: &ConnectionError) -> Error {
    match alert(error) {
        Some(116) => Error {
            is_certificate: true,
            ..Error::new(Code::Security, "the peer sent no certificate")
        },
        Some(120) => security::alert_failure(120),
        Some(alert) => {
            Error::new(Code::Security, format!("the handshake failed with TLS alert {alert}"))
        }
        None => Error::new(
            Code::Io,
            format!("the peer broke the rules of QUIC (code {})", error.error_code),
        ),
    }
}
