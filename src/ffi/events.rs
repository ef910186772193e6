//! Timers, descriptor watches, and work posted from other threads.

use std::ffi::{c_int, c_void};
use std::rc::Rc;
use std::time::Duration;

use super::context::remote;
use super::errors::{TAPS_OK, status, taps_error_code};
use super::guard::{call, call_harmlessly, guarded, present};
use super::handles::taps_ctx;
use crate::error::fail;
use crate::runtime::Interest;

/// The callback of a timer or of posted work.
pub type taps_work_fx = Option<unsafe extern "C" fn(ctx: *mut taps_ctx, arg: *mut c_void)>;

/// The callback of a watch. `events` says what `fd` is ready for.
pub type taps_watch_fx =
    Option<unsafe extern "C" fn(ctx: *mut taps_ctx, fd: c_int, events: c_int, arg: *mut c_void)>;

/// The descriptor can be read, or has ended or failed.
pub const TAPS_WATCH_READ: c_int = 1;
/// The descriptor can be written, or has failed.
pub const TAPS_WATCH_WRITE: c_int = 2;

/// Calls `callback` after `delay_ms`, and then every `repeat_ms` unless that is 0. If `timer` is not
/// NULL, it gets an id for taps_stop_timer, which is never 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_start_timer(
    ctx: *mut taps_ctx,
    delay_ms: u32,
    repeat_ms: u32,
    callback: taps_work_fx,
    arg: *mut c_void,
    timer: *mut u64,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let callback = present(callback, "callback")?;
            let [delay, period] = [delay_ms, repeat_ms].map(|ms| Duration::from_millis(ms.into()));
            let id = context.start_timer(
                delay,
                (repeat_ms > 0).then_some(period),
                Rc::new(move || callback(ctx, arg)),
            )?;
            timer.as_mut().into_iter().for_each(|timer| *timer = id);
            Ok(())
        })
    }
}

/// Stops a timer. One that is already over gives TAPS_ERROR_BAD_ARGUMENT, and no harm is done.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_stop_timer(ctx: *mut taps_ctx, timer: u64) -> taps_error_code {
    unsafe { call_harmlessly(ctx, |context| context.stop_timer(timer)) }
}

/// Calls `callback` in every pass in which `fd` is ready for any of `events`, the TAPS_WATCH_ bits.
/// A regular file is always ready. A second call for the same `fd` replaces the first, and `events`
/// 0 ends the watch. The watch keeps the file open until then.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_watch_fd(
    ctx: *mut taps_ctx,
    fd: c_int,
    events: c_int,
    callback: taps_watch_fx,
    arg: *mut c_void,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            if events & !(TAPS_WATCH_READ | TAPS_WATCH_WRITE) != 0 {
                fail!(
                    BadArgument,
                    "events {events:#x} has a bit that is not a TAPS_WATCH_ constant"
                );
            }
            if events == 0 {
                return context.unwatch(fd);
            }
            let callback = present(callback, "callback")?;
            let bits = |ready: Interest| {
                c_int::from(ready.read) * TAPS_WATCH_READ
                    + c_int::from(ready.write) * TAPS_WATCH_WRITE
            };
            let interest = Interest {
                read: events & TAPS_WATCH_READ != 0,
                write: events & TAPS_WATCH_WRITE != 0,
            };
            context.watch(fd, interest, Rc::new(move |ready| callback(ctx, fd, bits(ready), arg)))
        })
    }
}

/// From any thread: has the loop call `callback` once, in the order of posting. Work that is still
/// waiting runs in taps_free_ctx. This call does not set taps_last_error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_post(
    ctx: *mut taps_ctx,
    callback: taps_work_fx,
    arg: *mut c_void,
) -> taps_error_code {
    let posted = guarded(|| {
        let callback = present(callback, "callback")?;
        // Pointers are not Send; that these may cross threads is the caller's promise.
        let (context, arg) = (ctx as usize, arg as usize);
        let work = move || unsafe { callback(context as *mut _, arg as *mut _) };
        present(unsafe { remote(ctx) }, "the context")?.post(Box::new(work))
    });
    posted.map_or_else(|error| status(error.code), |()| TAPS_OK)
}
