//! ICE (RFC 8445, RFC 8838): finds and keeps a datagram path between two peers behind NATs.

mod base;
mod channel;
mod checks;
mod relay;
mod signal;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use is::{Candidate, CandidateKind};
use serde_json::{Value as Json, json};
use turn_client_proto::types::TurnCredentials;

use super::inbox::Inbox;
use super::{Channel, Received, Setup};
use crate::error::{Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker};
pub use base::Place;
use base::{Base, Harvest};
use checks::Checks;

const RECEIVES_PER_PASS: usize = 64;
const MAX_SERVERS: usize = 8;
const MAX_PROBLEMS: usize = 16;

struct State {
    checks: Checks,
    bases: Vec<Base>,
    /// Each with whether it relays.
    servers: Vec<(SocketAddr, bool)>,
    /// No more servers will be added.
    is_sealed: bool,
    problems: Vec<String>,
    properties: Rc<PropertySet>,
    inbox: Inbox,
    has_moved: bool,
    /// What reads the path: the flow, or a connection on top.
    reader: Waker,
}

pub struct Meeting {
    state: RefCell<State>,
    task: Task,
    flow: Waker,
}

impl State {
    fn offer(&mut self, candidate: Candidate) {
        if candidate.kind() == CandidateKind::Relayed || !self.properties.flag(Id::IceRelayOnly) {
            self.checks.offer(candidate);
        }
    }

    fn note(&mut self, problem: String) {
        log::info!("rendezvous: {problem}");
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(problem);
        }
    }

    /// Has each socket ask each server that it has not asked yet.
    fn ask(&mut self, now: Instant) {
        let password = self.properties.list(Id::TurnPassword).first();
        let account = self
            .properties
            .text(Id::TurnUsername)
            .zip(password)
            .map(|(name, password)| TurnCredentials::new(name, password));
        for base in &mut self.bases {
            for &(server, relays) in &self.servers {
                if let Err(error) = base.ask(server, account.as_ref().filter(|_| relays), now) {
                    log::warn!("cannot ask {server}: {error}");
                }
            }
        }
    }

    fn send(
        &mut self,
        data: &[u8],
        (from, to): (SocketAddr, SocketAddr),
        traffic_class: u8,
    ) -> bool {
        self.bases
            .iter_mut()
            .find(|base| base.has(from))
            .is_none_or(|base| base.send(data, from, to, traffic_class))
    }

    fn base(&self) -> Option<&Base> {
        self.bases.iter().find(|base| self.checks.pair.is_some_and(|(local, _)| base.has(local)))
    }

    fn is_writable(&self) -> bool {
        self.base().is_none_or(|base| base.socket.writable())
    }
}

impl Meeting {
    pub fn new(properties: &Rc<PropertySet>, places: &[Place], flow: &Waker) -> Result<Rc<Self>> {
        let state = State {
            checks: Checks::new(properties)?,
            bases: Vec::new(),
            servers: Vec::new(),
            is_sealed: false,
            problems: Vec::new(),
            properties: properties.clone(),
            inbox: Inbox::default(),
            has_moved: false,
            reader: flow.clone(),
        };
        let meeting = Rc::new(Self {
            state: RefCell::new(state),
            task: Task::unassigned(flow.reactor()),
            flow: flow.clone(),
        });
        meeting.task.assign(&meeting);
        meeting.relocate(places);
        let state = meeting.state.borrow();
        if state.bases.is_empty() {
            fail!(
                Unable,
                "no local address can be used for a rendezvous{}",
                state.problems.iter().map(|p| format!("; {p}")).collect::<String>()
            );
        }
        Ok(meeting.clone())
    }

    /// Makes `places` the local addresses.
    pub fn relocate(&self, places: &[Place]) {
        let state = &mut *self.state.borrow_mut();
        for gone in state.bases.extract_if(.., |base| !places.contains(&base.place)) {
            state.checks.withdraw(|candidate| candidate.local() == gone.socket.local);
        }
        for place in places {
            if state.bases.iter().any(|base| base.place == *place) {
                continue;
            }
            match Base::open(place, &Setup::new(&self.task, &state.properties)) {
                Ok(base) => {
                    Candidate::host(base.socket.local, "udp")
                        .into_iter()
                        .for_each(|host| state.offer(host));
                    state.bases.push(base);
                }
                Err(error) => state.note(error.to_string()),
            }
        }
        state.ask(Instant::now());
        self.task.wake();
    }

    pub fn add_server(&self, address: SocketAddr, relays: bool, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        if state.servers.len() < MAX_SERVERS {
            state.servers.push((address, relays));
            state.ask(now);
            self.task.wake();
        }
    }

