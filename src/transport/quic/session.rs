//! One QUIC connection on its socket: its turns, sending and closing.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use quiche::ConnectionId;

use super::active_path;
use super::io::{Io, Pair, Transmit};
use super::migration::probe::Migration;
use super::mtu::Progress;
use super::pacing::{Estimates, Pace, Pacer};
use super::sender::Outcome;
use super::state::{Phase, State};
use super::streams::{LARGEST_BUFFER, SHORT_QUEUE};
use super::{ABORTED, Connection, config};
use crate::error::{Code, Error, Result};
use crate::properties::Id;
use crate::reactor::{Custody, Driver, Task, taken_over};
use crate::sys;
use crate::transport::sharing::Member;
use crate::transport::{GroupSlot, Notice, Route};

/// How long a closed connection may wait for its chance to say so.
const LAST_WORD: Duration = Duration::from_secs(1);
const SPARE_IDS: usize = 3;
const RETIRED_IDS: usize = 32;

pub struct Session {
    pub state: RefCell<State>,
    pub io: Io,
    pub first_path: Pair,
    pub task: Task,
    pub group: GroupSlot,
    pub holder: Holder,
}

/// What settles which process has the connection after a fork.
pub enum Holder {
    Itself(Custody),
    /// It goes with all others of its listener's socket.
    Listener(Member),
}

impl Session {
    #[inline]
    fn claim(&self) -> Result<()> {
        match (&self.holder, &self.io) {
            (Holder::Itself(custody), _) => custody.claim(),
            (Holder::Listener(member), Io::Shared(hub)) if hub.shared.member() == *member => Ok(()),
            _ => Err(taken_over()),
        }
    }

    /// Whether it was inherited and never used here.
    pub fn is_parents(&self) -> bool {
        match (&self.holder, &self.io) {
            (Holder::Itself(custody), _) => custody.is_parents(),
            (_, io) => matches!(io, Io::Shared(hub) if hub.shared.is_parents()),
        }
    }

    /// Ends it here, with no word to the peer.
    pub fn disown(&self, cause: Error) {
        let state = &mut *self.state.borrow_mut();
        state.sender.is_muted = true;
        state.ids.clear();
        state.end(Phase::Failed(cause));
        self.task.wake_at(None);
        self.task.retain(None);
    }

    /// Tells the flows what a batch of datagrams has brought, and arranges to answer it.
    pub fn digest(&self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        state.note_arrivals(now);
        self.take_census(state, now);
        state.update_phase();
        if std::mem::take(&mut state.streams.has_traffic) {
            state.active_at = now;
        }
        if state.connection.dgram_recv_queue_len() > 0 {
            state.wake_first();
        }
        state.is_send_due = true;
        self.task.wake();
    }

    /// Returns when to call again, if it is too soon.
    fn take_census(&self, state: &mut State, now: Instant) -> Option<Instant> {
        let again_at = state.streams.take_census(&mut state.connection, now);
        let totals = state.streams.totals();
        let before = std::mem::replace(&mut state.totals, totals);
        if totals != before {
            state.note_acknowledged(totals.acked);
            if totals.acked > before.acked && matches!(state.phase, Phase::Up) {
                state.sender.mtu.is_in_handshake = false;
            }
            self.fit_packets(state, now, |state| {
                let progress = Progress {
                    acked: (totals.acked - before.acked) as usize,
                    lost: (totals.lost - before.lost) as usize,
                    window: active_path(&state.connection).map_or(0, |path| path.cwnd),
                    repair_time: state.repair_time(),
                };
                let (connection, io) = (&state.connection, &self.io);
                state.sender.mtu.observe(&progress, || route_limit(connection, io), now);
            });
        }
        again_at
    }

