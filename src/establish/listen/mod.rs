//! Binding a listener, and its handshakes in progress.

pub mod bind;
pub mod pending_handshakes;
pub mod proxy_header;