    /// There are no more servers; `failures` are of those whose names did not resolve.
    pub fn seal(&self, failures: Vec<Error>) {
        let state = &mut *self.state.borrow_mut();
        if !std::mem::replace(&mut state.is_sealed, true) {
            failures.iter().for_each(|failure| state.note(failure.to_string()));
            self.task.wake();
        }
    }

    pub fn next_signal(&self) -> Option<String> {
        self.state.borrow_mut().checks.signals.pop_front()
    }

    pub fn take_signals(&self, text: &str, is_added: bool) -> Result<()> {
        let (signals, checks) = (signal::parse(text)?, &mut self.state.borrow_mut().checks);
        self.task.wake();
        if is_added {
            return checks.add(signals);
        }
        checks.remove(signals);
        Ok(())
    }

    /// It is settled by the time that there is a path.
    pub fn is_controlling(&self) -> bool {
        self.state.borrow().checks.role == Some(true)
    }

    pub fn has_path(&self) -> Result<bool> {
        let state = self.state.borrow();
        if state.checks.is_complete
            && state.checks.local.is_empty()
            && state.properties.flag(Id::IceRelayOnly)
        {
            fail!(Unable, "there is no relay to use: {}", state.problems.join("; "));
        }
        Ok(state.checks.pair.is_some())
    }

    /// Why there is no path.
    pub fn shortfall(&self) -> String {
        let State { checks, problems, .. } = &*self.state.borrow();
        let has_relay = checks
            .local
            .iter()
            .chain(&checks.remote)
            .any(|candidate| candidate.kind() == CandidateKind::Relayed);
        let cause = match (checks.has_credentials(), checks.remote.len()) {
            (false, _) => {
                "the peer's ice-ufrag and ice-pwd had not been given to taps_add_endpoint".into()
            }
            (_, 0) => "no candidate of the peer had been given to taps_add_endpoint".into(),
            (_, count) if has_relay => {
                format!("none of the peer's {count} candidates had answered")
            }
            (_, count) => format!(
                "none of the peer's {count} candidates had answered: its ice-pwd is wrong, or neither end has a relay (ice.turnServers) and one is needed"
            ),
        };
        [&[cause], &problems[..]].concat().join("; ")
    }

    pub fn describe(&self) -> Json {
        let State { checks, problems, .. } = &*self.state.borrow();
        let lines = |all: &[Candidate]| all.iter().map(Candidate::to_sdp_string).collect::<Json>();
        json!({"local": lines(&checks.local), "remote": lines(&checks.remote), "problems": problems})
    }

    pub fn channel(self: &Rc<Self>) -> Box<dyn Channel> {
        Box::new(channel::Path(self.clone()))
    }
}

impl Driver for Meeting {
    fn drive(self: Rc<Self>, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        let (mut harvest, limit) = (Harvest::default(), state.properties.limit(Id::RecvQueueLimit));
        let State { bases, checks, inbox, .. } = state;
        for base in &mut *bases {
            base.receive(
                RECEIVES_PER_PASS,
                &mut harvest,
                now,
                |datagram, from, to, traffic_class| {
                    let has_room =
                        inbox.is_empty() || inbox.size() + Inbox::cost(datagram) <= limit;
                    if !checks.receive(datagram, from, to, now)
                        && checks.proven.contains(&from)
                        && has_room
                    {
                        inbox.push(datagram, Received::datagram(traffic_class));
                    }
                },
            );
        }

        let before = checks.pair;
        let (has_changed, mut deadline) = checks.poll(now);
        let (peers, pair) = (checks.peers(), checks.pair);
        for base in bases {
            pair.filter(|_| has_changed)
                .inspect(|&(local, remote)| base.favour(local, remote, now));
            deadline = deadline
                .into_iter()
                .chain(base.poll(&peers, pair.is_none(), &mut harvest, now))
                .min();
        }
        while let Some(check) = state.checks.agent.poll_transmit() {
            state.send(&check.contents, (check.source, check.destination), 0);
        }
        if !harvest.candidates.is_empty() {
            self.task.wake();
        }
        harvest.candidates.into_iter().for_each(|candidate| state.offer(candidate));
        harvest.problems.into_iter().for_each(|problem| state.note(problem));
        if state.is_sealed && !state.bases.iter().any(Base::is_gathering) {
            state.checks.complete();
        }

        state.has_moved |= has_changed && before.is_some();
        if !state.checks.signals.is_empty() || has_changed {
            self.flow.wake();
        }
        state.reader.wake();
        self.task.wake_at(deadline);
    }
}
