//! Making, running and freeing a context.

use std::ffi::{CString, c_char, c_int};

use super::errors::taps_error_code;
use super::guard::{attempt, call, guarded, present};
use super::handles::taps_ctx;
use crate::error::{Code, Error, Result, fail};
use crate::runtime::{Context, Mode, Remote};

/// The major version of this header.
pub const TAPS_VERSION_MAJOR: c_int = 0;
/// The minor version of this header.
pub const TAPS_VERSION_MINOR: c_int = 2;
/// The patch version of this header.
pub const TAPS_VERSION_PATCH: c_int = 0;

const fn number(text: &str) -> c_int {
    if let Ok(number) = c_int::from_str_radix(text, 10) { number } else { -1 }
}
const _: () = assert!(
    TAPS_VERSION_MAJOR == number(env!("CARGO_PKG_VERSION_MAJOR"))
        && TAPS_VERSION_MINOR == number(env!("CARGO_PKG_VERSION_MINOR"))
        && TAPS_VERSION_PATCH == number(env!("CARGO_PKG_VERSION_PATCH")),
    "the header's version must be the crate's"
);

/// How long taps_start_event_loop runs: a TAPS_RUN_ constant.
pub type taps_run_mode = c_int;
/// Until stopped, or until no flow, timer or watch is active.
pub const TAPS_RUN_DEFAULT: taps_run_mode = 0;
/// One pass, after waiting for something to happen if anything is active.
pub const TAPS_RUN_ONCE: taps_run_mode = 1;
/// One pass, without waiting.
pub const TAPS_RUN_NOWAIT: taps_run_mode = 2;

/// The version of the library that is loaded, as "major.minor.patch".
#[unsafe(no_mangle)]
pub extern "C" fn taps_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Makes a context. Returns NULL if the process is out of descriptors; the log has the cause.
#[unsafe(no_mangle)]
pub extern "C" fn taps_init_ctx() -> *mut taps_ctx {
    match guarded(Context::new) {
        Ok(context) => Box::into_raw(Box::new(context)).cast(),
        Err(error) => {
            log::error!("cannot make a context: {error}");
            std::ptr::null_mut()
        }
    }
}

unsafe fn destroy(ctx: *mut taps_ctx) {
    let context = ctx.cast::<Context>();
    let destroyed = guarded(|| {
        unsafe { (*context).finish() };
        drop(unsafe { Box::from_raw(context) });
        Ok(())
    });
    if let Err(error) = destroyed {
        log::error!("{error}");
    }
}

/// Ends every flow, with its on_close, and frees the context. It does not block: it hands queued
/// data to the system as far as that takes it, and resets a flow whose data it must drop. To be sure
/// of delivery, call taps_close and wait for on_close first.
///
/// In a callback, it takes effect when the callback returns, and taps_start_event_loop then returns
/// with the context gone. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_free_ctx(ctx: *mut taps_ctx) {
    if unsafe { attempt(ctx, |context| Ok(context.begin_freeing())) } == Ok(true) {
        unsafe { destroy(ctx) };
    }
}

/// Runs the loop. Callbacks happen only in here and in taps_free_ctx. In a callback, it gives
/// TAPS_ERROR_UNABLE.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_start_event_loop(
    ctx: *mut taps_ctx,
    mode: taps_run_mode,
) -> taps_error_code {
    let mut must_free = false;
    let run = |context: &Context| {
        let mode = match mode {
            TAPS_RUN_DEFAULT => Mode::Default,
            TAPS_RUN_ONCE => Mode::Once,
            TAPS_RUN_NOWAIT => Mode::NoWait,
            _ => fail!(BadArgument, "{mode} is not a run mode"),
        };
        let was_doomed = context.is_doomed();
        let result = context.run(mode);
        must_free = context.is_doomed() && !was_doomed;
        result
    };
    let status = unsafe { call(ctx, run) };
    if must_free {
        unsafe { destroy(ctx) };
    }
    status
}

/// Reaches the one part of a context that is `Sync`, without a reference to the rest.
pub(super) unsafe fn remote<'a>(ctx: *mut taps_ctx) -> Option<&'a Remote> {
    (!ctx.is_null()).then(|| unsafe { &(*ctx.cast::<Context>()).remote })
}

/// Makes the loop return at the end of its pass; if it is not running, the next run returns after
/// one pass. Safe from any thread and from a signal handler.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_stop_event_loop(ctx: *mut taps_ctx) {
    unsafe { remote(ctx) }.inspect(|remote| remote.stop());
}

/// For another event loop: a descriptor that is readable whenever the context has work, timers
/// included. Then run it with TAPS_RUN_NOWAIT. Do not read or close it. It cannot notice
/// that ops were edited in place outside a callback; call taps_set_operations then. -1 if `ctx` is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_backend_fd(ctx: *mut taps_ctx) -> c_int {
    unsafe { attempt(ctx, |context| Ok(context.backend_fd())) }.unwrap_or(-1)
}

/// How long another event loop may sleep, in milliseconds: 0 if there is work, -1 for no limit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_backend_timeout(ctx: *mut taps_ctx) -> c_int {
    unsafe { attempt(ctx, Context::backend_timeout) }.unwrap_or(-1)
}

/// A sentence that names the cause, after a failed call and inside a callback whose `status` is not
/// TAPS_OK. Never NULL. The next failure overwrites it, and taps_free_ctx frees it.
///
/// Inside such a callback, it outlasts the failure of calls that tidy up: those that read, get, close,
/// shut down, abort, stop a timer or set operations, and a write to the callback's own flow.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_last_error(ctx: *mut taps_ctx) -> *const c_char {
    unsafe { attempt(ctx, |context| Ok(context.last_error().cast())) }
        .unwrap_or(c"the context is NULL".as_ptr())
}

/// Sets `*json` to the totals of the context and the figures of each flow. Release it with free().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_stats(
    ctx: *mut taps_ctx,
    json: *mut *mut c_char,
) -> taps_error_code {
    unsafe { call(ctx, |context| give_json(json, &context.statistics()?)) }
}

pub(super) unsafe fn give_json(out: *mut *mut c_char, json: &serde_json::Value) -> Result<()> {
    unsafe {
        let out = present(out.as_mut(), "json")?;
        // JSON escapes NUL, so the text has none.
        let text = CString::new(format!("{json:#}")).unwrap_or_default();
        let copy = libc::strdup(text.as_ptr());
        if copy.is_null() {
            return Err(Error::new(Code::OutOfMemory, "cannot allocate the JSON text"));
        }
        *out = copy;
        Ok(())
    }
}
