//! One framer on top of a channel, which makes a message channel of it.

use std::any::Any;
use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::any_framer::AnyFramer;
use super::cleartext::Cleartext;
use super::{Framing, Parsed};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::inbox::Inbox;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, Half, Notice, Paths, Received, Sample, SendOptions, Side,
    Streams,
};

/// Messages for a stream are gathered up to this size, or until the flow's run of writes ends.
const GATHER: usize = 16 * 1024;
/// The room that is made for the first of them.
const FIRST_GATHER: usize = 2048;
/// What a framer may hold of a message beyond `recvMsgMaxLen`, for its headers; and how much it may
/// send of its own accord to a peer that does not read.
const SLACK: usize = 64 * 1024;
const READS_PER_CALL: usize = 16;

#[derive(PartialEq)]
enum Stage {
    /// The channel below is not up yet.
    Waiting,
    Starting,
    Running,
    Stopping,
    /// The end of data follows the output.
    Stopped,
    Shut,
}

pub struct Framed {
    inner: Box<dyn Channel>,
    framer: AnyFramer,
    framing: Framing,
    owner: Waker,
    stage: Stage,
    is_client: bool,
    /// The start of a message, and how many bytes the framer wants before it looks again.
    input: Vec<u8>,
    needed: usize,
    /// In place of `input`, on a byte stream that may yet start TLS.
    cleartext: Option<Box<Cleartext>>,
    /// It has taken input since the last of its messages was read.
    is_ahead: bool,
    inner_ended: bool,
    /// Set once the channel below is up, if it is a byte stream.
    is_over_stream: bool,
    /// Writes are being gathered, and the channel below had room as they began.
    is_in_run: bool,
    /// The longest message that the framer can put on a byte stream.
    longest_on_stream: usize,
    /// What the channel below has not taken; of the first, from `offset` on. The bytes that are being
    /// gathered for a stream come after these, in the framing's `output`.
    pending: VecDeque<(Vec<u8>, SendOptions)>,
    offset: usize,
    /// How much the framer has sent of its own accord since `pending` was last empty.
    unasked: usize,
    soft_error: Option<Error>,
    write_failure: Option<Error>,
}

impl Framed {
    pub fn new(
        inner: Box<dyn Channel>,
        framer: AnyFramer,
        properties: &PropertySet,
        is_client: bool,
        is_top: bool,
        owner: &Waker,
    ) -> Self {
        let framing = Framing {
            output: Vec::new(),
            has_sent: false,
            is_done: false,
            failure: None,
            inbox: Inbox::default(),
            origin: Received::default(),
            unparsed: 0,
            limit: properties.limit(Id::RecvMsgMaxLen),
            headroom: if is_top { 0 } else { SLACK },
        };
        let is_clear = properties.flag(Id::StartTls) && inner.max_message().is_none();
        Self {
            cleartext: is_clear.then(Box::default),
            is_ahead: false,
            longest_on_stream: framer.get().longest(u32::MAX as usize),
            inner,
            framer,
            framing,
            owner: owner.clone(),
            stage: Stage::Waiting,
            is_client,
            input: Vec::new(),
            needed: 0,
            inner_ended: false,
            is_over_stream: false,
            is_in_run: false,
            pending: VecDeque::new(),
            offset: 0,
            unasked: 0,
            soft_error: None,
            write_failure: None,
        }
    }

    /// Calls the framer. All that it sends in the call is one message for the channel below.
    #[inline]
    fn call<T>(
        &mut self,
        how: &SendOptions,
        hook: impl FnOnce(&mut AnyFramer, &mut Framing) -> Result<T>,
    ) -> Result<T> {
        let is_gathered = self.is_gathered(how);
        if !is_gathered && !self.framing.output.is_empty() {
            self.end_gathering();
        }
        self.framing.has_sent = false;
        let result = hook(&mut self.framer, &mut self.framing);
        if self.stage == Stage::Shut {
            self.framing.output.clear();
        } else if self.framing.has_sent && !is_gathered {
            self.pending.push_back((std::mem::take(&mut self.framing.output), how.clone()));
        }
        if std::mem::take(&mut self.framing.is_done) {
            self.advance();
        }
        match &self.framing.failure {
            Some(failure) => Err(failure.clone()),
            None => result,
        }
    }

    fn is_gathered(&self, how: &SendOptions) -> bool {
        self.is_over_stream && !how.is_unreliable && how.stream == 0
    }

    /// The longest message that is not gathered with others.
    #[inline(never)]
    fn longest_alone(&self, how: &SendOptions) -> usize {
        let below = self.inner.longest(how);
        below.map_or(self.longest_on_stream, |below| self.framer.get().longest(below))
    }

