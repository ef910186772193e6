//! A slab whose entries are named by handles that go stale with them.

use slab::Slab;

use crate::error::{Result, fail};
use crate::sys;
use crate::sys::fork::Process;

const SLOT_BITS: u32 = 24;

/// A handle is a slot and a 40-bit generation. Generations count up from a random start, which is
/// what tells one context's handles from another's.
pub struct Table<T> {
    entries: Slab<(u64, T)>,
    generation: u64,
    process: Process,
}

impl<T> Table<T> {
    pub fn new() -> Result<Self> {
        Ok(Self {
            entries: Slab::new(),
            generation: u64::from_ne_bytes(sys::random()?),
            process: Process::current(),
        })
    }

    pub fn slot(handle: u64) -> u32 {
        (handle & ((1 << SLOT_BITS) - 1)) as u32
    }

    /// `make` gets the new entry's handle.
    pub fn insert(&mut self, make: impl FnOnce(u64) -> T) -> Result<u64> {
        let slot = self.entries.vacant_key() as u64;
        if slot >> SLOT_BITS != 0 {
            fail!(OutOfMemory, "a context holds at most {slot} flows, and as many timers");
        }
        // UUIDs are made from handles, so a child must not count on from where its parent does.
        if !self.process.is_current() {
            (self.generation, self.process) =
                (u64::from_ne_bytes(sys::random()?), Process::current());
        }
        // Generation 0 is skipped, so that no handle is NULL.
        self.generation = (self.generation.wrapping_add(1) & (u64::MAX >> SLOT_BITS)).max(1);
        let handle = self.generation << SLOT_BITS | slot;
        self.entries.insert((handle, make(handle)));
        Ok(handle)
    }

    pub fn get(&mut self, handle: u64) -> Option<&mut T> {
        let (known, entry) = self.entries.get_mut(Self::slot(handle) as usize)?;
        (*known == handle).then_some(entry)
    }

    /// Two different entries.
    pub fn pair(&mut self, a: u64, b: u64) -> Result<(&mut T, &mut T)> {
        match self.entries.get_disjoint_mut([a, b].map(|handle| Self::slot(handle) as usize)) {
            Ok([first, second]) if (first.0, second.0) == (a, b) => {
                Ok((&mut first.1, &mut second.1))
            }
            _ => fail!(BadArgument, "the flow has closed, or belongs to another context"),
        }
    }

    pub fn at(&mut self, slot: u32) -> Option<&mut T> {
        self.entries.get_mut(slot as usize).map(|(_, entry)| entry)
    }

    #[inline]
    pub fn prefetch(&self, slot: u32) {
        if let Some(entry) = self.entries.get(slot as usize) {
            sys::prefetch(entry, size_of_val(entry));
        }
    }

    pub fn remove(&mut self, slot: u32) -> Option<T> {
        self.entries.try_remove(slot as usize).map(|(_, entry)| entry)
    }

    pub fn shrink(&mut self) {
        self.entries.shrink_to_fit();
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// What it costs to visit every entry.
    pub fn capacity(&self) -> usize {
        self.entries.capacity()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().map(|(_, (_, entry))| entry)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.entries.iter().map(|(_, (handle, entry))| (*handle, entry))
    }
}