    /// Lets `change` act on the path's MTU, and drops the datagrams that no longer fit.
    fn fit_packets(&self, state: &mut State, now: Instant, change: impl FnOnce(&mut State)) {
        if let Some(path) = active_path(&state.connection) {
            let peer = state.connection.peer_transport_params();
            let peers_limit = peer.map_or(usize::MAX, |peer| peer.max_udp_payload_size as usize);
            state.sender.mtu.largest = path.pmtu.min(peers_limit);
        }
        change(state);
        let packet = state.sender.mtu.datagram_packet(now);
        if state.sender.datagram_packet > packet {
            let longest = packet - state.datagram_overhead();
            state.connection.dgram_purge_outgoing(|datagram: &[u8]| datagram.len() > longest);
            state.sender.datagram_packet = packet;
            state.wake_first();
        }
    }

    pub fn report(&self, remote: SocketAddr, error: std::io::Error) {
        let (state, error) = (&mut *self.state.borrow_mut(), Error::from(error));
        match state.phase {
            Phase::Handshake if error.code == Code::Refused && !state.connection.is_server() => {
                state.end(Phase::Failed(error))
            }
            _ if error.code == Code::MessageTooBig => state.sender.was_too_big = true,
            _ => state.notify(|| {
                Notice::SoftError(
                    error.clone().during(format_args!("a packet to {remote} was not delivered")),
                )
            }),
        }
    }

    fn read_own_input(&self) -> bool {
        let mut has_received = false;
        let deliver = |datagram: &mut [u8], info| {
            self.receive(datagram, info);
            has_received = true;
        };
        self.io.receive(self.task.reactor(), deliver, |remote, error| self.report(remote, error));
        has_received
    }

    pub fn reroute(&self, routes: Vec<Route>) {
        let (Io::Own(sockets), state) = (&self.io, &mut *self.state.borrow_mut()) else {
            return;
        };
        state.migration = Some(match state.migration.take() {
            Some(mut migration) => {
                migration.update(routes, &mut sockets.borrow_mut(), state);
                migration
            }
            None => Migration::new(&sockets.borrow().active, routes, state).into(),
        });
        self.task.wake();
    }

    /// Returns when to come back.
    fn tend_paths(&self, state: &mut State, now: Instant) -> Result<Option<Instant>> {
        state.follow_paths(self.first_path);
        let (mut deadline, mut probed) = (None, None);
        match &self.io {
            Io::Own(sockets) => {
                if let Some(mut migration) = state.migration.take() {
                    let sockets = &mut *sockets.borrow_mut();
                    deadline = migration.step(sockets, state, &self.task, now);
                    (state.migration, probed) =
                        (Some(migration), sockets.probe.as_ref().map(|(_, pair)| *pair));
                }
            }
            Io::Tunnel(tunnel) => {
                if tunnel.drive()? {
                    state.notify(|| Notice::PathChanged);
                    // An acknowledgement over the new path shows what the old one lost, with no wait for a timer.
                    state.connection.send_ack_eliciting()?;
                    state.sender.repeat_probe(&self.io);
                }
                if tunnel.has_other_paths() && state.connection.is_established() {
                    deadline = state.ask_if_quiet(now);
                }
            }
            Io::Shared(_) => {}
        }
        let repair_time =
            state.inactive_paths.as_ref().map(|_| state.repair_time()).unwrap_or_default();
        if let State { inactive_paths: Some(inactive_paths), connection, sender, .. } = state {
            let transmit =
                |pair| Transmit { pair, segment: 0, traffic_class: sender.traffic_class };
            inactive_paths
                .tend(connection, probed, |packet, pair| _ = self.io.send(packet, transmit(pair)));
            let challenge_at = inactive_paths.renew_challenge(connection, repair_time, now);
            deadline = deadline.into_iter().chain(challenge_at).min();
            if inactive_paths.has_moved
                && sender.path.replace(inactive_paths.active) != Some(inactive_paths.active)
            {
                sender.pacer = Pacer::new(now);
                let ceiling = route_limit(connection, &self.io);
                state.timeouts = active_path(connection).map_or(0, |path| path.total_pto_count);
                self.fit_packets(state, now, |state| state.sender.mtu.on_new_path(ceiling));
            }
        }
        Ok(deadline)
    }

