//! Moves a client to another path (RFC 9000 section 9), once a probe has come back over it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::Protocol;

use super::decision::{MigrationDecision, Motive};
use super::inactive_paths::{InactivePaths, probe_afresh};
use crate::error::Result;
use crate::properties::Id;
use crate::reactor::Waker;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::quic::SOCKET_BUFFER;
use crate::transport::quic::active_path;
use crate::transport::quic::io::{Pair, PathSocket, PathSockets};
use crate::transport::quic::state::State;
use crate::transport::{Notice, Route, Setup};

const PROBE_AGAIN: Duration = Duration::from_millis(250);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const FORMER_LIFETIME: Duration = Duration::from_secs(2);

struct Probe {
    route: Route,
    motive: Motive,
    began: Instant,
    again_at: Instant,
    /// The packets that the probed path had received by then.
    received: i64,
    /// The active path's estimate then, which changes once a packet sent over it is acknowledged.
    rtt: Option<(Duration, Duration)>,
    answered_at: Option<Instant>,
}

pub struct Migration {
    pub decision: MigrationDecision,
    probe: Option<Probe>,
    /// The peer needs one of our connection IDs for each.
    pub probes: usize,
    former_until: Option<Instant>,
}

pub fn seeks_speed(state: &State) -> bool {
    state.properties.is(Id::MultipathPolicy, "interactive")
}

fn open(route: &Route, state: &State, owner: &Waker) -> Result<PathSocket> {
    let mut source = route.remote;
    source.set_ip(route.source);
    source.set_port(0);
    let setup = Setup {
        source: Some(source),
        device: route.device.as_deref(),
        ..Setup::new(owner, &state.properties)
    };
    let socket = DatagramSocket::new(setup.connected_socket(route.remote, Protocol::UDP)?, owner)?;
    socket.prepare_for_quic(SOCKET_BUFFER)?;
    Ok(PathSocket { socket, remote: route.remote })
}

fn active_rtt(state: &State) -> Option<(Duration, Duration)> {
    active_path(&state.connection).map(|path| (path.rtt, path.rttvar))
}

/// A count that grows with each packet that truly came over the path.
fn received(state: &State, pair: Pair) -> i64 {
    let Some(path) =
        state.connection.path_stats().find(|path| (path.local_addr, path.peer_addr) == pair)
    else {
        return i64::MIN;
    };
    let lent = state
        .inactive_paths
        .as_ref()
        .map_or(0, |inactive_paths| inactive_paths.packets_lent as i64);
    path.recv as i64 + if path.active { lent } else { -lent }
}

impl Migration {
    pub fn new(path_socket: &PathSocket, routes: Vec<Route>, state: &State) -> Self {
        let current = Route {
            remote: path_socket.remote,
            source: path_socket.socket.local.ip(),
            device: None,
            tier: 0,
        };
        let decision = MigrationDecision::new(current, routes, seeks_speed(state));
        Self { decision, probe: None, probes: 0, former_until: None }
    }

    /// A probe of a route that is no longer allowed must not succeed.
    pub fn update(&mut self, routes: Vec<Route>, sockets: &mut PathSockets, state: &mut State) {
        if self.probe.take_if(|probe| !routes.contains(&probe.route)).is_some() {
            release(sockets, state);
        }
        self.decision.update(routes, seeks_speed(state));
    }

    /// Returns when to come back.
    pub fn step(
        &mut self,
        sockets: &mut PathSockets,
        state: &mut State,
        owner: &Waker,
        now: Instant,
    ) -> Option<Instant> {
        if self.former_until.take_if(|until| *until <= now).is_some() {
            sockets.former = None;
        }
        // quiche gives up a path by itself if that fails its validation.
        if let Some(path) = active_path(&state.connection) {
            sockets.active_pair = (path.local_addr, path.peer_addr);
        }
        let mut deadline = self.follow_probe(sockets, state, now);
        // The second path needs a connection ID from the peer, whose coming wakes us.
        if deadline.is_none()
            && (state.connection.available_dcids() > 0 || state.connection.path_stats().count() > 1)
        {
            let silent_at = self.watch(state, now);
            let next = self.decision.next(silent_at.is_some_and(|time| time <= now), now);
            deadline = match next {
                Some((route, motive)) => {
                    Some(self.begin(route, motive, sockets, state, owner, now))
                }
                None => silent_at.into_iter().chain(self.decision.deadline()).min(),
            };
        }
        deadline.into_iter().chain(self.former_until).min()
    }

