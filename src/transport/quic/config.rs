//! The properties, as quiche wants them.

use std::fs::File;
use std::io::BufWriter;
use std::net::SocketAddr;
use std::path::Path;

use quiche::{Config, CongestionControlAlgorithm};

use super::{Connection, Quic};
use crate::properties::{Id, PropertySet};
use crate::transport::udp;

/// quiche stops granting credit when half of the connection's window is unread, so this many times
/// a stream's lets 16 flows stand still at their largest windows, or 64 at their first.
const CONNECTION_WINDOWS: u64 = 128;
const STREAM_WINDOW_GROWTH: u64 = 4;
const LARGEST_PACKET: usize = 16_383;

pub fn algorithm(properties: &PropertySet) -> (&'static str, CongestionControlAlgorithm) {
    match properties.congestion_algorithms().first().copied() {
        Some("reno") => ("reno", CongestionControlAlgorithm::Reno),
        Some("bbr" | "bbr2") => ("bbr", CongestionControlAlgorithm::Bbr2Gcongestion),
        _ => ("cubic", CongestionControlAlgorithm::CUBIC),
    }
}

pub fn wants_datagrams(properties: &PropertySet, mode: Quic) -> bool {
    mode == Quic::Datagrams || properties.preference(Id::PerMsgReliability).wants()
}

pub fn refuses_migration(properties: &PropertySet) -> bool {
    properties.is_set(Id::Multipath) && properties.is(Id::Multipath, "disabled")
}

/// Discovery tries the largest size first, so the route's MTU is the place to start.
pub fn longest_packet(peer: SocketAddr) -> usize {
    udp::longest_unfragmented(peer).unwrap_or(0).min(LARGEST_PACKET)
}

/// The configuration is shared among connections, so this sets everything that can differ.
pub fn apply(
    config: &mut Config,
    properties: &PropertySet,
    mode: Quic,
    longest_packet: usize,
    reset_token: Option<u128>,
) {
    let window = (properties.limit(Id::RecvQueueLimit) as u64).clamp(4096, 1 << 30);
    config.set_initial_max_stream_data_bidi_local(window);
    config.set_initial_max_stream_data_bidi_remote(window);
    config.set_initial_max_stream_data_uni(window);
    config.set_max_stream_window(STREAM_WINDOW_GROWTH * window);
    config.set_initial_max_data(CONNECTION_WINDOWS * window);
    config.set_max_connection_window(CONNECTION_WINDOWS * window);
    let streams =
        (properties.limit(Id::QuicMaxStreams) + properties.limit(Id::StreamCount) - 1) as u64;
    config.set_initial_max_streams_bidi(streams);
    config.set_initial_max_streams_uni(streams);
    config.set_max_idle_timeout(properties.number(Id::QuicIdleTimeout).unwrap_or(0));
    // This also bounds the addresses that a peer can move through, as quiche forgets none.
    config.set_active_connection_id_limit(128);
    // Each datagram may be as long as a packet, and the oldest makes room.
    let unread = (window as usize / 1200).max(1);
    config.enable_dgram(wants_datagrams(properties, mode), unread, usize::MAX);
    config.set_stateless_reset_token(reset_token);
    config.set_disable_active_migration(refuses_migration(properties));
    config.set_cc_algorithm(algorithm(properties).1);
    config.discover_pmtu(true);
    config.set_max_send_udp_payload_size(longest_packet);
}

pub fn start_qlog(connection: &mut Connection, properties: &PropertySet) {
    let Some(folder) = properties.text(Id::QuicQlogDir) else { return };
    let role = if connection.is_server() { "server" } else { "client" };
    let path = Path::new(folder).join(format!("{}-{role}.sqlog", connection.trace_id()));
    match File::create(&path) {
        Ok(file) => {
            connection.set_qlog(Box::new(BufWriter::new(file)), "libtaps".into(), role.into())
        }
        Err(error) => log::warn!("cannot write {}: {error}", path.display()),
    }
}
