//! Reading and writing.
//!
//! A system call wipes the processor's record of return addresses, so each stack frame between the
//! program and the call costs a mispredicted return. That is why the way from here to the channel is
//! marked `inline(always)`, which makes a 64-byte echo 5% cheaper.

use std::ffi::{c_int, c_uchar, c_uint};

use super::errors::taps_error_code;
use super::guard::{call_harmlessly, call_on, present, slice, slice_mut};
use super::handles::{taps_ctx, taps_flow};
use super::message_tags::{ReadTags, write_options};
use super::tags::taps_tlv;
use crate::error::Result;
use crate::runtime::Context;

#[inline(never)]
fn read_with_tags(
    context: &Context,
    flow: u64,
    buffer: &mut [u8],
    tags: ReadTags<'_>,
) -> Result<usize> {
    let received = context.read(flow, buffer, tags.in_parts, |received| received)?;
    tags.fill(&received, context, flow);
    Ok(received.length)
}

/// Reads up to `amount` bytes, from at most one message, and sets `*actual` to their number (0 on an
/// error). With nothing to read, it gives TAPS_ERROR_WOULD_BLOCK.
///
/// The peer's end of data is one read of 0 bytes with the FINAL tag set; an empty datagram is one
/// without. The flow then closes itself once its queue is empty and on_writable is NULL, unless
/// "allowHalfClose" is set.
///
/// A message longer than `amount` gives TAPS_ERROR_MESSAGE_TOO_BIG and stays queued; pass the
/// END_OF_MESSAGE tag to read it in parts.
///
/// Tags, which are all filled in: FINAL, END_OF_MESSAGE, PARTIAL_MESSAGE_RECEIVED, PARTIAL_SEQNUM,
/// STREAM_ID, UNORDERED, UNORDERED_SEQNUM, EARLY_DATA, DSCP, ECN, METADATA, SOURCE_IP_ADDRESS,
/// DESTINATION_IP_ADDRESS, TEXT. A string stays valid until the context's next read.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_read(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    buffer: *mut c_uchar,
    amount: u32,
    actual: *mut u32,
    optional: *mut taps_tlv,
    opt_count: c_uint,
) -> taps_error_code {
    unsafe {
        call_harmlessly(
            ctx,
            #[inline(always)]
            |context| {
                let actual = present(actual.as_mut(), "actual")?;
                *actual = 0;
                let buffer = slice_mut(buffer, amount as usize, "buffer")?;
                *actual = match opt_count {
                    0 => context.read(flow as u64, buffer, false, |received| received.length)?,
                    _ => read_with_tags(
                        context,
                        flow as u64,
                        buffer,
                        ReadTags::parse(optional, opt_count)?,
                    )?,
                } as u32;
                Ok(())
            },
        )
    }
}

/// Sends `amount` bytes as one message. It copies all of them or none, at any time from taps_open on.
/// Past "sendQueueLimit" it gives TAPS_ERROR_WOULD_BLOCK; wait for on_all_written. A write that is
/// itself longer than the limit never fits: the property "sendMsgMaxLen" is the longest.
/// A message that is written before on_connected fails the flow if the transport that wins cannot
/// carry it.
///
/// Tags: CONTEXT, FINAL, END_OF_MESSAGE, STREAM_ID, UNORDERED, PARTIAL_RELIABILITY_METHOD and _VALUE,
/// DESTINATION_IP_ADDRESS, SAFELY_REPLAYABLE, the MSG_ tags, NO_FRAGMENTATION, NO_SEGMENTATION, DSCP,
/// ECN, BATCH, METADATA, TEXT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_write(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    buffer: *const c_uchar,
    amount: u32,
    optional: *mut taps_tlv,
    opt_count: c_uint,
) -> taps_error_code {
    unsafe {
        call_on(
            ctx,
            flow,
            #[inline(always)]
            |context| {
                let data = slice(buffer, amount as usize, "buffer")?;
                match opt_count {
                    0 => context.write(flow as u64, data, None),
                    _ => {
                        context.write(flow as u64, data, Some(&write_options(optional, opt_count)?))
                    }
                }
            },
        )
    }
}

/// Sends `length` bytes of the regular file `fd`, from `offset` on, in order with other writes. It needs a
/// reliable byte stream with no framer. You may close `fd` at once, and its position does not move.
///
/// A part that goes beyond the file's end gives TAPS_ERROR_BAD_ARGUMENT. The file is read as the peer takes it, so
/// it counts towards "bytesQueued" but not "sendQueueLimit". If it cannot be read, or shrinks before the peer has
/// acknowledged it, the flow fails with TAPS_ERROR_IO. Other changes reach the peer unnoticed: replace files by rename.
/// on_sent and on_send_failure report it as one write, with a context of 0 and an `unsent` length of 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_write_file(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    fd: c_int,
    offset: u64,
    length: u64,
) -> taps_error_code {
    unsafe { call_on(ctx, flow, |context| context.write_file(flow as u64, fd, offset, length)) }
}