    /// Without `is_paced` this is the last chance to send, so nothing waits.
    pub fn flush(&self, state: &mut State, is_paced: bool) -> Result<Outcome> {
        self.claim()?;
        let State { connection, streams, sender, stage_limit, .. } = state;
        let path = active_path(connection);
        let window = path.as_ref().map_or(0, |path| path.cwnd);
        *stage_limit = window.clamp(SHORT_QUEUE, 1024 * 1024);
        let now = Instant::now();
        let estimates = path.filter(|_| is_paced).and_then(|path| {
            Some(Estimates {
                window,
                rtt: path.rtt,
                least_rtt: path.min_rtt?,
                packets_lost: path.lost,
                bandwidth: path.max_bandwidth.map(|rate| (rate, path.startup_exit.is_some())),
            })
        });
        let packet = sender.mtu.packet();
        let pace = estimates.map_or(Pace::Off, |path| sender.pacer.pace(&path, packet, now));
        let backlog = (window / 4).clamp(2 * packet, LARGEST_BUFFER);
        let mut round = (connection.is_established() || connection.is_in_early_data())
            .then(|| streams.begin_round(connection, backlog, is_paced, now));
        let reactor = self.task.reactor();
        let outcome = reactor.with_scratch(|buffer| {
            sender.flush(connection, &self.io, buffer, pace, (streams, &mut round))
        });
        // What could not leave yet waits in quiche, or else for the scheduler.
        while streams.feed_brief(connection) {}
        streams.forget_fins_on_data();
        if round.is_some() && streams.awaits_flush() {
            self.task.wake();
        }
        outcome
    }

    /// Sends all that the congestion window and the socket take. A failure shows as data that is left.
    pub fn flush_all(&self, state: &mut State) {
        while let Ok(Outcome::More) = self.flush(state, false) {}
    }

    /// Sends what can be sent at once, and then tells the peer that the connection is over.
    pub fn close(self: &Rc<Self>, state: &mut State, is_abort: bool) {
        if self.is_parents() || self.claim().is_err() {
            state.end(Phase::Failed(taken_over()));
            if let Io::Shared(hub) = &self.io {
                hub.forget(&std::mem::take(&mut state.ids));
            }
            return;
        }
        self.flush_all(state);
        let is_abort = is_abort || state.streams.owes_first_reset();
        let code = state.first_properties.number(Id::QuicErrorCode);
        let code = code.unwrap_or(if is_abort { ABORTED } else { 0 });
        let reason = state.first_properties.text(Id::QuicErrorReason).unwrap_or_default();
        // Neither can fail in a way that is left to report.
        let _ = state.connection.close(true, code, reason.as_bytes());
        let _ = self.flush(state, false);
        // With a full congestion window, quiche sends even this only as its next probe.
        let probe_at = state
            .connection
            .timeout_instant()
            .filter(|&time| !state.connection.is_draining() && time < Instant::now() + LAST_WORD);
        self.task.wake_at(probe_at);
        self.task.retain(probe_at.map(|_| self.clone() as _));
        state.end(Phase::Failed(Error::new(Code::Closed, "the connection was closed")));
        if let Io::Shared(hub) = &self.io {
            hub.forget(&std::mem::take(&mut state.ids));
        }
    }

