//! What the flows of a context have seen of their paths. Nothing is sent in order to measure.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::ends::{Ends, Place};
use crate::expiring::ExpiringMap;
use crate::properties::Id;
use crate::transport::Channel;

const INTERVAL: Duration = Duration::from_secs(1);
const LIFETIME: Duration = Duration::from_secs(3600);
/// Less than this says nothing of a path's throughput.
const LEAST_BYTES: u64 = 64 * 1024;
const PATHS_PER_PEER: usize = 64;

/// Each is an average in which the latest sample counts half.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub rtt_ms: Option<f64>,
    /// The share of packets that were sent again.
    pub loss: Option<f64>,
    /// In bits per second, both directions together.
    pub throughput: Option<f64>,
}

struct Peer {
    sampled_at: Instant,
    /// By local end; the latest last.
    paths: Vec<(Place, Figures)>,
}

pub struct Measures(ExpiringMap<Place, Peer>);

/// Where one flow's last sample left off.
#[derive(Clone, Copy)]
pub struct Gauge {
    at: Option<Instant>,
    bytes: u64,
    /// Packets sent, and sent again.
    packets: [u64; 2],
    /// It had only one path to take.
    is_routine: bool,
}

impl Gauge {
    pub fn new(is_routine: bool) -> Self {
        Self { at: None, bytes: 0, packets: [0; 2], is_routine }
    }

    /// The flow has moved, having carried `bytes` so far.
    pub fn restart(&mut self, bytes: u64, now: Instant) {
        (self.at, self.bytes) = (Some(now), bytes);
    }

    /// Whether a last sample could tell anything that the one before has not.
    pub fn has_news(&self, bytes: u64, now: Instant) -> bool {
        !self.is_routine || bytes.saturating_sub(self.bytes) >= LEAST_BYTES || self.is_due(now)
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.at.is_none_or(|at| now >= at + INTERVAL)
    }
}

impl Measures {
    pub fn new(capacity: usize) -> Self {
        Self(ExpiringMap::new(capacity))
    }

    pub fn get(&self, Ends { local, remote }: &Ends, now: Instant) -> Figures {
        let paths = self.0.get(remote, now).map_or(&[][..], |peer| &peer.paths);
        paths
            .iter()
            .find(|(known, _)| known == local)
            .map(|(_, figures)| *figures)
            .unwrap_or_default()
    }

    /// `bytes` is all that the flow has moved so far. `offered` is set if it is on such a path.
    pub fn sample(
        &mut self,
        gauge: &mut Gauge,
        channel: &dyn Channel,
        offered: Option<Ends>,
        bytes: u64,
        now: Instant,
    ) -> Option<()> {
        let (local, remote) = match offered {
            Some(Ends { local, remote }) => (Some(local), remote),
            None => (None, Place::Ip(channel.remote()?.ip())),
        };
        let last = *gauge;
        (gauge.at, gauge.bytes) = (Some(now), bytes);
        let (moved, known) = (bytes.saturating_sub(last.bytes), self.0.get(&remote, now));
        // A stream of short connections would pay system calls to learn the same thing.
        if last.is_routine
            && moved < LEAST_BYTES
            && known.is_some_and(|peer| now < peer.sampled_at + INTERVAL)
        {
            return None;
        }
        let local = local.or_else(|| Some(Place::Ip(channel.local()?.ip())))?;
        let stats = channel.fact(Id::PathStats).unwrap_or_default();
        gauge.packets =
            ["packetsSent", "retransmissions"].map(|name| stats[name].as_u64().unwrap_or(0));
        let [sent, again] = [0, 1].map(|i| gauge.packets[i].saturating_sub(last.packets[i]) as f64);
        let seconds = last
            .at
            .map(|at| (now - at).as_secs_f64())
            .filter(|&seconds| seconds > 0.0 && moved >= LEAST_BYTES);

        let ends = Ends { local, remote };
        let old = self.get(&ends, now);
        let mean = |old: Option<f64>, new: Option<f64>| {
            old.zip(new).map(|(old, new)| old.midpoint(new)).or(new).or(old)
        };
        let figures = Figures {
            rtt_ms: mean(old.rtt_ms, stats["rttMs"].as_f64()),
            loss: mean(old.loss, (sent > 0.0).then(|| (again / sent).min(1.0))),
            throughput: mean(old.throughput, seconds.map(|seconds| 8.0 * moved as f64 / seconds)),
        };
        let mut paths: Vec<_> = known
            .iter()
            .flat_map(|peer| &peer.paths)
            .filter(|(local, _)| *local != ends.local)
            .cloned()
            .collect();
        paths.push((ends.local, figures));
        paths.drain(..paths.len().saturating_sub(PATHS_PER_PEER));
        self.0.insert(ends.remote, Peer { sampled_at: now, paths }, now + LIFETIME);
        Some(())
    }

    /// `name` gives the interface that has a local address.
    pub fn to_json(&self, name: impl Fn(IpAddr) -> Option<String>, now: Instant) -> Json {
        let describe = |remote: &Place, (local, figures): &(Place, Figures)| {
            let (address, path) = match local {
                Place::Ip(ip) => (Some(*ip), None),
                Place::Named(id) => (None, Some(&**id)),
            };
            json!({
                "interface": address.and_then(&name),
                "localAddress": address.map(|ip| ip.to_string()),
                "path": path,
                "remoteAddress": remote.to_string(),
                "rttMs": figures.rtt_ms,
                "loss": figures.loss,
                "throughput": figures.throughput.map(|rate| rate as u64),
            })
        };
        self.0
            .iter(now)
            .flat_map(|(remote, peer)| peer.paths.iter().map(|path| describe(remote, path)))
            .collect()
    }
}