    fn end_gathering(&mut self) {
        self.pending.push_back((std::mem::take(&mut self.framing.output), SendOptions::default()));
    }

    fn advance(&mut self) {
        match self.stage {
            Stage::Starting => {
                self.stage = Stage::Running;
                self.is_ahead = !self.framing.inbox.is_empty();
            }
            Stage::Stopping => self.stage = Stage::Stopped,
            _ => return,
        }
        self.owner.wake();
    }

    fn has_started(&self) -> bool {
        !matches!(self.stage, Stage::Waiting | Stage::Starting)
    }

    fn held(&self) -> usize {
        let pending: usize = self.pending.iter().map(|(bytes, _)| bytes.len()).sum();
        pending - self.offset + self.framing.output.len()
    }

    #[inline]
    fn has_room(&self) -> bool {
        match self.pending.len() {
            0 => self.framing.output.len() < GATHER,
            1 => self.held() < GATHER,
            _ => false,
        }
    }

    fn is_flushed(&self) -> bool {
        self.pending.is_empty() && self.framing.output.is_empty()
    }

    fn flush(&mut self) -> Result<()> {
        self.is_in_run = false;
        if let Some(failure) = &self.write_failure {
            return Err(failure.clone());
        }
        while !self.is_flushed() && self.inner.writable() {
            if self.pending.is_empty() {
                self.end_gathering();
            }
            let (bytes, how) = &self.pending[0];
            if let Some(longest) = self.inner.longest(how).filter(|&longest| bytes.len() > longest)
            {
                fail!(
                    MessageTooBig,
                    "a framed message of {} bytes is longer than the transport's limit of {longest}",
                    bytes.len()
                );
            }
            let written = self.inner.write(&[IoSlice::new(&bytes[self.offset..])], how);
            // Some of it may have left all the same, so it must never be written again.
            let Some(taken) =
                written.inspect_err(|error| self.write_failure = Some(error.clone()))?
            else {
                break;
            };
            self.offset += taken;
            if self.offset == bytes.len() {
                (self.offset, _) = (0, self.pending.pop_front());
            }
        }
        self.inner.commit()?;
        if self.is_flushed() {
            // A framer that sent nothing has left the room that `write` reserved.
            (self.unasked, self.framing.output) = (0, Vec::new());
            if self.stage == Stage::Stopped {
                self.stage = Stage::Shut;
                self.inner.shutdown(Half::Sending)?;
            }
        }
        Ok(())
    }

    /// Returns how many bytes were used. With `is_sparing`, it stops at the first message.
    fn parse(&mut self, bytes: &[u8], is_message: bool, is_sparing: bool) -> Result<usize> {
        let (mut used, before) = (0, self.held());
        // An empty message is a message too.
        while used < bytes.len() || is_message && bytes.is_empty() {
            let rest = &bytes[used..];
            self.framing.unparsed = rest.len();
            match self.call(SendOptions::PLAIN, |framer, framing| framer.receive(framing, rest))? {
                Parsed::Used(count) if count > rest.len() || count == 0 && !rest.is_empty() => {
                    fail!(
                        BadArgument,
                        "a framer used {count} of {} bytes; to wait, return WOULD_BLOCK",
                        rest.len()
                    )
                }
                Parsed::Used(count) if count > 0 => {
                    (used, self.needed) = (used + count, 0);
                    if is_sparing && !self.framing.inbox.is_empty() {
                        break;
                    }
                }
                Parsed::Used(_) => break,
                Parsed::Needs(count) => {
                    let length = count.max(rest.len());
                    if length.saturating_sub(SLACK) > self.framing.limit {
                        self.framing.check_length(length)?;
                    }
                    self.needed = count;
                    break;
                }
            }
        }
        self.unasked += self.held() - before;
        Ok(used)
    }

    fn take_in(&mut self, bytes: &[u8], origin: Received) -> Result<()> {
        let (is_message, is_datagram) = (!origin.unfinished, origin.unordered);
        self.framing.origin = origin;
        self.is_ahead = true;
        if let Some(cleartext) = &mut self.cleartext {
            cleartext.push(bytes);
            self.parse_cleartext()?;
        } else if is_datagram {
            // Others may be lost or overtake it, so it must hold whole messages.
            let needed = self.needed;
            let result = self.parse(bytes, true, false);
            self.needed = needed;
            let cut = || Error::new(Code::Io, "a datagram ends inside a message");
            self.soft_error = result
                .map_or_else(Some, |used| (used < bytes.len()).then(cut))
                .or(self.soft_error.take());
            self.soft_error.iter().for_each(|_| self.owner.wake());
        } else if self.input.is_empty() {
            let used = self.parse(bytes, is_message, false)?;
            self.input.extend_from_slice(&bytes[used..]);
        } else {
            self.input.extend_from_slice(bytes);
            if self.input.len() >= self.needed {
                let mut input = std::mem::take(&mut self.input);
                input.drain(..self.parse(&input, false, false)?);
                self.input = if input.is_empty() { Vec::new() } else { input };
            }
        }
        Ok(())
    }

