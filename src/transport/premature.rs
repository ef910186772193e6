//! Datagrams that have overtaken the end of a handshake, and cannot be decrypted yet.
//!
//! BoringSSL and quiche drop them, so a path that reorders would lose messages that plain UDP delivers.
//! RFC 9147 section 5.8.1 and RFC 9001 section 5.7 allow keeping them.

use super::Received;
use super::inbox::Inbox;

/// It holds the longest DTLS record, or two initial congestion windows.
const LIMIT: usize = 32 * 1024;

#[derive(Default)]
pub struct Premature(Inbox);

impl Premature {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Nothing proves who sent it, so one that does not fit is dropped.
    pub fn keep(&mut self, datagram: &[u8], origin: &Received) {
        if self.0.size() + Inbox::cost(datagram) <= LIMIT {
            self.0.push(datagram, origin);
        }
    }

    /// Takes the oldest.
    pub fn take(&mut self, buffer: &mut [u8]) -> Option<Received> {
        if self.is_empty() { None } else { self.0.read(buffer, true).ok() }
    }
}
