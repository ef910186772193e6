//! A connection of a transport that the application has added.

use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::{End, Link, Registered};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::inbox::Inbox;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, Half, Notice, Paths, Received, Sample, SendOptions, Setup,
    Side, Streams, Transport,
};

/// The order of the first three is that in which they may go.
pub struct Custom {
    end: Option<Box<dyn End>>,
    link: Box<Link>,
    transport: Rc<Registered>,
    /// Until the transport's status is known: where to connect to, and our place among those who wait.
    target: Option<((String, u16), usize)>,
    /// What one call received, so that the flow is readable only when there is something.
    inbox: Inbox,
    undelivered: usize,
    /// Cleared when a hook would block, until the next turn.
    may_receive: bool,
    may_send: bool,
    is_up: bool,
    has_ended: bool,
    failure: Option<Error>,
    /// The offered path that the transport was last told to use.
    path: Option<Rc<str>>,
    has_moved: bool,
    soft_error: Option<Error>,
}

impl Custom {
    pub fn new(transport: &Rc<Registered>, link: Box<Link>, end: Option<Box<dyn End>>) -> Self {
        Self {
            end,
            link,
            transport: transport.clone(),
            target: None,
            inbox: Inbox::default(),
            undelivered: 0,
            may_receive: false,
            may_send: false,
            is_up: false,
            has_ended: false,
            failure: None,
            path: None,
            has_moved: false,
            soft_error: None,
        }
    }

    pub fn connecting(
        transport: &Rc<Registered>,
        target: (String, u16),
        setup: &Setup<'_>,
    ) -> Result<Self> {
        let (owner, mut link) = (setup.owner, Link::new(setup.owner)?);
        link.choice = setup.path.cloned();
        link.set_owner(owner);
        let mut channel = Self::new(transport, link, None);
        channel.target = Some((target, transport.waiting.borrow_mut().insert(owner.clone())));
        Ok(channel)
    }

    fn is_stream(&self) -> bool {
        self.transport.capabilities.max_message.is_none()
    }

    fn take_target(&mut self) -> Option<(String, u16)> {
        let (target, place) = self.target.take()?;
        self.transport.waiting.borrow_mut().remove(place);
        Some(target)
    }

    /// `None` if the hook would block.
    fn call<T>(
        &mut self,
        hook: impl FnOnce(&mut dyn End, &Link) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.end.as_mut().map(|end| hook(&mut **end, &self.link)).transpose() {
            Err(error) if error.is_would_block() => Ok(None),
            Err(error) if self.failure.is_none() => {
                self.link.owner().wake();
                Err(self.failure.insert(error).clone())
            }
            result => result,
        }
    }

    /// Tells the transport of the path that has been chosen, if that is news.
    fn follow_choice(&mut self) -> Result<()> {
        let Some(choice) = self.link.choice.clone() else { return Ok(()) };
        let id = choice.current().id.clone();
        if self.path.as_ref() == Some(&id) {
            return Ok(());
        }
        match self.end.as_mut().map_or(Ok(()), |end| end.use_path(&self.link, &id)) {
            Ok(()) => self.has_moved = self.path.replace(id).is_some(),
            Err(error) if self.path.is_none() => return Err(error),
            Err(error) => {
                log::info!("cannot move to the path {id}: {error}");
                choice.report_down(&id);
            }
        }
        Ok(())
    }

    /// The longest message on the present path.
    fn mtu(&self) -> Option<usize> {
        let of_path = self.link.choice.as_ref().and_then(|choice| choice.current().mtu);
        let longest = self.transport.capabilities.max_message?;
        Some(of_path.map_or(longest, |mtu| mtu.min(longest)))
    }

    fn ask_progress(&mut self) -> Result<()> {
        if let Some(undelivered) = self.call(|end, link| end.progress(link))? {
            (self.undelivered, self.is_up) = (undelivered, true);
        }
        Ok(())
    }
}

impl Channel for Custom {
    fn set_owner(&mut self, owner: &Waker) {
        self.link.set_owner(owner);
    }

    fn drive(&mut self) -> Result<bool> {
        if self.target.is_some() {
            match self.transport.status() {
                Err(error) if error.is_would_block() => return Ok(false),
                status => status?,
            }
        }
        if let Some((address, port)) = self.take_target() {
            self.end = Some(self.transport.hooks.connect(&self.link, &address, port)?);
        }
        (self.may_receive, self.may_send) = (true, true);
        self.failure.clone().map_or(Ok(()), Err)?;
        self.follow_choice()?;
        self.ask_progress()?;
        if self.link.choice.as_ref().is_some_and(|choice| choice.has_lost_race()) {
            fail!(Io, "the path is down");
        }
        Ok(self.is_up)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        let moved = std::mem::take(&mut self.has_moved).then_some(Notice::PathChanged);
        moved.or_else(|| self.soft_error.take().map(Notice::SoftError))
    }

