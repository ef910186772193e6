//! What the table asks of texts.

use crate::error::{Result, fail};
use crate::text;

pub fn any(_: &str) -> Result<()> {
    Ok(())
}

fn at_most(text: &str, most: usize) -> Result<()> {
    if text.len() > most {
        fail!(BadArgument, "{} is longer than {most} bytes", text::quoted(text));
    }
    Ok(())
}

pub fn folder(path: &str) -> Result<()> {
    if !std::path::Path::new(path).is_dir() {
        fail!(BadArgument, "{} is not a folder", text::quoted(path));
    }
    Ok(())
}

pub fn address(text: &str) -> Result<()> {
    if text.is_empty() {
        fail!(BadArgument, "an address cannot be empty");
    }
    Ok(())
}

pub fn protocol_name(text: &str) -> Result<()> {
    at_most(text, 255)
}

/// It has to fit the shortest packet.
pub fn reason_phrase(text: &str) -> Result<()> {
    at_most(text, 400)
}

pub const LONGEST_CHANNEL_TEXT: usize = 4096;

pub fn channel_text(text: &str) -> Result<()> {
    at_most(text, LONGEST_CHANNEL_TEXT)
}

pub fn key_name(text: &str) -> Result<()> {
    at_most(text, 127)
}

pub fn key(text: &str) -> Result<()> {
    if text::from_hex(text).is_none_or(|key| !(16..=64).contains(&key.len())) {
        fail!(BadArgument, "a key is 16 to 64 bytes, in hexadecimal");
    }
    Ok(())
}

pub fn password(text: &str) -> Result<()> {
    if text.len() > 255 {
        fail!(BadArgument, "a password is at most 255 bytes");
    }
    Ok(())
}

pub fn passphrase(text: &str) -> Result<()> {
    if text.len() > 1023 {
        fail!(BadArgument, "a passphrase is at most 1,023 bytes");
    }
    Ok(())
}

pub fn file_mode(text: &str) -> Result<()> {
    if !text.bytes().all(|digit| digit.is_ascii_digit())
        || !matches!(u32::from_str_radix(text, 8), Ok(..=0o777))
    {
        fail!(BadArgument, "{} is not a mode in octal, from \"0\" to \"0777\"", text::quoted(text));
    }
    Ok(())
}
