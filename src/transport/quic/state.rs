//! What a QUIC connection knows: its phase, its timers, and why it ended.

use std::rc::Rc;
use std::time::{Duration, Instant};

use quiche::{ConnectionError, PathEvent};

use super::active_path;
use super::forms::SAFE_DATAGRAM;
use super::home::Pair;
use super::hub::Id as HubId;
use super::member::Flight;
use super::mobility::Mobility;
use super::sender::Sender;
use super::streams::Streams;
use super::trail::Trail;
use super::{Connection, Quic, config};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, Preference, PropertySet};
use crate::security::{self, Negotiation, boring};
use crate::text;
use crate::transport::inbox::Inbox;
use crate::transport::{Notice, Setup};

/// The error codes from here on are TLS alerts (RFC 9001 section 4.8).
const CRYPTO_ERROR: u64 = 0x100;
/// A generous size for a packet with a FIN and an acknowledgement.
const FIN_PACKET: u64 = 200;
const MAX_ACK_DELAY: Duration = Duration::from_millis(25);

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
    pub mode: Quic,
    /// Holds the next DATAGRAM frame only.
    pub datagram: Inbox,
    pub sender: Sender,
    /// How much a flow may have waiting for the scheduler.
    pub stage_limit: usize,
    pub early_data_sent: usize,
    pub algorithm: &'static str,
    /// Under which the hub routes to this connection.
    pub ids: Vec<HubId>,
    /// Oldest first.
    pub retired_ids: Vec<HubId>,
    pub heard_at: Instant,
    pub pinged_at: Instant,
    /// The bytes acknowledged, and since when; `None` while nothing is in flight.
    pub progress: Option<(u64, Instant)>,
    /// The bytes acknowledged when a timer last left packets in flight.
    pub probed_at: Option<u64>,
    /// Flows get their turn between receiving and sending, so that answers carry the ACKs.
    pub is_send_due: bool,
    pub last_ticket: Vec<u8>,
    /// Set once there has been a second path.
    pub trail: Option<Box<Trail>>,
    /// Set for a client that may move.
    pub mobility: Option<Box<Mobility>>,
}

impl State {
    pub fn new(
        connection: Connection,
        negotiation: Rc<Negotiation>,
        mode: Quic,
        setup: &Setup<'_>,
        now: Instant,
    ) -> Self {
        let properties = setup.properties;
        Self {
            mode,
            datagram: Inbox::default(),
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
            retired_ids: Vec::new(),
            heard_at: now,
            pinged_at: now,
            progress: None,
            probed_at: None,
            is_send_due: false,
            last_ticket: Vec::new(),
            trail: None,
            mobility: None,
        }
    }

    /// Datagrams belong to the first flow.
    pub fn wake_first(&self) {
        self.streams.first.inspect(|&first| self.streams.members[first].owner.wake());
    }

    /// The longest datagram, if both ends use them.
    pub fn longest_datagram(&self) -> Option<usize> {
        let longest = self
            .connection
            .dgram_max_writable_len()
            .filter(|_| config::wants_datagrams(&self.properties, self.mode))?;
        Some(if self.has_moved() { longest.min(SAFE_DATAGRAM) } else { longest })
    }

