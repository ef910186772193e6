//! Whether the peer is still there: pings, the idle timeout, and what is in flight.

use std::time::{Duration, Instant};

use super::active_path;
use super::member::Flight;
use super::progress::{Checkpoint, Unanswered, idle_failure};
use super::state::{Phase, State};
use super::streams::retransmissions;
use crate::error::{Result, fail};
use crate::properties::Id;
use crate::text;
use crate::transport::Notice;

/// A generous size for a packet with a FIN and an acknowledgement.
const FIN_PACKET: u64 = 200;
const MAX_ACK_DELAY: Duration = Duration::from_millis(25);
/// While pings go unanswered, there are this many in an idle timeout, so that they find the end of an outage.
const PINGS_IN_SILENCE: u32 = 30;
/// After this many timeouts in a row, the path counts as stalled.
const STALLED_AFTER: u8 = 2;

/// So does one that has lost more than it delivered for this long.
const STALLED_AFTER_LOSING: Duration = Duration::from_secs(3);

const LEAST_SILENCE: Duration = Duration::from_millis(400);
/// More than the answer to a ping.
const SOME_DATA: u64 = 300;

impl State {
    /// How long a path may be silent before another is sought.
    pub fn patience(&self) -> Duration {
        (4 * self.repair_time()).max(LEAST_SILENCE)
    }

    /// A client that only receives has to ask, to find out that its path has gone. It does so once when data
    /// stops coming. Returns when to look again.
    pub fn ask_if_quiet(&mut self, now: Instant) -> Option<Instant> {
        let (bytes, patience) = (self.connection.stats().recv_bytes, self.patience());
        if bytes < self.checked_bytes + SOME_DATA {
            return None;
        }
        if now < self.heard_at + patience {
            return Some(self.heard_at + patience);
        }
        self.checked_bytes = bytes;
        self.connection.send_ack_eliciting().ok().map(|()| now + patience)
    }

    /// quiche takes a duplicate, or a packet that it cannot decrypt, without complaint.
    pub fn note_arrivals(&mut self, now: Instant) {
        let received = self.connection.path_stats().map(|path| path.recv).sum();
        if std::mem::replace(&mut self.packets_received, received) != received {
            self.heard_at = now;
        }
    }

    pub fn note_acknowledged(&mut self, acked_bytes: u64) {
        if let Some(past) = self.unanswered.take_if(|past| past.acked_bytes != acked_bytes) {
            self.sender.on_acknowledgement();
            if past.timeouts >= STALLED_AFTER {
                self.notify(|| Notice::Stalled(false));
            }
        }
    }

    /// After a timer has fired. Returns whether it was for packets in flight on the active path.
    pub fn note_timeout(&mut self) -> bool {
        let count = active_path(&self.connection).map_or(0, |path| path.total_pto_count);
        self.streams.timeouts = self.streams.timeouts.wrapping_add(1);
        std::mem::replace(&mut self.timeouts, count) != count
    }

