//! The connectivity checks (RFC 8445), which choose a pair and go on as consent (RFC 7675). No I/O and no clock.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::candidate::{Candidate, Kind, is_reachable};
use super::credentials::{Credentials, Half};
use super::pair::Pair;
use super::signal::Signal;
use super::stun::{self, Attribute, BINDING, Builder, Class, Message};
use crate::error::{Result, fail};
use crate::sys;

/// The least that RFC 8445 section 14.2 allows.
const PACE: Duration = Duration::from_millis(5);
const MAX_CANDIDATES: usize = 64;
/// The pairs that a peer can add by sending checks from new addresses.
const MAX_DISCOVERED: usize = 256;
const ROLE_CONFLICT: u16 = 487;

/// The local address and the remote one.
pub type Ends = (SocketAddr, SocketAddr);

pub struct Checks {
    pub credentials: Credentials,
    /// The host and relayed candidates, which packets can be sent from.
    origins: Vec<Candidate>,
    /// Each with the generation that it came in.
    remote: Vec<(Candidate, u32)>,
    pairs: Vec<Pair>,
    /// The place in `pairs` of the one in use. It stays while nothing works.
    selected: Option<usize>,
    /// When the last consent of any pair ends.
    lost_at: Option<Instant>,
    /// Whether this end was to control, which makes it the client of the handshake.
    pub role: Option<bool>,
    /// A role conflict changes only this.
    is_controlling: bool,
    /// It answers before it has the peer's credentials, as a browser soon gives up on a silent pair. Otherwise the
    /// peer would begin its handshake, and time out while a person is still carrying the lines.
    pub answers_early: bool,
    tie_breaker: u64,
    next_check: Instant,
    pub output: Vec<(Vec<u8>, Ends)>,
}

impl Checks {
    pub fn new(role: Option<bool>, now: Instant) -> Result<Self> {
        Ok(Self {
            credentials: Credentials::new()?,
            origins: Vec::new(),
            remote: Vec::new(),
            pairs: Vec::new(),
            selected: None,
            lost_at: None,
            role,
            is_controlling: role == Some(true),
            answers_early: false,
            tie_breaker: u64::from_ne_bytes(sys::random()?),
            next_check: now,
            output: Vec::new(),
        })
    }

    /// It does nothing once the role is settled.
    pub fn settle_role(&mut self, is_controlling: bool) {
        if self.role.is_none() {
            (self.role, self.is_controlling) = (Some(is_controlling), is_controlling);
        }
    }

    pub fn selected(&self) -> Option<&Pair> {
        self.selected.map(|place| &self.pairs[place])
    }

    pub fn is_lost(&self, now: Instant) -> bool {
        self.selected.and(self.lost_at).is_some_and(|time| time <= now)
    }

    pub fn remote(&self) -> impl Iterator<Item = &Candidate> {
        self.remote.iter().map(|(candidate, _)| candidate)
    }

    /// The addresses that a relay has to let in.
    pub fn peers(&self) -> Vec<IpAddr> {
        self.remote().map(|candidate| candidate.address.ip()).collect()
    }

    pub fn is_proven(&self, source: SocketAddr) -> bool {
        self.selected()
            .into_iter()
            .chain(&self.pairs)
            .any(|pair| pair.is_proven && pair.remote.address == source)
    }

    fn pair_up(&mut self, local: Candidate, remote: Candidate, generation: u32, now: Instant) {
        match self.pairs.iter_mut().find(|pair| pair.ends() == (local.address, remote.address)) {
            Some(pair) => {
                if pair.generation < generation {
                    (pair.generation, pair.is_nominated) = (generation, false);
                    pair.trigger(now);
                }
                pair.remote = remote;
            }
            None if local.address.is_ipv6() == remote.address.is_ipv6() => {
                self.pairs.push(Pair::new(local, remote, generation, now))
            }
            None => {}
        }
    }

    /// The pair in use stays listed, until another takes its place.
    fn drop_pairs(&mut self, is_gone: impl Fn(&Pair) -> bool) {
        let in_use = self.selected().map(Pair::ends);
        self.pairs.retain(|pair| !is_gone(pair) || Some(pair.ends()) == in_use);
        self.selected = self.pairs.iter().position(|pair| Some(pair.ends()) == in_use);
    }

