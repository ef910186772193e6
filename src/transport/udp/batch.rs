//! Gathers a run of equal datagrams, so that they leave in one call and the kernel cuts them apart.

use std::io;

use crate::sys::datagram::{BATCH_BYTES, BATCH_DATAGRAMS, Departure};
use crate::transport::datagram_socket::{DatagramSocket, Outcome};

/// The kernel does not fragment segments, so longer datagrams go alone.
const LONGEST: usize = 1472;

struct Run {
    /// Lent by the reactor.
    buffer: Vec<u8>,
    sent: usize,
    length: usize,
    how: Departure,
}

#[derive(Default)]
pub struct Batch {
    run: Option<Box<Run>>,
    /// Why the last datagram that was dropped could not be sent.
    pub failure: Option<io::Error>,
    is_off: bool,
}

impl Batch {
    /// A run that is refused goes again one by one. Local members of a group would have had it already.
    pub fn new(is_for_group: bool) -> Self {
        Self { is_off: is_for_group, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.run.is_none()
    }

    /// Returns false if the socket is full.
    pub fn add(&mut self, socket: &DatagramSocket, data: &[u8], how: Departure) -> bool {
        let joins = |run: &Run| {
            let segment = usize::from(run.how.segment);
            (1..=segment).contains(&data.len())
                && run.length.is_multiple_of(segment)
                && run.length + data.len() <= BATCH_BYTES.min(BATCH_DATAGRAMS * segment)
                && run.how.traffic_class == how.traffic_class
        };
        if !self.run.as_deref().is_some_and(joins) && !self.send(socket) {
            return false;
        }
        if self.run.is_none()
            && (self.is_off || socket.is_lite() || !(1..=LONGEST).contains(&data.len()))
        {
            return !self.transmit(socket, data, &how).is_full;
        }
        let run = self.run.get_or_insert_with(|| {
            let how = Departure { segment: data.len() as u16, ..how };
            Box::new(Run { buffer: socket.reactor().take_scratch(), sent: 0, length: 0, how })
        });
        run.buffer[run.length..][..data.len()].copy_from_slice(data);
        run.length += data.len();
        true
    }

    fn transmit(&mut self, socket: &DatagramSocket, data: &[u8], how: &Departure) -> Outcome {
        let mut outcome = socket.send(data, how);
        if outcome.error.is_some() {
            self.failure = outcome.error.take();
        }
        outcome
    }

    /// Returns false if the socket is full, and some are left.
    pub fn send(&mut self, socket: &DatagramSocket) -> bool {
        let Some(mut run) = self.run.take() else { return true };
        if socket.writable() {
            run.sent = run.length
                - self.transmit(socket, &run.buffer[run.sent..run.length], &run.how).left;
        }
        if run.sent < run.length {
            self.run = Some(run);
            return false;
        }
        socket.reactor().return_scratch(run.buffer);
        true
    }
}
