//! Keeps a few freed blocks of the two sizes that a busy flow goes through: packets and chunks.
//!
//! Both are too large for malloc's per-thread cache, and freeing chunks makes it give pages back that
//! it needs again at once.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;

struct Class {
    /// Requests from here up to `size` get a block of `size`.
    least: usize,
    size: usize,
    most_kept: usize,
}

const CLASSES: [Class; 2] = [
    Class { least: 1100, size: 1536, most_kept: 512 },
    Class { least: 48 * 1024, size: 64 * 1024, most_kept: 32 },
];

/// For each class, a list that is linked through the blocks themselves, and its length.
struct Shelves([Cell<(*mut u8, usize)>; 2]);

impl Shelves {
    fn take(&self, class: usize) -> *mut u8 {
        let (block, count) = self.0[class].get();
        if count > 0 {
            // SAFETY: `keep` wrote the link.
            self.0[class].set((unsafe { block.cast::<*mut u8>().read() }, count - 1));
        }
        block
    }

    /// The block must be free, and of this class.
    unsafe fn keep(&self, class: usize, block: *mut u8) -> bool {
        let (next, count) = self.0[class].get();
        if count < CLASSES[class].most_kept {
            unsafe { block.cast::<*mut u8>().write(next) };
            self.0[class].set((block, count + 1));
        }
        count < CLASSES[class].most_kept
    }
}

impl Drop for Shelves {
    fn drop(&mut self) {
        for class in 0..CLASSES.len() {
            while self.0[class].get().1 > 0 {
                // SAFETY: the block came from malloc, and is on no list any more.
                unsafe { libc::free(self.take(class).cast()) };
            }
        }
    }
}

thread_local! {
    static SHELVES: Shelves = const { Shelves([const { Cell::new((null_mut(), 0)) }; 2]) };
}

fn class_of(size: usize, align: usize) -> Option<usize> {
    CLASSES.iter().position(|class| (class.least..=class.size).contains(&size) && align <= 16)
}

struct Recycler;

#[global_allocator]
static ALLOCATOR: Recycler = Recycler;

// SAFETY: a layout's class decides both where its block comes from and where it goes. malloc aligns
// to 16 on 64-bit Linux, and any thread may free or keep its blocks.
unsafe impl GlobalAlloc for Recycler {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_of(layout.size(), layout.align()) else {
            return unsafe { System.alloc(layout) };
        };
        match SHELVES.try_with(|shelves| shelves.take(class)) {
            Ok(block) if !block.is_null() => block,
            _ => unsafe { libc::malloc(CLASSES[class].size).cast() },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = class_of(layout.size(), layout.align()) else {
            return unsafe { System.dealloc(block, layout) };
        };
        if SHELVES.try_with(|shelves| unsafe { shelves.keep(class, block) }) != Ok(true) {
            unsafe { libc::free(block.cast()) };
        }
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let align = layout.align();
        match (class_of(layout.size(), align), class_of(size, align)) {
            (None, None) => unsafe { System.realloc(old, layout, size) },
            (from, to) if from == to => old,
            _ => unsafe {
                let new = self.alloc(Layout::from_size_align_unchecked(size, align));
                if !new.is_null() {
                    new.copy_from_nonoverlapping(old, size.min(layout.size()));
                    self.dealloc(old, layout);
                }
                new
            },
        }
    }
}
