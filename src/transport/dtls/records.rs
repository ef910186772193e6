//! Tells application data from the other records of a datagram (RFC 6347 section 4.1, RFC 9147 section 4).

const APPLICATION_DATA: u8 = 23;
/// The bits of the first byte in version 1.3: those that mark it, a connection ID, a long sequence
/// number, a length, and the epoch.
const UNIFIED: (u8, u8) = (0b1110_0000, 0b0010_0000);
const HAS_ID: u8 = 0b1_0000;
const HAS_LONG_SEQUENCE: u8 = 0b1000;
const HAS_LENGTH: u8 = 0b100;
const EPOCH: u8 = 0b11;
const FIRST_DATA_EPOCH: u8 = 3;

fn is_unified(first: u8) -> bool {
    first & UNIFIED.0 == UNIFIED.1
}

/// That of the first record; `None` if it does not say.
fn stated_length(bytes: &[u8]) -> Option<usize> {
    let at = match *bytes.first()? {
        first if !is_unified(first) => 11,
        first if first & (HAS_ID | HAS_LENGTH) != HAS_LENGTH => return None,
        first => 2 + usize::from(first & HAS_LONG_SEQUENCE != 0),
    };
    Some(at + 2 + usize::from(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?)))
}

/// Passes each record of application data to `keep`, and returns the other records.
pub fn take_out_data(mut datagram: &[u8], mut keep: impl FnMut(&[u8])) -> Vec<u8> {
    let mut others = Vec::new();
    while let Some(&first) = datagram.first() {
        let length = stated_length(datagram).map_or(datagram.len(), |n| n.min(datagram.len()));
        let record;
        (record, datagram) = datagram.split_at(length);
        if first == APPLICATION_DATA || is_unified(first) && first & EPOCH == FIRST_DATA_EPOCH {
            keep(record);
        } else {
            others.extend(record);
        }
    }
    others
}
