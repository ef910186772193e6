//! Decides when a client looks for another path, and whether it then moves. No I/O and no clock.

use std::time::{Duration, Instant};

use crate::transport::Route;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(60);
/// After leaving a path that had gone silent.
const RETURN_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Motive {
    /// The present path is gone.
    Lost,
    /// It is there, but nothing comes over it.
    Silent,
    Better,
    /// An equal one may have a shorter round trip.
    Faster,
}

pub struct MigrationDecision {
    current: Route,
    routes: Vec<Route>,
    /// Those that rank above the present one and are worth going for.
    wanted: Vec<Route>,
    unmeasured: Vec<Route>,
    /// How many probes have failed since the last success or change.
    failures: usize,
    retry_at: Option<Instant>,
}

impl MigrationDecision {
    /// The race has chosen `current` over all that rank above it, so they are not wanted.
    pub fn new(current: Route, routes: Vec<Route>, seeks_speed: bool) -> Self {
        let mut decision = Self {
            current,
            routes,
            wanted: Vec::new(),
            unmeasured: Vec::new(),
            failures: 0,
            retry_at: None,
        };
        decision.review(seeks_speed);
        decision
    }

    fn place(&self) -> Option<usize> {
        self.routes.iter().position(|route| *route == self.current)
    }

    fn ahead(&self) -> &[Route] {
        &self.routes[..self.place().unwrap_or(0)]
    }

    pub fn has_choice(&self) -> bool {
        self.routes.iter().any(|route| *route != self.current)
    }

    /// With `seeks_speed`, the round trip decides within a tier.
    pub fn update(&mut self, routes: Vec<Route>, seeks_speed: bool) {
        let passed_over: Vec<_> =
            self.ahead().iter().filter(|route| !self.wanted.contains(route)).cloned().collect();
        (self.routes, self.failures, self.retry_at) = (routes, 0, None);
        let tier = self.place().map(|place| self.routes[place].tier).filter(|_| seeks_speed);
        let is_equal = |route: &&Route| Some(route.tier) == tier;
        self.wanted = self
            .ahead()
            .iter()
            .filter(|route| !passed_over.contains(route) && !is_equal(route))
            .cloned()
            .collect();
        self.unmeasured = self
            .routes
            .iter()
            .filter(|route| is_equal(route) && **route != self.current)
            .cloned()
            .collect();
    }

    pub fn review(&mut self, seeks_speed: bool) {
        self.update(self.routes.clone(), seeks_speed);
    }

    /// The route to probe now.
    pub fn next(&mut self, is_silent: bool, now: Instant) -> Option<(Route, Motive)> {
        let in_turn =
            |routes: &[Route]| routes.get(self.failures.checked_rem(routes.len())?).cloned();
        let others: Vec<_> =
            self.routes.iter().filter(|route| **route != self.current).cloned().collect();
        self.retry_at.take_if(|time| *time <= now);
        if self.place().is_none() || is_silent {
            return in_turn(&others).map(|route| {
                (route, if self.place().is_none() { Motive::Lost } else { Motive::Silent })
            });
        }
        match in_turn(&self.wanted).filter(|_| self.retry_at.is_none()) {
            Some(route) => Some((route, Motive::Better)),
            None => self.unmeasured.pop().map(|route| (route, Motive::Faster)),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at.filter(|_| !self.wanted.is_empty())
    }

    pub fn failed(&mut self, now: Instant) {
        self.failures += 1;
        if !self.wanted.is_empty() && self.failures.is_multiple_of(self.wanted.len()) {
            let rounds = (self.failures / self.wanted.len()).min(8) as u32;
            self.retry_at = Some(now + (FIRST_RETRY * 2u32.pow(rounds - 1)).min(LAST_RETRY));
        }
    }

    pub fn moved(&mut self, route: Route, motive: Motive, now: Instant) {
        (self.current, self.failures) = (route, 0);
        self.retry_at = (motive == Motive::Silent).then(|| now + RETURN_AFTER);
        self.wanted = if motive == Motive::Faster { Vec::new() } else { self.ahead().into() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(hosts: &[u8]) -> Vec<Route> {
        let route = |&host| Route {
            remote: ([10, 0, 0, 9], 1).into(),
            source: [10, 0, 0, host].into(),
            device: None,
            tier: host.into(),
        };
        hosts.iter().map(route).collect()
    }

    fn on(host: u8, hosts: &[u8]) -> MigrationDecision {
        MigrationDecision::new(routes(&[host]).remove(0), routes(hosts), false)
    }

    fn next(
        decision: &mut MigrationDecision,
        is_silent: bool,
        now: Instant,
    ) -> Option<(usize, Motive)> {
        decision.next(is_silent, now).map(|(route, motive)| (route.tier, motive))
    }

    #[test]
    fn a_path_that_lost_the_race_is_wanted_only_once_it_has_come_back() {
        let (mut decision, now) = (on(2, &[1, 2]), Instant::now());
        assert_eq!(next(&mut decision, false, now), None);
        decision.update(routes(&[1, 2, 3]), false);
        assert_eq!(next(&mut decision, false, now), None);
        decision.update(routes(&[2]), false);
        decision.update(routes(&[1, 2]), false);
        assert_eq!(next(&mut decision, false, now), Some((1, Motive::Better)));
    }

    #[test]
    fn a_better_path_that_does_not_answer_is_tried_less_and_less_often() {
        let (mut decision, mut now) = (on(2, &[2]), Instant::now());
        decision.update(routes(&[1, 2]), false);
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60, 60, 60] {
            assert_eq!(next(&mut decision, false, now), Some((1, Motive::Better)));
            decision.failed(now);
            assert_eq!(next(&mut decision, false, now), None);
            now += Duration::from_secs(seconds);
            assert_eq!(decision.deadline(), Some(now));
        }
    }

    #[test]
    fn silence_tries_the_others_in_turn_and_later_goes_back() {
        let (mut decision, now) = (on(1, &[1, 2, 3]), Instant::now());
        for host in [2, 3, 2] {
            assert_eq!(next(&mut decision, true, now), Some((host, Motive::Silent)));
            decision.failed(now);
        }
        decision.moved(routes(&[2]).remove(0), Motive::Silent, now);
        assert_eq!(next(&mut decision, false, now), None);
        assert_eq!(next(&mut decision, false, now + RETURN_AFTER), Some((1, Motive::Better)));
    }
}
