//! The table that the listeners of one UDP port have in common: who they are, and who has which peer.
//!
//! It lies in shared memory. Its one lock, the turn to read, lapses by itself, so a listener that dies or
//! stops holds nobody up for long. The layout's version is part of the file's name.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::security::mac;
use crate::sys::shared_memory::Words;

/// The places of the header's words.
const SECRET: usize = 0;
const ADMISSIONS: usize = 4;
/// One more than the highest seat that was ever taken.
const SEATS_USED: usize = 5;
/// When the present turn to read began, or 0; and the number of turns so far.
const TURN_SINCE: usize = 6;
const TURNS: usize = 7;
const SEATS: usize = 8;

/// In milliseconds.
const LONGEST_TURN: u64 = 20;

const SEAT_BITS: u32 = 10;
const MOST_SEATS: usize = 1 << SEAT_BITS;
/// The words of a seat. The first is 0 while it is vacant.
const RELAY: usize = 0;
const MEMBER: usize = 1;
const IS_LISTENING: usize = 2;
const SEAT_WORDS: usize = 4;

/// A claim is a word: the start of its key's hash, and a member.
const CLAIMS: usize = SEATS + MOST_SEATS * SEAT_WORDS;
const MOST_CLAIMS: usize = 1 << 18;
/// A claim lies within this many words of where its hash points.
const WINDOW: usize = 64;
const MEMBER_BITS: u32 = 24;

pub const WORDS: usize = CLAIMS + MOST_CLAIMS + WINDOW;
/// All that a listener touches while it is alone.
pub const FIRST_WORDS: usize = SEATS + SEAT_WORDS;

/// A seat, and the number of its admission, so that what an earlier holder left counts for nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Member(pub u32);

/// The keyed hash of what is claimed.
#[derive(Clone, Copy)]
pub struct Key {
    place: usize,
    mark: u64,
}

pub struct Roster(Words);

impl Roster {
    pub fn new(words: Words, secret: Option<[u8; 32]>) -> Self {
        for (word, bytes) in
            words[SECRET..].iter().zip(secret.iter().flat_map(|secret| secret.as_chunks().0))
        {
            word.store(u64::from_le_bytes(*bytes), SeqCst);
        }
        Self(words)
    }

    /// What all members make of `message`, and nobody else can.
    pub fn derive(&self, purpose: &str, message: &[u8]) -> [u8; 32] {
        let secret: [_; 4] =
            std::array::from_fn(|place| self.0[SECRET + place].load(SeqCst).to_le_bytes());
        mac(secret.as_flattened(), &[purpose.as_bytes(), b":", message].concat())
    }

    /// Returns the turn's number, unless another member has the turn. `now` is in milliseconds.
    pub fn begin_turn(&self, now: u64) -> Option<u64> {
        let take = |since: u64| (since.abs_diff(now) > LONGEST_TURN).then_some(now);
        self.0[TURN_SINCE].fetch_update(SeqCst, SeqCst, take).ok()?;
        Some(self.0[TURNS].fetch_add(1, SeqCst))
    }

    pub fn end_turn(&self, began: u64) {
        // It fails if the turn has lapsed, and is another's.
        let _ = self.0[TURN_SINCE].compare_exchange(began, 0, SeqCst, SeqCst);
    }

    fn seat(&self, member: Member) -> &[AtomicU64] {
        &self.0[SEATS + member.0 as usize % MOST_SEATS * SEAT_WORDS..][..SEAT_WORDS]
    }

    /// `relay` names the socket on which it takes what others pass on. `None` if every seat is taken.
    pub fn join(&self, relay: u64, is_listening: bool) -> Option<Member> {
        let takes = |&seat: &u32| {
            self.seat(Member(seat))[RELAY].compare_exchange(0, relay, SeqCst, SeqCst).is_ok()
        };
        let seat = (0..MOST_SEATS as u32).find(takes)?;
        let admission =
            self.0[ADMISSIONS].fetch_add(1, SeqCst) % ((1 << (MEMBER_BITS - SEAT_BITS)) - 1) + 1;
        let member = Member((admission as u32) << SEAT_BITS | seat);
        self.0[SEATS_USED].fetch_max(u64::from(seat) + 1, SeqCst);
        self.set_listening(member, is_listening);
        self.seat(member)[MEMBER].store(member.0.into(), SeqCst);
        Some(member)
    }

    /// Gives a member another relay, unless somebody else has done that first.
    pub fn move_relay(&self, member: Member, old: u64, new: u64) -> bool {
        self.seat(member)[RELAY].compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }

    /// Frees its seat and all its claims, unless it has moved on from `relay`.
    pub fn remove(&self, member: Member, relay: u64) {
        // The seat is held meanwhile, so that it has no next holder to disturb.
        if self.move_relay(member, relay, u64::MAX) {
            self.seat(member)[MEMBER].store(0, SeqCst);
            self.seat(member)[RELAY].store(0, SeqCst);
        }
    }

