//! Reads what comes ahead of a stream's data, such as a proxy's reply, and not a byte more.

use super::Channel;
use crate::error::{Result, fail};

/// Gets all that has come, and maybe more. Once the preamble is whole, it gives its length and its meaning.
pub type Parser<T> = fn(&[u8]) -> Result<Option<(usize, T)>>;

#[derive(Default)]
pub struct Preamble(Vec<u8>);

impl Preamble {
    /// `None` until it is whole. `name` says what it is, and `limit` how long it may be.
    pub fn read<T>(
        &mut self,
        channel: &mut dyn Channel,
        (name, limit): (&str, usize),
        parse: Parser<T>,
    ) -> Result<Option<T>> {
        loop {
            let known = self.0.len();
            if known == limit {
                fail!(MessageTooBig, "{name} is longer than {limit} bytes");
            }
            self.0.resize(limit.min(known + 1024), 0);
            let seen = channel.carrier().and_then(|carrier| carrier.peek(&mut self.0[known..]));
            self.0.truncate(known + seen.unwrap_or(0));
            match seen {
                None => return Ok(None),
                Some(0) => fail!(Remote, "the connection ended before {name} was complete"),
                Some(_) => {}
            }
            let parsed = parse(&self.0)?;
            let end = parsed.as_ref().map_or(self.0.len(), |(length, _)| *length);
            // What a peek has shown is there to be read.
            if channel.read(&mut self.0[known..end], true)?.length != end - known {
                fail!(Io, "the transport gave less of {name} than it had shown");
            }
            if let Some((_, meaning)) = parsed {
                self.0.clear();
                return Ok(Some(meaning));
            }
        }
    }
}
