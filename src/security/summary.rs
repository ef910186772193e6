//! What a handshake agreed on, as properties.

use serde_json::Value as Json;

use super::pem::{self, Chain};
use crate::properties::Id;

pub struct Summary {
    pub protocol: String,
    pub cipher: String,
    /// An IANA code point; a resumption may have none.
    pub group: Option<u16>,
    pub alpn: Vec<u8>,
    pub server_name: Option<String>,
    pub chain: Chain,
    pub resumed: bool,
}

impl Summary {
    pub fn describes(id: Id) -> bool {
        use Id::*;
        matches!(
            id,
            SecurityProtocol
                | Ciphersuite
                | SupportedGroup
                | Alpn
                | ServerName
                | PeerCertificates
                | SessionResumed
        )
    }

    pub fn fact(self, id: Id) -> Option<Json> {
        Some(match id {
            Id::SecurityProtocol => self.protocol.into(),
            Id::Ciphersuite => self.cipher.into(),
            Id::SupportedGroup => match self.group {
                Some(23) => "secp256r1",
                Some(24) => "secp384r1",
                Some(25) => "secp521r1",
                Some(29) => "x25519",
                Some(0x11ec) => "X25519MLKEM768",
                _ => "",
            }
            .into(),
            Id::Alpn => String::from_utf8_lossy(&self.alpn).replace('\0', "\u{fffd}").into(),
            Id::ServerName => self.server_name.unwrap_or_default().into(),
            Id::PeerCertificates => pem::encode(&self.chain).into(),
            Id::SessionResumed => self.resumed.into(),
            _ => return None,
        })
    }
}
