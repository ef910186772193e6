//! How long a connection's packets are. No I/O and no clock.
//!
//! quiche discovers the MTU of the first path, once. From then on this keeps packets shorter when
//! the path narrows or changes, by giving quiche less room, and lets them grow again.

mod black_hole;
mod progress;
mod search;

use std::time::{Duration, Instant};

use black_hole::BlackHoleDetector;
pub use progress::{LEAST, Progress};
use search::Search;

/// What QUIC asks of every path (RFC 9000 section 14).
pub const BASE: usize = quiche::MIN_CLIENT_INITIAL_LEN;
/// Only a long datagram can show that long datagrams pass again, so after this they are allowed to try.
const DATAGRAM_RETRY: Duration = Duration::from_secs(60);

pub struct PathMtu {
    /// What quiche has found, and so the most that it sends apart from its own probes.
    pub largest: usize,
    /// Set while packets are kept shorter than that.
    search: Option<Box<Search>>,
    detector: BlackHoleDetector,
    has_timed_out: bool,
    /// Until a client's handshake is acknowledged, quiche would join its last packets and a full one of
    /// data in a datagram as long as its first probe.
    pub is_in_handshake: bool,
}

impl PathMtu {
    pub fn new(is_in_handshake: bool) -> Self {
        let detector = BlackHoleDetector::default();
        Self { largest: BASE, search: None, detector, has_timed_out: false, is_in_handshake }
    }

    /// The length of a full packet.
    pub fn packet(&self) -> usize {
        self.search.as_ref().map_or(self.largest, |search| search.length.min(self.largest))
    }

    /// The longest packet that a datagram may need. A mere suspicion does not shorten it.
    pub fn datagram_packet(&self, now: Instant) -> usize {
        let failed_at = self.search.as_ref().and_then(|search| search.failed_at);
        let is_narrow = failed_at.is_some_and(|time| now < time + DATAGRAM_RETRY);
        if is_narrow { self.packet() } else { self.largest }
    }

    /// How long the next packet may be. `None` leaves that to quiche.
    pub fn room(&mut self, now: Instant) -> Option<usize> {
        if self.has_timed_out {
            return Some(LEAST);
        }
        let Some(search) = &mut self.search else { return self.is_in_handshake.then_some(BASE) };
        Some(search.wanted(self.largest, now).unwrap_or(search.length))
    }

    pub fn on_sent(&mut self, length: usize, now: Instant) {
        self.has_timed_out = false;
        self.detector.on_sent(length, self.packet());
        if let Some(search) = &mut self.search {
            search.on_sent(length, now);
        }
    }

    /// The next packet will fit any path, so that its acknowledgement shows what was lost.
    pub fn on_timeout(&mut self) {
        self.has_timed_out = true;
    }

    /// Starts over, on a path that may carry up to `ceiling`.
    pub fn on_new_path(&mut self, ceiling: usize) {
        self.search = Some(Search::new(BASE, ceiling).into());
        self.detector = BlackHoleDetector::default();
    }

    /// The kernel has refused a packet, or an ICMP message has. One that claims less than `BASE` is not
    /// believed until packets are lost (RFC 9000 section 14.2.1).
    pub fn on_too_big(&mut self, route_limit: usize, repair_time: Duration, now: Instant) {
        let length = route_limit.max(BASE);
        if length < self.packet() {
            let mut search = Search::new(length, length);
            search.failed_at = Some(now);
            self.search = Some(search.into());
            self.detector.restart(repair_time, now);
        }
    }

