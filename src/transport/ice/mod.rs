//! ICE (RFC 8445, RFC 8838): finds and keeps a datagram path between two peers behind NATs.

mod base;
mod candidate;
mod channel;
mod checks;
mod credentials;
mod description;
mod gathering;
mod pair;
mod relay;
mod relay_stream;
mod signal;
mod stun;
mod turn;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use serde_json::{Value as Json, json};

use super::inbox::Inbox;
use super::{Channel, Received, Setup};
use crate::error::{Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker};
use crate::security;
pub use base::Place;
use candidate::{Candidate, Kind};
use checks::{Checks, Ends};
pub use description::{Descriptions, SCTP_PORT, Terms};
use gathering::Gathering;
use pair::Pair;
pub use relay::{Carriage, Server};
pub use turn::Account;

struct State {
    checks: Checks,
    gathering: Gathering,
    /// Set for WebRTC.
    descriptions: Option<Descriptions>,
    properties: Rc<PropertySet>,
    /// Those of the connections to relays, which the flow's must not concern.
    stream_properties: Rc<PropertySet>,
    inbox: Inbox,
    /// The pair that was last in use.
    ends: Option<Ends>,
    has_moved: bool,
    failure: Option<Error>,
    /// What reads the path: the flow, or a connection on top.
    reader: Waker,
}

pub struct Meeting {
    state: RefCell<State>,
    task: Task,
    flow: Waker,
}

impl State {
    /// Returns false if there is no room.
    fn send(&mut self, data: &[u8], ends: Ends, traffic_class: u8) -> bool {
        let base = self.gathering.base_of(ends.0).filter(|base| base.is_present);
        base.is_none_or(|base| base.send(data, ends, traffic_class))
    }

    /// Tells the checks and the peer of the local candidates.
    fn follow_candidates(&mut self, now: Instant) {
        let is_hidden = self.properties.flag(Id::IceRelayOnly);
        let is_allowed = |candidate: &Candidate| !is_hidden || candidate.kind == Kind::Relayed;
        let mut all: Vec<_> = self.gathering.candidates().filter(is_allowed).collect();
        self.gathering.announce(self.checks.credentials.latest(), &all);
        all.retain(|candidate| candidate.kind != Kind::ServerReflexive);
        self.checks.set_origins(all, now);
    }

    fn take_input(&mut self, now: Instant) {
        let Self { gathering, checks, inbox, properties, .. } = self;
        let limit = properties.limit(Id::RecvQueueLimit);
        for base in gathering.bases() {
            let deliver = |datagram: &[u8], ends: Ends, traffic_class| {
                let has_room = inbox.is_empty() || inbox.size() + Inbox::cost(datagram) <= limit;
                if !checks.receive(datagram, ends, now) && checks.is_proven(ends.1) && has_room {
                    inbox.push(datagram, &Received::datagram(traffic_class));
                }
            };
            base.receive(deliver, now);
        }
    }

    /// Returns when to come back.
    fn step(&mut self, task: &Waker, now: Instant) -> Result<Option<Instant>> {
        self.take_input(now);
        let setup = Setup::new(task, &self.stream_properties);
        let servers_at =
            self.gathering.poll(&self.checks.peers(), self.ends.is_none(), &setup, now);
        self.follow_candidates(now);
        let checks_at = self.checks.poll(now)?;
        for (packet, ends) in std::mem::take(&mut self.checks.output) {
            self.send(&packet, ends, 0);
        }
        if self.checks.is_lost(now) {
            fail!(TimedOut, "the peer has stopped answering ICE's keep-alives");
        }
        if let Some(ends) =
            self.checks.selected().map(Pair::ends).filter(|&ends| self.ends != Some(ends))
        {
            self.has_moved |= self.ends.replace(ends).is_some();
            if let Some(base) = self.gathering.base_of(ends.0) {
                base.favour(ends, now);
                task.wake();
            }
        }
        Ok(servers_at.into_iter().chain(checks_at).min())
    }

