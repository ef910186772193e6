//! The calls that a transport written in C makes.

use std::ffi::{c_char, c_int};
use std::sync::atomic::Ordering;

use super::errors::{self, TAPS_OK, taps_error_code};
use super::guard::{bytes, string};
use crate::error::Code;
use crate::transport::OfferedPath;
use crate::transport::custom::Link;

/// Ties a transport, one of its listeners or one of its connections to the loop. It is valid from the
/// hook that first gets it until `release`, or that listener's or connection's `close`, has returned.
pub struct taps_link;

/// Has the hooks that would block called again. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_wake(link: *mut taps_link) {
    if !link.is_null() {
        unsafe { (*link.cast::<Link>()).bell.ring() }
    }
}

/// In a hook: wakes the link whenever `fd` becomes readable or writable, for as long as the link lives.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_watch(link: *mut taps_link, fd: c_int) -> taps_error_code {
    let Some(link) = (unsafe { link.cast::<Link>().as_ref() }) else {
        return errors::status(Code::BadArgument);
    };
    let Err(error) = link.watch(fd) else { return TAPS_OK };
    link.reason.replace(Some(format!("cannot watch descriptor {fd}: {error}")));
    errors::status(error.code)
}

/// In a hook: gives the cause of the error that it is about to return, and returns `status`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_fail(
    link: *mut taps_link,
    status: taps_error_code,
    reason: *const c_char,
) -> taps_error_code {
    if let (Some(link), Ok(reason)) = unsafe { (link.cast::<Link>().as_ref(), bytes(reason, "")) } {
        link.reason.replace(Some(String::from_utf8_lossy(reason).into()));
    }
    status
}

/// In the `paths` hook: offers a path. `id` is text that names it for as long as it leads the same way. `mtu` is the
/// longest message that it carries, or 0 for no limit of its own. `facts` is NULL, or a JSON object whose members are
/// strings, numbers, booleans or lists of those. Only the first 64 paths count, so add the best first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_add_path(
    link: *mut taps_link,
    id: *const c_char,
    mtu: usize,
    facts: *const c_char,
) -> taps_error_code {
    let Some(link) = (unsafe { link.cast::<Link>().as_ref() }) else {
        return errors::status(Code::BadArgument);
    };
    let parse = || unsafe {
        let facts = if facts.is_null() { "{}" } else { string(facts, "a path's facts")? };
        OfferedPath::parse(string(id, "a path's id")?, mtu, facts)
    };
    link.add_path(parse()).map_or_else(|error| errors::status(error.code), |()| TAPS_OK)
}

/// With the transport's own link: has `paths` called again for each address in use. Any thread may call it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_paths_changed(link: *mut taps_link) {
    if !link.is_null() {
        unsafe {
            (*link.cast::<Link>()).has_path_change.store(true, Ordering::Release);
            taps_link_wake(link);
        }
    }
}

/// In a hook, with a connection's link: says that a path does not work, though it may still be listed. The
/// connection avoids it for 30 seconds, and later races try it last.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_link_path_down(link: *mut taps_link, id: *const c_char) {
    if let (Some(link), Ok(id)) = unsafe { (link.cast::<Link>().as_ref(), string(id, "")) }
        && let Some(choice) = &link.choice
    {
        choice.report_down(id);
        link.owner().wake();
    }
}