    /// Makes these the local candidates that can be used.
    pub fn set_origins(&mut self, origins: Vec<Candidate>, now: Instant) {
        if origins == self.origins {
            return;
        }
        self.drop_pairs(|pair| !origins.contains(&pair.local));
        for &local in &origins {
            for (remote, generation) in self.remote.clone() {
                self.pair_up(local, remote, generation, now);
            }
        }
        // A peer that only answered has no candidates.
        if let Some(Pair { remote, generation, .. }) = self.selected() {
            let (remote, generation) = (*remote, *generation);
            origins.iter().for_each(|&local| self.pair_up(local, remote, generation, now));
        }
        self.origins = origins;
        self.start_over(now);
    }

    /// For a change of the network.
    pub fn start_over(&mut self, now: Instant) {
        self.pairs.iter_mut().for_each(|pair| pair.start_over(now));
    }

    /// Whether both ends still offer its candidates.
    fn is_offered(&self, pair: &Pair) -> bool {
        self.origins.contains(&pair.local)
            && (pair.remote.kind == Kind::PeerReflexive
                || self.remote().any(|known| *known == pair.remote))
    }

    /// Takes all of them or none.
    pub fn add(&mut self, signals: Vec<Signal>, now: Instant) -> Result<()> {
        let (mut credentials, mut new, mut is_lite) = (self.credentials.clone(), Vec::new(), false);
        for signal in signals {
            match signal {
                Signal::Fragment(value) => credentials.take(Half::Fragment, value)?,
                Signal::Password(value) => credentials.take(Half::Password, value)?,
                Signal::Candidate(candidate) => new.push(candidate),
                Signal::Lite => is_lite = true,
            }
        }
        let generation = credentials.latest().number;
        let mut remote = self.remote.clone();
        for &candidate in &new {
            let known = remote.iter().position(|(known, _)| known.address == candidate.address);
            let candidate = known.map_or(candidate, |place| remote.remove(place).0);
            remote.push((candidate, generation));
            // A peer that roams leaves old ones behind.
            if remote.len() > MAX_CANDIDATES {
                let is_dead = |(known, _): &(Candidate, u32)| {
                    let is_live = |pair: &Pair| pair.remote == *known && pair.has_consent(now);
                    self.selected.is_some()
                        && !new.contains(known)
                        && !self.pairs.iter().any(is_live)
                };
                let Some(oldest) = remote.iter().position(is_dead) else {
                    fail!(
                        Unable,
                        "the peer has more than the limit of {MAX_CANDIDATES} candidates"
                    );
                };
                remote.remove(oldest);
            }
        }
        self.credentials = credentials;
        self.set_remote(remote, now);
        let latest = self.credentials.latest();
        match latest.peer_fragment().filter(|_| latest.is_complete()) {
            _ if is_lite => self.settle_role(true),
            // Both ends compare the same two random names.
            Some(fragment) => self.settle_role(*latest.own_fragment > *fragment),
            None => {}
        }
        Ok(())
    }

    pub fn remove(&mut self, signals: &[Signal], now: Instant) {
        let is_gone = |known: &Candidate| {
            signals
                .iter()
                .any(|each| matches!(each, Signal::Candidate(c) if c.address == known.address))
        };
        self.set_remote(
            self.remote.iter().copied().filter(|(known, _)| !is_gone(known)).collect(),
            now,
        );
    }

    fn set_remote(&mut self, remote: Vec<(Candidate, u32)>, now: Instant) {
        let old = std::mem::replace(&mut self.remote, remote.clone());
        let has = |all: &[(Candidate, u32)], wanted| all.iter().any(|(known, _)| *known == wanted);
        self.drop_pairs(|pair| has(&old, pair.remote) && !has(&remote, pair.remote));
        for (remote, generation) in remote.into_iter().filter(|each| !old.contains(each)) {
            for local in self.origins.clone() {
                self.pair_up(local, remote, generation, now);
            }
        }
    }

