//! Takes packets from quiche and sends them: paced, and in batches that the kernel segments.

use std::time::Instant;

use super::Connection;
use super::active_path;
use super::io::{Io, Pair, Sent, Transmit};
use super::mtu::PathMtu;
use super::pacing::{Pace, Pacer};
use super::streams::{Round, Streams};
use crate::error::Result;
use crate::sys::datagram::{BATCH_BYTES, BATCH_DATAGRAMS};

const BATCHES_PER_PASS: usize = 16;

pub enum Outcome {
    /// quiche has nothing more, or may send no more.
    Drained,
    /// The pass's share is used.
    More,
    Paced(Instant),
    SocketFull,
}

struct Burst {
    bytes: usize,
    is_drained: bool,
    /// When quiche would send the next packet.
    release: Instant,
}

pub struct Sender {
    pub traffic_class: u8,
    /// Once there are several paths: the one to send on.
    pub path: Option<Pair>,
    pub mtu: PathMtu,
    /// The packet that the longest of the queued datagrams needs.
    pub datagram_packet: usize,
    /// The kernel has refused a packet for its length.
    pub was_too_big: bool,
    /// An idle timeout ends a connection in silence (RFC 9000 section 10.1).
    pub is_muted: bool,
    /// Packets that the socket had no room for.
    pending: Vec<(Vec<u8>, Transmit)>,
    /// The first packet after the last timeout, until the peer acknowledges anything.
    last_probe: Option<Box<(Vec<u8>, Transmit)>>,
    is_probe_next: bool,
    pub pacer: Pacer,
}

impl Sender {
    pub fn new(traffic_class: u8, is_client: bool, now: Instant) -> Self {
        Self {
            traffic_class,
            path: None,
            mtu: PathMtu::new(is_client),
            datagram_packet: 0,
            was_too_big: false,
            is_muted: false,
            pending: Vec::new(),
            last_probe: None,
            is_probe_next: false,
            pacer: Pacer::new(now),
        }
    }

    pub fn on_timeout(&mut self) {
        self.mtu.on_timeout();
        self.is_probe_next = true;
    }

    pub fn on_acknowledgement(&mut self) {
        self.last_probe = None;
        self.is_probe_next = false;
    }

    /// With a full window, quiche sends nothing until its next probe, however long it has backed off.
    pub fn repeat_probe(&self, io: &Io) {
        if let Some((packet, transmit)) = self.last_probe.as_deref() {
            io.send(packet, *transmit);
        }
    }

    /// Returns false if the socket is full.
    fn transmit(&mut self, io: &Io, data: &[u8], transmit: Transmit) -> bool {
        let sent = if self.is_muted { Sent::Gone } else { io.send(data, transmit) };
        self.was_too_big |= sent == Sent::TooBig;
        sent != Sent::NoRoom
    }

    fn emit(&mut self, io: &Io, data: &[u8], segment: usize, pair: Pair) {
        let transmit = Transmit { pair, segment: 0, traffic_class: self.traffic_class };
        if std::mem::take(&mut self.is_probe_next) {
            self.last_probe = Some(Box::new((data[..segment].into(), transmit)));
        }
        let transmit =
            Transmit { segment: if data.len() > segment { segment as u16 } else { 0 }, ..transmit };
        if !self.pending.is_empty() || !self.transmit(io, data, transmit) {
            self.pending.push((data.into(), transmit));
        }
    }

