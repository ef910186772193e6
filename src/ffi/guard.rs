//! The null checks, conversions and panic guard that every exported function uses.

use std::ffi::{CStr, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::errors::{TAPS_ERROR_BAD_ARGUMENT, TAPS_OK, status, taps_error_code};
use super::handles::{taps_ctx, taps_flow};
use crate::error::{Result, fail};
use crate::runtime::Context;
use crate::text;

pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        fail!(Internal, "a bug in libtaps: {}", cause.unwrap_or("unknown panic"))
    })
}

/// Runs `work` on a context, and records its error there. With `is_minor`, that error does not replace
/// the cause of the given flow, which a callback is reporting.
#[inline(always)]
pub unsafe fn attempt_with<T>(
    ctx: *mut taps_ctx,
    is_minor: impl FnOnce(u64) -> bool,
    work: impl FnOnce(&Context) -> Result<T>,
) -> std::result::Result<T, taps_error_code> {
    let context = unsafe { ctx.cast::<Context>().as_ref() }.ok_or(TAPS_ERROR_BAD_ARGUMENT)?;
    guarded(|| work(context)).map_err(|error| {
        if !context.reporting().is_some_and(is_minor) {
            context.set_last_error(&error);
        }
        status(error.code)
    })
}

pub unsafe fn attempt<T>(
    ctx: *mut taps_ctx,
    work: impl FnOnce(&Context) -> Result<T>,
) -> std::result::Result<T, taps_error_code> {
    unsafe { attempt_with(ctx, |_| false, work) }
}

/// For a call that only looks at something or ends it, as programs do when they tidy up.
#[inline(always)]
pub unsafe fn call_harmlessly(
    ctx: *mut taps_ctx,
    work: impl FnOnce(&Context) -> Result<()>,
) -> taps_error_code {
    unsafe { attempt_with(ctx, |_| true, work) }.err().unwrap_or(TAPS_OK)
}

/// For a call that is bound to fail on a flow that has failed, and has nothing to add to the cause.
#[inline(always)]
pub unsafe fn call_on(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    work: impl FnOnce(&Context) -> Result<()>,
) -> taps_error_code {
    unsafe { attempt_with(ctx, |reporting| reporting == flow as u64, work) }
        .err()
        .unwrap_or(TAPS_OK)
}

pub unsafe fn call(
    ctx: *mut taps_ctx,
    work: impl FnOnce(&Context) -> Result<()>,
) -> taps_error_code {
    unsafe { attempt(ctx, work) }.err().unwrap_or(TAPS_OK)
}

pub fn present<T>(value: Option<T>, name: &str) -> Result<T> {
    let Some(value) = value else { fail!(BadArgument, "{name} is NULL") };
    Ok(value)
}

pub unsafe fn bytes<'a>(pointer: *const c_char, name: &str) -> Result<&'a [u8]> {
    present(unsafe { pointer.as_ref() }, name)
        .map(|_| unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

pub unsafe fn string<'a>(pointer: *const c_char, name: &str) -> Result<&'a str> {
    text::utf8(unsafe { bytes(pointer, name) }?).map_err(|error| error.during(name))
}

pub unsafe fn path<'a>(pointer: *const c_char) -> Result<&'a std::path::Path> {
    use std::os::unix::ffi::OsStrExt;
    Ok(std::ffi::OsStr::from_bytes(unsafe { bytes(pointer, "path") }?).as_ref())
}

/// An array may be NULL if it is empty.
pub unsafe fn slice<'a, T>(pointer: *const T, count: usize, name: &str) -> Result<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if pointer.is_null() => fail!(BadArgument, "{name} is NULL, but its length is {count}"),
        _ => Ok(unsafe { std::slice::from_raw_parts(pointer, count) }),
    }
}

pub unsafe fn slice_mut<'a, T>(pointer: *mut T, count: usize, name: &str) -> Result<&'a mut [T]> {
    unsafe { slice(pointer, count, name) }?;
    Ok(if count == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(pointer, count) } })
}
