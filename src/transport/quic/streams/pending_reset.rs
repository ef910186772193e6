//! A reset that waits until it cannot pass for a clean end. `resets` has the reason.

use std::rc::Rc;

use super::FIRST_URGENCY;
use crate::transport::quic::Connection;
use crate::transport::quic::buffer::{UnackedBytes, Write};

/// The flushes for which a reset waits for quiche to take that byte. The peer may be granting no more.
pub const PATIENCE: u8 = 64;

pub struct PendingReset {
    pub id: u64,
    pub code: u64,
    pub unacked: Rc<UnackedBytes>,
    /// The connection's count of timeouts when the stream first sent.
    pub timeouts_at_start: Option<u32>,
    pub flushes_waited: u8,
    /// The byte that must not be sent, once quiche has it.
    pub gap: Option<Write>,
}

impl PendingReset {
    /// Returns false if there is no hope of it.
    pub fn offer_gap(&mut self, connection: &mut Connection) -> bool {
        let byte = Write::new([0][..].into(), &Rc::new(UnackedBytes::new(0, &Rc::default())));
        match connection.stream_send_zc(self.id, byte.next_piece(1), false) {
            Ok((1, _)) => {
                byte.advance(1);
                self.gap = Some(byte);
                connection.stream_priority(self.id, FIRST_URGENCY - 1, false).is_ok()
            }
            Ok(_) | Err(quiche::Error::Done) if self.flushes_waited < PATIENCE => {
                self.flushes_waited += 1;
                true
            }
            _ => false,
        }
    }
}
