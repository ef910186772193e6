//! An identity for a peer that is known only by its fingerprint.

use boring::asn1::Asn1Time;
use boring::bn::{BigNum, MsbOption};
use boring::ec::{EcGroup, EcKey};
use boring::hash::MessageDigest;
use boring::nid::Nid;
use boring::pkey::PKey;
use boring::x509::{X509, X509Name};

use crate::error::Result;

const DAYS: u32 = 30;

/// The certificate and its key, as PEM. It says nothing of this host.
pub fn self_signed() -> Result<String> {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
    let key = PKey::from_ec_key(EcKey::generate(&curve)?)?;
    let mut name = X509Name::builder()?;
    name.append_entry_by_nid(Nid::COMMONNAME, "WebRTC")?;
    let (name, mut serial) = (name.build(), BigNum::new()?);
    serial.rand(63, MsbOption::ONE, false)?;
    let mut certificate = X509::builder()?;
    certificate.set_version(2)?;
    certificate.set_serial_number(&*serial.to_asn1_integer()?)?;
    certificate.set_subject_name(&name)?;
    certificate.set_issuer_name(&name)?;
    certificate.set_not_before(&*Asn1Time::from_unix(0)?)?;
    certificate.set_not_after(&*Asn1Time::days_from_now(DAYS)?)?;
    certificate.set_pubkey(&key)?;
    certificate.sign(&key, MessageDigest::sha256())?;
    let pem = [certificate.build().to_pem()?, key.private_key_to_pem_pkcs8()?].concat();
    Ok(String::from_utf8_lossy(&pem).into())
}