    fn take_description(&mut self, text: &str, now: Instant) -> Result<()> {
        let Some(known) = &self.descriptions else {
            fail!(Unable, "a whole SDP description needs \"transport\": \"WebRTC\"");
        };
        let (new, signals) = known.with_remote(text)?;
        let pins = security::read_pins(&self.properties)?;
        let is_pinned = |digest: &Vec<u8>| pins.is_empty() || pins.contains(digest);
        if !new.terms.iter().flat_map(|terms| &terms.fingerprints).all(is_pinned) {
            fail!(Security, "the description's fingerprint is not one of pinnedCertificates");
        }
        let is_first = self.checks.role.is_none();
        let faces_lite = signals.iter().any(|signal| matches!(signal, signal::Signal::Lite));
        self.checks.add(signals, now)?;
        if is_first {
            self.checks.role = None;
            self.checks.settle_role(!new.is_answering || faces_lite);
        }
        self.descriptions = Some(new);
        Ok(())
    }
}

impl Meeting {
    pub fn new(
        properties: &Rc<PropertySet>,
        places: &[Place],
        descriptions: Option<Descriptions>,
        flow: &Waker,
    ) -> Result<Rc<Self>> {
        let role = (!properties.is(Id::IceRole, "auto"))
            .then(|| properties.is(Id::IceRole, "controlling"));
        let mut stream_properties = PropertySet::default();
        stream_properties.socket_hook = properties.socket_hook.clone();
        let mut checks = Checks::new(role, Instant::now())?;
        checks.answers_early = descriptions.is_some();
        let state = State {
            checks,
            gathering: Gathering::default(),
            descriptions,
            properties: properties.clone(),
            stream_properties: Rc::new(stream_properties),
            inbox: Inbox::default(),
            ends: None,
            has_moved: false,
            failure: None,
            reader: flow.clone(),
        };
        let task = Task::unassigned(flow.reactor());
        let meeting = Rc::new(Self { state: RefCell::new(state), task, flow: flow.clone() });
        meeting.task.assign(&meeting);
        meeting.relocate(places);
        let gathering = &mut meeting.state.borrow_mut().gathering;
        if gathering.bases().is_empty() {
            let problems: String =
                gathering.problems.iter().map(|each| format!("; {each}")).collect();
            fail!(Unable, "no local address can be used for a rendezvous{problems}");
        }
        Ok(meeting.clone())
    }

    /// Makes `places` the local addresses.
    pub fn relocate(&self, places: &[Place]) {
        let (state, now) = (&mut *self.state.borrow_mut(), Instant::now());
        state.gathering.relocate(places, &Setup::new(&self.task, &state.properties), now);
        state.follow_candidates(now);
        state.checks.start_over(now);
        self.task.wake();
    }

    /// Takes new credentials, and gives all of its lines again (RFC 8445 section 9).
    pub fn restart(&self, places: &[Place]) -> Result<()> {
        let mut state = self.state.borrow_mut();
        state.checks.credentials.restart()?;
        if let Some(descriptions) = &mut state.descriptions {
            descriptions.is_answering = false;
        }
        drop(state);
        self.relocate(places);
        Ok(())
    }

    pub fn add_server(&self, server: Server, now: Instant) {
        self.state.borrow_mut().gathering.add_server(server, now);
        self.task.wake();
    }

    /// There are no more servers; `failures` are of those whose names did not resolve.
    pub fn seal(&self, failures: Vec<Error>) {
        let gathering = &mut self.state.borrow_mut().gathering;
        if !std::mem::replace(&mut gathering.is_sealed, true) {
            failures.iter().for_each(|failure| gathering.note(failure.to_string()));
            self.task.wake();
        }
    }

    pub fn next_signal(&self) -> Option<String> {
        self.state.borrow_mut().gathering.lines.pop_front()
    }