    fn step(self: &Rc<Self>, state: &mut State, now: Instant) -> Result<Option<Instant>> {
        let is_due = state.connection.timeout_instant().is_some_and(|deadline| deadline <= now);
        if is_due {
            state.connection.on_timeout();
        }
        let census_at = self.take_census(state, now);
        let path_deadline = self.tend_paths(state, now)?;
        let is_probe_due = is_due && state.note_timeout();
        if is_probe_due && state.connection.is_established() {
            state.sender.on_timeout();
        }
        if state.connection.is_established() && !state.is_over() {
            self.renew_ids(state)?;
        }
        let is_ping_due = state.next_ping().is_some_and(|time| time <= now);
        if is_ping_due {
            state.pinged_at = now;
            state.connection.send_ack_eliciting()?;
        }
        let datagrams = state.connection.dgram_send_queue_len();
        let packets_sent = |state: &State| active_path(&state.connection).map(|path| path.sent);
        let sent_before_ping = is_ping_due.then(|| packets_sent(state));
        let mut outcome = self.flush(state, true);
        if sent_before_ping.is_some_and(|before| before == packets_sent(state)) {
            state.sender.repeat_probe(&self.io);
        }
        if is_probe_due {
            state.note_probe();
        }
        if std::mem::take(&mut state.sender.was_too_big) {
            let (limit, repair_time) =
                (route_limit(&state.connection, &self.io), state.repair_time());
            self.fit_packets(state, now, |state| {
                state.sender.mtu.on_too_big(limit, repair_time, now)
            });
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
                if let Io::Shared(hub) = &self.io {
                    hub.wake_when_writable(self);
                }
            }
            Outcome::Drained if !state.watches_flight() => state.progress = None,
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
        if self.io.has_input() {
            self.task.wake();
        }
        if state.streams.is_ready_to_close() {
            state.wake_first();
        }
        let deadlines = [
            wake_at,
            census_at,
            state.streams.resume_reading(Some(now)),
            path_deadline,
            state.connection.timeout_instant(),
            state.next_ping(),
            state.check_timeouts(now)?,
        ];
        Ok(deadlines.into_iter().flatten().min())
    }

    /// Spare connection IDs let the peer, or a NAT in front of it, move to another address.
    fn renew_ids(self: &Rc<Self>, state: &mut State) -> Result<()> {
        // Retired ones stay routed for a while, or a late packet would draw a stateless reset.
        for retired in
            state.retired_ids.drain(..state.retired_ids.len().saturating_sub(RETIRED_IDS))
        {
            state.ids.retain(|id| id[..] != retired[..]);
            if let Io::Shared(hub) = &self.io {
                hub.unroute(&retired);
            }
        }
        let spare = SPARE_IDS + state.migration.as_ref().map_or(0, |migration| migration.probes);
        while state.connection.scids_left() > 0 && state.connection.active_scids() <= spare {
            let (id, token) = match &self.io {
                Io::Own(_) | Io::Tunnel(..) => {
                    (sys::random::<8>()?.into(), u128::from_ne_bytes(sys::random()?))
                }
                Io::Shared(hub) => {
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
        match (state.streams.members.iter().next(), &self.io) {
            (Some((_, member)), _) if !state.streams.unannounced.is_empty() => member.owner.wake(),
            (Some(_), _) => {}
            // The client may be opening a stream even now, so it is the client that closes.
            (None, Io::Shared(hub)) if hub.is_listening() && matches!(state.phase, Phase::Up) => {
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
        if self.is_parents() && self.state.borrow().streams.members.is_empty() {
            return self.offer_streams();
        }
        if let Err(error) = self.claim() {
            return self.disown(error);
        }
        // Its own packets may be among those that wait, so its timers must not run yet.
        if self.task.reactor().is_catching_up()
            && matches!(&self.io, Io::Shared(hub) if hub.has_backlog())
        {
            return self.task.wake();
        }
        let is_send_due = std::mem::take(&mut self.state.borrow_mut().is_send_due);
        if !is_send_due && self.read_own_input() {
            return self.digest(now);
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
        // A handshake that waited for the program's verdict ends without a packet.
        if self.receive_premature() {
            self.digest(now);
        }
        self.offer_streams();
    }
}

/// The longest packet that the kernel knows to fit the active path.
fn route_limit(connection: &Connection, io: &Io) -> usize {
    let peer = io.addresses().map(|(_, peer)| peer);
    let peer = peer.or_else(|| active_path(connection).map(|path| path.peer_addr));
    // Without a route or an IP address, the kernel knows nothing.
    peer.filter(|peer| peer.port() != 0)
        .map(config::longest_packet)
        .filter(|&limit| limit > 0)
        .unwrap_or(usize::MAX)
}
