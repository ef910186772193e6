//! The reasons to refuse a write.

use std::borrow::Cow;
use std::net::IpAddr;

use super::failure::Failure;
use super::link::Link;
use super::queue::SendQueue;
use crate::error::{Code, Error, Result, fail};
use crate::establish::{Config, Stack};
use crate::flow::message::{Label, too_big};
use crate::properties::{Id, PropertySet};
use crate::reactor::Clock;
use crate::transport::framing::{BuiltIn, Framer};

/// The longest delimiter, less one byte.
const DELIMITER_REACH: usize = 255;

/// Why a flow in this state takes no write.
#[cold]
pub fn of_state(is_open: bool, is_stopped: bool, failure: &Failure) -> Error {
    match failure.cause() {
        Some(cause) => cause.clone().during("cannot write"),
        None if is_stopped => {
            Error::new(Code::Remote, "cannot write: the peer has stopped reading")
        }
        None if is_open => Error::new(
            Code::Unable,
            "the flow cannot send: its direction is \"unidirectional receive\"",
        ),
        None => Error::new(Code::Closed, "cannot write after the flow was shut down or closed"),
    }
}

pub fn check_destination(wanted: IpAddr, link: &Link) -> Result<()> {
    let remote = link.channel().and_then(|channel| channel.remote());
    if remote.is_none_or(|remote| remote.ip() != wanted) {
        fail!(Unable, "cannot send to {wanted}: the flow is not connected to that address");
    }
    Ok(())
}

#[inline(always)]
pub fn check_room(
    length: usize,
    queue: Option<&SendQueue>,
    properties: &PropertySet,
) -> Result<()> {
    let limit = properties.limit(Id::SendQueueLimit);
    if queue.map_or(0, SendQueue::load) + length.max(1) <= limit {
        return Ok(());
    }
    refuse_for_room(length, queue, limit)
}

#[cold]
fn refuse_for_room(length: usize, queue: Option<&SendQueue>, limit: usize) -> Result<()> {
    match queue.and_then(SendQueue::partial_length) {
        Some(earlier) if earlier + length > limit => {
            fail!(MessageTooBig, "the parts of the message would pass sendQueueLimit ({limit})")
        }
        _ if length > limit => fail!(
            WouldBlock,
            "a write of {length} bytes can never fit sendQueueLimit ({limit}); split it"
        ),
        _ => Err(Error::new(
            Code::WouldBlock,
            "the send queue is at sendQueueLimit; wait for on_all_written",
        )),
    }
}

/// A browser would close the channel over a text message that is not UTF-8.
pub fn check_text(earlier: &[u8], data: &[u8]) -> Result<()> {
    let whole = if earlier.is_empty() { Cow::from(data) } else { [earlier, data].concat().into() };
    if let Err(error) = str::from_utf8(&whole) {
        fail!(BadArgument, "a text message must be UTF-8, and byte {} is not", error.valid_up_to());
    }
    Ok(())
}

/// Whether the built-in framer can carry `data`, after the `earlier` parts of its message.
pub fn check_framing(earlier: &[u8], data: &[u8], config: &Config) -> Result<()> {
    if !config.properties.is_set(Id::Framer) || !config.framers.is_empty() {
        return Ok(());
    }
    let Some(framer) = BuiltIn::of(&config.properties) else { return Ok(()) };
    match &earlier[earlier.len().saturating_sub(DELIMITER_REACH)..] {
        [] => framer.check(data)?,
        // A delimiter may begin in the parts before.
        tail => framer.check(&[tail, data].concat())?,
    }
    let (length, limit) = (earlier.len() + data.len(), framer.longest(usize::MAX));
    if length > limit { Err(too_big(length, limit)) } else { Ok(()) }
}

/// Whether the transport can carry the message, as far as that can be known yet.
pub fn fit(
    label: &mut Label,
    length: usize,
    link: &Link,
    properties: &PropertySet,
    clock: &Clock,
) -> Result<()> {
    if let Some((stack, channel)) = link.up() {
        return label.fit(length, stack, channel, properties, clock);
    }
    let Some(stacks) = link.stacks() else { return Ok(()) };
    let (stream, count) = (label.how.stream, properties.limit(Id::StreamCount));
    match Stack::max_message_of_any(stacks) {
        Some(limit) if length > limit => Err(too_big(length, limit)),
        Some(_) if length == 0 && stacks.iter().any(Stack::drops_empty_messages) => {
            fail!(Unable, "DTLS and SCTP cannot carry an empty message")
        }
        _ if count > 1 && usize::from(stream) >= count => {
            fail!(BadArgument, "there is no stream {stream}; streamCount is {count}")
        }
        _ => Ok(()),
    }
}

/// The same for a file, which needs a byte stream.
pub fn fit_file(
    label: &mut Label,
    link: &Link,
    properties: &PropertySet,
    clock: &Clock,
) -> Result<()> {
    if link.max_message().is_none() {
        fit(label, 0, link, properties, clock)?;
    }
    if link.max_message().is_some() || properties.has_framer() || label.how.is_unreliable {
        fail!(Unable, "a file needs a reliable byte stream, and this flow carries messages");
    }
    Ok(())
}
