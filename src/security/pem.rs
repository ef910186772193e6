//! PEM text as people save it.

use std::path::Path;

use base64ct::{Base64, Encoding};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::failure;
use crate::error::{Error, Result};
use crate::text;

const MAX_SIZE: usize = 16 * 1024 * 1024;

pub type Chain = Vec<CertificateDer<'static>>;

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
        let origin = path.display().to_string();
        let bytes = text::read_bytes(path, MAX_SIZE)
            .map_err(|error| failure(format!("{origin}: {error}")))?;
        // Remarks between the blocks may be in any code page.
        let text =
            text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        Ok(Self::new(origin, &text))
    }

    fn new(origin: String, text: &str) -> Self {
        // Files that were joined can have marks in the middle, or no line end between them.
        let text = text.replace('\u{feff}', "").replace("-----BEGIN", "\n-----BEGIN");
        Self {
            origin,
            text: text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect(),
        }
    }

    pub(super) fn error(&self, cause: impl std::fmt::Display) -> Error {
        failure(format!("{}: {cause}", self.origin))
    }

    fn lacks(&self, what: &str) -> Error {
        match self.text.contains("-----BEGIN") {
            true => self.error(format_args!("there is no {what} in it")),
            false => self.error("it is not PEM: there is no -----BEGIN line"),
        }
    }

    pub(super) fn certificates(&self) -> Result<Chain> {
        match CertificateDer::pem_slice_iter(self.text.as_bytes())
            .collect::<std::result::Result<Chain, _>>()
        {
            Ok(chain) if chain.is_empty() => Err(self.lacks("certificate")),
            Ok(chain) => Ok(chain),
            Err(_) => Err(self.damaged()),
        }
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>> {
        match PrivateKeyDer::from_pem_slice(self.text.as_bytes()) {
            Ok(key) => Ok(key),
            Err(rustls::pki_types::pem::Error::NoItemsFound) if !self.is_encrypted() => {
                Err(self.lacks("private key"))
            }
            Err(_) => Err(self.damaged()),
        }
    }

    fn is_encrypted(&self) -> bool {
        self.text.contains("BEGIN ENCRYPTED PRIVATE KEY")
            || self.text.contains("Proc-Type: 4,ENCRYPTED")
    }

    fn damaged(&self) -> Error {
        match self.is_encrypted() {
            true => self.error("the private key is encrypted; decrypt it with `openssl pkey`"),
            false => self.error("a PEM block is cut short or damaged"),
        }
    }
}

pub fn encode(chain: &[CertificateDer<'_>]) -> String {
    let block = |certificate: &CertificateDer<'_>| {
        let digits: Vec<char> = Base64::encode_string(certificate).chars().collect();
        let lines: String = digits.chunks(64).flat_map(|line| line.iter().chain(&['\n'])).collect();
        format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
    };
    chain.iter().map(block).collect()
}
