//! Making, starting and ending flows.

use std::ffi::{c_char, c_uint};

use super::errors::taps_error_code;
use super::guard::{attempt, call, call_harmlessly, string};
use super::handles::{taps_ctx, taps_flow};
use super::operations::Callbacks;
use super::tags::{StartTags, taps_tlv};

/// Makes a flow with the default properties and no callbacks. Returns NULL on failure.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_new_flow(ctx: *mut taps_ctx) -> *mut taps_flow {
    unsafe { attempt(ctx, |context| context.new_flow(|handle| Callbacks::none(ctx, handle))) }
        .unwrap_or(0) as _
}

/// Makes an unopened flow with the properties, callbacks and userData of `flow`. Returns NULL on
/// failure.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_copy_flow(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> *mut taps_flow {
    unsafe { attempt(ctx, |context| context.copy_flow(flow as u64)) }.unwrap_or(0) as _
}

/// Connects to `host`: a name, an IP address with or without brackets and zone, or the path of a Unix
/// domain socket. on_connected or a failure follows, and writes are taken from now on. Properties that
/// no transport meets give TAPS_ERROR_UNABLE here, before any packet is sent.
///
/// A host such as "example.org/TCP" is tried with that transport only, while "remoteEndpoints" serve others.
///
/// Tags: LOCAL_NAME, SERVICE_NAME, CC_ALGORITHM, PRIORITY, FLOW_GROUP, STREAM_COUNT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_open(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    host: *const c_char,
    port: u16,
    optional: *mut taps_tlv,
    opt_count: c_uint,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let tags = StartTags::parse(optional, opt_count, "taps_open")?;
            context.open(
                flow as u64,
                context.destination(string(host, "host")?, port, tags.service),
                &tags.change,
                tags.group,
            )
        })
    }
}

/// Listens on `port`, on IPv4 and IPv6, with every transport that the properties allow. The port is
/// bound when this returns, unless a local name needs DNS. With port 0, read the property "port".
/// Accepted flows inherit the callbacks, userData and properties, and outlive the listener.
///
/// Tags: as for taps_open; FLOW_GROUP is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_accept(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    port: u16,
    optional: *mut taps_tlv,
    opt_count: c_uint,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let tags = StartTags::parse(optional, opt_count, "taps_accept")?;
            context.listen(flow as u64, port, tags.service, &tags.change)
        })
    }
}

/// Ends sending, after what is queued. Reading goes on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_shutdown(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.shutdown(flow as u64)) }
}

/// Ends reading on a connected flow: input is discarded from now on, and sending goes on. A QUIC peer is
/// asked to stop, with "quic.errorCode". The flow closes itself once sending has ended too, unless
/// "allowHalfClose" is set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_stop_reading(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.stop_reading(flow as u64)) }
}

/// Closes gracefully: delivers all that was written, discards input, then calls on_close. A peer that
/// makes no progress for "closeTimeout" ends it with an error. A flow that was never opened is freed
/// at once, with no callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_close(ctx: *mut taps_ctx, flow: *mut taps_flow) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.close(flow as u64)) }
}

/// Drops what is queued and resets the flow. on_close follows, with TAPS_ERROR_CLOSED. On a listener
/// or an unopened flow, it is taps_close.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_abort(ctx: *mut taps_ctx, flow: *mut taps_flow) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.abort(flow as u64)) }
}