    /// `None` once it has gone.
    pub fn relay_of(&self, member: Member) -> Option<u64> {
        let seat = self.seat(member);
        let relay = seat[RELAY].load(SeqCst);
        (member.0 != 0 && seat[MEMBER].load(SeqCst) == u64::from(member.0) && relay != 0)
            .then_some(relay)
    }

    pub fn set_listening(&self, member: Member, is_listening: bool) {
        self.seat(member)[IS_LISTENING].store(is_listening.into(), SeqCst);
    }

    pub fn is_listening(&self, member: Member) -> bool {
        self.seat(member)[IS_LISTENING].load(SeqCst) != 0
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        let used = self.0[SEATS_USED].load(SeqCst).min(MOST_SEATS as u64) as u32;
        let holders =
            (0..used).map(|seat| Member(self.seat(Member(seat))[MEMBER].load(SeqCst) as u32));
        holders.filter(|&member| self.relay_of(member).is_some())
    }

    pub fn key(&self, bytes: &[u8]) -> Key {
        let hash = self.derive("claim", bytes);
        let word = |place: usize| u64::from_le_bytes(hash.as_chunks().0[place]);
        Key { place: word(0) as usize % MOST_CLAIMS, mark: word(1) << MEMBER_BITS }
    }

    /// Where a member that takes no new peers sends this one. All that see the same listeners agree.
    pub fn listener_for(&self, key: Key) -> Option<Member> {
        let weight =
            |member: &Member| (key.mark ^ u64::from(member.0)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.members().filter(|&member| self.is_listening(member)).max_by_key(weight)
    }

    fn window(&self, key: Key) -> &[AtomicU64] {
        &self.0[CLAIMS + key.place..][..WINDOW]
    }

    fn claimant(&self, claim: u64) -> Option<Member> {
        Some(Member(claim as u32 & ((1 << MEMBER_BITS) - 1)))
            .filter(|&member| self.relay_of(member).is_some())
    }

    pub fn holder(&self, key: Key) -> Option<Member> {
        let claims = self.window(key).iter().map(|word| word.load(SeqCst));
        claims
            .filter(|claim| claim >> MEMBER_BITS << MEMBER_BITS == key.mark)
            .find_map(|claim| self.claimant(claim))
    }

    /// Returns who has it now. With no room to say so, that is `member` all the same.
    pub fn claim(&self, key: Key, member: Member) -> Member {
        let own = key.mark | u64::from(member.0);
        if let Some(holder) = self.holder(key) {
            return holder;
        }
        for word in self.window(key) {
            let old = word.load(SeqCst);
            if self.claimant(old).is_none()
                && word.compare_exchange(old, own, SeqCst, SeqCst).is_ok()
            {
                // Of two that claim at once, the one that stands first has it.
                let holder = self.holder(key).unwrap_or(member);
                if holder != member {
                    word.store(0, SeqCst);
                }
                return holder;
            }
        }
        member
    }

    pub fn release(&self, key: Key, member: Member) {
        let own = key.mark | u64::from(member.0);
        for word in self.window(key).iter().filter(|word| word.load(SeqCst) == own) {
            word.store(0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roster() -> Roster {
        Roster::new(Words::map(WORDS, None).unwrap(), Some([7; 32]))
    }

    #[test]
    fn members_that_claim_at_once_agree_on_one() {
        let roster = roster();
        let keys: Vec<_> = (0..20_000u32).map(|number| roster.key(&number.to_le_bytes())).collect();
        let claim_all = |relay| {
            let member = roster.join(relay, true).unwrap();
            keys.iter().map(|&key| roster.claim(key, member) == member).collect::<Vec<_>>()
        };
        let won = std::thread::scope(|scope| {
            [1, 2, 3]
                .map(|relay| scope.spawn(move || claim_all(relay)))
                .map(|thread| thread.join().unwrap())
        });
        assert!((0..keys.len()).all(|key| won.iter().filter(|won| won[key]).count() == 1));
    }

    #[test]
    fn it_holds_the_peers_of_two_full_listeners() {
        let roster = roster();
        let member = roster.join(1, true).unwrap();
        let keys = (0..2 * 65_536u32).map(|number| roster.key(&number.to_le_bytes()));
        assert!(
            keys.map(|key| (roster.claim(key, member), roster.holder(key)))
                .all(|both| both == (member, Some(member)))
        );
    }

    #[test]
    fn the_next_holder_of_a_seat_inherits_no_claim() {
        let roster = roster();
        let (old, key) = (roster.join(1, true).unwrap(), roster.key(b"peer"));
        roster.claim(key, old);
        roster.remove(old, 1);
        let new = roster.join(2, false).unwrap();
        assert!(new != old && roster.holder(key).is_none() && roster.listener_for(key).is_none());
    }
}