    /// Returns whether it was for ICE, and so is no data. Data may look like STUN, but cannot have its integrity.
    pub fn receive(&mut self, datagram: &[u8], ends: Ends, now: Instant) -> bool {
        let Some(message) = Message::parse(datagram).filter(|message| message.method() == BINDING)
        else {
            return false;
        };
        match message.class() {
            Class::Request => self.answer(&message, ends, now).is_some(),
            Class::Success | Class::Error => self.take_answer(&message, ends, now),
            Class::Indication => message.is_keep_alive(),
        }
    }

    /// RFC 8445 section 7.3. `None` if it is not the peer's.
    fn answer(&mut self, request: &Message<'_>, ends: Ends, now: Instant) -> Option<()> {
        let (own, peer) = request.text(Attribute::Username)?.split_once(':')?;
        let generation = self.credentials.all().find(|each| each.own_fragment == own)?;
        if !request.is_signed_with(&generation.own_key) {
            return None;
        }
        let (key, number) = (generation.own_key.clone(), generation.number);
        let is_stranger = generation.peer_fragment().is_some_and(|known| known != peer);
        let is_ready = generation.is_complete() || self.selected.is_some() || self.answers_early;
        let local = self.origins.iter().copied().find(|origin| origin.address == ends.0);
        let Some(local) = local.filter(|_| is_ready && !is_stranger && is_reachable(ends.1)) else {
            return Some(());
        };
        if self.wins_role_conflict(request) {
            let code = [0, 0, (ROLE_CONFLICT / 100) as u8, (ROLE_CONFLICT % 100) as u8];
            let refusal =
                Builder::new(Class::Error, BINDING, request.id()).with(Attribute::ErrorCode, &code);
            self.output.push((refusal.signed(&key), ends));
            return Some(());
        }
        if self.pairs.iter().all(|pair| pair.ends() != ends)
            && !self.discover(local, ends.1, request, now)
        {
            return Some(());
        }
        let pair = self.pairs.iter_mut().find(|pair| pair.ends() == ends)?;
        if !pair.works(now) || pair.generation < number {
            pair.trigger(now);
        }
        (pair.is_proven, pair.generation) = (true, pair.generation.max(number));
        pair.is_nominated |= !self.is_controlling && request.get(Attribute::UseCandidate).is_some();
        let answer = Builder::new(Class::Success, BINDING, request.id());
        self.output
            .push((answer.with_address(Attribute::MappedAddress, ends.1).signed(&key), ends));
        Some(())
    }

    /// Adds the pair that a check has come over, if there is room.
    fn discover(
        &mut self,
        local: Candidate,
        address: SocketAddr,
        request: &Message<'_>,
        now: Instant,
    ) -> bool {
        let is_discovered = |pair: &Pair| pair.remote.kind == Kind::PeerReflexive;
        let count = |pairs: &[Pair]| pairs.iter().filter(|pair| is_discovered(pair)).count();
        if count(&self.pairs) >= MAX_DISCOVERED {
            self.drop_pairs(|pair| is_discovered(pair) && pair.turn(true).is_none());
        }
        let priority = request.number(Attribute::Priority).unwrap_or(0);
        let known = self.remote().copied().find(|known| known.address == address);
        let has_room = count(&self.pairs) < MAX_DISCOVERED;
        if has_room {
            let remote =
                known.unwrap_or(Candidate { address, kind: Kind::PeerReflexive, priority });
            self.pairs.push(Pair::new(local, remote, 0, now));
        }
        has_room
    }

    /// RFC 8445 section 7.3.1.1. If this end loses, it changes its role.
    fn wins_role_conflict(&mut self, request: &Message<'_>) -> bool {
        let same = if self.is_controlling { Attribute::Controlling } else { Attribute::Controlled };
        let theirs =
            request.get(same).and_then(|bytes| bytes.try_into().ok()).map(u64::from_be_bytes);
        let Some(theirs) = theirs.filter(|_| self.role.is_some()) else { return false };
        let was_controlling =
            std::mem::replace(&mut self.is_controlling, self.tie_breaker >= theirs);
        was_controlling == self.is_controlling
    }

