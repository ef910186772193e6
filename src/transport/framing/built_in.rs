//! The framers that the `framer` property names.

use std::ffi::CStr;

use super::{Framer, Framing, Parsed};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet, Value};

/// Enough for 35 bits.
const LONGEST_VARINT: usize = 5;

pub enum BuiltIn {
    /// With the width of the prefix.
    Length(usize),
    /// Seven bits a byte, lowest first, as in Protocol Buffers.
    Varint,
    /// With how far the pending bytes have been searched.
    Delimiter(Box<[u8]>, usize),
}

fn find(bytes: &[u8], delimiter: &[u8]) -> Option<usize> {
    memchr::memmem::find(bytes, delimiter)
}

impl BuiltIn {
    pub fn of(properties: &PropertySet) -> Option<Self> {
        Some(match properties.get(Id::Framer) {
            Value::Word("length8") => Self::Length(1),
            Value::Word("length16") => Self::Length(2),
            Value::Word("length32") => Self::Length(4),
            Value::Word("varint") => Self::Varint,
            Value::Word("line") => Self::Delimiter([b'\n'].into(), 0),
            Value::Text(delimiter) => Self::Delimiter(delimiter.as_bytes().into(), 0),
            _ => return None,
        })
    }

    /// Whether the flow's framer may refuse a message for more than its length.
    pub fn has_delimiter(properties: &PropertySet) -> bool {
        matches!(properties.get(Id::Framer), Value::Word("line") | Value::Text(_))
    }

    /// Whether the peer would get the message back as it is.
    #[inline(always)]
    pub fn check(&self, message: &[u8]) -> Result<()> {
        match self {
            Self::Delimiter(delimiter, _) => check_delimited(message, delimiter),
            _ if message.len() > self.longest(usize::MAX) => Err(beyond_prefix(message.len())),
            _ => Ok(()),
        }
    }
}

fn check_delimited(message: &[u8], delimiter: &[u8]) -> Result<()> {
    // The end of the message and the delimiter must not form an earlier delimiter either.
    let tail = &message[message.len().saturating_sub(delimiter.len() - 1)..];
    if find(message, delimiter).is_some()
        || find(&[tail, delimiter].concat(), delimiter) != Some(tail.len())
    {
        fail!(BadArgument, "the message contains the framer's delimiter");
    }
    Ok(())
}

#[cold]
fn beyond_prefix(length: usize) -> Error {
    let message = format!("a message of {length} bytes does not fit the framer's length prefix");
    Error::new(Code::MessageTooBig, message)
}

impl Framer for BuiltIn {
    #[inline(always)]
    fn send(&mut self, framing: &mut Framing, message: &[u8], _: Option<&CStr>) -> Result<()> {
        self.check(message)?;
        match self {
            Self::Length(width) => {
                // Four bytes are copied faster than a number that varies.
                let end = framing.output.len() + *width;
                framing.send(&((message.len() as u32) << (32 - 8 * *width)).to_be_bytes());
                framing.output.truncate(end);
            }
            Self::Varint => {
                let mut left = message.len();
                while left >= 0x80 {
                    framing.send(&[left as u8 | 0x80]);
                    left >>= 7;
                }
                framing.send(&[left as u8]);
            }
            Self::Delimiter(..) => {}
        }
        framing.send(message);
        if let Self::Delimiter(delimiter, _) = self {
            framing.send(delimiter);
        }
        Ok(())
    }

    #[inline(always)]
    fn receive(&mut self, framing: &mut Framing, bytes: &[u8]) -> Result<Parsed> {
        let (start, length) = match self {
            Self::Length(width) => match (*width, bytes) {
                (1, &[length, ..]) => (1, length.into()),
                (2, &[a, b, ..]) => (2, u16::from_be_bytes([a, b]).into()),
                (4, &[a, b, c, d, ..]) => (4, u32::from_be_bytes([a, b, c, d]) as usize),
                _ => return Ok(Parsed::Needs(*width)),
            },
            Self::Varint => {
                match bytes.iter().take(LONGEST_VARINT).position(|byte| byte & 0x80 == 0) {
                    Some(last) => (
                        last + 1,
                        bytes[..=last]
                            .iter()
                            .rev()
                            .fold(0, |length, &byte| length << 7 | usize::from(byte & 0x7f)),
                    ),
                    None if bytes.len() < LONGEST_VARINT => return Ok(Parsed::Needs(0)),
                    None => fail!(
                        MessageTooBig,
                        "the peer's length prefix is longer than {LONGEST_VARINT} bytes"
                    ),
                }
            }
            Self::Delimiter(delimiter, searched) => {
                // A datagram is parsed on its own, between the pieces of a stream.
                let mut afresh = 0;
                let searched = if framing.origin.unordered { &mut afresh } else { searched };
                let Some(end) = find(&bytes[*searched..], delimiter)
                    .map(|place| std::mem::take(searched) + place)
                else {
                    *searched = bytes.len().saturating_sub(delimiter.len() - 1);
                    return framing.check_length(*searched).map(|()| Parsed::Needs(0));
                };
                return framing
                    .deliver(&bytes[..end], None)
                    .map(|()| Parsed::Used(end + delimiter.len()));
            }
        };
        framing.check_length(length)?;
        match bytes.get(start..start + length) {
            Some(message) => framing.deliver(message, None).map(|()| Parsed::Used(start + length)),
            None => Ok(Parsed::Needs(start + length)),
        }
    }

    fn may_keep_input(&self) -> bool {
        false
    }

    fn forget_input(&mut self) {
        if let Self::Delimiter(_, searched) = self {
            *searched = 0;
        }
    }

    #[inline]
    fn longest(&self, below: usize) -> usize {
        match self {
            Self::Length(width) => below.saturating_sub(*width).min((1 << (8 * width)) - 1),
            Self::Varint => below.saturating_sub(LONGEST_VARINT),
            Self::Delimiter(delimiter, _) => below.saturating_sub(delimiter.len()),
        }
    }
}
