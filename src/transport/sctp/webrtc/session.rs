//! Sorts an association's messages among its data channels, and opens and closes those.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::dcep::{self, Settings};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Custody, Driver, Task, Waker};
use crate::sys::sctp::Envelope;
use crate::transport::inbox::Inbox;
use crate::transport::sctp::stream_resets::StreamEvent;
use crate::transport::sctp::tunnel::Tunnel;
use crate::transport::sctp::turns::Turns;
use crate::transport::sctp::unread::Unread;
use crate::transport::sctp::{Association, Input};
use crate::transport::{Abandon, GroupSlot, Received, SendOptions, Setup};

/// The key of the flow that stands for the connection.
pub const CONNECTION: u64 = 0;
/// With those that have closed, and whose messages have yet to be read.
const MAX_MEMBERS: usize = 4096;
const MESSAGES_PER_PASS: usize = 128;
/// How long an association without flows may take to shut down.
const LAST_WORD: Duration = Duration::from_secs(1);
/// A receipt is a member's key above the length of its message.
const LENGTH_BITS: u32 = 20;

/// Our direction of a stream. A channel closes by resetting both (RFC 8831 section 6.7).
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Sending {
    #[default]
    Open,
    /// The reset follows once the peer has all that was sent.
    Ending,
    Resetting,
    Reset,
}

#[derive(Default)]
pub enum Holder {
    /// The peer has opened it, and it has no flow yet.
    #[default]
    Awaited,
    Flow(Waker),
    Gone,
}

#[derive(Default)]
pub struct Member {
    pub holder: Holder,
    pub stream: u16,
    pub settings: Settings,
    pub is_from_peer: bool,
    /// Both ends know of it.
    pub is_up: bool,
    pub inbox: Inbox,
    pub unsettled: u64,
    pub sending: Sending,
    pub peer_has_ended: bool,
    pub has_moved: bool,
    pub failure: Option<Error>,
}

impl Member {
    pub fn wake(&self) {
        if let Holder::Flow(owner) = &self.holder {
            owner.wake();
        }
    }
}

pub struct State {
    pub association: Tunnel,
    pub properties: Rc<PropertySet>,
    /// By a key of their own, as a stream serves again once it is closed.
    pub members: BTreeMap<u64, Member>,
    by_stream: HashMap<u16, u64>,
    next_key: u64,
    pub turns: Turns,
    /// The client of DTLS has the even ones.
    next_stream: u16,
    /// The longest message that the peer takes.
    pub longest: usize,
    pub unread: Unread,
    /// Set once it is over. A browser has no other way to close than to leave.
    pub end: Option<Error>,
    pub refuses_more: bool,
    leave_by: Option<Instant>,
    pub custody: Custody,
}

pub struct Session {
    pub state: RefCell<State>,
    pub task: Task,
    pub group: GroupSlot,
}

impl Session {
    pub fn start(
        mut association: Tunnel,
        is_client: bool,
        longest: usize,
        setup: &Setup<'_>,
    ) -> Result<Rc<Self>> {
        let task = Task::unassigned(setup.owner.reactor());
        association.set_owner(&task);
        let first = Member { holder: Holder::Flow(setup.owner.clone()), ..Member::default() };
        let state = State {
            association,
            properties: setup.properties.clone(),
            members: [(CONNECTION, first)].into(),
            by_stream: HashMap::new(),
            next_key: CONNECTION + 1,
            turns: Turns::default(),
            next_stream: u16::from(!is_client),
            longest,
            unread: Unread::default(),
            end: None,
            refuses_more: false,
            leave_by: None,
            custody: task.reactor().custody()?,
        };
        let session =
            Rc::new(Self { state: RefCell::new(state), task, group: GroupSlot::default() });
        session.task.assign(&session);
        session.task.wake();
        Ok(session)
    }

    /// As the connection's flow goes.
    pub fn leave(self: &Rc<Self>, state: &mut State, is_abort: bool) {
        if state.end.is_none() && !state.custody.is_parents() && state.custody.claim().is_ok() {
            if is_abort || state.association.shutdown().is_err() {
                state.association.abort();
            } else {
                state.leave_by = Some(Instant::now() + LAST_WORD);
                self.task.retain(Some(self.clone()));
            }
        }
        state.finish(Error::new(Code::Closed, "the connection was closed"));
    }
}

impl State {
    fn finish(&mut self, cause: Error) {
        self.end.get_or_insert(cause);
        self.members.values().for_each(Member::wake);
    }

