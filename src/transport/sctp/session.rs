//! Sorts an association's messages among its flows.
//!
//! Usually there is one flow, and the wire carries only its messages. With `sctp.cloneStreams` each
//! clone has a stream, even if a client opened it and odd if a server did, and one-byte messages with
//! a protocol identifier of their own open and end flows.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::turns::Turns;
use super::unread::Unread;
use super::{Association, Input};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Custody, Driver, Task, Waker};
use crate::sys::sctp::Envelope;
use crate::text;
use crate::transport::inbox::Inbox;
use crate::transport::{GroupSlot, NO_MORE_STREAMS, Notice, Received};

/// "taps" in ASCII.
const SIGNAL_PROTOCOL: u32 = 0x7461_7073;
const MESSAGES_PER_PASS: usize = 128;
/// More than an association holds; it stops a peer that still sends.
const SALVAGE: usize = 64 * 1024 * 1024;
/// How long an association without flows may take to shut down.
const LAST_WORD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Signal {
    /// The peer answers in kind when it has made a flow for the stream.
    Open = 1,
    End,
    /// All before the end has arrived.
    EndSeen,
    Reset,
    /// It takes no more streams. A reset follows, for peers that do not know this one.
    Refuse,
}

#[derive(Default)]
pub struct Member {
    /// `None` until a stream from the peer has a flow.
    pub owner: Option<Waker>,
    pub inbox: Inbox,
    pub notices: VecDeque<Notice>,
    pub failure: Option<Error>,
    pub is_up: bool,
    pub is_from_peer: bool,
    pub has_written: bool,
    pub peer_has_ended: bool,
    pub is_ending: bool,
    pub is_end_seen: bool,
    pub is_aborted: bool,
}

impl Member {
    pub fn wake(&self) {
        self.owner.iter().for_each(Waker::wake);
    }
}

pub struct State {
    pub association: Box<dyn Association>,
    pub properties: Rc<PropertySet>,
    /// By stream. The first flow is 0, and has all of its `streamCount` streams.
    pub members: BTreeMap<u16, Member>,
    /// No stream serves twice, so that late messages cannot reach the wrong flow.
    used: HashSet<u16>,
    pub next_stream: u16,
    pub streams: u16,
    signals: VecDeque<(u16, Signal)>,
    pub turns: Turns,
    pub unread: Unread,
    pub is_up: bool,
    pub has_ended: bool,
    pub failure: Option<Error>,
    pub written: u64,
    /// About how much was acknowledged, and since when; `None` while nothing is outstanding.
    progress: Option<(i64, Instant)>,
    leave_by: Option<Instant>,
    pub custody: Custody,
    /// This end takes no more streams; and the peer has said the same.
    pub refuses_more: bool,
    pub is_refused_more: bool,
}

pub struct Session {
    pub state: RefCell<State>,
    pub task: Task,
    pub group: GroupSlot,
}

impl Session {
    /// Returns the first flow.
    pub fn start(
        mut association: Box<dyn Association>,
        is_client: bool,
        properties: &Rc<PropertySet>,
        owner: &Waker,
    ) -> Result<Rc<Self>> {
        let task = Task::unassigned(owner.reactor());
        association.set_owner(&task);
        let first = Member { owner: Some(owner.clone()), is_up: true, ..Member::default() };
        let first_streams = properties.limit(Id::StreamCount) as u16;
        let state = State {
            association,
            properties: properties.clone(),
            members: [(0, first)].into(),
            used: [0].into(),
            next_stream: first_streams
                .saturating_add(u16::from(first_streams.is_multiple_of(2) != is_client)),
            streams: 0,
            signals: VecDeque::new(),
            turns: Turns::default(),
            unread: Unread::default(),
            is_up: false,
            has_ended: false,
            failure: None,
            written: 0,
            progress: None,
            leave_by: None,
            custody: owner.reactor().custody()?,
            refuses_more: false,
            is_refused_more: false,
        };
        let session =
            Rc::new(Self { state: RefCell::new(state), task, group: GroupSlot::default() });
        session.task.assign(&session);
        session.task.wake();
        Ok(session)
    }

