//! Connection groups.

use std::ffi::c_char;

use super::errors::taps_error_code;
use super::guard::{attempt, call_harmlessly, present, slice_mut, string};
use super::handles::{taps_ctx, taps_flow};
use crate::error::fail;
use crate::properties::Change;
use crate::runtime::Context;

/// Opens another flow in the group of `flow`, with its callbacks, userData and properties: a stream
/// of the same connection on QUIC, and on SCTP with "sctp.cloneStreams"; otherwise a new connection to
/// the same peer, from any port. On WebRTC it is a data channel. on_connected or a failure follows. Returns NULL on failure.
///
/// `properties` is NULL, or JSON with those that may differ within a group, such as "connPriority"
/// and "direction".
///
/// With a "quic.streamMode" of "explicit", a clone of a QUIC flow is always the next stream of its kind. If
/// `flow` is still connecting, the clone waits for it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_clone(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    properties: *const c_char,
) -> *mut taps_flow {
    unsafe {
        attempt(ctx, |context| {
            let change = match properties.is_null() {
                true => Change::default(),
                false => context.parse_properties(string(properties, "properties")?)?,
            };
            context.clone_flow(flow as u64, &change)
        })
    }
    .unwrap_or(0) as _
}

/// Lists the open members of the flow's group, oldest first, in `members`, which has room for
/// `*count`. It sets `*count` to their number, also when it gives TAPS_ERROR_MESSAGE_TOO_BIG.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_group(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    members: *mut *mut taps_flow,
    count: *mut usize,
) -> taps_error_code {
    unsafe {
        call_harmlessly(ctx, |context| {
            let count = present(count.as_mut(), "count")?;
            let (out, handles) =
                (slice_mut(members, *count, "members")?, context.group_members(flow as u64)?);
            *count = handles.len();
            if out.len() < handles.len() {
                fail!(
                    MessageTooBig,
                    "the group has {count} members, but the array holds {}",
                    out.len()
                );
            }
            out.iter_mut().zip(handles).for_each(|(out, handle)| *out = handle as _);
            Ok(())
        })
    }
}

/// Calls taps_close on every member of the flow's group.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_close_group(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.end_group(flow as u64, Context::close)) }
}

/// Calls taps_abort on every member of the flow's group.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_abort_group(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.end_group(flow as u64, Context::abort)) }
}
