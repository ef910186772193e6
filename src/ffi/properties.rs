//! Setting and reading properties.

use std::ffi::{c_char, c_uint, c_void};

use serde_json::Value as Json;

use super::errors::taps_error_code;
use super::guard::{self, call, present, slice_mut, string};
use super::handles::{taps_ctx, taps_flow};
use crate::error::fail;
use crate::properties::{Change, Id, MAX_SIZE};
use crate::text;

/// Merges a JSON object of properties into the flow's, wholly or not at all. For example:
///
///     {"transport": "UDP", "idleTimeout": "30s"}
///
/// The manual's page on properties lists them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_property(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    json: *const c_char,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            context.set_properties(flow as u64, &context.parse_properties(string(json, "json")?)?)
        })
    }
}

/// Like taps_set_property, from a file in UTF-8, UTF-16 or UTF-32.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_load_properties(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    path: *const c_char,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let path = guard::path(path)?;
            // The limit is on the text, which may take four bytes a character in the file.
            let change = text::read_file(path, 4 * MAX_SIZE)
                .and_then(|text| context.parse_properties(&text));
            change
                .and_then(|change| context.set_properties(flow as u64, &change))
                .map_err(|error| error.during(path.display()))
        })
    }
}

/// Reads a property into `out`, which has room for `*size` bytes, and sets `*size` to the bytes
/// written: a string with its NUL, an integer or boolean as int64_t, a real as double, anything else
/// as JSON text with a NUL. The name "*" gives them all as one JSON object.
///
/// A short buffer gives TAPS_ERROR_MESSAGE_TOO_BIG and the size needed. A property that has no value
/// on this flow gives TAPS_ERROR_UNABLE. A limit or time that is off reads as a string, such as
/// "unlimited".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_property(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    name: *const c_char,
    out: *mut c_void,
    size: *mut usize,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let (name, size) = (string(name, "name")?, present(size.as_mut(), "size")?);
            let out = slice_mut(out.cast::<u8>(), *size, "out")?;
            let bytes = encode(&context.property(flow as u64, name)?);
            *size = bytes.len();
            let room = out.len();
            let Some(out) = out.get_mut(..bytes.len()) else {
                fail!(
                    MessageTooBig,
                    "{} needs {size} bytes, but the buffer holds {room}",
                    text::quoted(name)
                );
            };
            out.copy_from_slice(&bytes);
            Ok(())
        })
    }
}

fn encode(value: &Json) -> Vec<u8> {
    let integer = value.as_i64().or(value.as_bool().map(i64::from));
    match (value, integer, value.as_f64()) {
        (_, Some(integer), _) => integer.to_ne_bytes().into(),
        (_, _, Some(real)) => real.to_ne_bytes().into(),
        (Json::String(text), ..) => format!("{text}\0").into(),
        _ => format!("{value}\0").into(),
    }
}

/// Sets "connTimeout": on_timeout fires when sent data goes unacknowledged for this long. 0 disables
/// it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_change_timeout(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    seconds: c_uint,
) -> taps_error_code {
    let value = if seconds == 0 { "disabled".into() } else { (u64::from(seconds) * 1000).into() };
    let mut change = Change::default();
    unsafe {
        call(ctx, |context| {
            change.imply(Id::ConnTimeout, &value, "the timeout")?;
            context.set_properties(flow as u64, &change)
        })
    }
}
