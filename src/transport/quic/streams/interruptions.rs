//! Finds the streams that the peer has reset or stopped, or ended with no event.
//!
//! quiche raises no event for a stop, nor for the reset of a stream with unread data, and it drops a
//! stopped stream's data as if that were acknowledged. It does count both frames, but reading its
//! counts visits every stream.

use std::time::{Duration, Instant};

use super::census::Totals;
use super::{Streams, is_kept};
use crate::transport::quic::Connection;
use crate::transport::quic::member::{Fin, Turns};

/// With more streams than this, reading the counts is rationed to about a hundredth of the time.
const FEW: usize = 256;
const INTERVAL_PER_STREAM: Duration = Duration::from_micros(1);
/// Up to this many streams are searched for silent ends after each batch of packets, and more after a delay.
const SEARCHED_AT_ONCE: usize = 8;
const SEARCH_DELAY: Duration = Duration::from_millis(10);
/// Among thousands, each visit misses the cache. This keeps the search below half a percent of the time.
const SEARCH_DELAY_PER_STREAM: Duration = Duration::from_micros(40);

impl Streams {
    /// After each datagram, since only then can data that was dropped be told from data that arrived.
    pub fn check_releases(&mut self, connection: &mut Connection) {
        self.census.is_owed = true;
        while let Some(key) = { self.holdings.releases.borrow_mut().pop() } {
            self.deliveries = self.deliveries.wrapping_add(1);
            self.has_traffic = true;
            if let Some(member) = self.members.get_mut(key)
                && member.unacked.has_released.get()
            {
                member.check_stop(connection);
                member.unacked.has_released.set(false);
                if member.has_sent_all && member.unacked.held.get() == 0 {
                    member.owner.wake();
                }
                // If one copy of some data is acknowledged while another waits, the stream stays in
                // quiche's queue with nothing to send, and would block those behind it.
                if member.timeouts_before != self.timeouts && !member.unacked.is_in_quiche() {
                    for stream in
                        member.streams.iter_mut().filter(|it| matches!(it.fin, Fin::Unsent))
                    {
                        stream.set_turns(connection, Turns::Parked);
                    }
                }
            }
        }
    }

    pub fn has_unacknowledged(&self) -> bool {
        self.holdings.unacknowledged.get() > 0
    }

    /// As of the last census.
    pub fn totals(&self) -> Totals {
        self.census.totals
    }

    /// Returns when to call again, if it is too soon.
    pub fn take_census(&mut self, connection: &mut Connection, now: Instant) -> Option<Instant> {
        if self.census.is_owed {
            let count = self.routes.len();
            let delay = SEARCH_DELAY + SEARCH_DELAY_PER_STREAM * count as u32;
            self.census.search_at.get_or_insert(if count > SEARCHED_AT_ONCE {
                now + delay
            } else {
                now
            });
        }
        let again_at = self.find_interruptions(connection, now);
        // Not while a reset may be uncounted.
        if again_at.is_none() && self.census.search_at.take_if(|time| *time <= now).is_some() {
            for (_, member) in &mut self.members {
                member.find_silent_ends(connection, false);
            }
            self.unforgotten.retain(|&id| is_kept(connection, id));
            self.orphans
                .retain(|&id, orphan| orphan.stopping.is_some() || !connection.stream_finished(id));
        }
        again_at.or(self.census.search_at)
    }

    /// Those that released no data.
    fn find_interruptions(&mut self, connection: &mut Connection, now: Instant) -> Option<Instant> {
        let (census, streams) = (&mut self.census, self.routes.len());
        if !census.is_owed || census.not_before.is_some_and(|time| now < time) {
            return census.not_before.filter(|_| census.is_owed);
        }
        census.is_owed = false;
        census.not_before = (streams > FEW).then(|| now + INTERVAL_PER_STREAM * streams as u32);
        let stats = connection.stats();
        census.totals = Totals { acked: stats.acked_bytes, lost: stats.lost_bytes };
        // Like a timeout, one makes a second copy of data that has arrived.
        if std::mem::replace(&mut census.spurious_losses, stats.spurious_lost)
            != stats.spurious_lost
        {
            self.timeouts = self.timeouts.wrapping_add(1);
        }
        let (resets, stops) = (stats.reset_stream_count_remote, stats.stopped_stream_count_remote);
        let has_reset = std::mem::replace(&mut census.resets, resets) != resets;
        let has_stopped = std::mem::replace(&mut census.stops, stops) != stops;
        if has_reset || has_stopped {
            for (_, member) in &mut self.members {
                member.check_stop(connection);
                member.probe(connection);
                member.find_silent_ends(connection, has_reset);
            }
        }
        None
    }
}
