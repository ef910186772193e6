//! The server's limits that a client remembers with a session (RFC 9000 section 7.4.1).
//!
//! quiche applies them as it takes the session. It never lowers the count of streams again, and a stream
//! that was opened for early data keeps the remembered window, whatever the server says now.

use quiche::TransportParams;

/// The IDs of the transport parameters (RFC 9000 section 18.2).
const MAX_DATA: u64 = 4;
const MAX_STREAM_DATA_BIDI_REMOTE: u64 = 6;
const MAX_STREAM_DATA_UNI: u64 = 7;
const MAX_STREAMS_BIDI: u64 = 8;
const MAX_STREAMS_UNI: u64 = 9;

/// The two parts of what `quiche::Connection::session` gives, each behind a length of 64 bits.
pub struct StoredSession<'a> {
    /// With its length.
    tls: &'a [u8],
    parameters: &'a [u8],
}

#[derive(Default)]
pub struct RememberedLimits {
    data: u64,
    /// Each for bidirectional, and for unidirectional, streams.
    windows: [u64; 2],
    streams: [u64; 2],
}

/// Takes a variable-length integer (RFC 9000 section 16) off the front.
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let number = bytes.split_off(..1 << (bytes.first()? >> 6))?;
    let first = u64::from(number[0] & 0x3f);
    Some(number[1..].iter().fold(first, |sum, &byte| sum << 8 | u64::from(byte)))
}

impl<'a> StoredSession<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let length = usize::try_from(u64::from_be_bytes(*bytes.first_chunk()?)).ok()?;
        let (tls, rest) = bytes.split_at_checked(length.checked_add(8)?)?;
        Some(Self { tls, parameters: rest.get(8..)? })
    }

    /// For a connection without early data, which has no use for them.
    pub fn without_limits(&self) -> Vec<u8> {
        [self.tls, &[0; 8]].concat()
    }

    pub fn limits(&self) -> Option<RememberedLimits> {
        let (mut limits, mut rest) = (RememberedLimits::default(), self.parameters);
        while let Some(id) = take_varint(&mut rest) {
            let length = usize::try_from(take_varint(&mut rest)?).ok()?;
            let mut value = rest.split_off(..length)?;
            let limit = match id {
                MAX_DATA => &mut limits.data,
                MAX_STREAM_DATA_BIDI_REMOTE => &mut limits.windows[0],
                MAX_STREAM_DATA_UNI => &mut limits.windows[1],
                MAX_STREAMS_BIDI => &mut limits.streams[0],
                MAX_STREAMS_UNI => &mut limits.streams[1],
                _ => continue,
            };
            *limit = take_varint(&mut value)?;
        }
        Some(limits)
    }
}

impl RememberedLimits {
    /// A window that has grown is no better than one that has shrunk: the server would wait for more
    /// data than we may send, before it granted any.
    pub fn hold_for(&self, server: &TransportParams) -> bool {
        let windows =
            [server.initial_max_stream_data_bidi_remote, server.initial_max_stream_data_uni];
        windows == self.windows
            && server.initial_max_data >= self.data
            && server.initial_max_streams_bidi >= self.streams[0]
            && server.initial_max_streams_uni >= self.streams[1]
    }
}
