//! The properties, as quiche wants them.

use std::fs::File;
use std::io::BufWriter;
use std::net::SocketAddr;
use std::path::Path;

use quiche::{BbrParams, Config, CongestionControlAlgorithm};

use super::window::Windows;
use super::{Connection, Mode};
use crate::properties::{Id, PropertySet};
use crate::transport::udp;

/// quiche stops granting credit when half of the connection's window is unread, so this many times
/// a stream's first window lets 64 flows stand still, or 4 whose windows have grown in full.
const CONNECTION_WINDOWS: u64 = 128;
const LARGEST_PACKET: usize = 16_383;
/// BBR takes more loss than this for congestion. Its own 1.5% would halve the speed of a radio link,
/// which TCP with Linux's BBR keeps full.
const TOLERATED_LOSS: f32 = 0.15;

/// Where the properties name none. BBR sizes its window by the shortest round trip, which on loopback
/// is less than one batch takes. It also puts up with loss, which nothing repairs for datagrams.
fn default_algorithm(peer: Option<SocketAddr>, mode: Mode) -> CongestionControlAlgorithm {
    if peer.is_some_and(|peer| peer.ip().to_canonical().is_loopback()) || mode == Mode::Datagrams {
        CongestionControlAlgorithm::CUBIC
    } else {
        CongestionControlAlgorithm::Bbr2Gcongestion
    }
}

fn chosen_algorithm(properties: &PropertySet) -> Option<CongestionControlAlgorithm> {
    match *properties.congestion_algorithms().first()? {
        "reno" => Some(CongestionControlAlgorithm::Reno),
        "bbr" | "bbr2" => Some(CongestionControlAlgorithm::Bbr2Gcongestion),
        // Those of a scavenger are not to be had, and cubic gives way sooner than BBR.
        "cubic" | "lp" => Some(CongestionControlAlgorithm::CUBIC),
        _ => None,
    }
}

/// Naming cubic is no change from naming none, as programs may rely on that.
pub fn asks_for_other(old: &PropertySet, new: &PropertySet) -> bool {
    let asked = |set| chosen_algorithm(set).unwrap_or(CongestionControlAlgorithm::CUBIC);
    asked(old) != asked(new)
}

pub fn algorithm(
    properties: &PropertySet,
    peer: Option<SocketAddr>,
    mode: Mode,
) -> (&'static str, CongestionControlAlgorithm) {
    let algorithm = chosen_algorithm(properties).unwrap_or(default_algorithm(peer, mode));
    let name = match algorithm {
        CongestionControlAlgorithm::Reno => "reno",
        CongestionControlAlgorithm::CUBIC => "cubic",
        CongestionControlAlgorithm::Bbr2Gcongestion => "bbr",
    };
    (name, algorithm)
}

fn max_streams(properties: &PropertySet) -> u64 {
    (properties.limit(Id::QuicMaxStreams) + properties.limit(Id::StreamCount) - 1) as u64
}

/// What a client's early data relies on. A server takes it only with a ticket that was issued under the same.
pub fn limits(properties: &PropertySet, mode: Mode) -> Vec<u8> {
    let window = Windows::of(properties).first as u64;
    let limits = [window, max_streams(properties), wants_datagrams(properties, mode).into()];
    limits.into_iter().flat_map(u64::to_be_bytes).collect()
}

pub fn wants_datagrams(properties: &PropertySet, mode: Mode) -> bool {
    mode == Mode::Datagrams || properties.preference(Id::PerMsgReliability).wants()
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
    mode: Mode,
    (peer, longest_packet): (SocketAddr, usize),
    reset_token: Option<u128>,
) {
    let windows = Windows::of(properties);
    let window = windows.first as u64;
    config.set_initial_max_stream_data_bidi_local(window);
    config.set_initial_max_stream_data_bidi_remote(window);
    config.set_initial_max_stream_data_uni(window);
    config.set_max_stream_window(windows.largest as u64);
    config.set_initial_max_data(CONNECTION_WINDOWS * window);
    config.set_max_connection_window(CONNECTION_WINDOWS * window);
    let streams = max_streams(properties);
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
    config.set_cc_algorithm(algorithm(properties, Some(peer), mode).1);
    config.set_custom_bbr_params(BbrParams {
        loss_threshold: Some(TOLERATED_LOSS),
        ..BbrParams::default()
    });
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
