//! Setting and reading properties.

use std::ffi::{c_char, c_uint, c_void};

use serde_json::Value as Json;

use super::errors::taps_error_code;
use super::guard::{self, call, call_harmlessly, present, slice_mut, string};
use super::handles::{taps_ctx, taps_flow};
use super::tags::{TAPS_TYPE_FLOAT, TAPS_TYPE_INTEGER, TAPS_TYPE_STRING, taps_tlv_type};
use crate::error::{Result, fail};
use crate::properties::{Change, Id, MAX_SIZE};
use crate::text;

/// Merges a JSON object of properties into the flow's, wholly or not at all. For example:
///
///     {"transport": "UDP", "idleTimeout": "30s"}
///
/// properties.md, in the manual, lists them. The property "explanation" names those that have no effect.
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
/// "unlimited", so use taps_get_property_as to be sure of the type.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_property(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    name: *const c_char,
    out: *mut c_void,
    size: *mut usize,
) -> taps_error_code {
    unsafe {
        get(ctx, flow, name, out, size, |_, value| {
            Ok(as_integer(value).or_else(|| as_real(value)).unwrap_or_else(|| as_text(value)))
        })
    }
}

/// Like taps_get_property, but it writes only the type that is asked for. A value of another type gives
/// TAPS_ERROR_UNABLE, and taps_last_error says what it is, such as "unlimited".
///
/// TAPS_TYPE_INTEGER gives an int64_t, for an integer or boolean. TAPS_TYPE_FLOAT gives a double, for any
/// number. TAPS_TYPE_STRING gives text with a NUL, for anything: a string as it is, and the rest as JSON.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_property_as(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    name: *const c_char,
    r#type: taps_tlv_type,
    out: *mut c_void,
    size: *mut usize,
) -> taps_error_code {
    let encode = |name: &str, value: &Json| {
        let (bytes, wanted) = match r#type {
            TAPS_TYPE_INTEGER => (as_integer(value), "an integer"),
            TAPS_TYPE_FLOAT => (as_real(value), "a number"),
            TAPS_TYPE_STRING => return Ok(as_text(value)),
            other => fail!(BadArgument, "{other} is not a TAPS_TYPE_ constant"),
        };
        let Some(bytes) = bytes else {
            let value = if value.is_object() || value.is_array() {
                "JSON".into()
            } else {
                value.to_string()
            };
            fail!(Unable, "{} is {value}, which is not {wanted}", text::quoted(name))
        };
        Ok(bytes)
    };
    unsafe { get(ctx, flow, name, out, size, encode) }
}

unsafe fn get(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    name: *const c_char,
    out: *mut c_void,
    size: *mut usize,
    encode: impl FnOnce(&str, &Json) -> Result<Vec<u8>>,
) -> taps_error_code {
    unsafe {
        call_harmlessly(ctx, |context| {
            let (name, size) = (string(name, "name")?, present(size.as_mut(), "size")?);
            let out = slice_mut(out.cast::<u8>(), *size, "out")?;
            let bytes = encode(name, &context.property(flow as u64, name)?)?;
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

fn as_integer(value: &Json) -> Option<Vec<u8>> {
    Some(value.as_i64().or(value.as_bool().map(i64::from))?.to_ne_bytes().into())
}

fn as_real(value: &Json) -> Option<Vec<u8>> {
    Some(value.as_f64()?.to_ne_bytes().into())
}

fn as_text(value: &Json) -> Vec<u8> {
    match value {
        Json::String(text) => format!("{text}\0").into(),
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
