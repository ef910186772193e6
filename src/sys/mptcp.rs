//! What the kernel tells of an MPTCP connection. The layouts are those of <linux/mptcp.h>.

use std::net::SocketAddr;

use libc::c_int;
use socket2::Socket;

use super::socket::{Fields, get_bytes, parse_address};

const SOL_MPTCP: c_int = 284;
const INFO: c_int = 1;
const TCPINFO: c_int = 2;
const SUBFLOW_ADDRS: c_int = 3;

pub struct Info {
    /// Whether this end has announced another address, and whether the host is set up to.
    pub has_advertised: bool,
    pub would_advertise: bool,
}

/// `None` for a socket that is not MPTCP, or has fallen back to TCP.
pub fn info(socket: &Socket) -> Option<Info> {
    let mut info = [0; 12];
    get_bytes(socket, SOL_MPTCP, INFO, &mut info).ok()?;
    let has_fallen_back = word(&info, 2) & 1 != 0;
    (!has_fallen_back).then_some(Info { has_advertised: info[1] > 0, would_advertise: info[4] > 0 })
}

fn word(bytes: &[u8], place: usize) -> u32 {
    bytes.as_chunks().0.get(place).map_or(0, |word| u32::from_ne_bytes(*word))
}

/// An entry of `size` bytes for each subflow, behind a struct mptcp_subflow_data.
fn subflows(socket: &Socket, name: c_int, size: usize) -> Vec<Vec<u8>> {
    let mut list = Fields::default().u32(16).u32(0).u32(0).u32(size as u32).0;
    // With no room for entries, the kernel only counts them.
    let mut header = list.clone();
    let count = get_bytes(socket, SOL_MPTCP, name, &mut header).map_or(0, |_| word(&header, 1));
    list.resize(16 + count as usize * size, 0);
    let filled = get_bytes(socket, SOL_MPTCP, name, &mut list).unwrap_or(0);
    list.get(16..filled).unwrap_or_default().chunks_exact(size).map(Vec::from).collect()
}

/// The addresses of one end of each subflow.
pub fn addresses(socket: &Socket, is_local: bool) -> Vec<SocketAddr> {
    let start = if is_local { 0 } else { 128 };
    subflows(socket, SUBFLOW_ADDRS, 256)
        .iter()
        .filter_map(|pair| parse_address(&pair[start..]))
        .collect()
}

/// How many of the present subflows have carried data.
pub fn count_busy(socket: &Socket) -> usize {
    // tcpi_data_segs_in and tcpi_data_segs_out.
    subflows(socket, TCPINFO, 160)
        .iter()
        .filter(|info| word(info, 38) > 0 || word(info, 39) > 0)
        .count()
}
