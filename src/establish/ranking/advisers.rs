//! Lets others reorder and drop candidates: rules, NEAT's files, a manager, and last the application.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::candidate_facts::Ranker;
use super::manager::{self, Exchange};
use super::measurements::Figures;
use crate::error::{Code, Error, Result};
use crate::establish::race::record::{Candidate, Fate, Record};
use crate::establish::select::policy::{Request, effect, weakens_security};
use crate::establish::{Config, Environment, Stack};
use crate::policy::neat::{self, Set};
use crate::policy::{Policy, Rule};
use crate::properties::{Force, Id, Note, PropertySet, Setting};
use crate::reactor::Waker;

enum Manager {
    Unasked(Waker),
    /// With the count of candidates when it was asked.
    Asked(Exchange, usize),
    Answered(Vec<Set>, usize),
    Absent,
}

pub struct Advisers {
    environment: Rc<Environment>,
    policy: Rc<Policy>,
    properties: Rc<PropertySet>,
    request: Request,
    ranker: Option<Rc<Ranker>>,
    manager: Manager,
}

fn note(record: &mut Record, rule: &Rc<str>, effect: String) {
    let note = Note { rule: rule.clone(), effect };
    if !record.notes.contains(&note) {
        record.notes.push(note);
    }
}

/// Takes out of `order` all that `keeps` does not.
fn exclude(
    record: &mut Record,
    order: &mut Vec<usize>,
    by: &str,
    keeps: impl Fn(usize, &Candidate) -> bool,
) {
    for index in order
        .extract_if(.., |&mut index| !keeps(index, &record.candidates[index]))
        .collect::<Vec<_>>()
    {
        let candidate = &mut record.candidates[index];
        let cause = Error::new(Code::Unable, format!("was dropped by {by}"));
        candidate.fate = if candidate.is_spare_stack { Fate::Spare } else { Fate::Excluded(cause) };
    }
}

/// The stacks of the candidates that have started, or are in `order`.
fn stacks_in(record: &Record, order: &[usize]) -> Vec<Stack> {
    let started = record.candidates.iter().filter(|candidate| candidate.started.is_some());
    let waiting = order.iter().map(|&index| &record.candidates[index]);
    started.chain(waiting).filter(|c| !c.is_spare_stack).map(|c| c.stack.clone()).collect()
}

impl Advisers {
    /// `None` if nobody has a say. Without an `owner` to wake, no manager is asked.
    pub fn new(
        environment: &Rc<Environment>,
        config: &Config,
        request: impl FnOnce() -> Request,
        owner: Option<&Waker>,
    ) -> Option<Box<Self>> {
        let (policy, properties, ranker) =
            (environment.policy(), config.properties.clone(), config.ranker.clone());
        let owner = owner.filter(|_| properties.text(Id::PolicyManager).is_some());
        let has_say = owner.is_some()
            || ranker.is_some()
            || properties.is_set(Id::PolicyFeedback)
            || !policy.neat.is_empty()
            || policy.rules.iter().any(Rule::is_for_candidates);
        has_say.then(|| {
            let manager = owner.cloned().map_or(Manager::Absent, Manager::Unasked);
            Box::new(Self {
                environment: environment.clone(),
                policy,
                properties,
                request: request(),
                ranker,
                manager,
            })
        })
    }

    /// Whether any of them can choose a transport that selection has not.
    pub fn can_name_transports(&self) -> bool {
        !self.policy.neat.is_empty() || !matches!(self.manager, Manager::Absent)
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Manager::Asked(exchange, _) = &self.manager { Some(exchange.deadline) } else { None }
    }

    pub fn report(&self, candidate: &Candidate, has_won: bool) {
        let is_shared = candidate.has_identity() && !self.properties.flag(Id::IsolateSession);
        if let Some(path) = self.properties.text(Id::PolicyFeedback).filter(|_| is_shared) {
            manager::tell(path, &candidate.to_feedback(&self.properties, &self.request, has_won));
        }
    }

