//! Lets a peer that sends no data update its keys any number of times.
//!
//! rustls fails at the 33rd KeyUpdate in a row, and only application data resets its count. So after an
//! update it gets a filler record, which our decrypter turns into application data of no length.

use std::cell::Cell;

use rustls::crypto::cipher::InboundPlainMessage;
use rustls::{Connection, ContentType};

const KEY_UPDATE_HEADER: [u8; 4] = [24, 0, 0, 1];
const FILLER: [u8; 6] = [23, 3, 3, 0, 1, 0];

#[derive(Clone, Copy, PartialEq)]
enum Note {
    None,
    LastWasKeyUpdate,
    NextIsFiller,
}

thread_local! {
    /// rustls gives a decrypter no way to reach its connection, but calls it only while that is processed.
    static NOTE: Cell<Note> = const { Cell::new(Note::None) };
}

/// Call it before each record is decrypted. Returns whether that one is a filler.
pub fn take_filler() -> bool {
    NOTE.replace(Note::None) == Note::NextIsFiller
}

/// Call it with each record that has been decrypted.
pub fn watch(record: &InboundPlainMessage<'_>) {
    if record.typ == ContentType::Handshake && record.payload.starts_with(&KEY_UPDATE_HEADER) {
        NOTE.set(Note::LastWasKeyUpdate);
    }
}

/// Call it right after the connection has processed what it was fed. A filler fits only between records.
pub fn reset_count(connection: &mut Connection, is_between_records: bool) {
    if NOTE.replace(Note::None) == Note::LastWasKeyUpdate
        && is_between_records
        && connection.read_tls(&mut &FILLER[..]).is_ok()
    {
        NOTE.set(Note::NextIsFiller);
        // rustls keeps a failure, and gives it again at the next call.
        let _ = connection.process_new_packets();
        NOTE.set(Note::None);
    }
}
