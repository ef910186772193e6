//! What a QUIC connection knows: its phase, its paths, and why it ended.

use std::rc::Rc;
use std::time::Instant;

use quiche::{ConnectionError, PathEvent};

use super::io::Pair;
use super::migration::inactive_paths::InactivePaths;
use super::migration::probe::Migration;
use super::progress::{Checkpoint, Unanswered, idle_failure};
use super::resumption::RememberedLimits;
use super::sender::Sender;
use super::streams::{SHORT_QUEUE, Streams, Totals};
use super::{Connection, Mode, Quic, config};
use crate::error::{Code, Error};
use crate::properties::{Id, Preference, PropertySet};
use crate::security::{self, Negotiation, boring};
use crate::text;
use crate::transport::inbox::Inbox;
use crate::transport::premature::Premature;
use crate::transport::{Notice, Received, Setup};

/// The error codes from here on are TLS alerts (RFC 9001 section 4.8).
const CRYPTO_ERROR: u64 = 0x100;
/// A short header, a tag and a DATAGRAM frame's header, at their longest, without the connection ID.
const DATAGRAM_OVERHEAD: usize = 1 + 4 + 16 + 3;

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
    pub mode: Mode,
    /// Holds the next DATAGRAM frame only.
    pub datagram: Inbox,
    pub premature: Premature,
    pub sender: Sender,
    /// How much a flow may have waiting for the scheduler.
    pub stage_limit: usize,
    pub algorithm: &'static str,
    /// The first flow's, for the code and the reason that the connection closes with.
    pub first_properties: Rc<PropertySet>,
    /// When a stream last brought or delivered data.
    pub active_at: Instant,
    /// Under which the hub routes to this connection.
    pub ids: Vec<Box<[u8]>>,
    /// Oldest first.
    pub retired_ids: Vec<Box<[u8]>>,
    pub heard_at: Instant,
    pub pinged_at: Instant,
    /// The bytes received when the path was last asked whether it is still there.
    pub checked_bytes: u64,
    /// The bytes acknowledged, and since when; `None` while nothing is in flight.
    pub progress: Option<(u64, Instant)>,
    pub unanswered: Option<Unanswered>,
    /// These three are quiche's counts, as they were last seen.
    pub packets_received: usize,
    pub timeouts: usize,
    pub checkpoint: Checkpoint,
    pub totals: Totals,
    /// Set while a client that has offered early data waits for the server's present limits.
    pub remembered: Option<Box<RememberedLimits>>,
    /// Flows get their turn between receiving and sending, so that answers carry the ACKs.
    pub is_send_due: bool,
    pub last_ticket: Vec<u8>,
    /// Set once there has been a second path.
    pub inactive_paths: Option<Box<InactivePaths>>,
    /// Set for a client that may move.
    pub migration: Option<Box<Migration>>,
}

impl State {
    pub fn new(
        connection: Connection,
        negotiation: Rc<Negotiation>,
        quic: &Quic,
        setup: &Setup<'_>,
        now: Instant,
    ) -> Self {
        let properties = setup.properties;
        let peer = connection.path_stats().next().map(|path| path.peer_addr);
        let algorithm = config::algorithm(properties, peer, quic.mode).0;
        Self {
            mode: quic.mode,
            datagram: Inbox::default(),
            premature: Premature::default(),
            sender: Sender::new(properties.traffic_class(), !connection.is_server(), now),
            connection,
            streams: Streams::new(properties, setup.owner, &quic.shared_growth),
            properties: properties.clone(),
            negotiation,
            phase: Phase::Handshake,
            stage_limit: 0,
            algorithm,
            first_properties: properties.clone(),
            active_at: now,
            ids: Vec::new(),
            retired_ids: Vec::new(),
            heard_at: now,
            pinged_at: now,
            checked_bytes: 0,
            progress: None,
            unanswered: None,
            packets_received: 0,
            timeouts: 0,
            checkpoint: Checkpoint::new(now, Totals::default(), 0),
            totals: Totals::default(),
            remembered: None,
            is_send_due: false,
            last_ticket: Vec::new(),
            inactive_paths: None,
            migration: None,
        }
    }

    /// Datagrams belong to the first flow.
    pub fn wake_first(&self) {
        self.streams.first.inspect(|&first| self.streams.members[first].owner.wake());
    }

    /// The bytes of a flow that wait for the congestion window.
    #[inline]
    pub fn waiting(&self, key: usize) -> usize {
        let datagrams = if self.streams.first == Some(key) {
            self.connection.dgram_send_queue_byte_size() + self.connection.dgram_send_queue_len()
        } else {
            0
        };
        self.streams.members[key].staged + datagrams
    }