    /// There is no `round` during the handshake.
    pub fn flush(
        &mut self,
        connection: &mut Connection,
        io: &Io,
        buffer: &mut [u8],
        pace: Pace,
        (streams, round): (&mut Streams, &mut Option<Round>),
    ) -> Result<Outcome> {
        let mut pending = std::mem::take(&mut self.pending);
        let sent = pending
            .iter()
            .take_while(|(data, transmit)| io.writable() && self.transmit(io, data, *transmit))
            .count();
        pending.drain(..sent);
        self.pending = pending;
        for _ in 0..BATCHES_PER_PASS {
            let now = Instant::now();
            if !self.pending.is_empty() {
                return Ok(Outcome::SocketFull);
            }
            if let Some(time) = self.pacer.blocked_until(now).filter(|_| pace != Pace::Off) {
                return Ok(Outcome::Paced(time));
            }
            let packet = self.mtu.packet();
            let most = self.pacer.burst(pace, packet);
            let burst = self.burst(connection, io, buffer, (most, now), (streams, round))?;
            // A short burst that emptied the queue owes nothing, or acknowledgements would be paced.
            let is_free = burst.is_drained && burst.bytes < packet;
            self.pacer.charge(pace, if is_free { 0 } else { burst.bytes }, burst.release, now);
            if burst.is_drained {
                let is_out = self.pending.is_empty();
                return Ok(if is_out { Outcome::Drained } else { Outcome::SocketFull });
            }
        }
        Ok(Outcome::More)
    }

    /// How long the next packet may be.
    fn room(&mut self, connection: &Connection, now: Instant) -> Option<usize> {
        if connection.dgram_send_queue_len() == 0 {
            self.datagram_packet = 0;
        }
        // On a later path, quiche would ignore even the peer's limit.
        let room = self.mtu.room(now).or(self.path.map(|_| self.mtu.largest))?;
        Some(if self.is_probe_next { room } else { room.max(self.datagram_packet) })
    }

    /// Fills the buffer once. Each run of equal packets, with one shorter at its end, is one call.
    fn burst(
        &mut self,
        connection: &mut Connection,
        io: &Io,
        buffer: &mut [u8],
        (most, now): (usize, Instant),
        (streams, round): (&mut Streams, &mut Option<Round>),
    ) -> Result<Burst> {
        let (mut start, mut end, mut segment, mut path) = (0, 0, 0, None);
        let mut last_length = 0;
        let (mut result, mut release) = (Ok(false), now);
        let (from, to) = self.path.unzip();
        let (packet, longest) = (self.mtu.packet(), connection.max_send_udp_payload_size());
        for _ in 0..BATCH_DATAGRAMS {
            if end >= most || end + longest > BATCH_BYTES {
                break;
            }
            if let Some(round) = round {
                streams.feed(connection, round);
            }
            let limit = self.room(connection, now).map_or(BATCH_BYTES, |room| end + room);
            let room = &mut buffer[end..limit.min(BATCH_BYTES)];
            let mut packet_made = connection.send_on_path(room, from, to);
            // Left to choose, quiche takes a path that is being probed, which cannot carry a late handshake packet.
            if matches!(packet_made, Err(quiche::Error::InvalidState))
                && let Some(path) = active_path(connection)
            {
                packet_made =
                    connection.send_on_path(room, Some(path.local_addr), Some(path.peer_addr));
            }
            let (length, info) = match packet_made {
                Ok((length, ref info)) => (length, info),
                Err(error) => {
                    result = if error == quiche::Error::Done { Ok(true) } else { Err(error) };
                    break;
                }
            };
            if streams.is_gap(connection) {
                continue;
            }
            self.mtu.on_sent(length, now);
            // A probe of the MTU that is too long must not take its neighbours with it.
            let follows_probe = segment > packet && length != segment;
            let is_other_path =
                !matches!(&path, Some((from, to)) if *from == info.from && *to == info.to);
            if let Some(old) = path
                && (is_other_path || length > segment || last_length < segment || follows_probe)
            {
                self.emit(io, &buffer[start..end], segment, old);
                start = end;
            }
            segment = if start == end { length } else { segment };
            (end, last_length, release) = (end + length, length, info.at);
            if is_other_path {
                path = Some((info.from, info.to));
            }
        }
        if let Some(path) = path {
            self.emit(io, &buffer[start..end], segment, path);
        }
        Ok(Burst { bytes: end, is_drained: result?, release })
    }
}
