//! A flow's handle on a data channel, or on the whole connection.

use std::cell::RefMut;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::dcep::Settings;
use super::session::{CONNECTION, Holder, Member, Sending, Session, State};
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::sctp::Association;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, GroupSlot, Half, Notice, Paths, Received, Sample,
    SendOptions, Side, Streams,
};

pub struct DataChannel {
    session: Rc<Session>,
    key: u64,
    is_aborted: bool,
    /// `drive` has said that it is up. One that fails before that would take its messages with it.
    has_started: bool,
}

impl DataChannel {
    fn new(session: Rc<Session>, key: u64) -> Self {
        Self { session, key, is_aborted: false, has_started: false }
    }

    pub fn connection(session: Rc<Session>) -> Self {
        Self::new(session, CONNECTION)
    }

    fn state(&self) -> RefMut<'_, State> {
        self.session.state.borrow_mut()
    }

    fn member(&self) -> RefMut<'_, Member> {
        RefMut::map(self.state(), |state| state.members.entry(self.key).or_default())
    }

    fn is_connection(&self) -> bool {
        self.key == CONNECTION
    }

    fn failure(&self) -> Option<Error> {
        let state = self.state();
        let member = &state.members[&self.key];
        let is_unharmed = |end: &Error| match self.is_connection() {
            true => member.is_up && end.code == Code::Remote,
            // It has come whole and lost nothing, or was closed by this end with all delivered.
            false => {
                member.unsettled == 0 && (member.peer_has_ended || member.sending != Sending::Open)
            }
        };
        let cut = state.end.clone().filter(|end| !is_unharmed(end));
        member.failure.clone().or(cut)
    }

    /// The flow for a channel that the peer has opened, if fewer than `groupConnLimit` of those are open.
    fn announce(&self) -> Option<Box<dyn Channel>> {
        let State { members, properties, .. } = &mut *self.state();
        let key = *members.iter().find(|(_, member)| matches!(member.holder, Holder::Awaited))?.0;
        let open = members
            .values()
            .filter(|each| each.is_from_peer && matches!(each.holder, Holder::Flow(_)));
        (open.count() < properties.limit(Id::GroupConnLimit)).then_some(())?;
        let Holder::Flow(owner) = &members[&self.key].holder else { return None };
        members.get_mut(&key)?.holder = Holder::Flow(owner.clone());
        Some(Box::new(Self::new(self.session.clone(), key)))
    }
}

impl Channel for DataChannel {
    fn set_owner(&mut self, owner: &Waker) {
        self.member().holder = Holder::Flow(owner.clone());
    }

    fn drive(&mut self) -> Result<bool> {
        if self.state().turns.begin(self.key) {
            self.session.task.wake();
        }
        let is_up = self.member().is_up;
        let comes_up = is_up && !std::mem::replace(&mut self.has_started, true);
        match self.failure() {
            Some(_) if comes_up => self.member().wake(),
            Some(failure) => return Err(failure),
            None => {}
        }
        Ok(is_up)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        if std::mem::take(&mut self.member().has_moved) {
            return Some(Notice::PathChanged);
        }
        self.announce().map(Notice::Stream).or_else(|| {
            let is_finished =
                self.is_connection() && self.state().end.is_some() && self.failure().is_none();
            (is_finished && !std::mem::replace(&mut self.member().peer_has_ended, true))
                .then_some(Notice::Finished)
        })
    }

    fn readable(&mut self) -> bool {
        let member = self.member();
        !member.inbox.is_empty() || member.peer_has_ended && !self.is_connection()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_empty = self.member().inbox.is_empty();
        let end = if is_empty { (self.readable(), self.failure()) } else { (false, None) };
        let State { unread, members, properties, .. } = &mut *self.state();
        if !unread.has_room(properties) {
            self.session.task.wake();
        }
        unread.read(&mut members.entry(self.key).or_default().inbox, buffer, in_parts, end)
    }