    /// As the last flow goes.
    pub fn leave(self: &Rc<Self>, state: &mut State, is_abort: bool) {
        if state.custody.is_parents() || state.claim().is_err() {
            return;
        }
        let mut shut_down = || state.send_signals().and_then(|()| state.association.shutdown());
        if is_abort || shut_down().is_err() {
            state.association.abort();
        } else if state.association.is_unfinished() {
            state.leave_by = Some(Instant::now() + LAST_WORD);
            self.task.retain(Some(self.clone()));
        }
    }
}

impl State {
    /// Call it before sending or receiving.
    pub fn claim(&mut self) -> Result<()> {
        if !self.custody.is_settled() {
            self.association.check_custody()?;
        }
        self.custody.claim()
    }

    pub fn is_shared(&self) -> bool {
        self.properties.flag(Id::SctpCloneStreams)
    }

    pub fn streams_in_first_flow(&self) -> u16 {
        (self.properties.limit(Id::StreamCount) as u16).min(self.streams).max(1)
    }

    pub fn signal(&mut self, key: u16, signal: Signal) {
        self.signals.push_back((key, signal));
    }

    pub fn add(&mut self, key: u16, member: Member) {
        self.used.insert(key);
        self.members.insert(key, member);
    }

    /// Data must not overtake signals.
    pub fn writable(&self) -> bool {
        self.signals.is_empty() && self.association.writable()
    }

    pub fn send_signals(&mut self) -> Result<()> {
        while let Some(&(stream, signal)) = self.signals.front().filter(|_| !self.has_ended) {
            let envelope = Envelope { stream, protocol: SIGNAL_PROTOCOL, is_unordered: false };
            if !self.association.send(&[signal as u8], envelope, None)? {
                break;
            }
            self.signals.pop_front();
        }
        self.association.commit()
    }

    fn wake_all(&self) {
        self.members.values().for_each(Member::wake);
    }

    fn deliver(&mut self, envelope: Envelope, message: &[u8]) -> Result<()> {
        let (is_shared, limit) = (self.is_shared(), super::longest_received(&self.properties));
        let key = if is_shared && envelope.stream >= self.streams_in_first_flow() {
            envelope.stream
        } else {
            0
        };
        let signal = message.first().filter(|_| is_shared && envelope.protocol == SIGNAL_PROTOCOL);
        let is = |wanted: Signal| signal == Some(&(wanted as u8));
        if !is_shared && envelope.protocol == SIGNAL_PROTOCOL {
            fail!(Unable, "the peer has set sctp.cloneStreams, and this end has not");
        }
        if message.len() > limit && signal.is_none() {
            let length = message.len();
            fail!(
                MessageTooBig,
                "the peer's message of {length} bytes is longer than recvMsgMaxLen"
            );
        }
        if key % 2 != self.next_stream % 2 && key < self.streams && !self.used.contains(&key) {
            if self.refuses_more {
                self.used.insert(key);
                self.signals.extend([(key, Signal::Refuse), (key, Signal::Reset)]);
                return Ok(());
            }
            self.add(key, Member { is_from_peer: true, ..Member::default() });
            self.members.values().find(|member| member.owner.is_some()).inspect(|m| m.wake());
        }
        let Some(member) = self.members.get_mut(&key) else {
            // Its flow has gone. A peer that only ends may go on, but one that writes must learn.
            let answer = if is(Signal::End) { Signal::EndSeen } else { Signal::Reset };
            if key < self.streams
                && (signal.is_none() || is(Signal::End))
                && self.signals.iter().all(|&(waiting, _)| waiting != key)
            {
                self.signal(key, answer);
            }
            return Ok(());
        };
        member.wake();
        if signal.is_none() {
            let stream = if key == 0 { envelope.stream } else { 0 };
            let how = Received { stream, unordered: envelope.is_unordered, ..Received::default() };
            self.unread.push(&mut member.inbox, message, &how);
        } else if is(Signal::Refuse) {
            member.failure.get_or_insert(Error::new(Code::Refused, NO_MORE_STREAMS));
            self.is_refused_more = true;
        } else if is(Signal::Reset) {
            member.failure.get_or_insert(Error::new(Code::Remote, "the peer reset the stream"));
        } else if is(Signal::End) && !std::mem::replace(&mut member.peer_has_ended, true) {
            self.signal(key, Signal::EndSeen);
        } else {
            member.is_up |= is(Signal::Open);
            member.is_end_seen |= is(Signal::EndSeen) && member.is_ending;
        }
        Ok(())
    }

