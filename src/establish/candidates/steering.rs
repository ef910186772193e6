//! Keeps a connection on the best of the paths that its transport offers.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use crate::establish::race::record::{Candidate, Fate, Record};
use crate::establish::ranking::advisers::Advisers;
use crate::establish::select::policy::Request;
use crate::establish::{Config, Destination, Environment};
use crate::properties::Id;
use crate::reactor::{Driver, Task, Waker};
use crate::transport::{MoveCause, OfferedPath, PathChoice, PathWatch};

/// How long a path that is down or silent stays out of the ranking, if there are others.
const AVOID_FOR: Duration = Duration::from_secs(30);
/// How long a new path has to end a stall, and how often paths are tried while all are avoided.
const TRIAL: Duration = Duration::from_secs(2);

/// A ranking that may be waiting for the manager.
struct Review {
    record: Record,
    advisers: Option<Box<Advisers>>,
}

struct State {
    watch: Box<dyn PathWatch>,
    paths: Vec<Rc<OfferedPath>>,
    /// Oldest first, each with the time when it failed.
    avoided: Vec<(Rc<str>, Instant, MoveCause)>,
    review: Option<Review>,
    next_review: Option<Instant>,
    /// Before this, a stall is not held against the present path.
    trial_ends: Instant,
    is_first_list: bool,
}

pub struct Steering {
    task: Task,
    environment: Rc<Environment>,
    config: Config,
    destination: Destination,
    /// The winner of the race, without what policy gave it.
    model: Candidate,
    choice: Weak<PathChoice>,
    state: RefCell<State>,
}

impl Steering {
    /// It does nothing unless the winner is on an offered path.
    pub fn start(record: &Record, config: &Config, owner: &Waker) -> Option<()> {
        let winner = record.winner()?;
        let (choice, address) = winner.choice.as_ref().zip(winner.address.as_ref())?;
        let (stack, port, now) = (&winner.stack, winner.remote.port(), Instant::now());
        let task = Task::unassigned(owner.reactor());
        let has_lost = |other: &&Candidate| {
            let is_overtaken =
                matches!(other.fate, Fate::Running) && other.started < winner.started;
            other.stack.name() == stack.name()
                && (is_overtaken || matches!(other.fate, Fate::Failed(_)))
        };
        let losers = record.candidates.iter().filter(has_lost).flat_map(|loser| &loser.offer);
        let state = State {
            watch: stack.transport.paths(address, port, &task)?,
            paths: vec![choice.current()],
            avoided: losers.map(|path| (path.id.clone(), now, MoveCause::Silent)).collect(),
            review: None,
            next_review: config.properties.time(Id::PolicyInterval).map(|period| now + period),
            trial_ends: now,
            is_first_list: true,
        };
        let steering = Rc::new(Self {
            task,
            environment: record.environment.clone(),
            config: config.clone(),
            destination: record.destination.clone(),
            model: Candidate::at_address(stack.clone(), address.clone(), port, None),
            choice: Rc::downgrade(choice),
            state: RefCell::new(state),
        });
        steering.task.assign(&steering);
        steering.task.wake();
        choice.set_steering(Waker::clone(&steering.task), steering);
        Some(())
    }

    fn candidate(&self, path: &Rc<OfferedPath>) -> Candidate {
        Candidate { offer: Some(path.clone()), ..self.model.clone() }
    }

    fn uses_caches(&self) -> bool {
        !self.config.properties.flag(Id::IsolateSession)
    }

    /// Returns whether that is news.
    fn avoid(&self, state: &mut State, id: &str, cause: MoveCause, now: Instant) -> bool {
        let Some(path) = state.paths.iter().find(|path| *path.id == *id) else { return false };
        if state.avoided.iter().any(|(known, ..)| *known == path.id) {
            return false;
        }
        state.avoided.push((path.id.clone(), now, cause));
        let lifetime = self.config.properties.time(Id::OutcomeCacheLifetime);
        let key = self.candidate(path).key().filter(|_| self.uses_caches());
        if let Some((key, lifetime)) = key.zip(lifetime) {
            self.environment.outcomes.borrow_mut().failed(key, now + lifetime);
        }
        true
    }

