//! The types that a program knows only by pointers.

/// An event loop and its flows. Use it from one thread at a time; only taps_stop_event_loop and
/// taps_post may be called from others.
pub struct taps_ctx;

/// A handle to a flow, which is never dereferenced. One that is stale, NULL or from another context
/// gives TAPS_ERROR_BAD_ARGUMENT.
pub struct taps_flow;