    fn readable(&mut self) -> bool {
        if self.inbox.is_empty() && self.may_receive && self.is_up && !self.has_ended {
            let is_stream = self.is_stream();
            let how = if is_stream { Received::bytes(0) } else { Received::default() };
            self.link.owner().reactor().with_scratch(|buffer| {
                match self.call(|end, link| end.receive(link, buffer)) {
                    Ok(Some(None)) => self.has_ended = true,
                    Ok(Some(Some(length))) if length > 0 || !is_stream => {
                        self.inbox.push(&buffer[..length], &how)
                    }
                    _ => self.may_receive = false,
                }
            });
        }
        !self.inbox.is_empty() || self.has_ended
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_readable = self.readable();
        let is_stream = self.is_stream();
        let received = self.inbox.read_or_end(
            buffer,
            in_parts || is_stream,
            is_readable,
            self.failure.as_ref(),
        )?;
        Ok(if is_stream && !received.is_final {
            Received::bytes(received.length)
        } else {
            received
        })
    }

    fn writable(&self) -> bool {
        self.may_send && self.is_up
    }

    fn write(&mut self, parts: &[IoSlice<'_>], _: &SendOptions) -> Result<Option<usize>> {
        let is_message = !self.is_stream();
        let first = parts.iter().find(|part| is_message || !part.is_empty()).unwrap_or(&parts[0]);
        // The flow may have moved to a narrower path since the message was accepted.
        if let Some(mtu) = self.mtu().filter(|&mtu| first.len() > mtu) {
            let cause = format!("a message of {} bytes does not fit the path's {mtu}", first.len());
            if self.transport.capabilities.has_reliable_messages() {
                fail!(MessageTooBig, "{cause}");
            }
            self.soft_error = Some(Error::new(Code::MessageTooBig, cause));
            self.link.owner().wake();
            return Ok(Some(first.len()));
        }
        let taken = self.call(|end, link| end.send(link, first))?.filter(|&n| is_message || n > 0);
        if taken.is_some_and(|taken| taken > first.len() || is_message && taken < first.len()) {
            fail!(
                BadArgument,
                "the transport's send hook took part of a message, or more than all"
            );
        }
        self.may_send = taken.is_some();
        self.undelivered += taken.unwrap_or(0);
        Ok(taken)
    }

    fn commit(&mut self) -> Result<()> {
        self.ask_progress()
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        self.mtu()
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery {
            is_flushed: true,
            lingers: !self.transport.capabilities.connectionless,
            awaits_verdict: false,
            early_data: 0,
            yielded_at: None,
            backlog: self,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        if half == Half::Receiving {
            return Ok(());
        }
        self.call(|end, link| end.shutdown(link))?;
        self.ask_progress()
    }

    fn abort(&mut self) {
        self.end.iter_mut().for_each(|end| end.abort());
    }

    fn configure(&mut self, _: &PropertySet, _: &Rc<PropertySet>) -> Result<()> {
        Ok(())
    }

    fn address(&self, _: Side) -> Option<SocketAddr> {
        None
    }

    fn fact(&self, id: Id) -> Option<Json> {
        let address = |side| self.end.as_ref()?.address(side);
        Some(match id {
            Id::LocalAddress => address(Side::Local)?.0.into(),
            Id::LocalPort => address(Side::Local)?.1.into(),
            Id::RemoteAddress => address(Side::Remote)?.0.into(),
            Id::RemotePort => address(Side::Remote)?.1.into(),
            Id::SingularTransmissionMsgMaxLen => self.link.choice.as_ref().and(self.mtu())?.into(),
            _ => return None,
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        Some(self)
    }
}

impl Backlog for Custom {
    fn unacknowledged(&self) -> u64 {
        self.undelivered as u64
    }

    fn untransmitted(&self) -> u64 {
        self.undelivered as u64
    }

    fn congestion(&self) -> Option<Sample> {
        None
    }
}

impl Carrier for Custom {
    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.drive().ok()?;
        self.readable().then(|| self.inbox.peek(buffer).unwrap_or(0))
    }

    fn claim_address(&mut self) {}
}

impl Drop for Custom {
    fn drop(&mut self) {
        self.take_target();
        if let Some(choice) = &self.link.choice {
            choice.release();
        }
        // Also if it fails before it has a flow, the peer must not see a clean end.
        if self.failure.is_some() {
            self.abort();
        }
    }
}