    /// Returns whether there is cause to rank the paths again.
    fn take_news(&self, state: &mut State, choice: &PathChoice, now: Instant) -> bool {
        let mut has_news = state.next_review.take_if(|time| *time <= now).is_some();
        state.avoided.retain(|(_, since, _)| now < *since + AVOID_FOR);
        match state.watch.poll() {
            Some(Ok(list)) if list.paths != state.paths && !list.paths.is_empty() => {
                // The race has ranked those that it saw.
                has_news |= !state.is_first_list || !list.paths.contains(&choice.current());
                state.paths = list.paths;
            }
            Some(Err(error)) => log::info!("keeping the paths to {}: {error}", self.model.host()),
            _ => {}
        }
        state.is_first_list = false;
        choice.has_others.set(state.paths.len() > 1);
        for id in choice.take_down() {
            has_news |= self.avoid(state, &id, MoveCause::Down, now) && id == choice.current().id;
        }
        if choice.is_stalled() && state.trial_ends <= now {
            state.trial_ends = now + TRIAL;
            has_news |= self.avoid(state, &choice.current().id, MoveCause::Silent, now);
        }
        has_news
    }

    /// The present path goes first, so that it wins a tie.
    fn begin_review(&self, state: &State, choice: &Rc<PathChoice>, now: Instant) -> Review {
        let mut record = Record::new(&self.environment, self.destination.clone(), now);
        let is_usable = |path: &&Rc<OfferedPath>| {
            self.model.stack.capabilities().too_narrow(path.mtu).is_none()
                && state.avoided.iter().all(|(id, ..)| *id != path.id)
        };
        for path in state.paths.iter().filter(is_usable) {
            let mut candidate = self.candidate(path);
            if path.id == choice.current().id {
                candidate.choice = Some(choice.clone());
            } else if let Some(key) = candidate.key().filter(|_| self.uses_caches()) {
                candidate.standing = self.environment.outcomes.borrow().standing(&key, now);
            }
            record.candidates.push(candidate);
        }
        record.candidates.sort_by_key(|each| (each.choice.is_none(), each.has_failed_lately()));
        let request = || Request::to(&self.destination);
        let advisers = Advisers::new(&self.environment, &self.config, request, Some(&self.task));
        Review { record, advisers }
    }

    /// Acts on a ranking, once that is complete.
    fn conclude(&self, state: &mut State, choice: &PathChoice, now: Instant) -> Option<()> {
        let Review { record, advisers } = state.review.as_mut()?;
        let mut order: Vec<_> = (0..record.candidates.len()).collect();
        if let Some(advisers) = advisers {
            order = advisers.rank(record, order, now)?;
        }
        let best = order.first().and_then(|&index| record.candidates[index].offer.clone());
        let current = choice.current();
        let own = record.candidates.iter().position(|candidate| candidate.choice.is_some());
        state.review = None;
        state.next_review =
            self.config.properties.time(Id::PolicyInterval).map(|period| now + period);
        let avoided = state.avoided.iter().find(|(id, ..)| *id == current.id);
        let cause = match (avoided, own) {
            (Some((.., cause)), _) => *cause,
            (None, None) => MoveCause::Withdrawn,
            (None, Some(index)) if order.contains(&index) => MoveCause::Outranked,
            (None, Some(_)) => MoveCause::Dropped,
        };
        match best {
            Some(best) => {
                if best.id != current.id {
                    state.trial_ends = now + TRIAL;
                }
                choice.choose(best, cause);
            }
            // It stays where it is for now, and then the paths that have failed get another chance in turn.
            None if !state.avoided.is_empty() => {
                state.avoided.remove(0);
                state.next_review = Some(now + TRIAL);
            }
            None => {}
        }
        Some(())
    }
}

impl Driver for Steering {
    fn drive(self: Rc<Self>, now: Instant) {
        let Some(choice) = self.choice.upgrade() else { return };
        let state = &mut *self.state.borrow_mut();
        if self.take_news(state, &choice, now) {
            state.review = Some(self.begin_review(state, &choice, now));
        }
        self.conclude(state, &choice, now);
        let manager = state.review.as_ref().and_then(|review| review.advisers.as_ref()?.deadline());
        let trial_ends = choice.is_stalled().then_some(state.trial_ends);
        self.task.wake_at([manager, state.next_review, trial_ends].into_iter().flatten().min());
    }
}
