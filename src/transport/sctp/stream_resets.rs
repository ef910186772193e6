//! What becomes of the streams of an association whose messages are tracked (RFC 6525).

use std::collections::VecDeque;

use dcsctp::api::{SocketEvent, StreamId};

/// More than a peer can cause by closing each stream once.
const MAX_WAITING: usize = 1 << 17;

pub enum StreamEvent {
    /// The message with this receipt was acknowledged, or given up.
    Settled(u64),
    /// The peer has reset its direction, and all that it sent on it has been taken.
    PeerReset(u16),
    /// It has accepted our reset, or with `false`, refused it.
    OwnReset(u16, bool),
}

#[derive(Default)]
pub struct StreamEvents {
    ready: VecDeque<StreamEvent>,
    /// Each with the count of messages that come before it.
    peer_resets: VecDeque<(u64, u16)>,
}

impl StreamEvents {
    /// `arrived` counts the messages that have come so far. Returns false if too many events wait.
    pub fn note(&mut self, event: &SocketEvent, arrived: u64) -> bool {
        let own = |streams: &[StreamId], is_done| -> Vec<_> {
            streams.iter().map(|stream| StreamEvent::OwnReset(stream.0, is_done)).collect()
        };
        match event {
            SocketEvent::OnLifecycleEnd(receipt) => {
                self.ready.push_back(StreamEvent::Settled(receipt.value()))
            }
            SocketEvent::OnStreamsResetPerformed(streams) => self.ready.extend(own(streams, true)),
            SocketEvent::OnStreamsResetFailed(streams) => self.ready.extend(own(streams, false)),
            SocketEvent::OnIncomingStreamReset(streams) => {
                self.peer_resets.extend(streams.iter().map(|stream| (arrived, stream.0)))
            }
            _ => {}
        }
        self.peer_resets.len() <= MAX_WAITING
    }

    /// `taken` counts the messages that have been taken.
    pub fn next(&mut self, taken: u64) -> Option<StreamEvent> {
        self.ready.pop_front().or_else(|| {
            let (_, stream) = self.peer_resets.pop_front_if(|(before, _)| *before <= taken)?;
            Some(StreamEvent::PeerReset(stream))
        })
    }
}