    /// When the path will count as silent.
    fn watch(&mut self, state: &mut State, now: Instant) -> Option<Instant> {
        match state.progress {
            _ if !self.decision.has_choice() => None,
            Some((_, since)) => Some(since.max(state.heard_at) + state.patience()),
            None => state.ask_if_quiet(now),
        }
    }

    fn begin(
        &mut self,
        route: Route,
        motive: Motive,
        sockets: &mut PathSockets,
        state: &mut State,
        owner: &Waker,
        now: Instant,
    ) -> Instant {
        let active = sockets.active_pair;
        let known = state
            .connection
            .path_stats()
            .map(|path| (path.local_addr, path.peer_addr))
            .find(|&pair| pair != active);
        let pair = known.unwrap_or((SocketAddr::new(active.0.ip(), 0), active.1));
        log::debug!(
            "probing the path from {} to {}: {}",
            route.source,
            route.remote,
            crate::text::words(&motive)
        );
        // One that cannot even be opened times out like any other.
        match open(&route, state, owner) {
            Ok(path_socket) => {
                state.inactive_paths.get_or_insert_with(|| InactivePaths::new(active).into());
                sockets.probe = Some((path_socket, pair));
                self.probes += 1;
                probe_afresh(&mut state.connection, pair);
            }
            Err(error) => log::info!("cannot use {} for QUIC: {error}", route.source),
        }
        let (received, rtt, again_at) =
            (received(state, pair), active_rtt(state), now + PROBE_AGAIN);
        self.probe =
            Some(Probe { route, motive, began: now, again_at, received, rtt, answered_at: None });
        again_at
    }

    /// Returns `None` once there is no probe.
    fn follow_probe(
        &mut self,
        sockets: &mut PathSockets,
        state: &mut State,
        now: Instant,
    ) -> Option<Instant> {
        let (probe, pair) = (self.probe.as_mut()?, sockets.probe.as_ref().map(|(_, pair)| *pair));
        if probe.answered_at.is_none()
            && pair.is_some_and(|pair| received(state, pair) > probe.received)
        {
            probe.answered_at = Some(now);
            let _ = state.connection.send_ack_eliciting();
        }
        let is_worth_it = match (probe.answered_at, probe.motive) {
            (None, _) if now >= probe.began + PROBE_TIMEOUT.max(3 * state.repair_time()) => {
                self.decision.failed(now);
                false
            }
            (None, _) => {
                if let Some((local, peer)) = pair.filter(|_| now >= probe.again_at) {
                    // It fails only while the peer has granted no connection ID for it.
                    let _ = state.connection.probe_path(local, peer);
                }
                probe.again_at =
                    if now >= probe.again_at { now + PROBE_AGAIN } else { probe.again_at };
                return Some(probe.again_at);
            }
            // It may be the peer that was silent, and then it answers on both paths.
            (Some(time), Motive::Silent) if now < time + state.repair_time() => {
                return Some(time + state.repair_time());
            }
            // That packets still come over the active path says nothing of the way there.
            (Some(_), Motive::Silent) => active_rtt(state) == probe.rtt,
            (Some(time), Motive::Faster) => {
                let (rtt, _) = active_rtt(state).unwrap_or_default();
                (time - (probe.again_at - PROBE_AGAIN)) * 5 / 4 + Duration::from_millis(1) < rtt
            }
            (Some(_), _) => true,
        };
        let Probe { route, motive, .. } = self.probe.take()?;
        match sockets.probe.take_if(|(_, (local, peer))| {
            is_worth_it && state.connection.migrate(*local, *peer).is_ok()
        }) {
            Some((path_socket, pair)) => {
                log::info!(
                    "QUIC has moved to {}, towards {}",
                    path_socket.socket.local,
                    path_socket.remote
                );
                (sockets.former, sockets.active_pair) =
                    (Some(std::mem::replace(&mut sockets.active, path_socket)), pair);
                (self.former_until, state.progress) = (Some(now + FORMER_LIFETIME), None);
                self.decision.moved(route, motive, now);
                // The peer follows once it gets a packet that is no probe.
                let _ = state.connection.send_ack_eliciting();
                state.notify(|| Notice::PathChanged);
            }
            None => release(sockets, state),
        }
        None
    }
}

fn release(sockets: &mut PathSockets, state: &mut State) {
    if let (Some((_, pair)), Some(inactive_paths)) =
        (sockets.probe.take(), &mut state.inactive_paths)
    {
        inactive_paths.leave(pair);
    }
}