    /// Takes untried candidates, best first, and returns those to try, in the order to try them.
    /// `None` means that the manager has yet to answer.
    pub fn rank(
        &mut self,
        record: &mut Record,
        mut order: Vec<usize>,
        now: Instant,
    ) -> Option<Vec<usize>> {
        let before = stacks_in(record, &order);
        self.follow_rules(record, &mut order);
        if !self.policy.neat.is_empty() {
            let mut files = Vec::new();
            let answers = self.policy.neat.answer(self.requests(record, &order, now), &mut files);
            if !files.is_empty() {
                self.follow_answers(
                    record,
                    &mut order,
                    &files.join(", ").into(),
                    &answers,
                    usize::MAX,
                );
            }
        }
        let is_managed = self.follow_manager(record, &mut order, now)?;
        exclude(record, &mut order, "policy", |_, candidate| !candidate.is_spare_stack);
        if self.properties.security().wants()
            && weakens_security(before.iter(), stacks_in(record, &order).iter())
        {
            let by = "policy, which left no secure candidate of some transport to try first";
            exclude(record, &mut order, by, |_, candidate| candidate.stack.secure);
        }
        match &self.ranker {
            Some(ranker) if !order.is_empty() => {
                let offers = order
                    .iter()
                    .map(|&index| &record.candidates[index])
                    .map(|c| (c, self.figures(c, now)));
                let chosen: Vec<_> = ranker(&offers.collect::<Vec<_>>())
                    .into_iter()
                    .map(|place| order[place])
                    .collect();
                exclude(record, &mut order, "the ranking hook", |index, _| chosen.contains(&index));
                order = chosen;
            }
            None if !is_managed => {
                // A path that routing would not take, such as around a VPN, has to be ranked ahead to be used.
                let last =
                    order.iter().rposition(|&index| !record.candidates[index].is_spare_path());
                order
                    .drain(last.map_or(order.len(), |last| last + 1)..)
                    .for_each(|index| record.candidates[index].fate = Fate::Spare);
            }
            _ => {}
        }
        // Nobody can put a fallback in the clear before a secure candidate.
        let wants_security = self.properties.security().wants();
        order.sort_by_key(|&index| record.candidates[index].stack.secure != wants_security);
        Some(order)
    }

    fn figures(&self, candidate: &Candidate, now: Instant) -> Figures {
        let ends = candidate.ends().filter(|_| !self.properties.flag(Id::IsolateSession));
        ends.map(|ends| self.environment.measures.borrow().get(&ends, now)).unwrap_or_default()
    }

    fn follow_rules(&self, record: &mut Record, order: &mut Vec<usize>) {
        for &index in &*order {
            (record.candidates[index].score, record.candidates[index].settings) = (0.0, Vec::new());
        }
        for rule in self.policy.rules.iter().filter(|rule| rule.is_for_candidates()) {
            let matches = |candidate: &Candidate| {
                rule.matches(&self.properties, |key| candidate.fact(&self.request, key))
            };
            let matched: Vec<_> =
                order.iter().copied().filter(|&index| matches(&record.candidates[index])).collect();
            let is_overruled = rule.drops
                && matched.len() == order.len()
                && rule.touches_requirement(&self.properties);
            for &index in &matched {
                let label = record.candidates[index].label();
                let mut effects = self.offer(
                    &mut record.candidates[index],
                    rule.settings().map(|(s, force)| (s.clone(), force)),
                );
                record.candidates[index].score += rule.score;
                effects.extend((rule.score != 0.0).then(|| format!("scored {:+}", rule.score)));
                effects.extend(rule.drops.then(|| {
                    if is_overruled { "kept what the application requires" } else { "dropped" }
                        .into()
                }));
                if !record.candidates[index].is_spare_stack {
                    effects
                        .into_iter()
                        .for_each(|effect| note(record, &rule.label, format!("{effect}: {label}")));
                }
            }
            if rule.drops && !is_overruled {
                exclude(record, order, &format!("policy {}", rule.label), |index, _| {
                    !matched.contains(&index)
                });
            }
        }
        order.sort_by(|&a, &b| {
            let [a, b] = [a, b].map(|index| &record.candidates[index]);
            a.has_failed_lately().cmp(&b.has_failed_lately()).then(b.score.total_cmp(&a.score))
        });
    }

    /// Gives a candidate settings of its own, and says what they will do.
    fn offer(
        &self,
        candidate: &mut Candidate,
        settings: impl Iterator<Item = (Setting, Force)>,
    ) -> Vec<String> {
        let mut properties = PropertySet::clone(&candidate.properties(&self.properties));
        let start = candidate.settings.len();
        candidate.settings.extend(settings);
        candidate.settings[start..]
            .iter()
            .filter_map(|(setting, force)| effect(&mut properties, setting, *force))
            .collect()
    }

