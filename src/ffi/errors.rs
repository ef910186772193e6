//! Error codes and their texts.

use std::ffi::{c_char, c_int};

use crate::error::Code;

/// The result of a call, or the outcome of a flow: TAPS_OK or a TAPS_ERROR_ constant.
pub type taps_error_code = c_int;

/// Success.
pub const TAPS_OK: taps_error_code = 0;
/// There is nothing to read, or the send queue is full.
pub const TAPS_ERROR_WOULD_BLOCK: taps_error_code = 1;
/// An argument, handle, tag or property is not valid.
pub const TAPS_ERROR_BAD_ARGUMENT: taps_error_code = 2;
/// The system or the network failed.
pub const TAPS_ERROR_IO: taps_error_code = 3;
/// A name could not be resolved.
pub const TAPS_ERROR_DNS: taps_error_code = 4;
/// A bug in libtaps.
pub const TAPS_ERROR_INTERNAL: taps_error_code = 5;
/// A certificate, key or security handshake failed.
pub const TAPS_ERROR_SECURITY: taps_error_code = 6;
/// The request is valid, but cannot be met.
pub const TAPS_ERROR_UNABLE: taps_error_code = 7;
/// A message or value does not fit the buffer or the transport.
pub const TAPS_ERROR_MESSAGE_TOO_BIG: taps_error_code = 8;
/// The peer reset the flow, or cut it short.
pub const TAPS_ERROR_REMOTE: taps_error_code = 9;
/// Memory ran out.
pub const TAPS_ERROR_OUT_OF_MEMORY: taps_error_code = 10;
/// Nothing listens at the remote endpoint.
pub const TAPS_ERROR_REFUSED: taps_error_code = 11;
/// A deadline passed.
pub const TAPS_ERROR_TIMED_OUT: taps_error_code = 12;
/// This end has shut down, closed or aborted the flow, or freed its context.
pub const TAPS_ERROR_CLOSED: taps_error_code = 13;

pub(super) fn status(code: Code) -> taps_error_code {
    match code {
        Code::WouldBlock => TAPS_ERROR_WOULD_BLOCK,
        Code::BadArgument => TAPS_ERROR_BAD_ARGUMENT,
        Code::Io => TAPS_ERROR_IO,
        Code::Dns => TAPS_ERROR_DNS,
        Code::Internal => TAPS_ERROR_INTERNAL,
        Code::Security => TAPS_ERROR_SECURITY,
        Code::Unable => TAPS_ERROR_UNABLE,
        Code::MessageTooBig => TAPS_ERROR_MESSAGE_TOO_BIG,
        Code::Remote => TAPS_ERROR_REMOTE,
        Code::OutOfMemory => TAPS_ERROR_OUT_OF_MEMORY,
        Code::Refused => TAPS_ERROR_REFUSED,
        Code::TimedOut => TAPS_ERROR_TIMED_OUT,
        Code::Closed => TAPS_ERROR_CLOSED,
    }
}

/// For a status from the application's hooks.
pub(super) fn code(given: taps_error_code) -> Code {
    use Code::*;
    // Not WouldBlock, which the callers have dealt with.
    let all = [
        BadArgument,
        Dns,
        Internal,
        Security,
        Unable,
        MessageTooBig,
        Remote,
        OutOfMemory,
        Refused,
        TimedOut,
        Closed,
    ];
    all.into_iter().find(|&code| status(code) == given).unwrap_or(Io)
}

/// A few words for a code. The text is static, and never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn taps_strerror(code: taps_error_code) -> *const c_char {
    let text = match code {
        TAPS_OK => c"success",
        TAPS_ERROR_WOULD_BLOCK => c"the call would block",
        TAPS_ERROR_BAD_ARGUMENT => c"bad argument",
        TAPS_ERROR_IO => c"input or output failed",
        TAPS_ERROR_DNS => c"name resolution failed",
        TAPS_ERROR_INTERNAL => c"internal error",
        TAPS_ERROR_SECURITY => c"security failure",
        TAPS_ERROR_UNABLE => c"the request cannot be met",
        TAPS_ERROR_MESSAGE_TOO_BIG => c"message too big",
        TAPS_ERROR_REMOTE => c"reset by the peer",
        TAPS_ERROR_OUT_OF_MEMORY => c"out of memory",
        TAPS_ERROR_REFUSED => c"connection refused",
        TAPS_ERROR_TIMED_OUT => c"timed out",
        TAPS_ERROR_CLOSED => c"closed",
        _ => c"unknown error code",
    };
    text.as_ptr()
}
