//! Turning the log on.

use std::ffi::{CString, c_char, c_int, c_void};
use std::fs::OpenOptions;
use std::sync::Arc;

use log::LevelFilter;

use super::errors::{TAPS_ERROR_BAD_ARGUMENT, TAPS_ERROR_IO, TAPS_OK, taps_error_code};
use super::guard;
use crate::logging::{self, Sink};

/// How much is logged: a TAPS_LOG_ constant.
pub type taps_log_level = c_int;
/// Nothing; the default.
pub const TAPS_LOG_OFF: taps_log_level = 0;
/// Faults of the library or the host.
pub const TAPS_LOG_ERROR: taps_log_level = 1;
/// Trouble that the library works around.
pub const TAPS_LOG_WARNING: taps_log_level = 2;
/// Flows that connect or fail.
pub const TAPS_LOG_INFO: taps_log_level = 3;
/// Each candidate and soft error.
pub const TAPS_LOG_DEBUG: taps_log_level = 4;
/// Everything.
pub const TAPS_LOG_TRACE: taps_log_level = 5;

/// Gets one line of the log, without a newline. It runs at once, on the thread that logs, and must
/// not call libtaps.
pub type taps_log_fx =
    Option<unsafe extern "C" fn(level: taps_log_level, message: *const c_char, arg: *mut c_void)>;

/// Sets the level for the whole process, in place of the TAPS_LOG environment variable.
#[unsafe(no_mangle)]
pub extern "C" fn taps_set_log_level(level: taps_log_level) -> taps_error_code {
    logging::set_level(match level {
        TAPS_LOG_OFF => LevelFilter::Off,
        TAPS_LOG_ERROR => LevelFilter::Error,
        TAPS_LOG_WARNING => LevelFilter::Warn,
        TAPS_LOG_INFO => LevelFilter::Info,
        TAPS_LOG_DEBUG => LevelFilter::Debug,
        TAPS_LOG_TRACE => LevelFilter::Trace,
        _ => return TAPS_ERROR_BAD_ARGUMENT,
    });
    TAPS_OK
}

/// Appends the log to a file; with no level set, at TAPS_LOG_INFO. NULL goes back to standard error.
/// On TAPS_ERROR_IO, errno has the cause.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_log_file(path: *const c_char) -> taps_error_code {
    let file = unsafe { guard::path(path) }
        .ok()
        .map(|path| OpenOptions::new().append(true).create(true).open(path));
    logging::set_sink(match file {
        None => Sink::Stderr,
        Some(Ok(file)) => Sink::File(Arc::new(file)),
        Some(Err(_)) => return TAPS_ERROR_IO,
    });
    TAPS_OK
}

/// Sends the log to `callback`; with no level set, at TAPS_LOG_INFO. NULL goes back to standard error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_log_callback(
    callback: taps_log_fx,
    arg: *mut c_void,
) -> taps_error_code {
    let arg = arg as usize;
    logging::set_sink(callback.map_or(Sink::Stderr, |callback| {
        Sink::Hook(Arc::new(move |level, message| {
            // The logger has escaped any NUL. log numbers its levels as the constants above do.
            let message = CString::new(message).unwrap_or_default();
            unsafe { callback(level as taps_log_level, message.as_ptr(), arg as *mut c_void) }
        }))
    }));
    TAPS_OK
}
