//! A flow's handle on its association.

use std::cell::RefMut;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::session::{Member, Session, Signal, State};
use super::{Association, LONGEST};
use crate::error::{Code, Error, Result};
use crate::properties::endpoint::address_text;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::sys::sctp::Envelope;
use crate::transport::channel::address_list;
use crate::transport::{
    Abandon, Backlog, Carrier, Channel, Delivery, Edit, GroupSlot, Half, Multihomed, Notice, Paths,
    Received, Sample, SendOptions, Side, Streams,
};

pub struct Stream {
    session: Rc<Session>,
    key: u16,
    /// Once it is up, it is to be announced even if it has failed. A candidate in a race is not.
    owes_start: bool,
}

impl Stream {
    /// The first flow of a new association.
    pub fn start(
        association: Box<dyn Association>,
        is_client: bool,
        properties: &Rc<PropertySet>,
        owner: &Waker,
    ) -> Result<Box<dyn Channel>> {
        Ok(Box::new(Self::new(
            Session::start(association, is_client, properties, owner)?,
            0,
            !is_client,
        )))
    }

    fn new(session: Rc<Session>, key: u16, owes_start: bool) -> Self {
        Self { session, key, owes_start }
    }

    fn state(&self) -> RefMut<'_, State> {
        self.session.state.borrow_mut()
    }

    fn member(&self) -> RefMut<'_, Member> {
        RefMut::map(self.state(), |state| state.members.entry(self.key).or_default())
    }

    fn signal(&self, key: u16, signal: Signal) {
        self.state().signal(key, signal);
        self.session.task.wake();
    }

    fn failure(&self) -> Option<Error> {
        let state = self.state();
        let member = &state.members[&self.key];
        let is_cut = state.has_ended && state.is_shared() && !member.peer_has_ended;
        let cut = || {
            Error::new(Code::Remote, "the peer closed the association before the stream had ended")
        };
        // A stream that has come whole outlasts its association, unless it loses something itself.
        let is_at_stake = !member.peer_has_ended
            || member.has_written && !member.is_end_seen && state.association.unacknowledged() > 0;
        let shared = state.failure.clone().filter(|_| is_at_stake);
        member.failure.clone().or(shared).or(is_cut.then(cut))
    }

    fn has_started(&self) -> bool {
        let state = self.state();
        state.is_up && state.members[&self.key].is_up
    }

    fn has_ended(&self) -> bool {
        let state = self.state();
        state.members[&self.key].peer_has_ended || state.has_ended && !state.is_shared()
    }

    /// The flow for a stream that the peer has opened, if fewer than `limit` of those are open.
    fn announce(&self, limit: usize) -> Option<Box<dyn Channel>> {
        let owner = self.member().owner.clone();
        let key = {
            let members = &mut self.state().members;
            let key = *members.iter().find(|(_, member)| member.owner.is_none())?.0;
            let open =
                members.values().filter(|member| member.is_from_peer && member.owner.is_some());
            (open.count() < limit).then_some(())?;
            let member = members.get_mut(&key)?;
            (member.owner, member.is_up) = (owner, true);
            key
        };
        self.signal(key, Signal::Open);
        Some(Box::new(Self::new(self.session.clone(), key, false)))
    }

    fn is_last(&self) -> bool {
        self.state().members.iter().all(|(&key, member)| key == self.key || member.owner.is_none())
    }
}

impl Channel for Stream {
    fn set_owner(&mut self, owner: &Waker) {
        self.member().owner = Some(owner.clone());
    }

