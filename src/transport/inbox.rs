//! Messages that have arrived and wait to be read, whole or in parts.

use std::collections::VecDeque;
use std::ffi::CStr;
use std::rc::Rc;

use super::Received;
use crate::error::{Code, Error, Result};

/// What a message costs beyond its bytes, so that empty ones count towards limits too.
const OVERHEAD: usize = 64;
const HEADER: usize = 16;

/// Stands before what is left of each message, and says how that came.
#[derive(Clone, Copy)]
struct Header {
    length: usize,
    part: u32,
    stream: u16,
    traffic_class: u8,
    flags: u8,
}

impl Header {
    const UNORDERED: u8 = 1;
    const EARLY: u8 = 2;
    const TEXT: u8 = 4;
    const HAS_CLASS: u8 = 8;
    const HAS_METADATA: u8 = 16;

    #[inline]
    fn of(length: usize, how: &Received) -> Self {
        let flag = |bit: u8, is_set: bool| if is_set { bit } else { 0 };
        Self {
            length,
            part: 0,
            stream: how.stream,
            traffic_class: how.traffic_class.unwrap_or(0),
            flags: flag(Self::UNORDERED, how.unordered)
                | flag(Self::EARLY, how.is_early)
                | flag(Self::TEXT, how.is_text)
                | flag(Self::HAS_CLASS, how.traffic_class.is_some())
                | flag(Self::HAS_METADATA, how.metadata.is_some()),
        }
    }

    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    fn to_bytes(self) -> [u8; HEADER] {
        let word = self.length as u128
            | u128::from(self.part) << 64
            | u128::from(self.stream) << 96
            | u128::from(self.traffic_class) << 112
            | u128::from(self.flags) << 120;
        word.to_le_bytes()
    }

    #[inline]
    fn from_bytes(bytes: [u8; HEADER]) -> Self {
        let word = u128::from_le_bytes(bytes);
        Self {
            length: word as usize,
            part: (word >> 64) as u32,
            stream: (word >> 96) as u16,
            traffic_class: (word >> 112) as u8,
            flags: (word >> 120) as u8,
        }
    }
}

/// An empty one holds no buffer, so neither does an idle flow.
#[derive(Default)]
pub struct Inbox {
    /// The messages, each behind its header.
    bytes: Vec<u8>,
    /// How many of those bytes have been read.
    start: usize,
    count: usize,
    /// That of the messages that have any. Few flows do, and the box keeps the others small.
    #[expect(clippy::box_collection)]
    metadata: Option<Box<VecDeque<Rc<CStr>>>>,
}

