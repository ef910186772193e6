//! A part of a file in the send queue. It is read only as the channel takes it.

use std::collections::VecDeque;
use std::fs::File;
use std::io::IoSlice;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;

use crate::error::{Code, Error, Result, fail};
use crate::sys;
use crate::transport::{ChannelBox, SendOptions};

/// The most in one write: through a buffer, and from the kernel's cache. Each of those ends with a short segment,
/// so smaller pieces cost speed.
const PIECE: usize = 64 * 1024;
const DIRECT_PIECE: usize = 4 * 1024 * 1024;

pub struct FilePart {
    file: File,
    offset: u64,
    end: u64,
    /// A short part is copied, which costs no more, and lets its descriptor go at once.
    is_short: bool,
    /// The kernel sends some of it from its cache.
    is_lent: bool,
}

impl FilePart {
    /// It keeps a copy of the descriptor.
    pub fn new(fd: RawFd, offset: u64, length: u64) -> Result<Self> {
        let refuse =
            |fault: &str| Error::new(Code::BadArgument, format!("descriptor {fd} {fault}"));
        let file = match sys::file::copy_for_reading(fd) {
            Ok(file) => file.ok_or_else(|| refuse("is not open for reading"))?,
            Err(error) => return Err(Error::from(error).during("cannot keep the file open")),
        };
        let facts = file.metadata()?;
        if !facts.is_file() {
            return Err(refuse("is not a regular file"));
        }
        let size = facts.len();
        let Some(end) = offset.checked_add(length).filter(|&end| end <= size) else {
            fail!(
                BadArgument,
                "{length} bytes from offset {offset} go beyond the file's end, at {size}"
            );
        };
        Ok(Self { file, offset, end, is_short: length <= PIECE as u64, is_lent: false })
    }

    pub fn left(&self) -> u64 {
        self.end - self.offset
    }

    /// Makes one write of up to `most` bytes. Returns how many were taken, or `None` if the channel is full.
    pub fn send(
        &mut self,
        channel: &mut ChannelBox,
        how: &SendOptions,
        most: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        let most = self.left().min(most.min(DIRECT_PIECE) as u64) as usize;
        if most == 0 {
            return Ok(Some(0));
        }
        let direct = (!self.is_short).then(|| channel.send_file(&self.file, self.offset, most));
        let taken = match direct.flatten() {
            Some(sent) => sent.inspect(|_| self.is_lent = true)?,
            None => self.copy(channel, how, most.min(PIECE), buffer)?,
        };
        self.offset += taken.unwrap_or(0) as u64;
        Ok(taken)
    }

    /// What the channel does not take is read again for the next write, so nothing is held.
    fn copy(
        &self,
        channel: &mut ChannelBox,
        how: &SendOptions,
        most: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        buffer.resize(most, 0);
        let written = match sys::retry(|| self.file.read_at(buffer, self.offset)) {
            Ok(0) => Err(self.shrunk()),
            Ok(length) => channel.write(&[IoSlice::new(&buffer[..length])], how),
            Err(error) => {
                Err(Error::from(error).with_code(Code::Io).during("cannot read the file"))
            }
        };
        buffer.clear();
        written
    }

    fn shrunk(&self) -> Error {
        Error::new(Code::Io, format!("the file has shrunk, and no longer has {} bytes", self.end))
    }
}

/// The parts that the kernel has taken, and has yet to deliver. It sends them from its cache, where cutting
/// the file turns the rest of a page to zeros. So a part counts as sent only if its file is whole by then.
#[derive(Default)]
pub struct LentFiles(VecDeque<(FilePart, Option<u64>)>);

impl LentFiles {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, part: FilePart) {
        self.0.extend(part.is_lent.then_some((part, None)));
    }

    /// `written` is all that the channel has taken. Lets go of the parts that the peer has.
    pub fn check(&mut self, channel: &ChannelBox, written: u64) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let delivered = written.saturating_sub(channel.delivery().backlog.unacknowledged());
        for (_, end) in self.0.iter_mut().rev().take_while(|(_, end)| end.is_none()) {
            *end = Some(written);
        }
        while let Some((part, end)) = self.0.front() {
            if part.file.metadata()?.len() < part.end {
                return Err(part.shrunk());
            }
            if *end > Some(delivered) {
                break;
            }
            self.0.pop_front();
        }
        Ok(())
    }
}