    /// RFC 8445 section 7.2.5. Returns whether it is an answer to us, however late.
    fn take_answer(&mut self, answer: &Message<'_>, ends: Ends, now: Instant) -> bool {
        let mut keys = self.credentials.all().rev().filter_map(|each| each.for_checks());
        let is_signed = keys.any(|(_, key)| answer.is_signed_with(&key));
        let asked = |(place, pair): (usize, &Pair)| Some((place, pair.role_in(answer.id())?));
        let Some((place, as_controlling)) = self.pairs.iter().enumerate().find_map(asked) else {
            return is_signed;
        };
        let pair = &mut self.pairs[place];
        match answer.class() {
            _ if !is_signed || pair.ends() != ends => {}
            Class::Success => {
                pair.on_answer(answer.id(), self.selected == Some(place), now);
                self.lost_at = self.lost_at.max(pair.consent_ends());
            }
            _ if answer.error().is_some_and(|(code, _)| code == ROLE_CONFLICT) => {
                self.is_controlling = !as_controlling;
                pair.trigger(now);
            }
            _ => {}
        }
        true
    }

    /// The best pair that works. A controlled end begins only on one that was nominated.
    fn select(&mut self, now: Instant) {
        let is_eligible =
            |pair: &Pair| self.is_controlling || pair.is_nominated || self.selected.is_some();
        let usable = |(_, pair): &(usize, &Pair)| {
            pair.works(now) && is_eligible(pair) && self.is_offered(pair)
        };
        let merit = |(place, pair): &(usize, &Pair)| {
            let is_chosen = !self.is_controlling && pair.is_nominated;
            let is_in_use = self.selected == Some(*place);
            (is_chosen, pair.generation, pair.priority(self.is_controlling), is_in_use)
        };
        let best =
            self.pairs.iter().enumerate().filter(usable).max_by_key(merit).map(|(place, _)| place);
        if let Some(place) = best.filter(|_| best != self.selected) {
            self.selected = best;
            // That nominates it, and begins its checks of consent.
            self.pairs[place].trigger(now);
        }
    }

    fn send_check(&mut self, place: usize, now: Instant) -> Result<()> {
        let pair = &mut self.pairs[place];
        let Some((name, key)) = self.credentials.for_checks(pair.generation) else { return Ok(()) };
        let (id, nominates) =
            (stun::new_id()?, self.is_controlling && self.selected == Some(place));
        let role = if self.is_controlling { Attribute::Controlling } else { Attribute::Controlled };
        let check = Builder::new(Class::Request, BINDING, id)
            .with(Attribute::Username, name.as_bytes())
            .with(Attribute::Priority, &pair.local.reflexive_priority().to_be_bytes())
            .with(role, &self.tie_breaker.to_be_bytes());
        let check = if nominates { check.with(Attribute::UseCandidate, &[]) } else { check };
        self.output.push((check.signed(&key), pair.ends()));
        pair.on_sent(id, nominates, self.is_controlling, now);
        Ok(())
    }

    /// The pairs that wait for a check, each with its time and its order among those that are due.
    fn turns(&self, now: Instant) -> impl Iterator<Item = (Instant, impl Ord + use<>, usize)> {
        let may_rest = self.selected().is_some_and(|pair| pair.works(now) && self.is_offered(pair));
        self.pairs.iter().enumerate().filter_map(move |(place, pair)| {
            let is_in_use = self.selected == Some(place);
            let (due, urgency) =
                pair.turn(may_rest).filter(|_| !is_in_use || self.is_offered(pair))?;
            Some((due, (!is_in_use, urgency, Reverse(pair.priority(self.is_controlling))), place))
        })
    }

