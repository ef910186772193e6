//! Looks after the paths that are not active: those being probed, and those that were left.
//!
//! quiche finds a packet lost only when a later one of the same path is acknowledged, so what was in
//! flight on a dead path would never be sent again. To have it swept up, one more packet is made for
//! that path and sent over the active one.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use quiche::RecvInfo;

use crate::transport::quic::Connection;
use crate::transport::quic::active_path;
use crate::transport::quic::io::Pair;
use crate::transport::quic::mtu;

const PROBES_PER_CALL: usize = 8;
/// Flags, a connection ID, a packet number, four bytes of frames and a tag.
const SHORTEST_PACKET: usize = 1 + 1 + 4 + 16;
const LONGEST_PING: usize = 1 + 20 + 4 + 4 + 16;

pub struct InactivePaths {
    pub active: Pair,
    pub has_moved: bool,
    /// A server's paths may share a connection ID, which then must not be retired.
    pub shares_ids: bool,
    pub proven: HashSet<Pair>,
    /// For each path that is not active, its count of timeouts when it was last swept. `None` is due.
    swept: HashMap<Pair, Option<usize>>,
    /// While a server's active path is not proven: when to ask again.
    challenge_at: Option<Instant>,
    /// When the peer retires an ID that a client's two paths share, quiche forgets it for one only, and
    /// cannot send on the other until that has received a packet. So it is lent the next.
    pub needs_packet: bool,
    pub packets_lent: usize,
}

/// Gives a path a connection ID that has not been seen, if there is one, and asks for a probe on it.
pub fn probe_afresh(connection: &mut Connection, (local, peer): Pair) {
    if let Ok(id) = connection.probe_path(local, peer)
        && connection.available_dcids() > 0
        && let Err(error) = connection.retire_dcid(id)
    {
        log::debug!("a QUIC path keeps its connection ID: {error}");
    }
}

/// The path that a client has come back to after its validation failed, as it does in an outage. quiche
/// makes it the active one, but closes the connection at the next packet unless it has been probed anew.
pub fn failed_active_path(connection: &Connection) -> Option<Pair> {
    // This is `None` just when quiche finds no path to use.
    let path = active_path(connection).filter(|_| connection.get_next_release_time().is_none())?;
    Some((path.local_addr, path.peer_addr))
}

/// Makes a packet for a path that has room for a PING, and none for a PATH_CHALLENGE.
fn bare_ping(connection: &mut Connection, (local, peer): Pair, packet: &mut [u8]) -> Option<usize> {
    // This packet does not go to that address, so it must not wait for the right to send there.
    // quiche grants three bytes for each that arrives, and drops these as too short.
    let _ = connection.recv(&mut [0x40; SHORTEST_PACKET - 1], RecvInfo { from: peer, to: local });
    connection.send_ack_eliciting_on_path(local, peer).ok()?;
    (SHORTEST_PACKET..=LONGEST_PING).find_map(|room| {
        let made = connection.send_on_path(&mut packet[..room], Some(local), Some(peer));
        made.ok().map(|(length, _)| length)
    })
}

impl InactivePaths {
    pub fn new(active: Pair) -> Self {
        Self {
            active,
            has_moved: false,
            shares_ids: false,
            proven: [active].into(),
            swept: HashMap::new(),
            challenge_at: None,
            needs_packet: false,
            packets_lent: 0,
        }
    }

    pub fn leave(&mut self, pair: Pair) {
        self.swept.insert(pair, None);
    }

    pub fn forget(&mut self, pair: Pair) {
        self.proven.remove(&pair);
        self.swept.remove(&pair);
    }

    /// Gives quiche a datagram, while `needs_packet`.
    pub fn receive(
        &mut self,
        connection: &mut Connection,
        datagram: &mut [u8],
        info: RecvInfo,
    ) -> quiche::Result<usize> {
        let spare = |connection: &Connection| connection.path_stats().find(|path| !path.active);
        let Some(before) = spare(connection).filter(|_| (info.to, info.from) == self.active) else {
            return connection.recv(datagram, info);
        };
        let result =
            connection.recv(datagram, RecvInfo { from: before.peer_addr, to: before.local_addr });
        let lent = spare(connection).map_or(0, |path| path.recv.saturating_sub(before.recv));
        (self.needs_packet, self.packets_lent) = (lent == 0, self.packets_lent + lent);
        result
    }

    /// quiche repeats a lost PATH_CHALLENGE only after a timeout, and there may be none. The server would
    /// then go on sending no more than three times what it receives. Returns when to call it again.
    pub fn renew_challenge(
        &mut self,
        connection: &mut Connection,
        period: Duration,
        now: Instant,
    ) -> Option<Instant> {
        if !connection.is_server() || self.proven.contains(&self.active) {
            self.challenge_at = None;
        } else if *self.challenge_at.get_or_insert(now + period) <= now {
            self.challenge_at = Some(now + period);
            // It fails only for a path without a connection ID.
            let _ = connection.probe_path(self.active.0, self.active.1);
        }
        self.challenge_at
    }

    /// Sends all that is for other paths than the active one. `probed` is in use by a client.
    pub fn tend(
        &mut self,
        connection: &mut Connection,
        probed: Option<Pair>,
        mut send: impl FnMut(&[u8], Pair),
    ) {
        let paths: Vec<_> = connection.path_stats().collect();
        let Some(active) = paths.iter().find(|path| path.active) else { return };
        let (pair, mut packet) = ((active.local_addr, active.peer_addr), [0; mtu::BASE]);
        if pair != self.active {
            self.leave(self.active);
            self.swept.remove(&pair);
            (self.active, self.has_moved) = (pair, true);
        }
        // The answer to a probe validates its path, which a client must not get for an address of its choice.
        let is_server = connection.is_server();
        let is_proven = |pair| !is_server || self.proven.contains(&pair);
        for path in paths.iter().filter(|path| !path.active) {
            let (pair, count) = ((path.local_addr, path.peer_addr), Some(path.total_pto_count));
            let last = self.swept.insert(pair, count).unwrap_or(Some(0));
            if last == count || probed == Some(pair) {
                continue;
            }
            // A path also fails for good if its probes are lost, and quiche needs one to fall back on.
            let is_fresh = last.is_none() && !self.shares_ids;
            if is_server && !(is_fresh && is_proven(pair) && is_proven(self.active)) {
                if let Some(length) = bare_ping(connection, pair, &mut packet) {
                    send(&packet[..length], self.active);
                }
                continue;
            }
            match is_fresh {
                true => probe_afresh(connection, pair),
                false => drop(connection.probe_path(pair.0, pair.1)),
            }
            if let Ok((length, _)) =
                connection.send_on_path(&mut packet, Some(pair.0), Some(pair.1))
            {
                send(&packet[..length], self.active);
            }
        }
        // Given an address that the active path lacks, quiche sends only the probes that are due.
        let mut left = PROBES_PER_CALL;
        for path in paths.iter().filter(|path| !path.active) {
            let (from, to) = match path.local_addr == self.active.0 {
                true => (None, Some(path.peer_addr)),
                false => (Some(path.local_addr), None),
            };
            while left > 0
                && let Ok((length, info)) = connection.send_on_path(&mut packet, from, to)
            {
                send(&packet[..length], (info.from, info.to));
                left -= 1;
            }
        }
    }
}
