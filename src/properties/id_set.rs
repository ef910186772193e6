//! A set of properties, as bits.

use super::table::Id;

const WORDS: usize = Id::ALL.len().div_ceil(64);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct IdSet([u64; WORDS]);

/// Its word, and its bit in that.
const fn locate(id: Id) -> (usize, u64) {
    (id as usize / 64, 1 << (id as usize % 64))
}

impl IdSet {
    pub const fn of(ids: &[Id]) -> Self {
        let [first, rest @ ..] = ids else { return Self([0; WORDS]) };
        let mut set = Self::of(rest);
        set.put(*first, true);
        set
    }

    #[inline]
    pub fn has(&self, id: Id) -> bool {
        let (word, bit) = locate(id);
        self.0[word] & bit != 0
    }

    #[inline]
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).any(|(own, other)| own & other != 0)
    }

    pub const fn put(&mut self, id: Id, is_member: bool) {
        let (word, bit) = locate(id);
        self.0[word] = if is_member { self.0[word] | bit } else { self.0[word] & !bit };
    }

    /// How many members come before `id` in the table.
    #[inline]
    pub fn count_before(&self, id: Id) -> usize {
        let (word, bit) = locate(id);
        let earlier: u32 = self.0[..word].iter().map(|word| word.count_ones()).sum();
        (earlier + (self.0[word] & (bit - 1)).count_ones()) as usize
    }
}
