//! IETF Transport Services (RFC 9621-9623) for C programs.
//!
//! The layers, top first: `ffi`, `runtime`, `flow`, `establish`, `transport`, `security`,
//! `policy`, `properties`, `reactor`, `sys`. Each imports only from those after it. Any layer may
//! use the remaining modules.

// What serves only QUIC and DTLS is left to the linker to drop, which spares a condition on each part.
#![cfg_attr(not(feature = "boringssl"), allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("libtaps needs 64-bit Linux");

mod error;
mod establish;
mod expiring;
#[allow(unsafe_code)]
mod ffi;
mod flow;
#[cfg(test)]
mod generated;
mod logging;
mod policy;
mod properties;
mod reactor;
mod runtime;
mod security;
#[allow(unsafe_code)]
mod sys;
mod text;
mod transport;