    /// After such a timeout, once quiche has sent what that called for.
    pub fn note_probe(&mut self) {
        let timers = self.connection.timeout_instant().zip(self.idle_at());
        if timers.is_some_and(|(timer, idle_at)| timer >= idle_at) {
            return;
        }
        let acked_bytes = self.connection.stats().acked_bytes;
        self.note_acknowledged(acked_bytes);
        let unanswered = self.unanswered.get_or_insert(Unanswered { acked_bytes, timeouts: 0 });
        unanswered.timeouts = unanswered.timeouts.saturating_add(1);
        if unanswered.timeouts == STALLED_AFTER && matches!(self.phase, Phase::Up) {
            self.notify(|| Notice::Stalled(true));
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

    pub fn keep_alive(&self) -> Option<Duration> {
        let is_off = self.properties.preference(Id::KeepAlive).avoids_or_prohibits()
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
        let mut period = self
            .keep_alive()
            .filter(|_| matches!(self.phase, Phase::Up) && !self.streams.members.is_empty())?;
        if self.pinged_at > self.heard_at
            && let Some(timeout) = self.idle_timeout()
        {
            // Each ping puts quiche's next probe off.
            period = period.min((timeout / PINGS_IN_SILENCE).max(2 * self.repair_time()));
        }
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
            || self.migration.is_some()
            || self.properties.time(Id::ConnTimeout).is_some()
    }

    pub fn flight(&self, now: Instant) -> Flight {
        let repair = self.repair_time();
        let acked_bytes = self.connection.stats().acked_bytes;
        // A timer that only finds a loss counts as unanswered too, though nothing may be left in flight.
        let unanswered = self.unanswered.filter(|past| past.acked_bytes == acked_bytes);
        let backoff =
            2u32.saturating_pow(unanswered.map_or(1, |past| u32::from(past.timeouts) + 2));
        // With nothing in flight, quiche's only timer is the idle one. That timer also hides a probe
        // that is due after it: one that has backed off, or that is for a packet sent just before it.
        let is_idle_timer =
            |timer| self.idle_at().is_some_and(|at| timer >= at && now + backoff * repair < at);
        // A path that was probed in vain keeps a timer of its own.
        let is_for_other_path = |timer| {
            self.inactive_paths.is_some() && unanswered.is_none() && timer > now + 4 * repair
        };
        let timer = self.connection.timeout_instant();
        let is_quiet = timer.is_none_or(|timer| is_idle_timer(timer) || is_for_other_path(timer));
        Flight {
            is_quiet,
            acked_bytes,
            retransmissions: retransmissions(&self.connection),
            competing_bytes: self.streams.count_ending() as u64 * FIN_PACKET,
            now,
            repaired_at: now + repair,
        }
    }

    /// Returns the next of the deadlines that quiche does not know.
    pub fn check_timeouts(&mut self, now: Instant) -> Result<Option<Instant>> {
        if !self.connection.is_established() || matches!(self.phase, Phase::Handshake) {
            return self.negotiation.check_deadline(now).map(|()| self.negotiation.deadline());
        }
        let timeout = self.properties.time(Id::ConnTimeout);
        let stuck_at = self.progress.zip(timeout).map(|((_, since), timeout)| since + timeout);
        if stuck_at.is_some_and(|time| time <= now) {
            let timeout = text::duration(timeout.unwrap_or_default());
            fail!(TimedOut, "the peer acknowledged nothing for {timeout}");
        }
        self.check_delivery(now)?;
        Ok(stuck_at.into_iter().chain(self.check_idle(now)?).min())
    }

    /// A path may pass pings and acknowledgements, and no data. The idle timeout then never comes.
    fn check_delivery(&mut self, now: Instant) -> Result<()> {
        let (totals, deliveries, last) = (self.totals, self.streams.deliveries, &self.checkpoint);
        let is_losing = self.unanswered.is_some()
            || totals.lost - last.totals.lost > totals.acked - last.totals.acked;
        if !is_losing || deliveries != last.deliveries || !self.streams.has_unacknowledged() {
            if last.reported.is_some() {
                self.notify(|| Notice::Stalled(false));
            }
            self.checkpoint = Checkpoint::new(now, totals, deliveries);
            return Ok(());
        }
        let since = last.at;
        if now >= since + STALLED_AFTER_LOSING
            && self.checkpoint.reported.replace(totals) != Some(totals)
        {
            self.notify(|| Notice::Stalled(true));
        }
        // Silence is for the idle timeout to judge.
        if let Some(timeout) =
            self.idle_timeout().filter(|&timeout| self.heard_at >= since + timeout)
        {
            let timeout = text::duration(timeout);
            fail!(
                TimedOut,
                "the peer answers, but the path has carried no data for {timeout} (quic.idleTimeout)"
            );
        }
        Ok(())
    }

    /// quiche starts its own timer again with the first packet that it sends into the silence.
    fn check_idle(&mut self, now: Instant) -> Result<Option<Instant>> {
        let Some(idle_at) = self.idle_at() else { return Ok(None) };
        if now < idle_at {
            return Ok(Some(idle_at));
        }
        // RFC 9000 section 10.1.
        let earliest = self.heard_at + 3 * self.repair_time();
        if now < earliest {
            return Ok(Some(earliest));
        }
        self.sender.is_muted = true;
        Err(idle_failure())
    }
}
