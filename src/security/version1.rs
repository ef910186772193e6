//! X.509 version 1 certificates, which webpki does not parse.

use rustls::pki_types::CertificateDer;

const SEQUENCE: u8 = 0x30;
/// `[0] EXPLICIT INTEGER 2`, the field that a version 1 certificate omits (RFC 5280, 4.1.2.1).
const VERSION_3: [u8; 5] = [0xa0, 3, 2, 1, 2];

/// The certificate in a form from which webpki can read the key and the subject. One of version 1
/// is relabelled, which spoils its issuer's signature: never check a chain with the result.
pub fn legible<'a>(certificate: &'a CertificateDer<'_>) -> CertificateDer<'a> {
    relabelled(certificate).map_or_else(|| certificate[..].into(), CertificateDer::from)
}

fn relabelled(der: &[u8]) -> Option<Vec<u8>> {
    let (fields, signature) = split_sequence(split_sequence(der)?.0)?;
    (*fields.first()? != VERSION_3[0]).then(|| sequence(&sequence(&VERSION_3, fields), signature))
}

/// The contents of the sequence at the start of `der`, and what follows it.
fn split_sequence(der: &[u8]) -> Option<(&[u8], &[u8])> {
    match *der {
        [SEQUENCE, length @ ..=0x7f, ref rest @ ..] | [SEQUENCE, 0x81, length, ref rest @ ..] => {
            rest.split_at_checked(length.into())
        }
        [SEQUENCE, 0x82, high, low, ref rest @ ..] => {
            rest.split_at_checked(u16::from_be_bytes([high, low]).into())
        }
        _ => None,
    }
}

fn sequence(first: &[u8], second: &[u8]) -> Vec<u8> {
    let length = first.len() + second.len();
    let digits = &length.to_be_bytes()[length.leading_zeros() as usize / 8..];
    let count: &[u8] = if length < 0x80 { &[] } else { &[0x80 | digits.len() as u8] };
    [&[SEQUENCE], count, digits, first, second].concat()
}
