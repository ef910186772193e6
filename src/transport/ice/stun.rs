//! STUN messages (RFC 8489), with the attributes of ICE (RFC 8445) and TURN (RFC 8656).

use std::net::SocketAddr;

use stun_types::attribute::{
    AlternateServer, AttributeType, ErrorCode, RawAttribute, XorSocketAddr,
};
use stun_types::message::{
    IntegrityAlgorithm, LongTermKeyCredentials, Message as Parsed, MessageType, MessageWrite,
    MessageWriteExt, MessageWriteVec, Method, ShortTermCredentials,
};
pub use stun_types::message::{IntegrityKey as Key, MessageClass as Class, TransactionId};

use crate::error::Result;
use crate::sys;

pub const BINDING: u16 = 1;
pub const ALLOCATE: u16 = 3;
pub const REFRESH: u16 = 4;
pub const SEND: u16 = 6;
pub const DATA: u16 = 7;
pub const CREATE_PERMISSION: u16 = 8;
pub const CHANNEL_BIND: u16 = 9;

#[derive(Clone, Copy)]
pub enum Attribute {
    Username = 0x6,
    ErrorCode = 0x9,
    ChannelNumber = 0xc,
    Lifetime = 0xd,
    PeerAddress = 0x12,
    Data = 0x13,
    Realm = 0x14,
    Nonce = 0x15,
    RelayedAddress = 0x16,
    RequestedFamily = 0x17,
    RequestedTransport = 0x19,
    MappedAddress = 0x20,
    Priority = 0x24,
    UseCandidate = 0x25,
    AdditionalFamily = 0x8000,
    Fingerprint = 0x8028,
    Controlled = 0x8029,
    Controlling = 0x802a,
}

impl Attribute {
    fn kind(self) -> AttributeType {
        AttributeType::new(self as u16)
    }
}

/// Whoever can guess one can forge an answer.
pub fn new_id() -> Result<TransactionId> {
    Ok(u128::from_ne_bytes(sys::random()?).into())
}

pub fn short_term_key(password: &str) -> Key {
    ShortTermCredentials::new(password.into()).make_key()
}

pub fn long_term_key(name: &str, password: &str, realm: &str) -> Key {
    LongTermKeyCredentials::new(name.into(), password.into(), realm.into())
        .make_key(IntegrityAlgorithm::Sha1)
}

pub struct Message<'a>(Parsed<'a>);

impl<'a> Message<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let has_cookie = datagram.get(4..8) == Some(&[0x21, 0x12, 0xa4, 0x42]);
        has_cookie.then(|| Parsed::from_bytes(datagram).ok())?.map(Self)
    }

    pub fn class(&self) -> Class {
        self.0.class()
    }

    pub fn method(&self) -> u16 {
        self.0.method().value()
    }

    pub fn id(&self) -> TransactionId {
        self.0.transaction_id()
    }

    pub fn is_signed_with(&self, key: &Key) -> bool {
        self.0.validate_integrity_with_key(key).is_ok()
    }

    /// Those behind the integrity are left out.
    fn all(&self, wanted: Attribute) -> impl Iterator<Item = (usize, RawAttribute<'_>)> {
        self.0.iter_attributes().filter(move |(_, each)| each.header.get_type() == wanted.kind())
    }

    pub fn get(&self, wanted: Attribute) -> Option<&[u8]> {
        let (offset, attribute) = self.all(wanted).next()?;
        self.0.as_bytes().get(offset + 4..)?.get(..attribute.value.len())
    }

    pub fn text(&self, wanted: Attribute) -> Option<&str> {
        str::from_utf8(self.get(wanted)?).ok()
    }

    pub fn number(&self, wanted: Attribute) -> Option<u32> {
        Some(u32::from_be_bytes(self.get(wanted)?.try_into().ok()?))
    }

    pub fn addresses(&self, wanted: Attribute) -> impl Iterator<Item = SocketAddr> {
        self.all(wanted)
            .filter_map(|(_, raw)| Some(XorSocketAddr::from_raw(&raw).ok()?.addr(self.id())))
    }

    /// The code and the reason.
    pub fn error(&self) -> Option<(u16, String)> {
        let error = self.0.attribute::<ErrorCode>().ok()?;
        Some((error.code(), error.reason().trim_end_matches('\0').into()))
    }

    pub fn alternate_server(&self) -> Option<SocketAddr> {
        Some(self.0.attribute::<AlternateServer>().ok()?.server())
    }

    /// The keep-alive of RFC 8445 section 11.
    pub fn is_keep_alive(&self) -> bool {
        (self.class(), self.method()) == (Class::Indication, BINDING)
            && self.0.iter_attributes().count() == 1
            && self.get(Attribute::Fingerprint).is_some()
    }
}

pub struct Builder {
    bytes: MessageWriteVec,
    id: TransactionId,
}

impl Builder {
    pub fn new(class: Class, method: u16, id: TransactionId) -> Self {
        let kind = MessageType::from_class_method(class, Method::new(method));
        Self { bytes: Parsed::builder(kind, id, MessageWriteVec::new()), id }
    }

    pub fn with(mut self, attribute: Attribute, value: &[u8]) -> Self {
        self.bytes.push_attribute_unchecked(&RawAttribute::new(attribute.kind(), value));
        self
    }

    pub fn with_address(mut self, attribute: Attribute, address: SocketAddr) -> Self {
        let masked = XorSocketAddr::new(address, self.id);
        self.bytes.push_attribute_unchecked(&masked.to_raw(attribute.kind()));
        self
    }

    /// Adds the integrity and the fingerprint. They fail only if they are there already.
    pub fn signed(mut self, key: &Key) -> Vec<u8> {
        let _ = self.bytes.add_message_integrity_with_key(key, IntegrityAlgorithm::Sha1);
        let _ = self.bytes.add_fingerprint();
        self.finish()
    }

    pub fn finish(self) -> Vec<u8> {
        self.bytes.finish()
    }
}
