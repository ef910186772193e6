//! Data that quiche sends without copying. It reads a buffer only to make a packet of it, and drops
//! it once the peer has acknowledged it, which is the only way to learn either for one stream.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Debug};
use std::io::IoSlice;
use std::ops::Range;
use std::rc::Rc;

use quiche::{BufFactory, BufSplit};
use smallvec::SmallVec;

/// A short write lies within its chunk, which spares an allocation.
pub type Bytes = SmallVec<[u8; 64]>;

/// A copy of `parts`, as far as `most` bytes.
#[inline]
pub fn gather(parts: &[IoSlice<'_>], most: usize) -> Bytes {
    if let [only] = parts {
        return Bytes::from_slice(&only[..only.len().min(most)]);
    }
    let length = parts.iter().map(|part| part.len()).sum::<usize>().min(most);
    let mut data = Bytes::with_capacity(length);
    for part in parts {
        data.extend_from_slice(&part[..part.len().min(length - data.len())]);
    }
    data
}

/// What quiche holds for all flows of a connection.
#[derive(Default)]
pub struct Holdings {
    /// The flows that have had a buffer dropped since this was last emptied.
    pub releases: RefCell<Vec<usize>>,
    /// The bytes of the buffers that it has not begun to send.
    pub unsent: Cell<usize>,
    pub unacknowledged: Cell<usize>,
}

/// The account of one flow's buffers.
pub struct UnackedBytes {
    /// The bytes of the writes that are not yet acknowledged in full.
    pub held: Cell<u64>,
    /// Whether this flow is in `releases`.
    pub has_released: Cell<bool>,
    buffers_in_quiche: Cell<usize>,
    flow: usize,
    holdings: Rc<Holdings>,
}

impl UnackedBytes {
    pub fn new(flow: usize, holdings: &Rc<Holdings>) -> Self {
        Self {
            held: Cell::new(0),
            has_released: Cell::new(false),
            buffers_in_quiche: Cell::new(0),
            flow,
            holdings: holdings.clone(),
        }
    }

    /// Whether quiche has anything of this flow that it may yet send, or send again.
    pub fn is_in_quiche(&self) -> bool {
        self.buffers_in_quiche.get() > 0
    }

    fn release(&self) {
        if !self.has_released.replace(true) {
            self.holdings.releases.borrow_mut().push(self.flow);
        }
    }
}

struct Chunk {
    data: Bytes,
    /// How much quiche has taken, and up to where it has begun to send.
    taken: Cell<usize>,
    begun: Cell<usize>,
    unacked: Option<Rc<UnackedBytes>>,
}

impl Chunk {
    fn new(data: Bytes, unacked: Option<Rc<UnackedBytes>>) -> Rc<Self> {
        Rc::new(Self { data, taken: Cell::new(0), begun: Cell::new(0), unacked })
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if let Some(unacked) = &self.unacked {
            unacked.held.update(|held| held - self.data.len() as u64);
            unacked.holdings.unacknowledged.update(|bytes| bytes - self.taken.get());
            unacked.release();
        }
    }
}

/// A flow's write, which quiche takes piece by piece.
pub struct Write(Rc<Chunk>);

impl Write {
    pub fn new(data: Bytes, unacked: &Rc<UnackedBytes>) -> Self {
        unacked.held.update(|held| held + data.len() as u64);
        Self(Chunk::new(data, Some(unacked.clone())))
    }

    /// What quiche has yet to take.
    pub fn left(&self) -> usize {
        self.0.data.len() - self.0.taken.get()
    }

    /// Whether quiche has put any of it in a packet.
    pub fn has_begun(&self) -> bool {
        self.0.begun.get() > 0
    }

    pub fn next_piece(&self, length: usize) -> Buffer {
        let start = self.0.taken.get();
        Buffer::new(&self.0, start..start + length)
    }

    /// After quiche has taken this much of the next piece.
    pub fn advance(&self, length: usize) {
        self.0.taken.update(|taken| taken + length);
        if let Some(unacked) = &self.0.unacked {
            unacked.holdings.unsent.update(|bytes| bytes + length);
            unacked.holdings.unacknowledged.update(|bytes| bytes + length);
        }
    }
}

pub struct Buffer {
    chunk: Rc<Chunk>,
    range: Range<usize>,
}

impl Buffer {
    fn new(chunk: &Rc<Chunk>, range: Range<usize>) -> Self {
        if let Some(unacked) = &chunk.unacked {
            unacked.buffers_in_quiche.update(|count| count + 1);
        }
        Self { chunk: chunk.clone(), range }
    }

    /// For a FIN that travels alone.
    pub fn empty() -> Self {
        Factory::buf_from_slice(&[])
    }

    /// False while it is only being offered to quiche.
    fn is_taken(&self) -> bool {
        self.range.start < self.chunk.taken.get()
    }

    fn leave_unsent(&self) {
        if self.range.end > self.chunk.begun.get()
            && self.is_taken()
            && let Some(unacked) = &self.chunk.unacked
        {
            let length = self.range.end - self.chunk.begun.replace(self.range.end);
            unacked.holdings.unsent.update(|bytes| bytes - length);
        }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        Self::new(&self.chunk, self.range.clone())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.leave_unsent();
        if let Some(unacked) = &self.chunk.unacked {
            unacked.buffers_in_quiche.update(|count| count - 1);
            if !unacked.is_in_quiche() && self.is_taken() {
                unacked.release();
            }
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self.leave_unsent();
        &self.chunk.data[self.range.clone()]
    }
}

impl Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.range.len())
    }
}

impl BufSplit for Buffer {
    fn split_at(&mut self, at: usize) -> Self {
        let rest = Self::new(&self.chunk, self.range.start + at..self.range.end);
        self.range.end = rest.range.start;
        rest
    }
}

#[derive(Clone, Debug, Default)]
pub struct Factory;

impl BufFactory for Factory {
    type Buf = Buffer;
    type DgramBuf = Vec<u8>;

    fn buf_from_slice(data: &[u8]) -> Buffer {
        Buffer::new(&Chunk::new(data.into(), None), 0..data.len())
    }

    fn dgram_buf_from_slice(data: &[u8]) -> Vec<u8> {
        data.into()
    }
}
