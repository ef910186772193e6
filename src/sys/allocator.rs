//! Keeps a few freed blocks of the sizes that a busy loop goes through: small ones, packets and chunks.
//!
//! A pass handles many flows alike, so it frees blocks by the hundred, and the per-thread cache of
//! glibc holds seven. Packets and chunks are too large for it, and freeing chunks makes malloc give
//! pages back that it needs again at once.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::null_mut;

/// Small blocks have the sizes that malloc would round to anyway: 8, 24, 40 and so on.
const SMALL_CLASSES: usize = 65;
const LARGEST_SMALL: usize = 16 * SMALL_CLASSES - 8;
const CLASSES: usize = SMALL_CLASSES + 2;

#[derive(Clone, Copy, PartialEq)]
struct Class {
    shelf: usize,
    size: usize,
    most_kept: usize,
}

impl Class {
    #[inline]
    fn of(size: usize, align: usize) -> Option<Self> {
        match size {
            _ if align > 16 || is_malloc_replaced() => None,
            ..=LARGEST_SMALL => {
                let shelf = (size + 7) / 16;
                Some(Self {
                    shelf,
                    size: 16 * shelf + 8,
                    most_kept: if shelf < 16 { 128 } else { 64 },
                })
            }
            1100..=1536 => Some(Self { shelf: SMALL_CLASSES, size: 1536, most_kept: 512 }),
            49_152..=65_536 => Some(Self { shelf: SMALL_CLASSES + 1, size: 65_536, most_kept: 32 }),
            _ => None,
        }
    }
}

/// Another malloc is either fast by itself, or there to see every block, as a sanitizer's is.
#[inline]
fn is_malloc_replaced() -> bool {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn __libc_malloc(size: usize) -> *mut libc::c_void;
        }
        // The compiler may take functions with two names to have two addresses.
        std::hint::black_box(libc::malloc as *const ()) != __libc_malloc as *const ()
    }
    #[cfg(not(target_env = "gnu"))]
    false
}

/// For each class, a list that is linked through the blocks themselves, and its length.
struct Shelves([Cell<(*mut u8, usize)>; CLASSES]);

impl Shelves {
    #[inline]
    fn take(&self, shelf: usize) -> *mut u8 {
        let (block, count) = self.0[shelf].get();
        if count > 0 {
            // SAFETY: `keep` wrote the link.
            self.0[shelf].set((unsafe { block.cast::<*mut u8>().read() }, count - 1));
        }
        block
    }

    /// The block must be free, and of this class.
    #[inline]
    unsafe fn keep(&self, class: Class, block: *mut u8) -> bool {
        let (next, count) = self.0[class.shelf].get();
        if count < class.most_kept {
            unsafe { block.cast::<*mut u8>().write(next) };
            self.0[class.shelf].set((block, count + 1));
        }
        count < class.most_kept
    }
}

impl Drop for Shelves {
    fn drop(&mut self) {
        for shelf in 0..CLASSES {
            while self.0[shelf].get().1 > 0 {
                // SAFETY: the block came from malloc, and is on no list any more.
                unsafe { libc::free(self.take(shelf).cast()) };
            }
        }
    }
}

thread_local! {
    static SHELVES: Shelves = const { Shelves([const { Cell::new((null_mut(), 0)) }; CLASSES]) };
}

struct Recycler;

#[global_allocator]
static ALLOCATOR: Recycler = Recycler;

// SAFETY: a layout's class decides both where its block comes from and where it goes. malloc aligns
// to 16 on 64-bit Linux, and any thread may free or keep its blocks.
unsafe impl GlobalAlloc for Recycler {
    // One copy of each stays in the processor's cache; one for each caller would not.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout.size(), layout.align()) else {
            return unsafe { System.alloc(layout) };
        };
        match SHELVES.try_with(|shelves| shelves.take(class.shelf)) {
            Ok(block) if !block.is_null() => block,
            _ => unsafe { libc::malloc(class.size).cast() },
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = Class::of(layout.size(), layout.align()) else {
            return unsafe { System.dealloc(block, layout) };
        };
        if SHELVES.try_with(|shelves| unsafe { shelves.keep(class, block) }) != Ok(true) {
            unsafe { libc::free(block.cast()) };
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let align = layout.align();
        match (Class::of(layout.size(), align), Class::of(size, align)) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shelf_holds_blocks_of_one_size_that_fits_all_its_requests() {
        let mut sizes = [0; CLASSES];
        for size in 1..70_000 {
            let Some(class) = Class::of(size, 16) else { continue };
            assert!(class.size >= size.max(size_of::<*mut u8>()), "{size}");
            let known = std::mem::replace(&mut sizes[class.shelf], class.size);
            assert!(known == 0 || known == class.size, "{size}");
        }
        assert!(!sizes.contains(&0));
    }

    #[test]
    fn a_thread_keeps_at_most_five_mebibytes() {
        let sizes = (8..=LARGEST_SMALL).step_by(16).chain([1536, 65_536]);
        for size in sizes.clone() {
            let blocks: Vec<Vec<u8>> = (0..1000).map(|_| Vec::with_capacity(size)).collect();
            std::hint::black_box(blocks);
        }
        let kept = |(shelf, size)| size * SHELVES.with(|shelves| shelves.0[shelf as usize].get().1);
        let total: usize = (0u8..).zip(sizes).map(kept).sum();
        assert!((4 << 20..=5 << 20).contains(&total), "{total}");
    }

    #[test]
    fn contents_survive_every_change_of_class() {
        let (mut random, mut data) = (fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..5000 {
            let most = 1 << random.u32(1..18);
            let length = random.usize(1..most);
            data.extend((data.len()..length).map(|place| (place % 251) as u8));
            data.truncate(length);
            data.shrink_to_fit();
            assert!(data.iter().enumerate().all(|(place, &byte)| byte == (place % 251) as u8));
        }
    }
}
