//! Hands a connection's datagrams to quiche.

use quiche::RecvInfo;

use super::io::Transmit;
use super::migration::inactive_paths::failed_active_path;
use super::resumption::take_varint;
use super::session::Session;
use super::state::State;
use super::streams::Streams;
use super::{Connection, mtu};
use crate::transport::Received;

/// The first bits of a packet, and their values in a long header (RFC 9000 section 17.2).
const TYPE: u8 = 0xf0;
const INITIAL: u8 = 0xc0;
const ZERO_RTT: u8 = 0xd0;
const HANDSHAKE: u8 = 0xe0;

/// The length of a leading packet with a long header, if another packet follows it.
fn long_packet_length(datagram: &[u8]) -> Option<usize> {
    let kind = Some(datagram.first()? & TYPE)
        .filter(|kind| [INITIAL, ZERO_RTT, HANDSHAKE].contains(kind))?;
    let after_id = |at: usize| Some(at + 1 + usize::from(*datagram.get(at)?));
    let mut rest = datagram.get(after_id(after_id(5)?)?..)?;
    // An Initial packet has a token before its payload.
    for _ in 0..=usize::from(kind == INITIAL) {
        let length = usize::try_from(take_varint(&mut rest)?).ok()?;
        rest = rest.get(length..)?;
    }
    (!rest.is_empty()).then(|| datagram.len() - rest.len())
}

/// Where the datagram's 1-RTT packet begins, which is always its last.
fn short_packet_start(datagram: &[u8]) -> Option<usize> {
    let mut start = 0;
    while datagram.get(start)? & 0xc0 != 0x40 {
        start += long_packet_length(&datagram[start..])?;
    }
    Some(start)
}

impl Session {
    pub fn receive(&self, datagram: &mut [u8], info: RecvInfo) {
        if self.state.borrow().connection.is_established() {
            self.process(datagram, info);
        } else {
            self.receive_in_handshake(datagram, info);
        }
    }

    #[cold]
    fn receive_in_handshake(&self, datagram: &mut [u8], info: RecvInfo) {
        let start = short_packet_start(datagram);
        self.process(datagram, info);
        {
            // Without the keys, quiche has left that packet as it was.
            let State { connection, premature, .. } = &mut *self.state.borrow_mut();
            if let Some(start) = start
                && !connection.is_established()
                && (info.to, info.from) == self.first_path
            {
                premature.keep(&datagram[start..], &Received::default());
            }
        }
        self.receive_premature();
    }

    /// Once the handshake is done, takes the packets that came too soon. Returns whether there were any.
    pub(super) fn receive_premature(&self) -> bool {
        let mut premature = match &mut *self.state.borrow_mut() {
            state if state.premature.is_empty() || !state.connection.is_established() => {
                return false;
            }
            state => std::mem::take(&mut state.premature),
        };
        let (to, from) = self.first_path;
        self.task.reactor().with_scratch(|buffer| {
            while let Some(packet) = premature.take(buffer) {
                self.process(&mut buffer[..packet.length], RecvInfo { from, to });
            }
        });
        true
    }

    fn process(&self, datagram: &mut [u8], info: RecvInfo) {
        let State { connection, streams, retired_ids, inactive_paths, sender, .. } =
            &mut *self.state.borrow_mut();
        // A packet that was overtaken by the retirement of its ID would make quiche close the connection.
        if retired_ids.iter().any(|id| datagram.get(1..=id.len()) == Some(id)) {
            return;
        }
        // With a repeated handshake packet, whose keys are gone, quiche would drop all that follows it.
        let mut datagram = datagram;
        while connection.is_server()
            && connection.is_established()
            && datagram.first().is_some_and(|flags| flags & TYPE == HANDSHAKE)
            && let Some(length) = long_packet_length(datagram)
        {
            datagram = &mut datagram[length..];
        }
        if inactive_paths.is_some() && !self.revive_path(connection, streams, sender.traffic_class)
        {
            return;
        }
        // quiche closes the connection by itself if the error calls for that.
        let result = match inactive_paths {
            Some(inactive_paths) if inactive_paths.needs_packet => {
                inactive_paths.receive(connection, datagram, info)
            }
            _ => connection.recv(datagram, info),
        };
        if let Err(error) = result {
            log::debug!(
                "a QUIC packet from {} is not valid: {}",
                info.from,
                crate::text::words(&error)
            );
        }
        if inactive_paths.is_some() {
            self.revive_path(connection, streams, sender.traffic_class);
        }
        while let Some(id) = connection.retired_scid_next() {
            retired_ids.push(id.to_vec().into());
            if let Some(inactive_paths) =
                inactive_paths.as_mut().filter(|_| !connection.is_server())
            {
                inactive_paths.needs_packet = connection.send_ack_eliciting().is_ok();
            }
        }
        // quiche sorts the readable streams, which is cheap while there is just one.
        streams.dispatch(connection);
        streams.check_releases(connection);
        if connection.is_server() && connection.is_in_early_data() {
            streams.mark_early(connection);
        }
    }

    /// Returns whether quiche has a path to use.
    fn revive_path(
        &self,
        connection: &mut Connection,
        streams: &mut Streams,
        traffic_class: u8,
    ) -> bool {
        let Some(pair @ (from, to)) = failed_active_path(connection) else { return true };
        let mut packet = [0; mtu::LEAST];
        if let Ok((length, _)) = connection.send_on_path(&mut packet, Some(from), Some(to))
            && !streams.is_gap(connection)
        {
            self.io.send(&packet[..length], Transmit { pair, segment: 0, traffic_class });
        }
        failed_active_path(connection).is_none()
    }
}
