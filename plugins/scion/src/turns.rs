//! After `fork`, several processes have a listener's socket. Each would get some of every peer's packets, so only
//! one reads it. Another takes over if that one leaves its input unread.

use std::io;
use std::net::UdpSocket;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_millis(500);

/// All zeros at first.
struct Shared {
    process: AtomicU32,
    reads: AtomicU32,
}

pub struct Turn {
    shared: *mut Shared,
    /// The other's count of reads when we first saw input wait.
    watched: Option<(u32, Instant)>,
}

impl Turn {
    pub fn new() -> io::Result<Self> {
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: it asks for new memory.
        match unsafe { libc::mmap(null_mut(), size_of::<Shared>(), access, kind, -1, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            memory => Ok(Self { shared: memory.cast(), watched: None }),
        }
    }

    fn shared(&self) -> &Shared {
        // SAFETY: it is mapped until the drop, and has only atomics.
        unsafe { &*self.shared }
    }

    /// Whether this process may read now.
    pub fn take(&mut self, socket: &UdpSocket) -> bool {
        let (own, holder) = (std::process::id(), self.shared().process.load(SeqCst));
        if holder != own {
            if socket.peek(&mut []).is_err() {
                self.watched = None;
                return false;
            }
            let reads = self.shared().reads.load(SeqCst);
            let (_, since) = *self.watched.insert(
                self.watched.filter(|(seen, _)| *seen == reads).unwrap_or((reads, Instant::now())),
            );
            let is_free = holder == 0 || since.elapsed() > PATIENCE;
            if !is_free
                || self.shared().process.compare_exchange(holder, own, SeqCst, SeqCst).is_err()
            {
                return false;
            }
        }
        self.shared().reads.fetch_add(1, SeqCst);
        true
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = self.shared().process.compare_exchange(std::process::id(), 0, SeqCst, SeqCst);
        // SAFETY: nothing refers to it any more.
        unsafe { libc::munmap(self.shared.cast(), size_of::<Shared>()) };
    }
}
