//! After `fork`, two processes have the same keys and counters for a connection. If both sent, they would
//! repeat nonces. So the first to use it takes it, by a word of memory that they share.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use crate::error::{Code, Error, Result};
use crate::sys::fork::{self, Process};
use crate::sys::shared_memory::Words;

/// They take no memory until there is a fork.
const WORDS_PER_MAPPING: u32 = 16 * 1024;

/// Hands out words. None serves twice, and each process takes them from a mapping of its own.
#[derive(Default)]
pub struct Registry(RefCell<Option<Supply>>);

struct Supply {
    words: Rc<Words>,
    used: u32,
    forks: u32,
}

impl Registry {
    pub fn issue(&self) -> io::Result<Custody> {
        let (supply, forks) = (&mut *self.0.borrow_mut(), fork::count());
        let usable =
            supply.take().filter(|supply| supply.forks == forks && supply.used < WORDS_PER_MAPPING);
        let supply = supply.insert(match usable {
            Some(supply) => supply,
            None => Supply {
                words: Rc::new(Words::map(WORDS_PER_MAPPING as usize, None)?),
                used: 0,
                forks,
            },
        });
        supply.used += 1;
        Ok(Custody {
            words: supply.words.clone(),
            place: supply.used - 1,
            claims: Cell::new(0),
            forks: Cell::new(forks),
            holder: Cell::new(Process::current()),
        })
    }
}

pub struct Custody {
    words: Rc<Words>,
    place: u32,
    /// What the word holds, unless another process has claimed the connection.
    claims: Cell<u32>,
    /// The count of forks at the last claim.
    forks: Cell<u32>,
    holder: Cell<Process>,
}

impl Custody {
    /// Whether there has been no fork since the last claim.
    #[inline]
    pub fn is_settled(&self) -> bool {
        self.forks.get() == fork::count()
    }

    /// Call it before sending or receiving.
    #[inline]
    pub fn claim(&self) -> Result<()> {
        if self.is_settled() { Ok(()) } else { self.contest() }
    }

    #[cold]
    fn contest(&self) -> Result<()> {
        let (forks, claims) = (fork::count(), self.claims.get());
        let word = &self.words[self.place as usize];
        word.compare_exchange(claims.into(), (claims + 1).into(), SeqCst, SeqCst)
            .map_err(|_| taken_over())?;
        self.claims.set(claims + 1);
        self.forks.set(forks);
        self.holder.set(Process::current());
        Ok(())
    }

    /// Fails if another process has claimed it, and claims nothing.
    #[inline]
    pub fn check(&self) -> Result<()> {
        let is_free =
            || self.words[self.place as usize].load(SeqCst) == u64::from(self.claims.get());
        if self.is_settled() || is_free() { Ok(()) } else { Err(taken_over()) }
    }

    /// Whether it was inherited and never used here. Letting go of it must then tell the peer nothing.
    pub fn is_parents(&self) -> bool {
        self.holder.get().lives_elsewhere()
    }
}

pub fn taken_over() -> Error {
    Error::new(Code::Closed, "after fork, the flow has gone on in another process")
}