    fn wants_input(&self) -> bool {
        self.framing.inbox.is_empty()
            || self.stage == Stage::Starting && self.framing.inbox.size() < SLACK
    }

    fn has_unparsed_cleartext(&self) -> bool {
        self.cleartext.as_ref().is_some_and(|clear| clear.next(self.needed, false).is_some())
    }

    fn parse_cleartext(&mut self) -> Result<()> {
        let Some(mut cleartext) = self.cleartext.take() else { return Ok(()) };
        let mut outcome = Ok(());
        while outcome.is_ok()
            && self.wants_input()
            && let Some(bytes) = cleartext.next(self.needed, self.framer.get().may_keep_input())
        {
            let (shown, was_starting) = (bytes.len(), self.stage == Stage::Starting);
            outcome = self.parse(bytes, false, true).map(|used| {
                cleartext.advance(shown, used, used > 0 && !self.framing.inbox.is_empty())
            });
            if was_starting && self.framing.inbox.is_empty() {
                cleartext.note_read();
            }
        }
        self.cleartext = Some(cleartext);
        outcome
    }

    /// Reads one message, or one piece of a stream, from below.
    fn read_below(&mut self, buffer: &mut [u8]) -> Result<()> {
        if self.has_unparsed_cleartext() {
            return self.parse_cleartext();
        }
        let mut received = self.inner.read(buffer, true)?;
        if received.is_final {
            self.inner_ended = true;
            let left =
                self.cleartext.as_ref().map_or(self.input.len(), |clear| clear.count_unused());
            return match self.stage {
                _ if left > 0 => fail!(Io, "the stream ended {left} bytes into a message"),
                Stage::Starting => fail!(Io, "the stream ended during the framer's handshake"),
                _ => {
                    self.advance();
                    Ok(())
                }
            };
        }
        if !received.unfinished || self.is_over_stream {
            return self.take_in(&buffer[..received.length], received);
        }
        let mut message = buffer[..received.length].to_vec();
        while received.unfinished {
            received = self.inner.read(buffer, true)?;
            message.extend_from_slice(&buffer[..received.length]);
        }
        self.take_in(&message, received)
    }

    /// Reads until there is a message, or until a handshake has got what it waits for.
    #[inline(never)]
    fn pull(&mut self) {
        let is_hungry = |framed: &Self| {
            framed.wants_input()
                && !framed.inner_ended
                && framed.framing.failure.is_none()
                && framed.unasked < SLACK
        };
        for _ in 0..READS_PER_CALL {
            if !is_hungry(self) || !(self.has_unparsed_cleartext() || self.inner.readable()) {
                return;
            }
            let (reactor, unasked) = (self.owner.reactor().clone(), self.unasked);
            let mut result = reactor.with_scratch(|buffer| self.read_below(buffer));
            if self.unasked > unasked {
                result = result.and(self.flush());
            }
            match result {
                Err(error) if error.is_would_block() => return,
                Err(error) => return self.fail(error),
                Ok(()) => {}
            }
        }
        self.owner.wake();
    }

    /// Returns whether the channel below is up.
    fn step(&mut self) -> Result<bool> {
        let below = self.inner.drive();
        if self.stage == Stage::Waiting {
            if matches!(below, Ok(false)) {
                return Ok(false);
            }
            (self.stage, self.is_over_stream) =
                (Stage::Starting, self.inner.max_message().is_none());
            let is_client = self.is_client;
            if self.call(SendOptions::PLAIN, |framer, framing| {
                framer.get_mut().start(framing, is_client)
            })? {
                self.stage = Stage::Running;
            }
        }
        self.pull();
        let flushed = self.flush();
        match &self.framing.failure {
            Some(failure) => Err(failure.clone()),
            None => flushed.and(below),
        }
    }

    fn fail(&mut self, error: Error) {
        self.framing.failure.get_or_insert(error);
        self.owner.wake();
    }
}