    /// Returns whether more may be waiting. What came before a failure is taken past the limit.
    fn receive(&mut self, has_failed: bool) -> Result<bool> {
        let most = self.properties.limit(Id::RecvQueueLimit).saturating_add(if has_failed {
            SALVAGE
        } else {
            0
        });
        for _ in 0..if has_failed { usize::MAX } else { MESSAGES_PER_PASS } {
            if self.has_ended || self.unread.size() >= most {
                return Ok(false);
            }
            match self.association.receive()? {
                None => return Ok(false),
                Some(Input::Message(envelope, message)) => self.deliver(envelope, &message)?,
                Some(Input::End) => self.has_ended = true,
                Some(Input::Notice(notice)) => {
                    for member in self.members.values_mut().filter(|m| m.notices.len() < 4) {
                        member.notices.push_back(match &notice {
                            Notice::SoftError(error) => Notice::SoftError(error.clone()),
                            _ => Notice::PathChanged,
                        });
                        member.wake();
                    }
                }
            }
        }
        Ok(true)
    }

    /// For a failure in sending: takes in what has arrived, which the peer counts as delivered.
    pub fn salvage<T>(&mut self, result: Result<T>) -> Result<T> {
        // The first failure is the one to report.
        result.inspect_err(|_| _ = self.is_up.then(|| self.receive(true)))
    }

    /// Returns when to look again.
    fn check_progress(&mut self, now: Instant) -> Result<Option<Instant>> {
        let Some(timeout) = self.properties.time(Id::ConnTimeout) else { return Ok(None) };
        let held = self.association.unacknowledged();
        let done = self.written as i64 - held as i64;
        let stuck = self.progress.filter(|&(before, _)| done <= before).map(|(_, since)| since);
        self.progress = (held > 0).then_some((done, stuck.unwrap_or(now)));
        match self.progress {
            Some((_, since)) if now >= since + timeout => {
                fail!(TimedOut, "the peer acknowledged nothing for {}", text::duration(timeout))
            }
            progress => Ok(progress.map(|(_, since)| since + timeout)),
        }
    }

    fn step(&mut self, task: &Task, now: Instant) -> Result<Option<Instant>> {
        let driven = self.association.drive(now);
        let is_up = matches!(driven, Ok(true));
        if is_up && !self.is_up {
            self.streams = self.association.figures().map_or(1, |figures| figures.streams);
            self.is_up = true;
            self.wake_all();
        }
        if self.is_up && self.receive(driven.is_err())? {
            task.wake();
        }
        driven?;
        let stalls_at = self.send_signals().and_then(|()| self.check_progress(now));
        let stalls_at = self.salvage(stalls_at)?;
        if self.writable()
            && let Some(key) = self.turns.call_next()
        {
            self.members[&(key as u16)].wake();
        }
        // Nothing says which of them waited for an acknowledgement.
        let is_waiting = |m: &&Member| m.has_written || m.is_ending || self.has_ended;
        self.members.values().filter(is_waiting).for_each(Member::wake);
        let deadlines = [stalls_at, self.association.deadline(), self.leave_by];
        Ok(deadlines.into_iter().flatten().min())
    }

    pub fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
        self.wake_all();
    }
}

impl Driver for Session {
    fn drive(self: Rc<Self>, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        if let Err(error) = state.claim() {
            state.fail(error);
            self.task.wake_at(None);
            return self.task.retain(None);
        }
        let stepped = if state.failure.is_none() { state.step(&self.task, now) } else { Ok(None) };
        self.task.wake_at(stepped.unwrap_or_else(|error| {
            state.association.abort();
            state.fail(error);
            None
        }));
        let is_over = state.failure.is_some() || !state.association.is_unfinished();
        if state.leave_by.is_some_and(|time| is_over || time <= now) {
            self.task.retain(None);
        }
    }
}
