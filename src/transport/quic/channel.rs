//! A flow's handle on its connection.

use std::cell::RefMut;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::{Value as Json, json};

use super::active_path;
use super::buffer;
use super::io::{Io, Pair};
use super::member::{Fin, Member};
use super::migration::probe::seeks_speed;
use super::session::Session;
use super::state::{Phase, State};
use super::streams::{LARGEST_BUFFER, SHORT_QUEUE};
use super::{Mode, config};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::{Summary, boring};
use crate::transport::scheduler::Policy;
use crate::transport::{
    Backlog, Carrier, Channel, Delivery, GroupSlot, Half, Migrating, Notice, Paths, Received,
    Route, Sample, SendOptions, Side, Streams,
};

/// A short header, a tag and a STREAM frame's header, at their longest.
const PACKET_OVERHEAD: usize = 1 + 20 + 4 + 16 + 19;

pub struct QuicChannel {
    pub session: Rc<Session>,
    pub key: usize,
}

impl QuicChannel {
    fn state(&self) -> RefMut<'_, State> {
        self.session.state.borrow_mut()
    }

    fn member(&self) -> RefMut<'_, Member> {
        RefMut::map(self.state(), |state| &mut state.streams.members[self.key])
    }

    fn path(&self) -> Option<quiche::PathStats> {
        active_path(&self.state().connection)
    }

    fn addresses(&self) -> Option<Pair> {
        match self.session.io {
            Io::Shared(_) => self.path().map(|path| (path.local_addr, path.peer_addr)),
            _ => self.session.io.addresses(),
        }
    }

    fn can_roam(&self) -> bool {
        let is_allowed = self
            .state()
            .connection
            .peer_transport_params()
            .is_some_and(|peer| !peer.disable_active_migration);
        is_allowed && matches!(self.session.io, Io::Own(_))
    }

    fn is_connection(&self) -> bool {
        self.state().streams.is_connection(self.key)
    }

    #[inline]
    fn has_datagram(&self) -> bool {
        let state = &mut *self.state();
        state.streams.first == Some(self.key) && state.has_datagram()
    }

    /// The flow for the next stream that the peer has opened.
    pub fn announce(session: &Rc<Session>, owner: &Waker) -> Option<Self> {
        let limit = session.state.borrow().properties.limit(Id::GroupConnLimit);
        Self::announce_within(session, owner, limit)
    }

    fn announce_within(session: &Rc<Session>, owner: &Waker, limit: usize) -> Option<Self> {
        let State { streams, connection, properties, .. } = &mut *session.state.borrow_mut();
        let key = streams.announce(connection, properties, owner, limit)?;
        Some(Self { session: session.clone(), key })
    }
}

impl Channel for QuicChannel {
    fn set_owner(&mut self, owner: &Waker) {
        self.member().owner = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        let State { phase, streams, connection, .. } = &mut *self.state();
        let loss = match phase {
            Phase::Handshake => return Ok(false),
            Phase::Up => {
                streams.claim_credit(connection, self.key);
                None
            }
            _ if streams.is_explicit() && streams.outlives_close(connection, self.key) => None,
            Phase::Finished => streams.loss_at_close(connection, self.key),
            Phase::Failed(error) => Some(error.clone()),
        };
        let member = &streams.members[self.key];
        let has_stream = streams.first == Some(self.key) || member.streams[0].id().is_some();
        let Some(failure) = member.failure.clone() else { return loss.map_or(Ok(has_stream), Err) };
        streams.is_refused_more |= failure.code == Code::Refused;
        Err(failure)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        let stop = self.state().streams.take_stop(self.key);
        let notice = stop.or_else(|| self.member().notices.pop_front());
        if notice.is_some() {
            return notice;
        }
        if !self.state().streams.unannounced.is_empty() {
            let owner = self.member().owner.clone();
            if let Some(stream) = Self::announce(&self.session, &owner) {
                return Some(Notice::Stream(Box::new(stream)));
            }
        }
        let is_finished = matches!(self.state().phase, Phase::Finished)
            && self.is_connection()
            && !self.has_datagram();
        (is_finished && !std::mem::replace(&mut self.member().is_closing, true))
            .then_some(Notice::Finished)
    }

