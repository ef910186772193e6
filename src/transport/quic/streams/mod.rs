//! Which stream belongs to which flow.
//!
//! A peer learns of a stream only from its data, and either end may speak first. So the first flow
//! opens its stream when it first writes, and takes the peer's first stream if that brings data
//! sooner than its own. With `streamCount` n, the same holds for each of the first n streams.
//! With explicit streams n is 0: the first flow has none, and stands for the connection.

mod census;
mod ending;
mod explicit;
mod ids;
mod interruptions;
mod orphans;
mod pending_reset;
mod reading;
mod resets;
mod sending;

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use quiche::Shutdown;
use slab::Slab;

use super::buffer::{Holdings, UnackedBytes};
use super::member::{Fin, Member, is_bare};
use super::window::{SharedGrowth, Windows};
use super::{ABORTED, Connection, REFUSED};
use crate::error::{Code, Error};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::Notice;
use crate::transport::scheduler::{Policy, Scheduler, Ticket};
use census::Census;
pub use census::Totals;
use ids::FIRST_URGENCY;
pub use ids::{UNIDIRECTIONAL, URGENCY, is_ours};
use orphans::Orphan;
pub use sending::Round;

/// The least that a flow may have waiting for the scheduler.
pub const SHORT_QUEUE: usize = 16 * 1024;
/// A buffer is freed only when all of it is acknowledged.
pub const LARGEST_BUFFER: usize = 64 * 1024;

pub struct Streams {
    pub members: Slab<Member>,
    pub first: Option<usize>,
    pub scheduler: Scheduler,
    /// Members that have begun to wait since the last flush, and that the scheduler has yet to hear of.
    fresh: Vec<usize>,
    /// Those that need no scheduler, the next one last. It is empty between two flushes.
    brief: Vec<usize>,
    holdings: Rc<Holdings>,
    last_served: Option<(Ticket, Instant)>,
    /// Streams of flows that have gone, which are reset once quiche has none of their data.
    resets: Vec<pending_reset::PendingReset>,
    windows: Windows,
    shared_growth: SharedGrowth,
    /// Members whose reads wait, so that their windows do not grow.
    paused: Vec<usize>,
    /// Streams from the peer that have no flow yet.
    pub unannounced: VecDeque<u64>,
    /// The member and the place of its stream; `None` while unannounced.
    routes: foldhash::HashMap<u64, Option<(usize, usize)>>,
    orphans: HashMap<u64, Orphan>,
    /// The peer's streams whose flows have gone, until quiche forgets them. If the peer stops one, quiche
    /// does that, and gives the credit back, only when it is asked about the stream.
    unforgotten: Vec<u64>,
    /// Members that wait for stream credit, and those whose FIN is not yet sent, or went alone and is
    /// not yet confirmed.
    creditless: VecDeque<usize>,
    ending: Vec<usize>,
    streams_in_first_flow: u64,
    /// The next unused index of our bidirectional, and our unidirectional, streams.
    next_index: [u64; 2],
    census: Census,
    /// The bytes of each unannounced stream that came as early data.
    early: HashMap<u64, usize>,
    /// The first flow was reset before it heard the peer, whose first flow may yet speak.
    refuses_first: bool,
    /// Set once this end takes no more streams, with the code that it refuses them with.
    refusal: Option<u64>,
    /// The peer has said the same.
    pub is_refused_more: bool,
    /// The members that were made for early data, until their flows take them.
    unclaimed: VecDeque<usize>,
    /// How many more of the peer's unidirectional streams may be told to stop.
    unidirectional_stops: usize,
    /// A stream has brought or delivered data since this was last taken.
    pub has_traffic: bool,
    /// Whether there has ever been a second flow.
    pub is_shared: bool,
    /// How often quiche's timer has fired, each time perhaps with a second copy of some data.
    pub timeouts: u32,
    /// Counts the times that a flow's data was acknowledged.
    pub deliveries: u32,
}

