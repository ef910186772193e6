//! Looks after the paths that are not active: those being probed, and those that were left.
//!
//! quiche finds a packet lost only when a later one of the same path is acknowledged, so what was in
//! flight on a dead path would never be sent again. To have it swept up, one more packet is made for
//! that path and sent over the active one.

use std::collections::{HashMap, HashSet};

use quiche::RecvInfo;

use super::Connection;
use super::active_path;
use super::home::Pair;

/// quiche discovers the MTU of the first path only, so on others this is all that is sure to fit.
pub const SAFE_PACKET: usize = quiche::MIN_CLIENT_INITIAL_LEN;
const PROBES_PER_CALL: usize = 8;

pub struct Trail {
    pub active: Pair,
    pub has_moved: bool,
    /// A server's paths may share a connection ID, which then must not be retired.
    pub shares_ids: bool,
    pub proven: HashSet<Pair>,
    /// For each path that is not active, its count of timeouts when it was last swept. `None` is due.
    swept: HashMap<Pair, Option<usize>>,
    /// The same count for the active path, when it was last asked for.
    timeouts: usize,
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

impl Trail {
    pub fn new(active: Pair) -> Self {
        Self {
            active,
            has_moved: false,
            shares_ids: false,
            proven: [active].into(),
            swept: HashMap::new(),
            timeouts: 0,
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

    /// Whether a timer of the active path has fired since the last call.
    pub fn has_timed_out(&mut self, connection: &Connection) -> bool {
        let count = active_path(connection).map_or(0, |path| path.total_pto_count);
        std::mem::replace(&mut self.timeouts, count) != count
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
        let (pair, mut packet) = ((active.local_addr, active.peer_addr), [0; SAFE_PACKET]);
        if pair != self.active {
            self.leave(self.active);
            self.swept.remove(&pair);
            (self.active, self.has_moved) = (pair, true);
        }
        // The answer to a sweep validates its path, which a client must not get for an address of its choice.
        let is_server = connection.is_server();
        let is_proven = |path: &&quiche::PathStats| {
            !is_server || self.proven.contains(&(path.local_addr, path.peer_addr))
        };
        for path in
            paths.iter().filter(|path| !path.active && is_proven(path) && is_proven(&active))
        {
            let (pair, count) = ((path.local_addr, path.peer_addr), Some(path.total_pto_count));
            let last = self.swept.insert(pair, count).unwrap_or(Some(0));
            if last == count || probed == Some(pair) {
                continue;
            }
            match last {
                None if !self.shares_ids => probe_afresh(connection, pair),
                _ => drop(connection.probe_path(pair.0, pair.1)),
            }
            if let Ok((length, _)) =
                connection.send_on_path(&mut packet, Some(pair.0), Some(pair.1))
            {
                send(&packet[..length], self.active);
            }
        }
        for _ in 0..PROBES_PER_CALL {
            let Ok((length, info)) = connection.send(&mut packet) else { break };
            send(&packet[..length], (info.from, info.to));
            if (info.from, info.to) == self.active {
                break;
            }
        }
    }
}
