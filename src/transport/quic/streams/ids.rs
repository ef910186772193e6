//! What a stream ID says (RFC 9000 section 2.1), and the urgencies that quiche is given.

use crate::transport::quic::Connection;

pub const UNIDIRECTIONAL: u64 = 2;

/// quiche's default, and that of a stream which has only to end.
pub const URGENCY: u8 = 127;

pub const FIRST_URGENCY: u8 = 1;

pub fn is_ours(connection: &Connection, id: u64) -> bool {
    id & 1 == u64::from(connection.is_server())
}
