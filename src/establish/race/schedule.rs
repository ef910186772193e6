//! Decides which candidate starts when (RFC 9623 section 4.3, RFC 8305). No I/O and no clock.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::outcome_cache::Standing;
use crate::establish::candidates::address_order::AddressRank;

/// A candidate that stalls after its handshake would win again on a long path, where the others
/// take more round trips. So it gives them this long.
const HEAD_START_OVER_STALLED: Duration = Duration::from_secs(3);

/// What the race knows of a candidate. Lower goes first in every field.
#[derive(Clone, Copy, Debug, Default)]
pub struct CandidateRank {
    /// A stage starts only when all before it have failed.
    pub stage: usize,
    /// Its place in an order that was imposed.
    pub order: usize,
    pub standing: Standing,
    /// The rank of the path, then the priority of an SRV record.
    pub tier: (usize, u16),
    pub stack: usize,
    pub endpoint: usize,
    pub address: AddressRank,
    pub ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Waiting,
    Running,
    Failed,
    Withdrawn,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Start(usize),
    /// Until the time, if there is one, or until something happens.
    Wait(Option<Instant>),
    Lost,
}

#[derive(Clone)]
pub struct Race {
    delay: Duration,
    candidates: SmallVec<[(CandidateRank, State); 1]>,
    /// No more candidates will be added.
    sealed: bool,
    /// `None` lets the next start at once.
    next_start: Option<Instant>,
    /// When a candidate that had not stalled last started.
    last_sound_start: Option<Instant>,
}

impl Race {
    pub fn new(delay: Duration) -> Self {
        Self {
            delay,
            candidates: SmallVec::new(),
            sealed: false,
            next_start: None,
            last_sound_start: None,
        }
    }

    /// Candidates are numbered in the order of adding.
    pub fn add(&mut self, rank: CandidateRank) {
        self.candidates.push((rank, State::Waiting));
    }

    pub fn seal(&mut self) {
        self.sealed = true;
    }

    pub fn failed(&mut self, index: usize) {
        self.candidates[index].1 = State::Failed;
        self.next_start = None;
    }

    /// Takes out a candidate that has not started.
    pub fn withdraw(&mut self, index: usize) {
        self.candidates[index].1 = State::Withdrawn;
    }

    /// Those that have not started, in the order that they would.
    pub fn preview(&self, now: Instant) -> Vec<usize> {
        let mut race = Self { sealed: true, ..self.clone() };
        let running: Vec<_> = (0..race.candidates.len())
            .filter(|&index| race.candidates[index].1 == State::Running)
            .collect();
        running.into_iter().for_each(|index| race.failed(index));
        race.next_start = None;
        let next = || {
            if let Step::Start(index) = race.step(now) { Some(index) } else { None }
                .inspect(|&index| race.failed(index))
        };
        std::iter::from_fn(next).collect()
    }

    /// Replaces the delay after the start that has just been made.
    pub fn pause(&mut self, delay: Duration, now: Instant) {
        self.next_start = Some(now + delay);
    }

    pub fn impose(&mut self, index: usize, stage: usize, order: usize) {
        (self.candidates[index].0.stage, self.candidates[index].0.order) = (stage, order);
    }

    pub fn step(&mut self, now: Instant) -> Step {
        let live = self
            .candidates
            .iter()
            .filter(|(_, state)| matches!(state, State::Waiting | State::Running));
        let stage = match live.map(|(rank, _)| rank.stage).min() {
            None if self.sealed => return Step::Lost,
            // A late address would bring candidates of the first stage.
            Some(stage) if stage == 0 || self.sealed => stage,
            _ => return Step::Wait(None),
        };
        let waiting = self
            .candidates
            .iter()
            .enumerate()
            .filter(|(_, (e, state))| e.stage == stage && *state == State::Waiting);
        let best = waiting.min_by_key(|(_, (e, _))| {
            (e.order, e.standing, e.tier, self.likeness(e), e.stack, e.endpoint, e.address)
        });
        let Some((index, &(CandidateRank { standing, .. }, _))) = best else {
            return Step::Wait(None);
        };
        let is_sound_one_running = || {
            let mut running = self.candidates.iter().filter(|(_, state)| *state == State::Running);
            running.any(|(rank, _)| rank.standing != Standing::Stalled)
        };
        let head_start_ends = self
            .last_sound_start
            .filter(|_| standing == Standing::Stalled && is_sound_one_running())
            .map(|time| time + HEAD_START_OVER_STALLED);
        if let Some(time) = self.next_start.max(head_start_ends).filter(|&time| time > now) {
            return Step::Wait(Some(time));
        }
        self.candidates[index].1 = State::Running;
        self.next_start = Some(now + self.delay);
        if standing != Standing::Stalled {
            self.last_sound_start = Some(now);
        }
        Step::Start(index)
    }

