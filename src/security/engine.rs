//! A TLS session over a byte stream, without I/O.

use std::io::{self, IoSlice, Write};

use super::Summary;
use crate::error::Result;

pub const RENEGOTIATION_REFUSED: &str =
    "the peer wanted to renegotiate TLS 1.2, which only a client with allowRenegotiation does";

pub trait Engine {
    /// Takes some of the peer's bytes; none while it waits for the application.
    fn feed(&mut self, bytes: &[u8]) -> Result<usize>;

    /// Returns whether the handshake is done and the peer accepted.
    fn handshake(&mut self) -> Result<bool>;

    fn has_plaintext(&mut self) -> Result<bool>;

    /// Whether close_notify has arrived.
    fn peer_has_closed(&mut self) -> bool;

    fn read(&mut self, buffer: &mut [u8]) -> usize;

    /// False during a renegotiation.
    fn can_write(&self) -> bool {
        true
    }

    /// Whether the peer has asked to renegotiate, in vain, and has sent no data since.
    fn has_refused_renegotiation(&self) -> bool {
        false
    }

    /// After a failure: an engine that can take the handshake from its start.
    fn successor(&mut self) -> Option<Box<dyn Engine>> {
        None
    }

    fn write(&mut self, parts: &[IoSlice<'_>]) -> Result<usize>;

    /// Before the handshake: returns how much goes as early data.
    fn write_early(&mut self, _data: &[u8]) -> usize {
        0
    }

    fn is_early_data_accepted(&self) -> bool {
        false
    }

    /// Whether the next read is of early data.
    fn has_early_data(&self) -> bool {
        false
    }

    fn has_peer_certificate(&self) -> bool;

    /// Queues close_notify.
    fn close(&mut self);

    fn pending_output(&self) -> usize;

    /// Makes one write of pending output.
    fn send_output(&mut self, sink: &mut dyn Write) -> io::Result<usize>;

    fn summary(&self) -> Option<Summary>;
}

/// As [`Engine::handshake`], but it may replace the engine.
pub fn handshake(engine: &mut Box<dyn Engine>) -> Result<bool> {
    engine.handshake().or_else(|error| {
        *engine = engine.successor().ok_or(error)?;
        engine.handshake()
    })
}
