//! A framer's input while TLS may yet start below it.
//!
//! All that follows the last message that the application has read belongs to TLS, if that starts. So it
//! is kept as it came, and parsed one message at a time.

/// A framer that could hide input is shown it byte by byte, for this much of each message. It then has
/// seen nothing beyond a go-ahead when it delivers that.
const SHOWN_SINGLY: usize = 4096;
/// What is kept of bytes that a framer has used. More could not be the start of a handshake.
const MOST_USED: usize = 64 * 1024;

#[derive(Default)]
pub struct Cleartext {
    bytes: Vec<u8>,
    /// In this order: up to where the application has read, the framer has used, and the framer has seen.
    read: usize,
    used: usize,
    seen: usize,
}

impl Cleartext {
    pub fn push(&mut self, bytes: &[u8]) {
        let gone = self.read.max(self.used.saturating_sub(MOST_USED));
        self.bytes.drain(..gone);
        (self.read, self.used, self.seen) = (0, self.used - gone, self.seen - gone);
        self.bytes.extend_from_slice(bytes);
    }

    /// What to show the framer next, if there is more than it has seen, and as much as it `needs`.
    pub fn next(&self, needs: usize, may_keep_input: bool) -> Option<&[u8]> {
        let least = (self.seen + 1).max(self.used.saturating_add(needs));
        let is_singly = may_keep_input && self.seen - self.read < SHOWN_SINGLY;
        self.bytes.get(self.used..if is_singly { least } else { least.max(self.bytes.len()) })
    }

    /// The framer has used some of the bytes that it was `shown`. It stops looking when it `has_delivered`.
    pub fn advance(&mut self, shown: usize, used: usize, has_delivered: bool) {
        self.seen = self.used + if has_delivered { used } else { shown };
        self.used += used;
    }

    /// The application has read all that the framer has made of its input.
    pub fn note_read(&mut self) {
        self.read = self.used;
        // An idle flow holds no buffer.
        if self.read == self.bytes.len() {
            *self = Self::default();
        }
    }

    pub fn count_unused(&self) -> usize {
        self.bytes.len() - self.used
    }

    pub fn into_unread(mut self) -> Vec<u8> {
        self.bytes.split_off(self.read)
    }
}
