//! Takes packets from quiche and sends them: paced, and in batches that the kernel segments.

use std::time::{Duration, Instant};

use super::Connection;
use super::home::{Home, Pair, Parcel};
use super::trail::SAFE_PACKET;
use crate::error::Result;

/// The limits of one UDP_SEGMENT call.
const BATCH_BYTES: usize = 65_000;
const BATCH_PACKETS: usize = 64;
const BATCHES_PER_PASS: usize = 16;
/// Timers are not worth setting for less, so this much of the schedule may go as a burst.
const BURST: Duration = Duration::from_millis(1);
const LEAST_BURST_PACKETS: usize = 10;

pub enum Outcome {
    /// quiche has nothing more, or may send no more.
    Drained,
    /// The pass's share is used.
    More,
    Paced(Instant),
    SocketFull,
}

/// In bytes per second. Twice the window in a round trip leaves room for slow start, and a window
/// that is no larger than the first may go as a burst (RFC 9002 section 7.7).
pub fn pacing_rate(window: usize, packet: usize, rtt: Duration) -> Option<f64> {
    (window > LEAST_BURST_PACKETS * packet)
        .then(|| 2.0 * window as f64 / rtt.as_secs_f64().max(1e-6))
}

pub struct Sender {
    pub traffic_class: u8,
    /// Once there are several paths: the one to send on, and whether it is not the first.
    pub path: Option<(Pair, bool)>,
    /// All that quiche has given so far.
    pub bytes: usize,
    /// Packets that the socket had no room for.
    pending: Vec<(Vec<u8>, Parcel)>,
    /// When the packets sent so far would all have left at the pacing rate.
    schedule: Instant,
}

impl Sender {
    pub fn new(traffic_class: u8, now: Instant) -> Self {
        Self { traffic_class, path: None, bytes: 0, pending: Vec::new(), schedule: now }
    }

    fn emit(&mut self, home: &Home, data: &[u8], segment: usize, pair: Pair) {
        let segment = if data.len() > segment { segment as u16 } else { 0 };
        let parcel = Parcel { pair, segment, traffic_class: self.traffic_class };
        if !self.pending.is_empty() || !home.send(data, parcel) {
            self.pending.push((data.into(), parcel));
        }
    }

    /// `rate` is in bytes per second; `None` sends without pacing. `feed` is called before each packet.
    pub fn flush(
        &mut self,
        connection: &mut Connection,
        home: &Home,
        buffer: &mut [u8],
        rate: Option<f64>,
        mut feed: impl FnMut(&mut Connection),
    ) -> Result<Outcome> {
        let sent = self
            .pending
            .iter()
            .take_while(|(data, parcel)| home.writable() && home.send(data, *parcel))
            .count();
        self.pending.drain(..sent);
        for _ in 0..BATCHES_PER_PASS {
            let now = Instant::now();
            if !self.pending.is_empty() {
                return Ok(Outcome::SocketFull);
            }
            if rate.is_some() && self.schedule > now + BURST {
                return Ok(Outcome::Paced(self.schedule - BURST));
            }
            let packet = connection.max_send_udp_payload_size();
            let burst = rate.map_or(usize::MAX, |rate| (rate * BURST.as_secs_f64()) as usize);
            let most = burst.max(LEAST_BURST_PACKETS * packet);
            let (bytes, is_drained, release) =
                self.batch(connection, home, buffer, most, &mut feed)?;
            self.bytes += bytes;
            // BBR paces by itself; quiche leaves it to us for the others.
            let cost =
                rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate));
            // A short burst that emptied the queue owes nothing, or acknowledgements would be paced.
            let cost = if is_drained && bytes < 2 * packet { Duration::ZERO } else { cost };
            self.schedule = (self.schedule.max(now) + cost).max(release.unwrap_or(now));
            if is_drained {
                return Ok(if self.pending.is_empty() {
                    Outcome::Drained
                } else {
                    Outcome::SocketFull
                });
            }
        }
        Ok(Outcome::More)
    }

    /// Fills the buffer once. Each run of equal packets, with one shorter at its end, is one call.
    fn batch(
        &mut self,
        connection: &mut Connection,
        home: &Home,
        buffer: &mut [u8],
        most: usize,
        mut feed: impl FnMut(&mut Connection),
    ) -> Result<(usize, bool, Option<Instant>)> {
        let (mut start, mut end, mut segment, mut path, mut release) = (0, 0, 0, None, None);
        let mut result = Ok(false);
        let (from, to) = self.path.map(|(pair, _)| pair).unzip();
        let has_moved = self.path.is_some_and(|(_, has_moved)| has_moved);
        let (longest, is_probing) = match has_moved {
            true => (SAFE_PACKET, false),
            false => (connection.max_send_udp_payload_size(), connection.pmtu().is_none()),
        };
        for _ in 0..BATCH_PACKETS {
            if end >= most || end + longest > BATCH_BYTES {
                break;
            }
            feed(connection);
            let room = &mut buffer[end..if has_moved { end + longest } else { BATCH_BYTES }];
            let (length, info) = match connection.send_on_path(room, from, to) {
                Ok(packet) => packet,
                Err(error) => {
                    result = if error == quiche::Error::Done { Ok(true) } else { Err(error) };
                    break;
                }
            };
            // A probe that is too large must not take its neighbours with it.
            let is_probe = is_probing
                && segment > quiche::MIN_CLIENT_INITIAL_LEN
                && end - start == segment
                && length != segment;
            if let Some(old) = path
                && (old != (info.from, info.to)
                    || length > segment
                    || (end - start) % segment != 0
                    || is_probe)
            {
                self.emit(home, &buffer[start..end], segment, old);
                start = end;
            }
            segment = if start == end { length } else { segment };
            (end, path, release) = (end + length, Some((info.from, info.to)), Some(info.at));
        }
        path.inspect(|&path| self.emit(home, &buffer[start..end], segment, path));
        Ok((end, result?, release))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_long_round_trip_does_not_slow_a_flow_within_its_first_window() {
        let rtt = Duration::from_millis(500);
        assert_eq!(pacing_rate(14_720, 1472, rtt), None);
        assert_eq!(pacing_rate(20_000, 1472, rtt), Some(80_000.0));
    }
}