impl Streams {
    pub fn new(properties: &PropertySet, owner: &Waker, shared_growth: &SharedGrowth) -> Self {
        let is_explicit = properties.has_explicit_streams();
        let mut streams = Self {
            members: Slab::new(),
            first: None,
            scheduler: Scheduler::new(Policy::of(properties)),
            fresh: Vec::new(),
            brief: Vec::new(),
            holdings: Rc::default(),
            last_served: None,
            resets: Vec::new(),
            windows: Windows::of(properties),
            shared_growth: shared_growth.clone(),
            paused: Vec::new(),
            unannounced: VecDeque::new(),
            routes: HashMap::default(),
            orphans: HashMap::new(),
            unforgotten: Vec::new(),
            creditless: VecDeque::new(),
            ending: Vec::new(),
            streams_in_first_flow: if is_explicit {
                0
            } else {
                properties.limit(Id::StreamCount) as u64
            },
            next_index: [0; 2],
            census: Census::default(),
            early: HashMap::new(),
            refuses_first: false,
            refusal: None,
            unclaimed: VecDeque::new(),
            unidirectional_stops: if is_explicit {
                properties.limit(Id::QuicMaxStreams) / 2
            } else {
                usize::MAX
            },
            has_traffic: false,
            is_refused_more: false,
            is_shared: false,
            timeouts: 0,
            deliveries: 0,
        };
        let first = streams.add(properties, owner);
        if is_explicit {
            streams.members[first].streams[0].fin = Fin::Done;
        }
        streams.first = Some(first);
        streams
    }

    fn add(&mut self, properties: &PropertySet, owner: &Waker) -> usize {
        let unacked = UnackedBytes::new(self.members.vacant_key(), &self.holdings);
        self.is_shared |= !self.members.is_empty();
        self.members.insert(Member::new(owner, unacked, properties))
    }

    /// Adds a flow of our own, which is up once it has a stream.
    pub fn open(&mut self, properties: &PropertySet, owner: &Waker) -> usize {
        if let Some(key) = self.unclaimed.pop_front() {
            self.members[key].owner = owner.clone();
            self.members[key].configure(properties);
            return key;
        }
        let key = self.add(properties, owner);
        self.creditless.push_back(key);
        key
    }

    /// Explicit streams are refused with the flow's own `code`, and only if they are bidirectional:
    /// a protocol needs the others to say that it is going away.
    pub fn refuse_more(&mut self, code: Option<u64>) {
        self.refusal = Some(code.filter(|_| self.is_explicit()).unwrap_or(REFUSED));
    }

    /// Makes a flow of the next stream from the peer, if fewer than `limit` of those are open.
    pub fn announce(
        &mut self,
        connection: &mut Connection,
        properties: &PropertySet,
        owner: &Waker,
        limit: usize,
    ) -> Option<usize> {
        if limit <= self.members.len()
            && self.members.iter().filter(|(_, member)| member.is_from_peer).count() >= limit
        {
            return None;
        }
        let (id, key) = (self.unannounced.pop_front()?, self.add(properties, owner));
        let member = &mut self.members[key];
        let can_answer = id & UNIDIRECTIONAL == 0 && !is_ours(connection, id);
        let stream = &mut member.streams[0];
        (stream.rx, stream.tx) = (Some(id), can_answer.then_some(id));
        stream.fin = if can_answer { Fin::Unsent } else { Fin::Done };
        stream.early = self.early.remove(&id).unwrap_or(0);
        member.is_from_peer = true;
        if member.is_explicit {
            member.only_sends = false;
            member.check_stop(connection);
        }
        member.probe(connection);
        self.routes.insert(id, Some((key, 0)));
        Some(key)
    }

    /// Creates our stream with this index, if the peer's limit allows.
    fn create(
        &mut self,
        connection: &mut Connection,
        index: u64,
        (key, place): (usize, usize),
    ) -> Option<u64> {
        let member = &mut self.members[key];
        let id = index << 2
            | if member.only_sends { UNIDIRECTIONAL } else { 0 }
            | u64::from(connection.is_server());
        connection.stream_priority(id, URGENCY, true).ok()?;
        member.streams[place].tx = Some(id);
        self.routes.insert(id, Some((key, place)));
        let next = &mut self.next_index[usize::from(member.only_sends)];
        *next = (*next).max(index + 1);
        Some(id)
    }

    fn tx(&mut self, connection: &mut Connection, key: usize, place: usize) -> Option<u64> {
        let stream = &self.members[key].streams[place];
        let (tx, number) = (stream.tx, stream.number);
        tx.or_else(|| {
            self.create(connection, number.into(), (key, place)).filter(|_| self.first == Some(key))
        })
    }

    fn grant_credit(&mut self, connection: &mut Connection) {
        // The two kinds of stream have limits of their own.
        let (mut place, mut is_exhausted) = (0, [false; 2]);
        while let Some(&key) = self.creditless.get(place) {
            let kind = usize::from(self.members[key].only_sends);
            if is_exhausted[kind] {
                place += 1;
                continue;
            }
            is_exhausted[kind] = !self.create_next(connection, key);
            if !is_exhausted[kind] {
                self.members[key].owner.wake();
                self.creditless.remove(place);
            }
        }
    }

