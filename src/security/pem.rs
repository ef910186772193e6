//! PEM text as people save it.

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;

use base64ct::{Base64, Encoding};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use super::der::Element;
pub use super::libcrypto::Chain;
use super::{failure, libcrypto};
use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::text;

pub const MAX_SIZE: usize = 16 * 1024 * 1024;

pub struct Pem {
    /// Where it came from, for messages.
    origin: String,
    pub(super) text: String,
}

impl Pem {
    pub fn from_text(text: &str) -> Self {
        Self::new("the PEM text".into(), text)
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        if path.to_string_lossy().contains("-----BEGIN") {
            // Not quoted, as it may hold a key.
            return Err(failure("the path is PEM text; pass TAPS_PEM_TEXT with the kind"));
        }
        let bytes = text::read_bytes(path, MAX_SIZE)
            .map_err(|error| failure(format!("{}: {error}", path.display())))?;
        Ok(Self::from_bytes(path, &bytes))
    }

    pub(super) fn from_bytes(path: &Path, bytes: &[u8]) -> Self {
        // Remarks between the blocks may be in any code page.
        let text =
            text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
        Self::new(path.display().to_string(), &text)
    }

    fn new(origin: String, text: &str) -> Self {
        // Files that were joined can have marks in the middle, or no line end between them.
        let text: Cow<'_, str> =
            if text.is_ascii() { text.into() } else { text.replace('\u{feff}', "").into() };
        let (mut tidy, mut start) = (String::with_capacity(text.len() + 1), 0);
        for end in memchr::memchr2_iter(b'\r', b'\n', text.as_bytes()).chain([text.len()]) {
            let line = &text[std::mem::replace(&mut start, end + 1)..end];
            if memchr::memchr(b'-', line.as_bytes()).is_none() {
                tidy.extend([line.trim(), "\n"]);
                continue;
            }
            let line = line.replace("-----BEGIN", "\n-----BEGIN");
            // OpenSSL has two more labels for a certificate.
            let line = line.replace(" TRUSTED CERTIFICATE-", " CERTIFICATE-");
            let line = line.replace(" X509 CERTIFICATE-", " CERTIFICATE-");
            tidy.extend(line.split('\n').flat_map(|part| [part.trim(), "\n"]));
        }
        Self { origin, text: tidy }
    }

    pub(super) fn error(&self, cause: impl std::fmt::Display) -> Error {
        failure(format!("{}: {cause}", self.origin))
    }

    fn lacks(&self, what: &str) -> Error {
        match self.text.contains("-----BEGIN") {
            true => self.error(format_args!("there is no {what} in it")),
            false => self.error(
                "it is not PEM: there is no -----BEGIN line; openssl can convert DER and PKCS#12",
            ),
        }
    }

    /// Each is a certificate, which OpenSSL's settings for it may follow; see [`split_settings`].
    pub(super) fn certificate_entries(&self) -> Result<Chain> {
        let entries: std::result::Result<Chain, _> =
            CertificateDer::pem_slice_iter(self.text.as_bytes()).collect();
        match entries {
            Ok(entries) if entries.is_empty() => Err(self.lacks("certificate")),
            Ok(entries) => Ok(entries),
            Err(_) => Err(self.damaged()),
        }
    }

    /// The same, passing over damaged blocks.
    pub(super) fn sound_certificate_entries(&self) -> Chain {
        CertificateDer::pem_slice_iter(self.text.as_bytes()).flatten().collect()
    }

    pub(super) fn certificates(&self) -> Result<Chain> {
        let bare = |entry: &CertificateDer<'_>| split_settings(entry).0.to_vec().into();
        Ok(self.certificate_entries()?.iter().map(bare).collect())
    }

    pub(super) fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>> {
        let lists = CertificateRevocationListDer::pem_slice_iter(self.text.as_bytes());
        lists.map(|list| list.map_err(|_| self.damaged())).collect()
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>> {
        match PrivateKeyDer::from_pem_slice(self.text.as_bytes()) {
            Ok(key) => Ok(key),
            Err(rustls::pki_types::pem::Error::NoItemsFound) => Err(self.lacks("private key")),
            Err(_) => Err(self.damaged()),
        }
    }

    fn damaged(&self) -> Error {
        self.error("a PEM block is cut short or damaged")
    }

    /// Where the first encrypted key is: of PKCS#8, or with the headers of RFC 1421.
    fn encrypted_key(&self) -> Option<Range<usize>> {
        let marks = ["BEGIN ENCRYPTED PRIVATE KEY-----", "Proc-Type: 4,ENCRYPTED"];
        let end_of = |mark: &&str| Some(self.text.find(mark)? + mark.len());
        let inside = marks.iter().filter_map(end_of).min()?;
        let start = self.text[..inside].rfind("-----BEGIN")?;
        let last_line = inside + self.text[inside..].find("-----END")?;
        Some(start..last_line + self.text[last_line..].find('\n')?)
    }

    /// With no encrypted key in it, for a call that takes only the certificates.
    pub(super) fn without_encrypted_key(mut self) -> Self {
        if let Some(place) = self.encrypted_key() {
            self.text.replace_range(place, "");
        }
        self
    }

    /// With its key in the clear.
    pub(super) fn decrypted(mut self, properties: &PropertySet) -> Result<Self> {
        let Some(place) = self.encrypted_key() else { return Ok(self) };
        let lines: Vec<_> =
            self.text[place.clone()].lines().filter(|line| !line.is_empty()).collect();
        let (first, last) = (lines[0], lines[lines.len() - 1]);
        let inner = lines.iter().copied().filter(|line| !line.starts_with('-'));
        let (headers, digits): (Vec<_>, Vec<_>) = inner.partition(|line| line.contains(':'));
        let headers = if headers.is_empty() { String::new() } else { headers.join("\n") + "\n\n" };
        let encrypted = format!("{first}\n{headers}{}{last}\n", wrap(&digits.concat()));

        let passphrases = properties.list(Id::KeyPassphrase);
        match passphrases.iter().find_map(|secret| libcrypto::decrypt_key(&encrypted, secret)) {
            Some(key) => self.text.replace_range(place, &block("PRIVATE KEY", &key)),
            // The text may have a key in the clear as well.
            None if self.key().is_ok() => {}
            None if passphrases.is_empty() => {
                return Err(self.error("the private key is encrypted; set keyPassphrase first"));
            }
            None => {
                return Err(self.error(
                    "keyPassphrase does not decrypt the private key; if it is right, encrypt the key anew with `openssl pkey -aes256`",
                ));
            }
        }
        Ok(self)
    }
}

/// Parts a certificate from the settings that follow it in a "TRUSTED CERTIFICATE" block.
pub fn split_settings(entry: &[u8]) -> (&[u8], &[u8]) {
    entry.split_at(Element::first(entry).map_or(entry.len(), |certificate| certificate.whole.len()))
}

fn wrap(digits: &str) -> String {
    let digits: Vec<char> = digits.chars().collect();
    digits.chunks(64).flat_map(|line| line.iter().chain(&['\n'])).collect()
}

fn block(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}-----END {label}-----\n", wrap(&Base64::encode_string(der)))
}

pub fn encode(chain: &[CertificateDer<'_>]) -> String {
    chain.iter().map(|certificate| block("CERTIFICATE", certificate)).collect()
}