    fn drive(&mut self) -> Result<bool> {
        if self.state().turns.begin(self.key.into()) {
            self.session.task.wake();
        }
        let is_up = self.has_started();
        let comes_up = is_up && std::mem::take(&mut self.owes_start);
        match self.failure() {
            None => Ok(is_up),
            Some(_) if comes_up => {
                self.member().wake();
                Ok(true)
            }
            Some(failure) => Err(failure),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        let limit = self.state().properties.limit(Id::GroupConnLimit);
        let notice = self.member().notices.pop_front();
        notice.or_else(|| self.announce(limit).map(Notice::Stream))
    }

    fn readable(&mut self) -> bool {
        let has_message = !self.member().inbox.is_empty();
        has_message || self.has_ended()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let is_empty = self.member().inbox.is_empty();
        let end = if is_empty { (self.has_ended(), self.failure()) } else { (false, None) };
        let State { unread, members, properties, .. } = &mut *self.state();
        if !unread.has_room(properties) {
            self.session.task.wake();
        }
        unread.read(&mut members.entry(self.key).or_default().inbox, buffer, in_parts, end)
    }

    fn writable(&self) -> bool {
        let state = &mut *self.state();
        let has_room = state.writable();
        state.turns.admits(self.key.into(), has_room)
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        self.failure().map_or(Ok(()), Err)?;
        self.member().has_written = true;
        let state = &mut *self.state();
        state.claim()?;
        if state.has_ended || state.failure.is_some() {
            return Err(Error::new(Code::Remote, "the peer has closed the association"));
        }
        // The signal that ends a flow must not overtake its messages.
        let is_unordered = how.is_unordered && !state.is_shared();
        let envelope = Envelope { stream: self.key.max(how.stream), protocol: 0, is_unordered };
        let abandon = how.abandon.or(how.is_unreliable.then_some(Abandon::AfterRetransmissions(0)));
        let sent = if state.writable() {
            state.association.send(&parts[0], envelope, abandon)
        } else {
            Ok(false)
        };
        if !state.salvage(sent)? {
            return Ok(None);
        }
        state.written += parts[0].len() as u64;
        self.session.task.wake();
        Ok(Some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(LONGEST)
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery {
            is_flushed: true,
            lingers: true,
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
        self.member().is_ending = true;
        self.session.task.wake();
        let state = &mut *self.state();
        state.claim()?;
        if state.is_shared() {
            state.signal(self.key, Signal::End);
            return Ok(());
        }
        let result = state.association.shutdown();
        state.salvage(result)
    }

    fn abort(&mut self) {
        self.member().is_aborted = true;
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
        let association = &state.association;
        Some(match id {
            Id::PerMsgReliability | Id::KeepAlive | Id::ActiveReadBeforeSend => true.into(),
            Id::Multistreaming => (state.is_shared() || state.streams_in_first_flow() > 1).into(),
            Id::SocketDescriptor => association.descriptor()?.into(),

            Id::Multipath
                if [true, false].iter().any(|&end| association.all_addresses(end).len() > 1) =>
            {
                "active".into()
            }
            Id::Multihoming | Id::AdvertisesAltaddr => {
                (association.all_addresses(true).len() > 1).into()
            }
            Id::LocalAddresses | Id::RemoteAddresses => {
                address_list(association.all_addresses(id == Id::LocalAddresses))
            }
            Id::SctpPrimaryAddress => address_text(association.addresses()?[1]).into(),
            Id::SingularTransmissionMsgMaxLen => association.figures()?.fragment.into(),
            Id::PathStats => association.figures()?.path_stats(),
            _ => return association.fact(id),
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        Some(self)
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Multihomed(self)
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for Stream {
    fn unacknowledged(&self) -> u64 {
        let state = self.state();
        let member = &state.members[&self.key];
        let is_over = state.has_ended || state.failure.is_some() || member.failure.is_some();
        match state.association.unacknowledged() {
            _ if member.is_end_seen => 0,
            held if state.is_shared() && member.is_ending && !is_over => held.max(1),
            held if member.has_written => held.max(member.failure.is_some().into()),
            _ => 0,
        }
    }

    fn untransmitted(&self) -> u64 {
        let state = self.state();
        let window = state.association.figures().map_or(0, |figures| figures.window);
        state.association.unacknowledged().saturating_sub(window as u64)
    }

    fn congestion(&self) -> Option<Sample> {
        None
    }
}

impl Streams for Stream {
    fn count(&self) -> usize {
        if self.key == 0 { self.state().streams_in_first_flow().into() } else { 1 }
    }

    fn next_to_read(&self) -> u16 {
        self.member().inbox.next_stream().unwrap_or(0)
    }

    fn is_at_end(&self) -> bool {
        let has_message = !self.member().inbox.is_empty();
        !has_message && self.has_ended()
    }

    fn open(&self, _: &PropertySet, owner: &Waker) -> Result<Option<Box<dyn Channel>>> {
        let key = {
            let state = &mut *self.state();
            let (key, is_open) = (state.next_stream, !state.has_ended && state.failure.is_none());
            if !(state.is_shared() && is_open && !state.is_refused_more && key < state.streams) {
                return Ok(None);
            }
            state.next_stream = key.saturating_add(2);
            state.add(key, Member { owner: Some(owner.clone()), ..Member::default() });
            key
        };
        self.signal(key, Signal::Open);
        Ok(Some(Box::new(Self::new(self.session.clone(), key, true))))
    }

    /// SCTP has no word for it.
    fn stop_reading(&self) {}

    fn successor(&self) -> Option<Box<dyn Channel>> {
        self.is_last().then(|| self.announce(2))?
    }

    fn group_slot(&self) -> Option<&GroupSlot> {
        self.state().is_shared().then_some(&self.session.group)
    }

    fn refuse_more(&self) {
        self.state().refuses_more = true;
    }

    fn send_now(&self) {
        let state = &mut *self.state();
        let result = state.claim().and_then(|()| state.send_signals());
        state.salvage(result).unwrap_or_else(|error| state.fail(error));
    }
}

impl Multihomed for Stream {
    fn edit_endpoint(&self, edit: &Edit) -> Option<Result<()>> {
        self.state().association.edit_endpoint(edit)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let is_last = self.is_last();
        let state = &mut *self.state();
        let member = state.members.remove(&self.key).unwrap_or_default();
        let is_abort = member.is_aborted || !member.is_ending;
        state.unread.discard(member.inbox);
        state.turns.forget(self.key.into());
        if is_last {
            self.session.leave(state, is_abort);
        } else if is_abort {
            state.signal(self.key, Signal::Reset);
        }
        // A turn would take the association from the parent.
        if state.custody.is_parents() {
            return;
        }
        // A stream may have waited for this one's place.
        state.members.values().find(|member| member.owner.is_some()).inspect(|m| m.wake());
        self.session.task.wake();
    }
}