    /// Gives a flow its stream in its own turn, if no other is waiting ahead of it.
    pub fn claim_credit(&mut self, connection: &mut Connection, key: usize) {
        if self.creditless.front() == Some(&key) && self.create_next(connection, key) {
            self.creditless.pop_front();
        }
    }

    fn create_next(&mut self, connection: &mut Connection, key: usize) -> bool {
        // The peer's first flow would claim our first stream, unless it already has another.
        let is_matched = |first: &Member| {
            first.has_written && first.unacked.held.get() == 0 && self.streams_in_first_flow == 1
        };
        let reserved = if self.first.is_some_and(|first| is_matched(&self.members[first])) {
            0
        } else {
            self.streams_in_first_flow
        };
        let index = self.next_index[usize::from(self.members[key].only_sends)].max(reserved);
        self.create(connection, index, (key, 0)).is_some()
    }

    /// Finds the flow for each stream that has news.
    pub fn dispatch(&mut self, connection: &mut Connection) {
        while let Some(id) = connection.stream_readable_next() {
            self.has_traffic = true;
            let route = match self.routes.get(&id) {
                Some(route) => *route,
                None if self.orphans.contains_key(&id) || is_ours(connection, id) => {
                    self.drain_orphan(connection, id);
                    continue;
                }
                None if self.is_refused(connection, id) => {
                    let _ = connection.stream_shutdown(id, Shutdown::Write, ABORTED);
                    self.orphans.insert(id, Orphan::default());
                    self.drain_orphan(connection, id);
                    continue;
                }
                None if self.refusal.is_some() && self.is_refusable(id) => {
                    let code = self.refusal.unwrap_or(REFUSED);
                    // The first fails for a stream that we cannot send on, and the second for one that is whole.
                    let _ = connection.stream_shutdown(id, Shutdown::Write, code);
                    let is_told = connection.stream_shutdown(id, Shutdown::Read, code).is_ok();
                    self.orphans.insert(id, Orphan::new(code, is_told));
                    continue;
                }
                None => self.place(connection, id),
            };
            let Some((key, place)) = route else { continue };
            let member = &mut self.members[key];
            if *member.streams[place].rx.get_or_insert(id) == id {
                member.streams[place].is_drained = false;
                member.probe(connection);
                member.owner.wake();
            } else if is_bare(connection, id) {
                self.drain_orphan(connection, id);
            } else {
                // The peer has answered on our stream after all, and that data must not be lost.
                self.routes.insert(id, None);
                self.unannounced.push_back(id);
            }
        }
    }

    fn is_refusable(&self, id: u64) -> bool {
        match self.is_explicit() {
            true => id & UNIDIRECTIONAL == 0,
            false => self.first.is_none() || id >> 2 >= self.streams_in_first_flow,
        }
    }

    /// Whether this is the other stream of a first flow that one end has reset.
    fn is_refused(&self, connection: &Connection, id: u64) -> bool {
        let has_failed = self.first.is_some_and(|key| self.members[key].failure.is_some());
        id >> 2 < self.streams_in_first_flow
            && (self.refuses_first || has_failed && is_bare(connection, id))
    }

    /// Gives a new stream from the peer to the first flow, or queues it for a flow of its own.
    fn place(&mut self, connection: &Connection, id: u64) -> Option<(usize, usize)> {
        let route = self.first.filter(|_| id >> 2 < self.streams_in_first_flow).and_then(|key| {
            let member = &mut self.members[key];
            let place = member.stream((id >> 2) as u16);
            let stream = &mut member.streams[place];
            if stream.rx.is_some()
                || stream.tx.is_some_and(|own| connection.stream_readable_len(own, 1) > 0)
            {
                return None;
            }
            if stream.tx.is_none() && id & UNIDIRECTIONAL == 0 {
                stream.tx = Some(id);
            } else if stream.tx.is_none() && member.staged == 0 && !member.is_ending {
                stream.fin = Fin::Done;
                member.notices.push_back(Notice::ReceiveOnly);
            }
            Some((key, place))
        });
        self.routes.insert(id, route);
        self.unannounced.extend(route.is_none().then_some(id));
        route
    }