    /// Whether a flow may write.
    #[inline(always)]
    pub fn has_room_for(&self, key: usize) -> bool {
        let member = &self.streams.members[key];
        let is_shut = member.is_explicit && member.stopped.is_some()
            || self.streams.is_connection(key) && self.longest_datagram().is_none();
        let limit = if member.is_kept_short { SHORT_QUEUE } else { self.stage_limit };
        !is_shut && self.waiting(key) < limit
    }

    pub fn has_datagram(&mut self) -> bool {
        if self.datagram.is_empty()
            && let Ok(datagram) = self.connection.dgram_recv_buf()
        {
            self.datagram.push(&datagram, &Received::datagram(None));
        }
        !self.datagram.is_empty()
    }

    /// The longest datagram, if both ends use them.
    pub fn longest_datagram(&self) -> Option<usize> {
        let longest = self
            .connection
            .dgram_max_writable_len()
            .filter(|_| config::wants_datagrams(&self.properties, self.mode))?;
        let packet = self.sender.mtu.datagram_packet(Instant::now());
        Some(longest.min(packet - self.datagram_overhead()))
    }

    pub fn datagram_overhead(&self) -> usize {
        DATAGRAM_OVERHEAD + self.connection.destination_id().len()
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Finished | Phase::Failed(_))
    }

    pub fn end(&mut self, phase: Phase) {
        if !self.is_over() {
            self.phase = match (&self.phase, phase) {
                (Phase::Handshake, Phase::Failed(error)) => {
                    Phase::Failed(self.negotiation.blame_session(error))
                }
                (_, phase) => phase,
            };
            self.streams.resume_reading(None);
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
        if let Some(server) = connection.peer_transport_params()
            && self.remembered.take().is_some_and(|limits| !limits.hold_for(server))
        {
            let _ = connection.close(false, 0, b"");
            let error =
                Error::new(Code::Io, "the server's limits have changed since the last session");
            return self.end(Phase::Failed(error.with(|error| error.is_stale_session = true)));
        }
        let needs_datagrams = self.mode == Mode::Datagrams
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
            (_, Some(error)) => {
                Phase::Failed(peer_failure(error, &self.phase, self.streams.is_explicit()))
            }
            (Some(error), _) => {
                Phase::Failed(self.negotiation.take_failure().unwrap_or_else(|| own_failure(error)))
            }
            _ if connection.is_timed_out() => Phase::Failed(idle_failure()),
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
            match (event, &mut self.inactive_paths) {
                (PathEvent::New(..), None) => {
                    self.inactive_paths = Some(InactivePaths::new(first).into())
                }
                (PathEvent::ReusedSourceConnectionId(..), inactive_paths) => {
                    inactive_paths
                        .get_or_insert_with(|| InactivePaths::new(first).into())
                        .shares_ids = true
                }
                (PathEvent::Validated(local, peer), Some(inactive_paths)) => {
                    _ = inactive_paths.proven.insert((local, peer))
                }
                (PathEvent::Closed(local, peer), Some(inactive_paths)) => {
                    inactive_paths.forget((local, peer))
                }
                (PathEvent::PeerMigrated(_, remote), _) => {
                    log::info!("the QUIC peer has moved to {remote}");
                    self.notify(|| Notice::PathChanged);
                }
                _ => {}
            }
        }
    }
}

fn alert(error: &ConnectionError) -> Option<u8> {
    u8::try_from(error.error_code.checked_sub(CRYPTO_ERROR).filter(|_| !error.is_app)?).ok()
}

fn peer_failure(error: &ConnectionError, phase: &Phase, is_explicit: bool) -> Error {
    let reason = Some(text::quoted(&String::from_utf8_lossy(&error.reason)))
        .filter(|_| !error.reason.is_empty());
    let (code, reason) =
        (error.error_code, reason.map(|reason| format!(": {reason}")).unwrap_or_default());
    match alert(error) {
        Some(alert) => security::alert_failure(alert),
        None if matches!(phase, Phase::Up) => {
            let verb = if is_explicit { "closed" } else { "reset" };
            Error::new(
                Code::Remote,
                format!("the peer {verb} the connection (code {code}){reason}"),
            )
        }
        None => Error::new(
            Code::Refused,
            format!("the peer refused the connection (code {code}){reason}"),
        ),
    }
}

fn own_failure(error: &ConnectionError) -> Error {
    match alert(error) {
        Some(116) => Error::new(Code::Security, "the peer sent no certificate")
            .with(|error| error.is_certificate = true),
        Some(120) => security::alert_failure(120),
        Some(alert) => Error::new(
            Code::Security,
            format!("the handshake failed: {}", security::alert_name(alert)),
        ),
        None => Error::new(
            Code::Io,
            format!("the peer broke the rules of QUIC (code {})", error.error_code),
        ),
    }
}
