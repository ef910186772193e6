//! Data that quiche sends without copying. It drops each buffer once the peer has acknowledged it,
//! which is the only way to learn that for one stream.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Debug};
use std::ops::Range;
use std::rc::Rc;

use quiche::{BufFactory, BufSplit};

/// The flows of a connection that have had a buffer dropped since this was last emptied.
pub type Releases = Rc<RefCell<Vec<usize>>>;

/// The account of one flow's buffers.
pub struct Ledger {
    pub held: Cell<u64>,
    /// Whether this flow is in `releases`.
    pub has_released: Cell<bool>,
    flow: usize,
    releases: Releases,
}

impl Ledger {
    pub fn new(flow: usize, releases: &Releases) -> Self {
        Self {
            held: Cell::new(0),
            has_released: Cell::new(false),
            flow,
            releases: releases.clone(),
        }
    }
}

struct Chunk {
    data: Vec<u8>,
    ledger: Option<Rc<Ledger>>,
}

impl Drop for Chunk {
    fn drop(&mut self) {
        if let Some(ledger) = &self.ledger {
            ledger.held.set(ledger.held.get() - self.data.len() as u64);
            if !ledger.has_released.replace(true) {
                ledger.releases.borrow_mut().push(ledger.flow);
            }
        }
    }
}

#[derive(Clone)]
pub struct Buffer {
    chunk: Rc<Chunk>,
    range: Range<usize>,
}

impl Buffer {
    pub fn new(data: Vec<u8>, ledger: Option<&Rc<Ledger>>) -> Self {
        ledger.inspect(|ledger| ledger.held.set(ledger.held.get() + data.len() as u64));
        Self { range: 0..data.len(), chunk: Rc::new(Chunk { data, ledger: ledger.cloned() }) }
    }

    pub fn len(&self) -> usize {
        self.range.len()
    }

    pub fn prefix(&self, length: usize) -> Self {
        Self { chunk: self.chunk.clone(), range: self.range.start..self.range.start + length }
    }

    pub fn advance(&mut self, length: usize) {
        self.range.start += length;
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.chunk.data[self.range.clone()]
    }
}

impl Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.len())
    }
}

impl BufSplit for Buffer {
    fn split_at(&mut self, at: usize) -> Self {
        let rest = Self { chunk: self.chunk.clone(), range: self.range.start + at..self.range.end };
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
        Buffer::new(data.into(), None)
    }

    fn dgram_buf_from_slice(data: &[u8]) -> Vec<u8> {
        data.into()
    }
}