    /// Marks all that can be read now as early data.
    pub fn mark_early(&mut self, connection: &Connection) {
        for stream in self.members.iter_mut().flat_map(|(_, member)| &mut member.streams) {
            stream.early = stream.available(connection, usize::MAX / 2);
        }
        let length = |&id| (id, connection.stream_readable_len(id, usize::MAX / 2));
        self.early.extend(self.unannounced.iter().map(length));
    }

    /// Returns whether the flow had to be reset.
    pub fn remove(&mut self, connection: &mut Connection, key: usize) -> bool {
        let member = &self.members[key];
        let must_reset = member.is_aborted || member.staged > 0 || !member.is_ending;
        if !member.has_sent_all {
            self.creditless.retain(|&waiting| waiting != key);
            self.ending.retain(|&ending| ending != key);
            self.fresh.retain(|&fresh| fresh != key);
        }
        self.paused.retain(|&paused| paused != key);
        if !must_reset {
            self.send_fins(connection, key);
        } else if self.first == Some(key) && !matches!(self.members[key].streams[0].fin, Fin::Done)
        {
            self.tx(connection, key, 0);
        }
        let mut member = self.members.remove(key);
        self.scheduler.remove(&mut member.account);
        if self.first.take_if(|first| *first == key).is_some() {
            self.refuses_first =
                must_reset && member.streams.iter().all(|stream| stream.rx.is_none());
        }
        let stop_code =
            member.error_code.unwrap_or(if must_reset && member.is_explicit { ABORTED } else { 0 });
        for stream in &member.streams {
            self.unforgotten.extend(
                stream.tx.filter(|&id| !is_ours(connection, id) && is_kept(connection, id)),
            );
            for id in
                [stream.tx, stream.rx.filter(|&rx| Some(rx) != stream.tx)].into_iter().flatten()
            {
                if Some(id) != stream.tx {
                    // This fails for a stream that is over, or that we cannot send on.
                    let _ = connection.stream_shutdown(
                        id,
                        Shutdown::Write,
                        member.error_code.unwrap_or(ABORTED),
                    );
                } else if must_reset && !(member.is_explicit && member.stopped.is_some()) {
                    self.reset(connection, id, &member);
                }
                if self
                    .routes
                    .get(&id)
                    .is_some_and(|route| route.is_some_and(|(owner, _)| owner == key))
                {
                    self.routes.remove(&id);
                    self.orphans.insert(id, Orphan::new(stop_code, member.has_stopped_reading));
                    self.drain_orphan(connection, id);
                    // An answer may come with its FIN, and it is then too late to refuse it.
                    let goes_on = connection.is_server() || !self.members.is_empty();
                    let awaits_answer = !must_reset && goes_on && is_ours(connection, id);
                    if (awaits_answer || member.is_explicit) && self.orphans.contains_key(&id) {
                        self.stop_orphan(connection, id);
                    }
                }
            }
        }
        must_reset
    }

    /// Whether the peer may never have heard of the first flow, and would take a clean close for its end.
    pub fn owes_first_reset(&self) -> bool {
        self.refuses_first
            && self.resets.iter().any(|reset| reset.id >> 2 < self.streams_in_first_flow)
    }

    /// The error for a flow whose connection the peer closed in good order, if it lost anything.
    pub fn loss_at_close(&mut self, connection: &mut Connection, key: usize) -> Option<Error> {
        let member = &mut self.members[key];
        let is_streamless = member.streams[0].id().is_none();
        if self.first != Some(key) && (member.is_explicit || is_streamless) {
            return Some(Error::new(Code::Remote, "the peer has closed the connection"));
        }
        member.streams.iter_mut().for_each(|stream| stream.fin = Fin::Done);
        member.probe(connection);
        let is_unused =
            self.first == Some(key) && member.streams.iter().all(|stream| stream.id().is_none());
        member.streams[0].has_ended |= is_unused || member.only_sends;
        let is_whole = member.unacked.held.get() == 0
            && (member.has_ended() || member.readable_stream(connection).is_some());
        (!is_whole).then(|| {
            Error::new(Code::Remote, "the peer closed the connection before the stream had ended")
        })
    }
}

/// From the paths, because the connection's own counts take a visit to every stream.
pub fn retransmissions(connection: &Connection) -> usize {
    connection.path_stats().map(|path| path.retrans).sum()
}

/// Whether quiche has yet to forget a stream that we can send on.
fn is_kept(connection: &mut Connection, id: u64) -> bool {
    !matches!(connection.stream_capacity(id), Err(quiche::Error::InvalidStreamState(_)))
}