    fn streams(&self) -> u16 {
        self.association.figures().map_or(0, |figures| figures.streams)
    }

    fn add(&mut self, member: Member) -> u64 {
        let key = self.next_key;
        self.next_key += 1;
        self.by_stream.insert(member.stream, key);
        self.members.insert(key, member);
        key
    }

    fn send_control(&mut self, stream: u16, message: &[u8]) -> Result<()> {
        let envelope = Envelope { stream, protocol: dcep::CONTROL, is_unordered: false };
        self.association.send_tracked(message, envelope, None, 0)
    }

    /// Returns its key. Streams serve in turn, so that the peer has long been done with one that serves again.
    pub fn open(&mut self, settings: Settings, owner: &Waker) -> Result<u64> {
        self.end.clone().map_or(Ok(()), Err)?;
        self.custody.claim()?;
        let (streams, next) = (self.streams(), self.next_stream);
        let mut own = (next..streams).step_by(2).chain((next % 2..next.min(streams)).step_by(2));
        let Some(stream) = own.find(|stream| !self.by_stream.contains_key(stream)) else {
            fail!(Unable, "all {} data channels that this end may open are in use", streams / 2);
        };
        self.next_stream = stream + 2;
        self.send_control(stream, &settings.to_open_message())?;
        Ok(self.add(Member {
            holder: Holder::Flow(owner.clone()),
            stream,
            settings,
            ..Member::default()
        }))
    }

    pub fn send(&mut self, key: u64, message: &[u8], how: &SendOptions) -> Result<()> {
        self.custody.claim()?;
        let Some(Member { stream, settings, unsettled, .. }) = self.members.get_mut(&key) else {
            return Ok(());
        };
        let (protocol, payload) = dcep::wrap(message, how.is_text);
        let envelope = Envelope {
            stream: *stream,
            protocol,
            is_unordered: settings.is_unordered || how.is_unordered,
        };
        let once = how.is_unreliable.then_some(Abandon::AfterRetransmissions(0));
        let abandon = how.abandon.or(once).or(settings.abandon);
        *unsettled += payload.len() as u64;
        self.association.send_tracked(
            payload,
            envelope,
            abandon,
            key << LENGTH_BITS | payload.len() as u64,
        )
    }

    /// A stream that we have no channel for. One that we do not take is closed at once.
    fn admit(&mut self, stream: u16, settings: Option<Settings>) -> Result<()> {
        if stream >= self.streams() {
            return Ok(());
        }
        let mut member = Member { stream, is_from_peer: true, is_up: true, ..Member::default() };
        match settings.filter(|_| !self.refuses_more && self.members.len() < MAX_MEMBERS) {
            Some(settings) => {
                member.settings = settings;
                self.send_control(stream, &[dcep::ACK])?;
                self.members
                    .values()
                    .find(|each| matches!(each.holder, Holder::Flow(_)))
                    .inspect(|each| each.wake());
            }
            None => (member.holder, member.sending) = (Holder::Gone, Sending::Ending),
        }
        self.add(member);
        Ok(())
    }

    fn deliver(
        &mut self,
        Envelope { stream, protocol, .. }: Envelope,
        payload: &[u8],
    ) -> Result<()> {
        let is_open = protocol == dcep::CONTROL && payload.first() == Some(&dcep::OPEN);
        let member = self.by_stream.get(&stream).and_then(|key| self.members.get_mut(key));
        // Its answer to our reset may have been lost, and the peer has gone on.
        let Some(member) = member.filter(|member| {
            !(is_open && member.peer_has_ended && member.sending == Sending::Resetting)
        }) else {
            self.on_stream_event(StreamEvent::OwnReset(stream, true));
            return self
                .admit(stream, is_open.then(|| Settings::from_open_message(payload)).flatten());
        };
        member.is_up = true;
        member.wake();
        let is_wanted = !matches!(member.holder, Holder::Gone)
            && member.failure.is_none()
            && !member.peer_has_ended;
        match dcep::unwrap(protocol, payload).filter(|_| is_wanted) {
            Some((message, _)) if message.len() > self.properties.limit(Id::RecvMsgMaxLen) => {
                let cause = format!(
                    "the peer's message of {} bytes is longer than recvMsgMaxLen",
                    message.len()
                );
                member.failure = Some(Error::new(Code::MessageTooBig, cause));
            }
            Some((message, is_text)) => {
                let unordered = member.settings.is_unordered;
                let how = Received { is_text, unordered, ..Received::default() };
                self.unread.push(&mut member.inbox, message, &how);
            }
            None => {}
        }
        Ok(())
    }