/// Lets `wrap` replace the byte stream below a channel's framers. It gets the input that they hold, and
/// the application has not read. They never deliver any of that.
pub fn replace_stream(
    channel: Box<dyn Channel>,
    wrap: impl FnOnce(Box<dyn Channel>, Vec<u8>) -> Result<Box<dyn Channel>>,
) -> Result<Box<dyn Channel>> {
    if !(&*channel as &dyn Any).is::<Framed>() {
        return wrap(channel, Vec::new());
    }
    let Ok(mut framed) = (channel as Box<dyn Any>).downcast::<Framed>() else {
        fail!(Internal, "a framer has changed its type");
    };
    framed.inner = match framed.cleartext.take() {
        Some(cleartext) => wrap(framed.inner, cleartext.into_unread())?,
        // The framer below has taken the headers off, so the input cannot be put together again.
        None if framed.is_ahead || !framed.input.is_empty() => {
            framed.abort();
            fail!(Security, "the peer sent more in the clear where TLS was to start")
        }
        None => replace_stream(framed.inner, wrap)?,
    };
    (framed.framing.inbox, framed.needed, framed.inner_ended) = (Inbox::default(), 0, false);
    framed.framer.get_mut().forget_input();
    Ok(framed)
}

impl Channel for Framed {
    fn set_owner(&mut self, owner: &Waker) {
        self.inner.set_owner(owner);
        self.owner = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        let had_started = self.has_started();
        match self.step() {
            Err(error) if self.has_started() && !had_started => {
                self.write_failure.get_or_insert(error);
                self.owner.wake();
                Ok(true)
            }
            outcome => outcome.map(|is_up| is_up && self.has_started()),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.inner.deadline()
    }

    fn notice(&mut self) -> Option<Notice> {
        self.soft_error.take().map(Notice::SoftError).or_else(|| self.inner.notice())
    }

    #[inline]
    fn readable(&mut self) -> bool {
        if self.wants_input() {
            self.pull();
        }
        !self.framing.inbox.is_empty() || self.inner_ended && self.framing.failure.is_none()
    }

    #[inline(always)]
    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_readable = !self.framing.inbox.is_empty() || self.readable();
        let Framing { inbox, failure, .. } = &mut self.framing;
        if inbox.is_last_read(buffer.len()) {
            self.is_ahead = false;
            if let Some(cleartext) = &mut self.cleartext {
                cleartext.note_read();
            }
        }
        inbox.read_or_end(buffer, in_parts, is_readable, failure.as_ref())
    }

    #[inline(always)]
    fn writable(&self) -> bool {
        self.has_room() && (self.is_in_run || self.inner.writable())
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        if !self.has_room() || !self.is_over_stream && !self.inner.writable() {
            return Ok(None);
        }
        if self.framing.output.capacity() == 0 && self.is_gathered(how) {
            self.framing.output.reserve(FIRST_GATHER);
            self.is_in_run = self.inner.writable();
        }
        self.call(how, |framer, framing| framer.send(framing, &parts[0], how.metadata.as_deref()))?;
        if !self.has_room() || !self.is_over_stream {
            self.flush()?;
        }
        Ok(Some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        self.flush()
    }

    fn keep_short(&mut self, is_short: bool) {
        self.inner.keep_short(is_short);
    }

    #[inline(always)]
    fn longest(&self, how: &SendOptions) -> Option<usize> {
        Some(if self.is_gathered(how) { self.longest_on_stream } else { self.longest_alone(how) })
    }

    fn delivery(&self) -> Delivery<'_> {
        let below = self.inner.delivery();
        Delivery {
            is_flushed: self.is_flushed() && self.stage != Stage::Stopping && below.is_flushed,
            lingers: below.lingers,
            awaits_verdict: below.awaits_verdict,
            early_data: 0,
            yielded_at: below.yielded_at,
            backlog: self,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        if half == Half::Receiving {
            return self.inner.shutdown(half);
        }
        self.stage = Stage::Stopping;
        if self.call(SendOptions::PLAIN, |framer, framing| framer.get_mut().stop(framing))?
            || self.inner_ended
        {
            self.stage = Stage::Stopped;
        }
        self.flush()
    }

    fn abort(&mut self) {
        self.inner.abort();
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.framing.limit = new.limit(Id::RecvMsgMaxLen);
        self.inner.configure(old, new)
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        self.inner.address(side)
    }

    fn fact(&self, id: Id) -> Option<Json> {
        self.inner.fact(id)
    }

    fn streams(&self) -> Option<&dyn Streams> {
        self.inner.streams()
    }

    fn paths(&self) -> Paths<'_> {
        self.inner.paths()
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for Framed {
    fn unacknowledged(&self) -> u64 {
        self.inner.delivery().backlog.unacknowledged().saturating_add(self.held() as u64)
    }

    fn untransmitted(&self) -> u64 {
        self.inner.delivery().backlog.untransmitted()
    }

    fn congestion(&self) -> Option<Sample> {
        self.inner.delivery().backlog.congestion()
    }
}