    fn requests(&self, record: &Record, order: &[usize], now: Instant) -> Vec<Set> {
        let mut requests = Vec::new();
        for candidate in order
            .iter()
            .map(|&index| &record.candidates[index])
            .filter(|c| c.has_identity() && !c.is_spare_stack)
        {
            let request =
                candidate.to_request(&self.properties, &self.request, self.figures(candidate, now));
            requests.extend((!requests.contains(&request)).then_some(request));
        }
        requests
    }

    /// Candidates from `asked` on came too late for the question, and go last. Returns whether the
    /// answers were of use.
    fn follow_answers(
        &self,
        record: &mut Record,
        order: &mut Vec<usize>,
        source: &Rc<str>,
        answers: &[Set],
        asked: usize,
    ) -> bool {
        let is_covered =
            |index: usize, candidate: &Candidate| index < asked && candidate.has_identity();
        let place = |index: usize, candidate: &Candidate| {
            answers
                .iter()
                .position(|answer| is_covered(index, candidate) && candidate.is_meant_by(answer))
        };
        let named: Vec<_> = order
            .iter()
            .filter_map(|&index| Some((index, place(index, &record.candidates[index])?)))
            .collect();
        let is_secure = |&(index, _): &(usize, usize)| record.candidates[index].stack.secure;
        let had_secure = stacks_in(record, order).iter().any(|stack| stack.secure);
        if named.is_empty() || had_secure && !named.iter().any(is_secure) {
            if order.iter().any(|&index| is_covered(index, &record.candidates[index]))
                && record.candidates.iter().all(|c| c.started.is_none())
            {
                note(
                    record,
                    source,
                    "was ignored: it left no candidate that the application's properties allow"
                        .into(),
                );
            }
            return false;
        }
        for &(index, place) in &named {
            let candidate = &mut record.candidates[index];
            let settings = answers[place].0.iter().filter_map(|(key, property)| {
                neat::setting(key, property).map(|setting| {
                    (setting, if property.precedence == 0 { Force::Add } else { Force::Replace })
                })
            });
            candidate.is_spare_stack = false;
            let (mut effects, label) = (self.offer(candidate, settings), candidate.label());
            effects.push(format!("ranked {}", place + 1));
            effects
                .into_iter()
                .for_each(|effect| note(record, source, format!("{effect}: {label}")));
        }
        let place =
            |index: usize| named.iter().find(|(named, _)| *named == index).map(|(_, place)| *place);
        exclude(record, order, source, |index, c| {
            place(index).is_some() || !is_covered(index, c) || c.is_spare_stack
        });
        order.sort_by_key(|&index| place(index).unwrap_or(usize::MAX));
        true
    }

    /// Returns whether the manager has ranked them, or `None` while it may yet.
    fn follow_manager(
        &mut self,
        record: &mut Record,
        order: &mut Vec<usize>,
        now: Instant,
    ) -> Option<bool> {
        let source = format!(
            "the policy manager at {}",
            self.properties.text(Id::PolicyManager).unwrap_or_default()
        )
        .into();
        if let Err(error) = self.consult(record, order, now) {
            log::warn!("going on without {source}: {error}");
            note(record, &source, format!("was ignored: {error}"));
            self.manager = Manager::Absent;
        }
        match &self.manager {
            Manager::Asked(..) => None,
            Manager::Answered(answers, asked) => {
                Some(self.follow_answers(record, order, &source, answers, *asked))
            }
            _ => Some(false),
        }
    }

    fn consult(&mut self, record: &Record, order: &[usize], now: Instant) -> Result<()> {
        if let (Manager::Unasked(owner), Some(path)) =
            (&self.manager, self.properties.text(Id::PolicyManager))
            && let requests @ [_, ..] = &self.requests(record, order, now)[..]
        {
            let patience =
                self.properties.time(Id::InitiateTimeout).map_or(Duration::MAX, |all| all / 2);
            let timeout = self.properties.time(Id::PolicyTimeout).unwrap_or_default().min(patience);
            self.manager = Manager::Asked(
                Exchange::begin(path, requests, timeout, owner, now)?,
                record.candidates.len(),
            );
        }
        if let Manager::Asked(exchange, asked) = &mut self.manager
            && let Some(answers) = exchange.poll(now)?
        {
            self.manager = Manager::Answered(answers, *asked);
        }
        Ok(())
    }
}
