//! A part of a file in the send queue. It is read only as the channel takes it.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;

use crate::error::{Code, Error, Result, fail};
use crate::sys;
use crate::transport::{Channel, SendOptions};

/// The most in one write: through a buffer, and from the kernel's cache.
const PIECE: usize = 64 * 1024;
const DIRECT_PIECE: usize = 1024 * 1024;

pub struct FilePart {
    file: File,
    offset: u64,
    end: u64,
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
        Ok(Self { file, offset, end })
    }

    pub fn left(&self) -> u64 {
        self.end - self.offset
    }

    /// Makes one write of up to `most` bytes. Returns how many were taken, or `None` if the channel is full.
    pub fn send(
        &mut self,
        channel: &mut dyn Channel,
        how: &SendOptions,
        most: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<usize>> {
        let most = self.left().min(most.min(DIRECT_PIECE) as u64) as usize;
        if most == 0 {
            return Ok(Some(0));
        }
        let taken = match channel.send_file(&self.file, self.offset, most) {
            Some(sent) => sent?,
            None => self.copy(channel, how, most.min(PIECE), buffer)?,
        };
        self.offset += taken.unwrap_or(0) as u64;
        // The kernel sends from its cache, where cutting the file turns the rest of a page to zeros.
        if self.left() == 0 && self.file.metadata()?.len() < self.end {
            return Err(self.shrunk());
        }
        Ok(taken)
    }

    /// What the channel does not take is read again for the next write, so nothing is held.
    fn copy(
        &self,
        channel: &mut dyn Channel,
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