    /// `route_limit` is what the kernel knows of the path, and is asked only if packets must shrink.
    pub fn observe(
        &mut self,
        progress: &Progress,
        route_limit: impl FnOnce() -> usize,
        now: Instant,
    ) {
        let mut lost = progress.lost;
        if let Some(search) = &mut self.search {
            lost = search.unexplained(lost);
            search.observe(progress, now);
        }
        self.search.take_if(|search| search.length >= self.largest);
        if let Some(blocked) =
            self.detector.observe(&Progress { lost, ..*progress }, self.packet(), now)
        {
            let route_limit = route_limit();
            let length = if blocked > BASE && route_limit >= BASE { BASE } else { LEAST };
            self.search = Some(Search::new(length, route_limit).into());
            self.detector.restart(progress.repair_time, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(50);

    /// A path on which each round trip carries the same messages, with seeded loss.
    struct Path {
        mtu: PathMtu,
        now: Instant,
        chance: fastrand::Rng,
    }

    impl Path {
        fn new() -> Self {
            let mtu = PathMtu { largest: 1472, ..PathMtu::new(false) };
            Self { mtu, now: Instant::now(), chance: fastrand::Rng::with_seed(1) }
        }

        /// Returns the length of a full packet after each round trip.
        fn run(
            &mut self,
            rounds: usize,
            limit: usize,
            loss: f64,
            messages: &[usize],
        ) -> Vec<usize> {
            (0..rounds).map(|_| self.round(limit, loss, messages)).collect()
        }

        fn round(&mut self, limit: usize, loss: f64, messages: &[usize]) -> usize {
            let mut fates = Vec::new();
            for &message in messages {
                let length = message.min(self.mtu.room(self.now).unwrap_or(self.mtu.largest));
                self.mtu.on_sent(length, self.now);
                fates.push((length, length <= limit && self.chance.f64() >= loss));
            }
            self.now += RTT;
            if !fates.iter().any(|&(_, has_arrived)| has_arrived) {
                self.mtu.on_timeout();
            }
            for batch in fates.chunks(8) {
                let sum = |fate| batch.iter().filter(|p| p.1 == fate).map(|p| p.0).sum();
                let (acked, lost) = (sum(true), sum(false));
                let progress = Progress { acked, lost, window: 1 << 20, repair_time: 2 * RTT };
                self.mtu.observe(&progress, || 1472, self.now);
            }
            self.mtu.packet()
        }
    }

    const BULK: [usize; 100] = [usize::MAX; 100];

    #[test]
    fn packets_shrink_at_once_settle_close_to_the_limit_and_grow_again() {
        for limit in [1471, 1372, 1201, 1000, 600] {
            let mut path = Path::new();
            let lengths = path.run(1000, limit, 0.01, &BULK);
            assert!(lengths[3] <= limit, "{limit}: {lengths:?}");
            assert!((limit - 16..=limit).contains(&lengths[999]), "{limit}: {lengths:?}");
            assert_eq!(path.run(700, 1472, 0.01, &BULK).last(), Some(&1472));
        }
    }

    #[test]
    fn random_loss_leaves_packets_as_they_are() {
        let lengths = Path::new().run(2000, 1472, 0.05, &BULK);
        assert!(lengths.iter().all(|&length| length == 1472));
    }

    #[test]
    fn heavy_loss_seldom_shrinks_packets_below_the_messages() {
        let lengths = Path::new().run(300, 1472, 0.25, &[1040; 50]);
        assert!(lengths.iter().filter(|&&length| length < 1040).count() < 10, "{lengths:?}");
    }

    #[test]
    fn one_long_message_among_many_shorter_ones_is_not_lost_for_ever() {
        for (long, others) in [(1472, 1300), (1420, 1300), (1472, 80)] {
            let mut messages = [others; 50];
            messages[20] = long;
            let lengths = Path::new().run(8, 1372, 0.0, &messages);
            assert!(lengths[7] <= 1372, "{long} among {others}");
        }
    }

    #[test]
    fn datagrams_shrink_only_once_probes_have_failed() {
        let mut path = Path::new();
        path.run(1, 0, 0.0, &BULK);
        assert_eq!(path.mtu.datagram_packet(path.now), 1472);
        path.run(30, 1300, 0.0, &BULK);
        assert!(path.mtu.datagram_packet(path.now) <= 1300);
        assert_eq!(path.mtu.datagram_packet(path.now + DATAGRAM_RETRY), 1472);
    }
}