    fn writable(&self) -> bool {
        let State { turns, association, .. } = &mut *self.state();
        !self.is_connection() && turns.admits(self.key, association.writable())
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        self.failure().or_else(|| self.state().end.clone()).map_or(Ok(()), Err)?;
        if !self.writable() {
            return Ok(None);
        }
        self.state().send(self.key, &parts[0], how)?;
        self.session.task.wake();
        Ok(Some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(if self.is_connection() { 0 } else { self.state().longest })
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery { backlog: self, ..Delivery::best_effort(true) }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        let sending = &mut self.member().sending;
        if half == Half::Sending && *sending == Sending::Open {
            *sending = Sending::Ending;
            self.session.task.wake();
        }
        Ok(())
    }

    fn abort(&mut self) {
        self.is_aborted = true;
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        let state = &mut *self.state();
        state.association.configure(old, new)?;
        state.properties = Rc::new(state.properties.entangled_with(new));
        self.session.task.wake();
        Ok(())
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        let [local, remote] = self.state().association.addresses()?;
        Some(if side == Side::Local { local } else { remote })
    }

    fn fact(&self, id: Id) -> Option<Json> {
        let state = self.state();
        let member = Some(&state.members[&self.key]).filter(|_| !self.is_connection());
        Some(match id {
            Id::PerMsgReliability | Id::KeepAlive | Id::ActiveReadBeforeSend => true.into(),
            Id::CanSend => (member.is_some() && state.end.is_none()).into(),
            Id::ChannelId => member?.stream.into(),
            Id::SingularTransmissionMsgMaxLen => state.association.figures()?.fragment.into(),
            Id::PathStats => state.association.figures()?.path_stats(),
            _ => {
                return member
                    .and_then(|member| member.settings.fact(id))
                    .or_else(|| state.association.fact(id));
            }
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        Some(self)
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for DataChannel {
    /// A reset that is on its way counts as a byte. The connection waits for all its channels' messages.
    fn unacknowledged(&self) -> u64 {
        let state = self.state();
        let is_resetting =
            |member: &Member| matches!(member.sending, Sending::Ending | Sending::Resetting);
        let of = |member: &Member| {
            member.unsettled + u64::from(is_resetting(member) && state.end.is_none())
        };
        match self.is_connection() {
            true if state.end.is_some() => 0,
            true => state.members.range(CONNECTION + 1..).map(|(_, member)| of(member)).sum(),
            false => of(&state.members[&self.key]),
        }
    }

    fn untransmitted(&self) -> u64 {
        let window = self.state().association.figures().map_or(0, |figures| figures.window);
        self.member().unsettled.saturating_sub(window as u64)
    }

    fn congestion(&self) -> Option<Sample> {
        None
    }
}

impl Streams for DataChannel {
    fn count(&self) -> usize {
        1
    }

    fn next_to_read(&self) -> u16 {
        0
    }

    fn is_at_end(&self) -> bool {
        let member = self.member();
        member.inbox.is_empty() && member.peer_has_ended
    }

    fn open(&self, properties: &PropertySet, owner: &Waker) -> Result<Option<Box<dyn Channel>>> {
        let key = self.state().open(Settings::of(properties)?, owner)?;
        self.session.task.wake();
        Ok(Some(Box::new(Self::new(self.session.clone(), key))))
    }

    /// A data channel has no word for it.
    fn stop_reading(&self) {}

    fn successor(&self) -> Option<Box<dyn Channel>> {
        let has_peer_left = self.state().end.is_some();
        has_peer_left.then(|| self.announce())?
    }

    fn group_slot(&self) -> Option<&GroupSlot> {
        Some(&self.session.group)
    }

    fn refuse_more(&self) {
        self.state().refuses_more = true;
    }

    /// A failure shows in the association's next turn.
    fn send_now(&self) {
        let _ = self.state().association.commit();
    }
}

impl Drop for DataChannel {
    fn drop(&mut self) {
        let state = &mut *self.state();
        state.turns.forget(self.key);
        let member = state.members.entry(self.key).or_default();
        let is_abort = self.is_aborted || member.sending == Sending::Open;
        state.unread.discard(std::mem::take(&mut member.inbox));
        member.holder = Holder::Gone;
        if member.sending == Sending::Open {
            member.sending = Sending::Ending;
        }
        if self.is_connection() {
            self.session.leave(state, is_abort);
        }
        // A channel may have waited for this one's place.
        state.members.get(&CONNECTION).inspect(|first| first.wake());
        if !state.custody.is_parents() {
            self.session.task.wake();
        }
    }
}
