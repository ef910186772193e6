//! Lets a peer that sends no data update its keys any number of times.
//!
//! rustls fails at the 33rd KeyUpdate in a row, and only application data resets its count. So after an
//! update it gets a filler record, which our decrypter turns into application data of no length.

use std::cell::Cell;

use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Tls13AeadAlgorithm, UnsupportedOperationError,
};
use rustls::{Connection, ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion};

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

pub struct WatchedAead(pub &'static dyn Tls13AeadAlgorithm);

impl Tls13AeadAlgorithm for WatchedAead {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        self.0.encrypter(key, iv)
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(Decrypter { inner: self.0.decrypter(key, iv), fillers: 0 })
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(
        &self,
        key: AeadKey,
        iv: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        self.0.extract_keys(key, iv)
    }
}

struct Decrypter {
    inner: Box<dyn MessageDecrypter>,
    /// rustls gives each a sequence number, which the peer has not used.
    fillers: u64,
}

impl MessageDecrypter for Decrypter {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        if NOTE.replace(Note::None) == Note::NextIsFiller {
            self.fillers += 1;
            record.payload.truncate(0);
            return Ok(record.into_plain_message());
        }
        // The header is authenticated (RFC 8446 section 5.2), but the ciphers take it for granted.
        if (record.typ, record.version) != (ContentType::ApplicationData, ProtocolVersion::TLSv1_2)
        {
            return Err(Error::DecryptError);
        }
        let plain = self.inner.decrypt(record, sequence - self.fillers)?;
        if plain.typ == ContentType::Handshake && plain.payload.starts_with(&KEY_UPDATE_HEADER) {
            NOTE.set(Note::LastWasKeyUpdate);
        }
        Ok(plain)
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
