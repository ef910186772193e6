//! The little of SCTP's wire format (RFC 9260 section 3) that is needed beside dcsctp.

use crate::transport::udp::InnerHeader;

pub const DATA: u8 = 0;
pub const INIT: u8 = 1;
pub const INIT_ACK: u8 = 2;
pub const ABORT: u8 = 6;
pub const SHUTDOWN: u8 = 7;
pub const SHUTDOWN_ACK: u8 = 8;
pub const COOKIE_ECHO: u8 = 10;
pub const SHUTDOWN_COMPLETE: u8 = 14;

const HEADER: usize = 12;
const STATE_COOKIE: u16 = 7;

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes([*bytes.get(at)?, *bytes.get(at + 1)?]))
}

/// The source and destination ports, and the verification tag.
pub fn header(packet: &[u8]) -> InnerHeader {
    let [from, to, high, low] = [0, 2, 4, 6].map(|at| number(packet, at).unwrap_or(0));
    InnerHeader { ports: [from, to], tag: u32::from(high) << 16 | u32::from(low) }
}

/// Chunks and parameters have the same form: two bytes that name one, its length, and its value.
fn items(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (name, length) = (number(rest, 0)?, usize::from(number(rest, 2)?));
        let value = rest.get(4..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((name, value))
    })
}

pub fn chunk(packet: &[u8], kind: u8) -> Option<&[u8]> {
    items(packet.get(HEADER..)?).find(|(name, _)| (name >> 8) as u8 == kind).map(|(_, value)| value)
}

/// The cookie of an INIT ACK.
pub fn cookie(packet: &[u8]) -> Option<&[u8]> {
    let parameters = chunk(packet, INIT_ACK)?.get(16..)?;
    items(parameters).find(|&(name, _)| name == STATE_COOKIE).map(|(_, value)| value)
}

/// CRC-32C, bit by bit, as it is needed only for refusals.
fn checksum(packet: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ (0x82f6_3b78 * (crc & 1));
    !packet.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
}

/// The answer to a packet that belongs to no association (section 8.4).
pub fn refusal(packet: &[u8]) -> Option<Vec<u8>> {
    let has = |kind| chunk(packet, kind).is_some();
    let (tag, is_reflected) = match chunk(packet, INIT) {
        _ if has(ABORT) || has(SHUTDOWN_COMPLETE) || packet.len() < HEADER + 4 => return None,
        Some(init) => (init.get(..4)?, 0),
        None => (&packet[4..8], 1),
    };
    let kind = if has(SHUTDOWN_ACK) { SHUTDOWN_COMPLETE } else { ABORT };
    let mut answer =
        [&packet[2..4], &packet[..2], tag, &[0; 4], &[kind, is_reflected, 0, 4]].concat();
    let sum = checksum(&answer);
    answer[8..HEADER].copy_from_slice(&sum.to_le_bytes());
    Some(answer)
}