    /// How much `rank` has in common with those already tried. Taking the least alike next
    /// alternates families and transports, so that a blocked one costs a single delay.
    fn likeness(&self, rank: &CandidateRank) -> usize {
        let tried = self
            .candidates
            .iter()
            .filter(|(_, state)| matches!(state, State::Running | State::Failed));
        let shared = |other: &CandidateRank| {
            usize::from(other.ipv6 == rank.ipv6) + usize::from(other.stack == rank.stack)
        };
        tried.filter(|(other, _)| other.stage == rank.stage).map(|(other, _)| shared(other)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: u64 = 250;

    /// A candidate that becomes known at `known`, and answers `after` it starts, if ever.
    #[derive(Clone, Copy, Debug)]
    struct Peer {
        rank: CandidateRank,
        known: u64,
        after: Option<u64>,
        accepts: bool,
    }

    /// A candidate and a time.
    type Moment = (usize, u64);

    /// Runs a race in virtual milliseconds. Returns each start, and the winner with its time.
    fn run(peers: &[Peer]) -> (Vec<Moment>, Option<Moment>) {
        let zero = Instant::now();
        let mut race = Race::new(Duration::from_millis(DELAY));
        let (mut starts, mut answers, mut added, mut now) = (Vec::new(), Vec::new(), 0, 0);
        loop {
            while peers.get(added).is_some_and(|peer| peer.known <= now) {
                race.add(peers[added].rank);
                added += 1;
            }
            if added == peers.len() {
                race.seal();
            }
            for (_, index) in
                answers.extract_if(.., |&mut (time, _): &mut (u64, usize)| time <= now)
            {
                if peers[index].accepts {
                    return (starts, Some((index, now)));
                }
                race.failed(index);
            }
            match race.step(zero + Duration::from_millis(now)) {
                Step::Start(index) => {
                    starts.push((index, now));
                    answers.extend(peers[index].after.map(|after| (now + after, index)));
                }
                Step::Lost => return (starts, None),
                Step::Wait(until) => {
                    let timer = until.map(|until| (until - zero).as_millis() as u64);
                    let events = answers.iter().map(|&(time, _)| time).chain(timer);
                    match events.chain(peers.get(added).map(|peer| peer.known)).min() {
                        Some(next) => now = next,
                        None => return (starts, None),
                    }
                }
            }
        }
    }

    fn random_peers(random: &mut fastrand::Rng) -> Vec<Peer> {
        let mut peers: Vec<_> = (0..random.usize(1..10))
            .map(|endpoint| Peer {
                rank: CandidateRank {
                    stage: random.usize(..5).saturating_sub(2),
                    standing: [Standing::Won, Standing::Unknown, Standing::Failed]
                        [random.usize(..3)],
                    stack: random.usize(..3),
                    endpoint,
                    ipv6: random.bool(),
                    ..CandidateRank::default()
                },
                known: random.u64(..3) * random.u64(..400),
                after: (random.u8(..5) > 0).then(|| random.u64(1..700)),
                accepts: random.u8(..4) == 0,
            })
            .collect();
        peers.sort_by_key(|peer| peer.known);
        peers
    }

    #[test]
    fn random_races_keep_every_rule() {
        for seed in 0..20_000 {
            let peers = random_peers(&mut fastrand::Rng::with_seed(seed));
            let (starts, winner) = run(&peers);
            let failed_at = |index: usize| {
                let (_, start) = starts.iter().find(|&&(started, _)| started == index)?;
                peers[index].after.filter(|_| !peers[index].accepts).map(|after| start + after)
            };
            for (n, &(index, time)) in starts.iter().enumerate() {
                assert!(
                    starts[..n].iter().all(|&(other, _)| other != index),
                    "seed {seed}: tried twice"
                );
                for earlier in
                    (0..peers.len()).filter(|&i| peers[i].rank.stage < peers[index].rank.stage)
                {
                    // Every address brings a candidate of stage 0, so only that stage arrives late.
                    assert!(
                        failed_at(earlier).is_some_and(|at| at <= time),
                        "seed {seed}: stage skipped"
                    );
                }
                if let Some(&(_, last)) = starts[..n].last() {
                    let relieved = (0..peers.len())
                        .any(|i| failed_at(i).is_some_and(|at| (last..=time).contains(&at)));
                    assert!(time >= last + DELAY || relieved, "seed {seed}: started early");
                }
            }
            if peers.iter().all(|peer| peer.after.is_some()) {
                assert_eq!(winner.is_some(), peers.iter().any(|peer| peer.accepts), "seed {seed}");
                assert!(
                    winner.is_some() || starts.len() == peers.len(),
                    "seed {seed}: one never tried"
                );
            }
        }
    }

    fn grid(answer: impl Fn(&CandidateRank) -> (Option<u64>, bool)) -> Vec<Peer> {
        let candidates = (0..12).map(|n| CandidateRank {
            stack: n % 2,
            ipv6: n < 6,
            endpoint: n,
            ..CandidateRank::default()
        });
        candidates
            .map(|rank| Peer { rank, known: 0, after: answer(&rank).0, accepts: answer(&rank).1 })
            .collect()
    }

    #[test]
    fn a_blocked_family_or_transport_costs_one_delay() {
        let time = |peers: Vec<Peer>| run(&peers).1.map(|(_, time)| time);
        assert_eq!(time(grid(|e| ((!e.ipv6).then_some(1), true))), Some(DELAY + 1));
        assert_eq!(time(grid(|e| ((e.stack == 1).then_some(1), true))), Some(DELAY + 1));
    }

    #[test]
    fn a_refusal_costs_no_delay() {
        assert_eq!(run(&grid(|e| (Some(1), !e.ipv6))).1.map(|(_, time)| time), Some(2));
    }
}