    fn readable(&mut self) -> bool {
        if self.has_datagram() {
            return true;
        }
        let State { streams, connection, .. } = &*self.state();
        let member = &streams.members[self.key];
        member.readable_stream(connection).is_some() || member.has_ended()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        if self.has_datagram() {
            return self.state().datagram.read(buffer, in_parts);
        }
        let state = &mut *self.state();
        let is_over = state.is_over();
        let received = state.streams.read(&mut state.connection, self.key, buffer)?;
        // Reading may have earned the peer more credit, or used up what a closed connection left.
        if is_over {
            state.streams.resume_reading(None);
            state.streams.members[self.key].owner.wake()
        } else {
            self.session.task.wake()
        }
        Ok(received)
    }

    fn writable(&self) -> bool {
        self.state().has_room_for(self.key)
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        let state = &mut *self.state();
        if !state.has_room_for(self.key) {
            return Ok(None);
        }
        let member = &state.streams.members[self.key];
        let is_one_way = || {
            (matches!(member.streams[0].fin, Fin::Done) && !state.streams.is_connection(self.key))
                .then(|| Error::new(Code::Unable, "the peer's stream is unidirectional"))
        };
        let is_closed = || {
            state.is_over().then(|| Error::new(Code::Remote, "the peer has closed the connection"))
        };
        if let Some(error) =
            member.failure.clone().or(member.stopped.clone()).or_else(is_closed).or_else(is_one_way)
        {
            return Err(error);
        }
        if how.is_unreliable || state.mode == Mode::Datagrams {
            // The path's MTU may have shrunk since the message was accepted.
            let fits = state.longest_datagram().is_none_or(|longest| parts[0].len() <= longest);
            if let Err(error) = if fits {
                state.connection.dgram_send(&parts[0])
            } else {
                Err(quiche::Error::BufferTooShort)
            } {
                state.notify(|| {
                    Notice::SoftError(Error::from(error).during("a datagram was not sent"))
                });
            }
            let packet = if fits { parts[0].len() + state.datagram_overhead() } else { 0 };
            state.sender.datagram_packet = state.sender.datagram_packet.max(packet);
            self.session.task.wake();
            return Ok(Some(parts[0].len()));
        }
        let most =
            if member.is_kept_short { SHORT_QUEUE } else { LARGEST_BUFFER.min(state.stage_limit) };
        let data = buffer::gather(parts, most);
        let length = data.len();
        state.streams.stage(self.key, how.stream, data);
        self.session.task.wake();
        Ok(Some(length))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, is_short: bool) {
        self.member().is_kept_short = is_short;
    }

    fn longest(&self, how: &SendOptions) -> Option<usize> {
        let state = self.state();
        if how.is_unreliable || state.mode == Mode::Datagrams {
            return Some(state.longest_datagram().unwrap_or(0));
        }
        state.streams.is_connection(self.key).then_some(0)
    }

