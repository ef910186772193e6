//! A map with a bounded number of entries, each of which expires.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::time::Instant;

pub struct ExpiringMap<K, V> {
    capacity: usize,
    serial: u64,
    entries: foldhash::HashMap<K, (V, (Instant, u64))>,
    by_expiry: BTreeMap<(Instant, u64), K>,
}

impl<K: Clone + Eq + Hash, V> ExpiringMap<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, serial: 0, entries: HashMap::default(), by_expiry: BTreeMap::new() }
    }

    pub fn get(&self, key: &K, now: Instant) -> Option<&V> {
        self.entries.get(key).filter(|(_, (expiry, _))| *expiry > now).map(|(value, _)| value)
    }

    /// When the map is full, the entry that expires first makes room.
    pub fn insert(&mut self, key: K, value: V, expiry: Instant) {
        self.remove(&key);
        if self.entries.len() >= self.capacity
            && let Some((_, first)) = self.by_expiry.pop_first()
        {
            self.entries.remove(&first);
        }
        self.serial += 1;
        self.by_expiry.insert((expiry, self.serial), key.clone());
        self.entries.insert(key, (value, (expiry, self.serial)));
    }

    pub fn iter(&self, now: Instant) -> impl Iterator<Item = (&K, &V)> {
        self.by_expiry.values().filter_map(move |key| Some((key, self.get(key, now)?)))
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    pub fn remove(&mut self, key: &K) {
        if let Some((_, place)) = self.entries.remove(key) {
            self.by_expiry.remove(&place);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn entries_expire_and_the_soonest_makes_room() {
        let now = Instant::now();
        let at = |seconds| now + Duration::from_secs(seconds);
        let mut map = ExpiringMap::new(2);
        map.insert("a", 1, at(30));
        map.insert("b", 2, at(10));
        map.insert("c", 3, at(20));
        assert_eq!(["a", "b", "c"].map(|key| map.get(&key, now)), [Some(&1), None, Some(&3)]);
        assert_eq!(["a", "c"].map(|key| map.get(&key, at(20))), [Some(&1), None]);
    }
}