    /// Chooses a pair, and makes the check that is due. Returns when to come back.
    pub fn poll(&mut self, now: Instant) -> Result<Option<Instant>> {
        if !self.credentials.all().any(|each| each.is_complete()) || self.is_lost(now) {
            return Ok(None);
        }
        self.select(now);
        let due = self.turns(now).filter(|(due, ..)| *due <= now && self.next_check <= now);
        if let Some((_, place)) = due.map(|(_, order, place)| (order, place)).min() {
            self.send_check(place, now)?;
            self.next_check = now + PACE;
            self.select(now);
        }
        let next_check = self.turns(now).map(|(due, ..)| due.max(self.next_check)).min();
        Ok(next_check.into_iter().chain(self.selected.and(self.lost_at)).min())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::ice::pair::CONSENT;

    /// Two ends with three addresses each, in virtual time.
    struct World {
        ends: [Checks; 2],
        now: Instant,
        chance: fastrand::Rng,
    }

    fn hosts(end: u8) -> Vec<Candidate> {
        (0..3)
            .map(|n| Candidate::new(([10, end, 0, n + 1], 9).into(), Kind::Host, n.into()))
            .collect()
    }

    impl World {
        fn new(seed: u64, roles: [Option<bool>; 2]) -> Self {
            let now = Instant::now();
            let ends = roles.map(|role| Checks::new(role, now).unwrap());
            let mut world = Self { ends, now, chance: fastrand::Rng::with_seed(seed) };
            for end in 0..2 {
                world.ends[end].set_origins(hosts(end as u8), now);
                world.signal(end);
            }
            world
        }

        fn signal(&mut self, from: usize) {
            let own = self.ends[from].credentials.latest().clone();
            let lines = [Signal::Fragment(own.own_fragment), Signal::Password(own.own_password)];
            let lines =
                lines.into_iter().chain(hosts(from as u8).into_iter().map(Signal::Candidate));
            self.ends[1 - from].add(lines.collect(), self.now).unwrap();
        }

        /// A tenth of the packets is lost, and all that `passes` does not let through.
        fn run(&mut self, time: Duration, passes: impl Fn([u8; 2]) -> bool) {
            let (until, last) =
                (self.now + time, |a: SocketAddr| a.to_string().as_bytes()[7] - b'0');
            while self.now < until {
                self.now += PACE;
                for end in 0..2 {
                    self.ends[end].poll(self.now).unwrap();
                    for (packet, (from, to)) in std::mem::take(&mut self.ends[end].output) {
                        if self.chance.u8(..10) > 0 && passes([last(from), last(to)]) {
                            assert!(self.ends[1 - end].receive(&packet, (to, from), self.now));
                        }
                    }
                }
            }
        }

        fn agreed_pair(&self) -> Option<Ends> {
            let [near, far] = self.ends.each_ref().map(|end| end.selected().map(Pair::ends));
            near.filter(|&(local, remote)| far == Some((remote, local)))
        }
    }

    #[test]
    fn both_ends_settle_on_the_one_pair_that_passes_whatever_their_roles() {
        for seed in 0..60 {
            let roles = [None, Some(true), Some(false)][seed as usize % 3];
            let mut world = World::new(seed, [roles; 2]);
            world.run(Duration::from_secs(10), |hosts| hosts == [3, 3]);
            assert_eq!(
                world.agreed_pair(),
                Some((hosts(0)[2].address, hosts(1)[2].address)),
                "{seed}"
            );
            assert_ne!(world.ends[0].is_controlling, world.ends[1].is_controlling, "{seed}");
        }
    }

    #[test]
    fn a_pair_that_dies_is_left_and_consent_ends_in_time() {
        for seed in 0..20 {
            let mut world = World::new(seed, [None; 2]);
            world.run(Duration::from_secs(20), |hosts| hosts == [1, 1]);
            world.run(Duration::from_secs(20), |hosts| hosts == [2, 2]);
            assert_eq!(
                world.agreed_pair(),
                Some((hosts(0)[1].address, hosts(1)[1].address)),
                "{seed}"
            );
            world.run(CONSENT / 2, |_| false);
            assert!(!world.ends[0].is_lost(world.now), "{seed}");
            world.run(CONSENT / 2, |_| false);
            assert!(world.ends.iter().all(|end| end.is_lost(world.now)), "{seed}");
        }
    }

    #[test]
    fn a_restart_keeps_the_path_while_its_lines_are_on_their_way() {
        let mut world = World::new(1, [None; 2]);
        world.run(Duration::from_secs(5), |_| true);
        for round in 1..10 {
            world.ends[round % 2].credentials.restart().unwrap();
            for from in [round % 2, 1 - round % 2] {
                world.run(CONSENT + CONSENT / 2, |_| true);
                assert!(
                    world.ends.iter().all(|end| end.selected().unwrap().has_consent(world.now))
                );
                world.signal(from);
            }
            assert!(world.ends.iter().all(|end| end.credentials.latest().number == round as u32));
        }
    }
}