    fn delivery(&self) -> Delivery<'_> {
        let state = self.state();
        let is_flushed = state.waiting(self.key) == 0;
        let (streams, member) = (&state.streams, &state.streams.members[self.key]);
        let is_connection = streams.is_connection(self.key);
        let has_input = !(is_connection
            || member.has_stopped_reading
            || member.is_explicit && member.only_sends);
        Delivery {
            is_flushed,
            lingers: has_input && !state.is_over(),
            awaits_verdict: false,
            early_data: member.early_data,
            // Neither the connection's flow nor a control stream is idle while other streams are busy.
            yielded_at: match member.is_explicit && member.is_one_way() && !member.is_closing {
                true => Some(state.active_at),
                false => streams.yielded_at(self.key).filter(|_| !is_connection),
            },
            backlog: self,
        }
    }

    fn shutdown(&mut self, half: Half) -> Result<()> {
        match half {
            Half::Receiving => self.member().is_closing = true,
            Half::Sending => {
                self.state().streams.end(self.key);
                self.session.task.wake();
            }
        }
        Ok(())
    }

    fn abort(&mut self) {
        self.member().is_aborted = true;
        // At once, so that the streams that are aborted with it send no resets.
        if self.is_connection() && !self.state().is_over() {
            self.session.close(&mut self.state(), true);
        }
    }

    fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        let state = &mut *self.state();
        let wanted = config::algorithm(new, None, state.mode).0;
        if new.is_set(Id::CongestionAlgorithm)
            && wanted != state.algorithm
            && config::asks_for_other(old, new)
        {
            return Err(Error::new(
                Code::Unable,
                "QUIC cannot change its congestion control once it has started",
            ));
        }
        state.streams.members[self.key].configure(new);
        if state.streams.first == Some(self.key) {
            state.first_properties = new.clone();
        }
        (state.streams.scheduler.policy, state.sender.traffic_class) =
            (Policy::of(new), new.traffic_class());
        // What is not entangled, and fixed for the connection, stays that of its first flow.
        state.properties = match state.phase {
            Phase::Handshake => new.clone(),
            _ => Rc::new(state.properties.entangled_with(new)),
        };
        let seeks_speed = seeks_speed(state);
        if let Some(migration) = state
            .migration
            .as_mut()
            .filter(|_| old.get(Id::MultipathPolicy) != new.get(Id::MultipathPolicy))
        {
            migration.decision.review(seeks_speed);
        }
        self.session.task.wake();
        Ok(())
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        let (local, remote) = self.addresses()?;
        Some(if side == Side::Local { local } else { remote })
    }

    fn fact(&self, id: Id) -> Option<Json> {
        let state = &mut *self.state();
        let member = &state.streams.members[self.key];
        let stream = &member.streams[0];
        Some(match id {
            Id::CanSend if state.streams.is_connection(self.key) => {
                (!state.is_over() && state.longest_datagram().is_some()).into()
            }
            Id::CanSend => (!state.is_over()).into(),
            Id::SendMsgMaxLen if state.streams.is_connection(self.key) => {
                state.longest_datagram().unwrap_or(0).into()
            }
            Id::RecvMsgMaxLen if state.streams.is_connection(self.key) => {
                state.longest_datagram().map_or(0, |_| u16::MAX).into()
            }
            Id::QuicPeerErrorCode => {
                let close = state.connection.peer_error().filter(|error| error.is_app);
                member.peer_code.or(close.map(|error| error.error_code))?.into()
            }
            Id::QuicPeerErrorReason => {
                let reason = &state.connection.peer_error()?.reason;
                String::from_utf8_lossy(reason).replace('\0', "\u{fffd}").into()
            }
            _ if Summary::describes(id) => {
                return boring::summary(state.connection.as_mut(), &state.negotiation)?.fact(id);
            }
            Id::PerMsgReliability => (state.mode == Mode::Streams
                && state.streams.first == Some(self.key)
                && state.longest_datagram().is_some())
            .into(),
            Id::Multipath if state.migration.is_some() => "active".into(),
            Id::Multipath
                if matches!(self.session.io, Io::Shared(_))
                    && !config::refuses_migration(&state.properties) =>
            {
                "passive".into()
            }
            Id::MultipathPolicy if state.migration.is_some() && seeks_speed(state) => {
                "interactive".into()
            }
            Id::IcePair | Id::LocalAddress | Id::LocalPort | Id::RemoteAddress | Id::RemotePort => {
                match &self.session.io {
                    Io::Tunnel(tunnel) => tunnel.fact(id)?,
                    _ => return None,
                }
            }
            Id::KeepAlive => state.keep_alive().is_some().into(),
            Id::SoftErrorNotify => matches!(self.session.io, Io::Own(_)).into(),
            Id::ActiveReadBeforeSend => (state.streams.first == Some(self.key)).into(),
            Id::Direction if stream.tx.is_none() && stream.rx.is_some() => {
                "unidirectional receive".into()
            }
            Id::QuicStreamId => stream.id()?.into(),
            Id::CongestionAlgorithm => state.algorithm.into(),
            Id::SingularTransmissionMsgMaxLen if state.mode == Mode::Datagrams => {
                state.longest_datagram()?.into()
            }
            Id::SingularTransmissionMsgMaxLen => {
                (state.sender.mtu.packet() - PACKET_OVERHEAD).into()
            }
            Id::PathStats => active_path(&state.connection).map(|path| {
                json!({
                    "rttMs": path.rtt.as_secs_f64() * 1000.0,
                    "congestionWindow": path.cwnd,
                    "packetsSent": path.sent,
                    "retransmissions": path.retrans,
                })
            })?,
            _ => return None,
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        Some(self)
    }

    fn paths(&self) -> Paths<'_> {
        if self.can_roam() { Paths::Migrating(self) } else { Paths::Fixed }
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}

impl Backlog for QuicChannel {
    fn unacknowledged(&self) -> u64 {
        let state = self.state();
        let waiting = state.waiting(self.key);
        let member = &state.streams.members[self.key];
        if state.streams.is_connection(self.key) {
            return if state.is_over() { 0 } else { state.streams.outstanding() + waiting as u64 };
        }
        // Stopping drops the data, but the flow has then failed, and must not look delivered.
        let is_lost = member.stopped.is_some() && member.failure.is_some()
            || member.failure.is_some() && !member.has_written
            || member.stop_report.is_some();
        member.unacked.held.get()
            + (waiting - member.staged) as u64
            + u64::from(is_lost || member.owes_fin() && !state.is_over())
    }

    fn untransmitted(&self) -> u64 {
        let state = &mut *self.state();
        let member = &state.streams.members[self.key];
        // quiche takes no more than fits the congestion window, so all has left unless that is full.
        let is_full =
            member.streams[0].tx.is_some_and(|id| state.connection.stream_capacity(id) == Ok(0));
        if is_full { member.unacked.held.get() } else { 0 }
    }

    fn congestion(&self) -> Option<Sample> {
        // quiche does not use ECN.
        self.path().map(|path| Sample {
            least_rtt: path.min_rtt.unwrap_or(path.rtt),
            losses: path.lost as u64,
            marks: 0,
        })
    }
}

/// The peer would not hear of an implicit stream on which it is to speak first, and a datagram names no stream.
fn needs_own_connection(properties: &PropertySet, state: &State) -> bool {
    config::wants_datagrams(properties, state.mode)
        || properties.preference(Id::ActiveReadBeforeSend).wants()
        || properties.preference(Id::Multistreaming).avoids_or_prohibits()
        || !properties.can_send()
        || state.is_over()
        || state.streams.is_refused_more
}

impl Streams for QuicChannel {
    fn count(&self) -> usize {
        let state = self.state();
        if state.streams.first == Some(self.key) {
            state.properties.limit(Id::StreamCount)
        } else {
            1
        }
    }

    fn next_to_read(&self) -> u16 {
        let State { streams, connection, .. } = &*self.state();
        let member = &streams.members[self.key];
        if member.streams.len() == 1 {
            return 0;
        }
        member.readable_stream(connection).map_or(0, |place| member.streams[place].number)
    }

    fn is_at_end(&self) -> bool {
        self.member().has_ended()
    }

    fn open(&self, properties: &PropertySet, owner: &Waker) -> Result<Option<Box<dyn Channel>>> {
        let state = &mut *self.state();
        if state.streams.is_explicit() {
            if !properties.can_send() {
                fail!(
                    BadArgument,
                    "only the peer can open a stream that this end just receives on"
                );
            }
            if state.is_over() {
                fail!(Closed, "the connection has ended");
            }
        } else if needs_own_connection(properties, state) {
            return Ok(None);
        }
        let key = state.streams.open(properties, owner);
        self.session.task.wake();
        Ok(Some(Box::new(Self { session: self.session.clone(), key })))
    }

    fn stop_reading(&self) {
        let State { streams, connection, .. } = &mut *self.state();
        streams.stop_reading(connection, self.key);
        self.session.task.wake();
    }

    fn successor(&self) -> Option<Box<dyn Channel>> {
        let owner = self.member().owner.clone();
        if self.state().streams.members.len() > 1 {
            return None;
        }
        Some(Box::new(Self::announce_within(&self.session, &owner, 2)?))
    }

    fn group_slot(&self) -> Option<&GroupSlot> {
        Some(&self.session.group)
    }

    fn refuse_more(&self) {
        let code = self.member().error_code;
        self.state().streams.refuse_more(code);
    }

    fn send_now(&self) {
        self.session.flush_all(&mut self.state());
    }
}

impl Migrating for QuicChannel {
    fn reroute(&self, routes: Vec<Route>) {
        self.session.reroute(routes);
    }
}

impl Drop for QuicChannel {
    fn drop(&mut self) {
        {
            let state = &mut *self.state();
            let is_connection = state.streams.is_connection(self.key);
            let was_reset = state.streams.remove(&mut state.connection, self.key);
            // A server leaves it to the client to close, unless it has something to say.
            let may_close = !matches!(self.session.io, Io::Shared(_))
                || state.first_properties.is_set(Id::QuicErrorCode);
            let is_last = state.streams.members.is_empty();
            if is_connection {
                self.session.close(state, was_reset);
            } else if is_last && (was_reset && may_close || matches!(state.phase, Phase::Handshake))
            {
                // An error would also fail the streams that the peer holds whole, but has yet to read.
                let is_abort = !state.streams.is_shared;
                self.session.close(state, is_abort);
            }
        }
        // A turn would take the connection from the parent.
        if !self.session.is_parents() {
            self.session.task.wake();
        }
        self.session.offer_streams();
    }
}
