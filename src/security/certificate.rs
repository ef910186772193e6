//! The fields of an X.509 certificate (RFC 5280 section 4.1) that webpki does not show.

use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;

use super::der::{self, Element, SEQUENCE};

const VERSION: u8 = 0xa0;
const VERSION_3: [u8; 5] = [VERSION, 3, 2, 1, 2];
const EXTENSIONS: u8 = 0xa3;
/// Object identifiers, without their tags and lengths.
const KEY_USAGE: &[u8] = &[0x55, 0x1d, 15];
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 17];
const PKCS_1: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1];
const ECDSA_WITH_SHA2: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3];
const ED25519: &[u8] = &[0x2b, 0x65, 0x70];
const NIST_HASHES: &[u8] = &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2];
/// The last numbers of those under `PKCS_1`.
const RSA: u8 = 1;
const RSA_PSS: u8 = 10;
const RSA_WITH_SHA2: std::ops::RangeInclusive<u8> = 11..=14;

const LEAST_RSA_BITS: usize = 2048;

pub struct Certificate<'a> {
    pub is_version_1: bool,
    serial: Element<'a>,
    signature_algorithm: Element<'a>,
    issuer: Element<'a>,
    validity: Element<'a>,
    subject: Element<'a>,
    pub public_key: Element<'a>,
    extensions: Option<Element<'a>>,
}

pub struct RsaKey {
    /// Rounded up to whole bytes.
    pub bits: usize,
    /// It may sign only with PSS.
    pub is_pss: bool,
}

impl RsaKey {
    pub fn is_weak(&self) -> bool {
        self.bits < LEAST_RSA_BITS
    }
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let mut fields = Element::first(der)?.children().next()?.children().peekable();
        Some(Self {
            is_version_1: fields.next_if(|field| field.tag == VERSION).is_none(),
            serial: fields.next()?,
            signature_algorithm: fields.next()?,
            issuer: fields.next()?,
            validity: fields.next()?,
            subject: fields.next()?,
            public_key: fields.next()?,
            extensions: fields
                .find(|field| field.tag == EXTENSIONS)
                .and_then(|all| all.children().next()),
        })
    }

    pub fn is_self_issued(&self) -> bool {
        self.issuer.whole == self.subject.whole
    }

    fn extension(&self, id: &[u8]) -> Option<Element<'a>> {
        let has_id = |extension: &Element<'_>| {
            extension.children().next().is_some_and(|own| own.contents == id)
        };
        self.extensions?.children().find(has_id)
    }

    /// Whether its keyUsage, if it has one, allows digitalSignature.
    pub fn may_sign(&self) -> bool {
        let Some(extension) = self.extension(KEY_USAGE) else { return true };
        let bits = extension.children().last().and_then(|value| Element::first(value.contents));
        matches!(bits, Some(Element { contents: [_, 0x80..=0xff, ..], .. }))
    }

    pub fn rsa_key(&self) -> Option<RsaKey> {
        let mut parts = self.public_key.children();
        let algorithm = parts.next()?.children().next()?.contents;
        let &[kind @ (RSA | RSA_PSS)] = algorithm.strip_prefix(PKCS_1)? else { return None };
        let modulus = Element::first(parts.next()?.contents.get(1..)?)?.children().next()?.contents;
        let bytes = modulus.iter().skip_while(|&&byte| byte == 0).count();
        Some(RsaKey { bits: 8 * bytes, is_pss: kind == RSA_PSS })
    }

    /// Whether its issuer signed it with Ed25519, or with RSA or ECDSA over SHA-2.
    pub fn has_strong_signature(&self) -> bool {
        let mut parts = self.signature_algorithm.children();
        let Some(Element { contents: id, .. }) = parts.next() else { return false };
        match id.strip_prefix(PKCS_1) {
            // The hash is the first parameter, and is left out if it is SHA-1 (RFC 4055 section 3.1).
            Some([RSA_PSS]) => {
                let first = |element: Element<'a>| element.children().next();
                let hash = parts.next().and_then(first).filter(|hash| hash.tag == 0xa0);
                let id = hash.and_then(first).and_then(first);
                id.is_some_and(|id| id.contents.starts_with(NIST_HASHES))
            }
            Some([kind]) => RSA_WITH_SHA2.contains(kind),
            _ => id == ED25519 || id.starts_with(ECDSA_WITH_SHA2),
        }
    }

    /// As version 3, with no extension but its names, and with no signature.
    fn plain(&self) -> Vec<u8> {
        let algorithm = self.signature_algorithm.whole;
        let names = self.extension(SUBJECT_ALT_NAME).map_or(&[][..], |names| names.whole);
        let extensions = der::encode(EXTENSIONS, &[&der::encode(SEQUENCE, &[names])]);
        let fields = [
            &VERSION_3,
            self.serial.whole,
            algorithm,
            self.issuer.whole,
            self.validity.whole,
            self.subject.whole,
            self.public_key.whole,
            &extensions,
        ];
        der::encode(SEQUENCE, &[&der::encode(SEQUENCE, &fields), algorithm, &[3, 1, 0]])
    }
}

/// The certificate in a form from which webpki can read the key and the names. One that webpki refuses
/// is rewritten, which spoils its issuer's signature: never check a chain with the result.
pub fn legible<'a>(certificate: &'a CertificateDer<'_>) -> CertificateDer<'a> {
    match EndEntityCert::try_from(certificate).err().and_then(|_| Certificate::parse(certificate)) {
        Some(refused) => refused.plain().into(),
        None => certificate[..].into(),
    }
}