    pub fn has_moved(&self) -> bool {
        self.trail.as_ref().is_some_and(|trail| trail.has_moved)
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Finished | Phase::Failed(_))
    }

    pub fn end(&mut self, phase: Phase) {
        if !self.is_over() {
            self.phase = phase;
            self.streams.members.iter().for_each(|(_, member)| member.owner.wake());
        }
    }

    /// Each flow keeps only its latest notices, as a peer can cause any number.
    pub fn notify(&mut self, notice: impl Fn() -> Notice) {
        for (_, member) in &mut self.streams.members {
            member.notices.drain(..member.notices.len().saturating_sub(3));
            member.notices.push_back(notice());
            member.owner.wake();
        }
    }

    pub fn update_phase(&mut self) {
        let connection = &mut self.connection;
        let needs_datagrams = self.mode == Quic::Datagrams
            || self.properties.preference(Id::PerMsgReliability) == Preference::Require;
        if matches!(self.phase, Phase::Handshake)
            && (connection.is_established()
                || connection.is_server() && connection.is_in_early_data())
        {
            match boring::conclude(connection.as_mut(), &self.negotiation) {
                Ok(false) => {}
                Ok(true) if needs_datagrams && connection.dgram_max_writable_len().is_none() => {
                    let _ = connection.close(true, super::ABORTED, b"DATAGRAM frames are required");
                    return self.end(Phase::Failed(Error::new(
                        Code::Unable,
                        "the peer does not take QUIC datagrams",
                    )));
                }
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

    pub fn keep_ticket(&mut self) {
        if let Some(ticket) = self
            .connection
            .session()
            .filter(|&ticket| ticket != self.last_ticket && matches!(self.phase, Phase::Up))
        {
            boring::keep_session(&self.negotiation, ticket);
            self.last_ticket = ticket.into();
        }
    }

    /// `first` is the path that the connection began on.
    pub fn follow_paths(&mut self, first: Pair) {
        while let Some(event) = self.connection.path_event_next() {
            match (event, &mut self.trail) {
                (PathEvent::New(..), None) => self.trail = Some(Trail::new(first).into()),
                (PathEvent::ReusedSourceConnectionId(..), trail) => {
                    trail.get_or_insert_with(|| Trail::new(first).into()).shares_ids = true
                }
                (PathEvent::Validated(local, peer), Some(trail)) => {
                    _ = trail.proven.insert((local, peer))
                }
                (PathEvent::Closed(local, peer), Some(trail)) => trail.forget((local, peer)),
                (PathEvent::PeerMigrated(_, remote), _) => {
                    log::info!("the QUIC peer has moved to {remote}");
                    self.notify(|| Notice::PathChanged);
                }
                _ => {}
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

    fn idle_at(&self) -> Option<Instant> {
        self.idle_timeout().map(|timeout| self.heard_at + timeout)
    }

    /// After a timer has fired, and quiche has sent what that called for.
    pub fn note_probe(&mut self) {
        let timers = self.connection.timeout_instant().zip(self.idle_at());
        let is_active_path =
            self.trail.as_mut().is_none_or(|trail| trail.has_timed_out(&self.connection));
        if is_active_path && timers.is_some_and(|(timer, idle_at)| timer < idle_at) {
            self.probed_at = Some(self.connection.stats().acked_bytes);
        }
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

    pub fn next_ping(&self) -> Option<Instant> {
        let period = self
            .keep_alive()
            .filter(|_| matches!(self.phase, Phase::Up) && !self.streams.members.is_empty())?;
        Some(self.heard_at.max(self.pinged_at) + period.max(Duration::from_millis(10)))
    }

    /// How long it takes until a lost packet is sent again.
    pub fn repair_time(&self) -> Duration {
        let path = active_path(&self.connection);
        path.map_or(Duration::ZERO, |path| path.rtt + 4 * path.rttvar) + MAX_ACK_DELAY
    }

    /// Whether anything depends on `flight`, whose cost grows with the streams.
    pub fn watches_flight(&self) -> bool {
        self.streams.awaits_confirmation()
            || self.mobility.is_some()
            || self.properties.time(Id::ConnTimeout).is_some()
    }

    pub fn flight(&self, now: Instant) -> Flight {
        let repair = self.repair_time();
        let stats = self.connection.stats();
        // With nothing in flight, quiche's only timer is the idle one. That timer also hides a probe
        // that is due after it: one that has backed off, or that is for a packet sent just before it.
        let is_idle_timer =
            |timer| self.idle_at().is_some_and(|at| timer >= at && now + 2 * repair < at);
        // A path that was probed in vain keeps a timer of its own.
        let is_for_other_path = |timer| self.trail.is_some() && timer > now + 4 * repair;
        let is_quiet = self.connection.timeout_instant().is_none_or(|timer| {
            (is_idle_timer(timer) || is_for_other_path(timer))
                && self.probed_at != Some(stats.acked_bytes)
        });
        Flight {
            is_quiet,
            acked_bytes: stats.acked_bytes,
            competing_bytes: self.streams.count_ending() as u64 * FIN_PACKET,
            now,
            repaired_at: now + repair,
        }
    }

    /// Returns the next of the deadlines that quiche does not know.
    pub fn check_timeouts(&self, now: Instant) -> Result<Option<Instant>> {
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
