//! The messages that open a data channel (RFC 8832), and the kinds of those on it (RFC 8831 section 6.6).

use serde_json::Value as Json;

use crate::error::{Result, fail};
use crate::properties::{Id, LONGEST_CHANNEL_TEXT, PropertySet};
use crate::transport::Abandon;

/// Payload protocol identifiers.
pub const CONTROL: u32 = 50;
const TEXT: u32 = 51;
const BINARY: u32 = 53;
const EMPTY_TEXT: u32 = 56;
const EMPTY_BINARY: u32 = 57;

pub const ACK: u8 = 2;
pub const OPEN: u8 = 3;
const UNORDERED: u8 = 0x80;
const NORMAL_PRIORITY: u16 = 256;

/// The protocol and the payload of a message. SCTP has no empty ones.
pub fn wrap(message: &[u8], is_text: bool) -> (u32, &[u8]) {
    match message {
        [] => (if is_text { EMPTY_TEXT } else { EMPTY_BINARY }, &[0]),
        _ => (if is_text { TEXT } else { BINARY }, message),
    }
}

/// The message, and whether it is text. `None` for a protocol that is not known.
pub fn unwrap(protocol: u32, payload: &[u8]) -> Option<(&[u8], bool)> {
    match protocol {
        TEXT | BINARY => Some((payload, protocol == TEXT)),
        EMPTY_TEXT | EMPTY_BINARY => Some((&[], protocol == EMPTY_TEXT)),
        _ => None,
    }
}

#[derive(Default)]
pub struct Settings {
    label: String,
    protocol: String,
    pub is_unordered: bool,
    pub abandon: Option<Abandon>,
}

impl Settings {
    pub fn of(properties: &PropertySet) -> Result<Self> {
        let limit = |id| properties.number(id).map(|limit| limit as u32);
        let abandon = match (limit(Id::ChannelMaxRetransmits), limit(Id::ChannelMaxPacketLifeTime))
        {
            (Some(_), Some(_)) => {
                fail!(
                    BadArgument,
                    "a channel cannot have both webrtc.maxRetransmits and webrtc.maxPacketLifeTime"
                )
            }
            (count, time) => {
                count.map(Abandon::AfterRetransmissions).or(time.map(Abandon::AfterMilliseconds))
            }
        };
        Ok(Self {
            label: properties.text(Id::ChannelLabel).unwrap_or_default().into(),
            protocol: properties.text(Id::ChannelProtocol).unwrap_or_default().into(),
            is_unordered: !properties.flag(Id::ChannelOrdered),
            abandon,
        })
    }

    pub fn to_open_message(&self) -> Vec<u8> {
        let (kind, limit) = match self.abandon {
            None => (0, 0),
            Some(Abandon::AfterRetransmissions(count)) => (1, count),
            Some(Abandon::AfterMilliseconds(time)) => (2, time),
        };
        let mut message = vec![OPEN, kind | if self.is_unordered { UNORDERED } else { 0 }];
        message.extend(NORMAL_PRIORITY.to_be_bytes());
        message.extend(limit.to_be_bytes());
        let texts = [&self.label, &self.protocol];
        message.extend(texts.iter().flat_map(|text| (text.len() as u16).to_be_bytes()));
        message.extend(texts.iter().flat_map(|text| text.bytes()));
        message
    }

    /// `None` if it is malformed, or its texts are too long.
    pub fn from_open_message(message: &[u8]) -> Option<Self> {
        let (&[OPEN, kind, _, _, a, b, c, d, e, f, g, h], texts) = message.split_first_chunk()?
        else {
            return None;
        };
        let (label, rest) = texts.split_at_checked(u16::from_be_bytes([e, f]).into())?;
        let protocol = rest.get(..u16::from_be_bytes([g, h]).into())?;
        // C strings end at a NUL.
        let text = |bytes: &[u8]| {
            (bytes.len() <= LONGEST_CHANNEL_TEXT)
                .then(|| String::from_utf8_lossy(bytes).replace('\0', "\u{fffd}"))
        };
        let limit = u32::from_be_bytes([a, b, c, d]);
        Some(Self {
            label: text(label)?,
            protocol: text(protocol)?,
            is_unordered: kind & UNORDERED != 0,
            abandon: match kind & !UNORDERED {
                0 => None,
                1 => Some(Abandon::AfterRetransmissions(limit)),
                2 => Some(Abandon::AfterMilliseconds(limit)),
                _ => return None,
            },
        })
    }

    pub fn fact(&self, id: Id) -> Option<Json> {
        Some(match (id, self.abandon) {
            (Id::ChannelLabel, _) => self.label.clone().into(),
            (Id::ChannelProtocol, _) => self.protocol.clone().into(),
            (Id::ChannelOrdered | Id::PreserveOrder, _) => (!self.is_unordered).into(),
            (Id::Reliability, abandon) => abandon.is_none().into(),
            (Id::ChannelMaxRetransmits, Some(Abandon::AfterRetransmissions(limit)))
            | (Id::ChannelMaxPacketLifeTime, Some(Abandon::AfterMilliseconds(limit))) => {
                limit.into()
            }
            (Id::ChannelMaxRetransmits | Id::ChannelMaxPacketLifeTime, _) => "disabled".into(),
            _ => return None,
        })
    }
}
