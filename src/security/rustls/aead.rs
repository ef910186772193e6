//! Wraps the record ciphers of TLS 1.3, to see each record that is decrypted.

use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Tls13AeadAlgorithm, UnsupportedOperationError,
};
use rustls::{ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion};

use super::key_updates;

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
        if key_updates::take_filler() {
            self.fillers += 1;
            record.payload.truncate(0);
            return Ok(record.into_plain_message());
        }
        // The header is authenticated (RFC 8446 section 5.2), but the ciphers take it for granted.
        if (record.typ, record.version) != (ContentType::ApplicationData, ProtocolVersion::TLSv1_2)
        {
            return Err(Error::DecryptError);
        }
        self.inner.decrypt(record, sequence - self.fillers).inspect(key_updates::watch)
    }
}