    /// The lines that are valid count, also if another is not.
    pub fn take_signals(&self, text: &str, is_added: bool) -> Result<()> {
        let (state, now) = (&mut *self.state.borrow_mut(), Instant::now());
        self.task.wake();
        self.flow.wake();
        if is_added && Descriptions::is_one(text) {
            return state.take_description(text, now).map(|()| state.follow_candidates(now));
        }
        let (signals, outcome) = signal::parse(text);
        match is_added {
            true => state.checks.add(signals, now)?,
            false => state.checks.remove(&signals, now),
        }
        outcome
    }

    /// Our offer, or our answer to the peer's. Set for WebRTC.
    pub fn local_description(&self) -> Option<String> {
        let State { checks, gathering, descriptions, .. } = &*self.state.borrow();
        let own = checks.credentials.latest();
        let credentials =
            [format!("ice-ufrag:{}", own.own_fragment), format!("ice-pwd:{}", own.own_password)];
        let candidates = gathering.offered.iter().map(Candidate::to_string);
        let end = gathering.is_complete.then(|| signal::END.into());
        Some(
            descriptions
                .as_ref()?
                .local(own.number, credentials.into_iter().chain(candidates).chain(end)),
        )
    }

    /// Set once the peer's description has come.
    pub fn terms(&self) -> Option<Terms> {
        self.state.borrow().descriptions.as_ref()?.terms.clone()
    }

    /// It is settled by the time that there is a path, as is `is_client`.
    pub fn is_controlling(&self) -> bool {
        self.state.borrow().checks.role == Some(true)
    }

    /// Whether this end is the client of the handshake.
    pub fn is_client(&self) -> bool {
        self.terms().map_or_else(|| self.is_controlling(), |terms| terms.is_client)
    }

    pub fn has_path(&self) -> Result<bool> {
        let State { gathering, properties, ends, failure, .. } = &*self.state.borrow();
        failure.clone().map_or(Ok(()), Err)?;
        if gathering.is_complete
            && gathering.offered.is_empty()
            && properties.flag(Id::IceRelayOnly)
        {
            fail!(Unable, "there is no relay to use: {}", gathering.problems.join("; "));
        }
        Ok(ends.is_some())
    }

    /// Why there is no path.
    pub fn shortfall(&self) -> String {
        let State { checks, gathering, descriptions, .. } = &*self.state.borrow();
        let has_relay =
            gathering.offered.iter().chain(checks.remote()).any(|each| each.kind == Kind::Relayed);
        let cause = match checks.remote().count() {
            _ if descriptions.as_ref().is_some_and(|each| each.terms.is_none()) => {
                "the peer's description had not been given to taps_add_endpoint".into()
            }
            _ if !checks.credentials.latest().is_complete() => {
                "the peer's ice-ufrag and ice-pwd had not been given to taps_add_endpoint".into()
            }
            0 => "no candidate of the peer had been given to taps_add_endpoint".into(),
            count if has_relay => format!("none of the peer's {count} candidates had answered"),
            count => format!(
                "none of the peer's {count} candidates had answered: its ice-pwd is wrong, or neither end has a relay (ice.turnServers) and one is needed"
            ),
        };
        [&[cause], &gathering.problems[..]].concat().join("; ")
    }

    pub fn describe(&self) -> Json {
        let State { checks, gathering, .. } = &*self.state.borrow();
        json!({
            "local": gathering.offered.iter().map(Candidate::to_string).collect::<Json>(),
            "remote": checks.remote().map(Candidate::to_string).collect::<Json>(),
            "problems": gathering.problems,
        })
    }

    pub fn channel(self: &Rc<Self>) -> Box<dyn Channel> {
        Box::new(channel::Path(self.clone()))
    }
}

impl Driver for Meeting {
    fn drive(self: Rc<Self>, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        let before = state.ends;
        let stepped = state.step(&self.task, now);
        self.task.wake_at(stepped.unwrap_or_else(|error| {
            state.failure.get_or_insert(error);
            None
        }));
        if !state.gathering.lines.is_empty() || state.ends != before {
            self.flow.wake();
        }
        state.reader.wake();
    }
}