    fn on_stream_event(&mut self, event: StreamEvent) -> Option<()> {
        let key = match event {
            StreamEvent::Settled(receipt) => receipt >> LENGTH_BITS,
            StreamEvent::PeerReset(stream) | StreamEvent::OwnReset(stream, _) => {
                *self.by_stream.get(&stream)?
            }
        };
        let member = self.members.get_mut(&key)?;
        match event {
            StreamEvent::Settled(receipt) => {
                member.unsettled = member.unsettled.saturating_sub(receipt % (1 << LENGTH_BITS))
            }
            StreamEvent::PeerReset(_) if !member.is_up => {
                member.peer_has_ended = true;
                member.failure =
                    Some(Error::new(Code::Refused, "the peer has refused the data channel"));
            }
            StreamEvent::PeerReset(_) => member.peer_has_ended = true,
            StreamEvent::OwnReset(_, true) => member.sending = Sending::Reset,
            StreamEvent::OwnReset(_, false) => {
                member.sending = Sending::Reset;
                member.failure.get_or_insert(Error::new(
                    Code::Remote,
                    "the peer cannot close a data channel",
                ));
            }
        }
        member.wake();
        Some(())
    }

    /// Returns whether more may be waiting. What came before a failure is taken past the limit.
    fn receive(&mut self, has_failed: bool) -> Result<bool> {
        for _ in 0..if has_failed { usize::MAX } else { MESSAGES_PER_PASS } {
            while let Some(event) = self.association.next_stream_event() {
                self.on_stream_event(event);
            }
            match (has_failed || self.unread.has_room(&self.properties))
                .then(|| self.association.receive())
                .transpose()?
                .flatten()
            {
                None => return Ok(false),
                // An acknowledgement that cannot leave any more is no reason to stop.
                Some(Input::Message(envelope, payload)) => {
                    self.deliver(envelope, &payload).unwrap_or_else(|error| log::debug!("{error}"))
                }
                Some(Input::End) => {
                    self.finish(Error::new(Code::Remote, "the peer has closed the connection"));
                    return Ok(false);
                }
                Some(Input::Notice(_)) => {
                    for member in self.members.values_mut() {
                        member.has_moved = true;
                        member.wake();
                    }
                }
            }
        }
        Ok(true)
    }

    /// Resets the streams that are ready for it, and forgets those that are closed.
    fn close_streams(&mut self) {
        let Self { members, by_stream, association, .. } = self;
        members.retain(|&key, member| {
            if key != CONNECTION && member.sending == Sending::Ending && member.unsettled == 0 {
                let is_sent = association.reset_stream(member.stream);
                member.sending = if is_sent { Sending::Resetting } else { Sending::Reset };
                member.wake();
            }
            let is_closed = member.sending == Sending::Reset && member.peer_has_ended;
            if is_closed && by_stream.get(&member.stream) == Some(&key) {
                by_stream.remove(&member.stream);
            }
            !(is_closed && matches!(member.holder, Holder::Gone))
        });
    }

    fn step(&mut self, task: &Task, now: Instant) -> Result<Option<Instant>> {
        self.custody.claim()?;
        let driven = self.association.drive(now);
        if let Some(first) = self.members.get_mut(&CONNECTION) {
            first.is_up |= matches!(driven, Ok(true));
            if !first.is_up {
                return driven.map(|_| self.association.deadline());
            }
            first.wake();
        }
        if self.receive(driven.is_err())? {
            task.wake();
        }
        driven?;
        // A reset would make a channel that the connection's end has cut short look whole.
        if self.end.is_none() {
            self.close_streams();
        }
        self.association.commit()?;
        if self.association.writable()
            && let Some(key) = self.turns.call_next()
        {
            self.members[&key].wake();
        }
        Ok(self.association.deadline().into_iter().chain(self.leave_by).min())
    }
}

impl Driver for Session {
    fn drive(self: Rc<Self>, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        let is_over = |state: &State| state.end.is_some() && !state.association.is_unfinished();
        let stepped = if is_over(state) { Ok(None) } else { state.step(&self.task, now) };
        self.task.wake_at(stepped.unwrap_or_else(|error| {
            state.association.abort();
            state.finish(error);
            None
        }));
        if state.leave_by.is_some_and(|time| is_over(state) || time <= now) {
            self.task.retain(None);
        }
    }
}
