//! Takes the early data of a ClientHello once (RFC 8446 section 8.2). No I/O and no clock.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

/// BoringSSL refuses early data if the age of its ticket is off by more than a minute, either way. So
/// a ClientHello is good for two minutes, and a little more as it counts in seconds.
const FRESH_FOR: Duration = Duration::from_secs(125);
const CAPACITY: usize = 256 * 1024;

/// The start of a ClientHello's random value.
type Fingerprint = [u8; 16];

#[derive(Default)]
pub struct FirstFlights {
    seen: HashSet<Fingerprint>,
    /// With the time when each may be forgotten; oldest first.
    order: VecDeque<(Instant, Fingerprint)>,
}

impl FirstFlights {
    /// Whether it is new, and will be known again. Forgetting one to make room would let it be replayed.
    pub fn admit(&mut self, hello: Fingerprint, now: Instant) -> bool {
        while let Some((_, old)) = self.order.pop_front_if(|(expiry, _)| *expiry <= now) {
            self.seen.remove(&old);
        }
        let is_new = self.seen.len() < CAPACITY && self.seen.insert(hello);
        self.order.extend(is_new.then_some((now + FRESH_FOR, hello)));
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_register_refuses_new_flights_and_still_knows_the_old() {
        let (mut flights, now) = (FirstFlights::default(), Instant::now());
        let hello = |number: usize| (number as u128).to_be_bytes();
        assert!((0..CAPACITY).all(|number| flights.admit(hello(number), now)));
        let late = now + Duration::from_secs(120);
        assert!(!flights.admit(hello(CAPACITY), late) && !flights.admit(hello(0), late));
        assert!(flights.admit(hello(CAPACITY), now + FRESH_FOR));
    }
}
