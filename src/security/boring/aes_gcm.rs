//! Protects rustls's records of version 1.3 with BoringSSL's AES-GCM (RFC 8446 section 5.2).
//!
//! AWS-LC uses the vector AES instructions only with AVX-512. BoringSSL also has them for AVX2, which is
//! almost twice as fast on processors such as Zen 3.

use boring::aead::{AeadCtx, Algorithm};
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Nonce, OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls13AeadAlgorithm,
    UnsupportedOperationError, make_tls13_aad,
};
use rustls::{CipherSuite, ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion};

const TAG: usize = 16;

/// `None` for a suite with another cipher.
pub fn record_cipher(suite: CipherSuite) -> Option<&'static dyn Tls13AeadAlgorithm> {
    match suite {
        CipherSuite::TLS13_AES_128_GCM_SHA256 => Some(&AesGcm(Algorithm::aes_128_gcm)),
        CipherSuite::TLS13_AES_256_GCM_SHA384 => Some(&AesGcm(Algorithm::aes_256_gcm)),
        _ => None,
    }
}

struct AesGcm(fn() -> Algorithm);

impl AesGcm {
    fn keyed(&self, key: &AeadKey, iv: Iv) -> Box<TrafficKey> {
        Box::new(TrafficKey { context: AeadCtx::new(&self.0(), key.as_ref(), TAG).ok(), iv })
    }
}

impl Tls13AeadAlgorithm for AesGcm {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        self.keyed(&key, iv)
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        self.keyed(&key, iv)
    }

    fn key_len(&self) -> usize {
        self.0().key_length()
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

/// For one direction.
struct TrafficKey {
    /// `None` if there was no memory for it. Every record then fails.
    context: Option<AeadCtx>,
    iv: Iv,
}

impl MessageEncrypter for TrafficKey {
    fn encrypt(
        &mut self,
        plain: OutboundPlainMessage<'_>,
        sequence: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let length = self.encrypted_payload_len(plain.payload.len());
        let context = self.context.as_mut().ok_or(Error::EncryptError)?;
        let mut record = PrefixedPayload::with_capacity(length);
        record.extend_from_chunks(&plain.payload);
        record.extend_from_slice(&plain.typ.to_array());
        let (nonce, mut tag) = (Nonce::new(&self.iv, sequence), [0; TAG]);
        context
            .seal_in_place_mut(&nonce.0, record.as_mut(), &mut tag, &make_tls13_aad(length))
            .map_err(|_| Error::EncryptError)?;
        record.extend_from_slice(&tag);
        // On the wire, every such record poses as application data of version 1.2.
        let (kind, version) = (ContentType::ApplicationData, ProtocolVersion::TLSv1_2);
        Ok(OutboundOpaqueMessage::new(kind, version, record))
    }

    /// With the true content type, and the tag.
    fn encrypted_payload_len(&self, plain: usize) -> usize {
        plain + 1 + TAG
    }
}

impl MessageDecrypter for TrafficKey {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let context = self.context.as_mut().ok_or(Error::DecryptError)?;
        let length = record.payload.len();
        let (body, tag) =
            record.payload.split_last_chunk_mut::<TAG>().ok_or(Error::DecryptError)?;
        context
            .open_in_place_mut(
                &Nonce::new(&self.iv, sequence).0,
                body,
                tag,
                &make_tls13_aad(length),
            )
            .map_err(|_| Error::DecryptError)?;
        record.payload.truncate(length - TAG);
        record.into_tls13_unpadded_message()
    }
}