impl Inbox {
    pub fn cost(message: &[u8]) -> usize {
        message.len() + OVERHEAD
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The sum of the messages' costs.
    pub fn size(&self) -> usize {
        self.bytes.len() - self.start + self.count * (OVERHEAD - HEADER)
    }

    /// Whether a read with this much room empties it.
    pub fn is_last_read(&self, room: usize) -> bool {
        self.count == 1 && self.bytes.len() - self.start - HEADER <= room
    }

    /// Before the first of a run of messages that have about `length` bytes in all.
    #[inline(never)]
    pub fn expect(&mut self, length: usize) {
        self.bytes.reserve(length + (length / 4).clamp(HEADER, 1024 * HEADER));
    }

    #[inline(always)]
    pub fn push(&mut self, message: &[u8], how: &Received) {
        if self.bytes.capacity() - self.bytes.len() < HEADER + message.len() {
            self.make_room(HEADER + message.len());
        }
        self.bytes.extend_from_slice(&Header::of(message.len(), how).to_bytes());
        self.bytes.extend_from_slice(message);
        self.count += 1;
        if let Some(metadata) = &how.metadata {
            self.push_metadata(metadata);
        }
    }

    #[cold]
    fn push_metadata(&mut self, metadata: &Rc<CStr>) {
        self.metadata.get_or_insert_default().push_back(metadata.clone());
    }

    #[inline(never)]
    fn make_room(&mut self, needed: usize) {
        // What has been read makes room, if moving the rest costs no more than that gains.
        if self.start >= self.bytes.len() - self.start {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        // A second message mostly has others behind it, and growing step by step would cost more.
        self.bytes.reserve(if self.count == 1 { needed.max(1024) } else { needed });
    }

    /// The header of the next message, and the bytes from there on.
    #[inline(always)]
    fn front(&self) -> Option<(Header, &[u8])> {
        let (header, rest) = self.bytes[self.start..].split_first_chunk()?;
        Some((Header::from_bytes(*header), rest))
    }

    /// That of the next message.
    pub fn next_stream(&self) -> Option<u16> {
        self.front().map(|(header, _)| header.stream)
    }

    pub fn peek(&self, buffer: &mut [u8]) -> Option<usize> {
        let (header, rest) = self.front()?;
        let length = header.length.min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Some(length)
    }

    /// A channel's read: the next message, else the end of data, else its failure.
    #[inline(always)]
    pub fn read_or_end(
        &mut self,
        buffer: &mut [u8],
        in_parts: bool,
        has_ended: bool,
        failure: Option<&Error>,
    ) -> Result<Received> {
        match failure {
            _ if !self.is_empty() => self.read(buffer, in_parts),
            _ if has_ended => Ok(Received::end()),
            Some(failure) => Err(failure.clone()),
            None => Err(Error::would_block()),
        }
    }

    #[inline(always)]
    pub fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let (header, rest) = self.front().ok_or_else(Error::would_block)?;
        let length = header.length.min(buffer.len());
        let unfinished = length < header.length;
        if unfinished && !in_parts {
            return Err(too_long(header.length, length));
        }
        buffer[..length].copy_from_slice(&rest[..length]);
        let metadata =
            if header.has(Header::HAS_METADATA) { self.next_metadata(unfinished) } else { None };
        if unfinished {
            self.keep_rest(header, length);
        } else if self.count > 1 {
            self.start += HEADER + length;
            self.count -= 1;
        } else {
            self.clear();
        }
        Ok(Received {
            length,
            is_final: false,
            unfinished,
            part: header.part,
            unordered: header.has(Header::UNORDERED),
            stream: header.stream,
            is_early: header.has(Header::EARLY),
            is_text: header.has(Header::TEXT),
            traffic_class: header.has(Header::HAS_CLASS).then_some(header.traffic_class),
            metadata,
        })
    }

    #[cold]
    fn next_metadata(&mut self, is_kept: bool) -> Option<Rc<CStr>> {
        let all = self.metadata.as_mut()?;
        if is_kept { all.front().cloned() } else { all.pop_front() }
    }

    /// After `taken` bytes of the first message: its header moves up to the rest.
    #[cold]
    fn keep_rest(&mut self, header: Header, taken: usize) {
        let part = header.part + u32::from(taken > 0);
        let rest = Header { length: header.length - taken, part, ..header };
        self.start += taken;
        self.bytes[self.start..][..HEADER].copy_from_slice(&rest.to_bytes());
    }

    #[inline(never)]
    fn clear(&mut self) {
        *self = Self::default();
    }
}

#[cold]
fn too_long(length: usize, room: usize) -> Error {
    let message = format!(
        "the message has {length} bytes but the buffer holds {room}; pass TAPS_TAG_END_OF_MESSAGE to read it in parts"
    );
    Error::new(Code::MessageTooBig, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn marks(how: &Received) -> impl PartialEq + std::fmt::Debug + use<> {
        let flags = [how.unordered, how.is_early, how.is_text];
        (flags, how.stream, how.traffic_class, how.metadata.clone())
    }

    #[test]
    fn each_message_keeps_its_bytes_and_marks_however_it_is_read() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut inbox, mut wanted) = (Inbox::default(), VecDeque::<(Vec<u8>, Received)>::new());
        for _ in 0..20_000 {
            if random.u8(..3) == 0 {
                let message: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
                let how = Received {
                    unordered: random.bool(),
                    is_early: random.bool(),
                    is_text: random.bool(),
                    stream: random.u16(..),
                    traffic_class: random.bool().then(|| random.u8(..)),
                    metadata: random.choice([None, Some(c"a"), Some(c"b")]).flatten().map(Rc::from),
                    ..Received::default()
                };
                inbox.push(&message, &how);
                wanted.push_back((message, how));
            } else if let Some((rest, how)) = wanted.front_mut() {
                let mut buffer = vec![0; random.usize(..40)];
                let read = inbox.read(&mut buffer, true).unwrap();
                assert!(rest.drain(..buffer.len().min(rest.len())).eq(buffer.drain(..read.length)));
                assert_eq!((marks(&read), read.part), (marks(how), how.part));
                assert_eq!(read.unfinished, !rest.is_empty());
                how.part += u32::from(read.length > 0);
                wanted.pop_front_if(|(rest, _)| rest.is_empty());
            }
            let costs: usize = wanted.iter().map(|(rest, _)| Inbox::cost(rest)).sum();
            assert_eq!(inbox.size(), costs);
            assert_eq!(inbox.bytes.capacity() == 0, wanted.is_empty());
        }
    }
}
