//! Each task's one deadline, in a binary heap. Most deadlines are far off and are cancelled, which in a
//! heap takes a step or two.

use std::time::Instant;

const ABSENT: u32 = u32::MAX;

#[derive(Default)]
pub struct Deadlines {
    /// Each with its task.
    heap: Vec<(Instant, u32)>,
    /// By task: its place in the heap.
    places: Vec<u32>,
}

impl Deadlines {
    pub fn is_empty(&self) -> bool {
        self.heap.is_empty()
    }

    /// The task that has a deadline, if just one has.
    pub fn only(&self) -> Option<u32> {
        if let [(_, task)] = self.heap[..] { Some(task) } else { None }
    }

    pub fn first(&self) -> Option<Instant> {
        self.heap.first().map(|&(time, _)| time)
    }

    #[inline]
    fn place_of(&self, task: u32) -> Option<usize> {
        self.places.get(task as usize).filter(|&&place| place != ABSENT).map(|&at| at as usize)
    }

    #[inline]
    pub fn set(&mut self, task: u32, deadline: Option<Instant>) {
        match (self.place_of(task), deadline) {
            (None, None) => {}
            (None, Some(time)) => self.insert(task, time),
            (Some(place), None) => self.remove(place),
            (Some(place), Some(time)) if self.heap[place].0 == time => {}
            (Some(place), Some(time)) => self.sift(place, (time, task)),
        }
    }

    /// Takes the task of the first deadline, if that has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<u32> {
        let &(_, task) = self.heap.first().filter(|&&(time, _)| time <= now)?;
        self.remove(0);
        Some(task)
    }

    /// Gives up the room that tasks have left.
    pub fn shrink(&mut self) {
        let used = self.places.iter().rposition(|&place| place != ABSENT);
        self.places.truncate(used.map_or(0, |last| last + 1));
        self.places.shrink_to_fit();
        self.heap.shrink_to_fit();
    }

    #[inline(never)]
    fn insert(&mut self, task: u32, time: Instant) {
        if self.places.len() <= task as usize {
            self.places.resize(task as usize + 1, ABSENT);
        }
        self.heap.push((time, task));
        self.sift(self.heap.len() - 1, (time, task));
    }

    #[inline(never)]
    fn remove(&mut self, place: usize) {
        let (_, task) = self.heap.swap_remove(place);
        self.places[task as usize] = ABSENT;
        if let Some(&moved) = self.heap.get(place) {
            self.sift(place, moved);
        }
    }

    /// Puts `entry` in place of the one at `place`, and then up or down to where it belongs.
    #[inline(never)]
    fn sift(&mut self, mut place: usize, entry: (Instant, u32)) {
        while place > 0 && entry < self.heap[(place - 1) / 2] {
            let parent = (place - 1) / 2;
            self.put(place, self.heap[parent]);
            place = parent;
        }
        while let Some(child) = self.earlier_child(place).filter(|&child| self.heap[child] < entry)
        {
            self.put(place, self.heap[child]);
            place = child;
        }
        self.put(place, entry);
    }

    fn earlier_child(&self, place: usize) -> Option<usize> {
        let left = 2 * place + 1;
        let earliest = self.heap.get(left)?;
        Some(left + usize::from(self.heap.get(left + 1).is_some_and(|right| right < earliest)))
    }

    fn put(&mut self, place: usize, entry: (Instant, u32)) {
        self.heap[place] = entry;
        self.places[entry.1 as usize] = place as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;
    use std::time::Duration;

    #[test]
    fn tasks_come_due_in_the_order_of_their_latest_deadlines() {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), Instant::now());
        let (mut deadlines, mut wanted) = (Deadlines::default(), HashMap::new());
        for _ in 0..20_000 {
            let task = random.u32(..100);
            let time = (random.u8(..4) > 0).then(|| now + Duration::from_millis(random.u64(..300)));
            deadlines.set(task, time);
            wanted.insert(task, time);
            if random.u8(..10) == 0 {
                deadlines.shrink();
                now += Duration::from_millis(random.u64(..20));
            }
            let due = wanted.extract_if(|_, time| time.is_some_and(|time| time <= now));
            let mut due: Vec<_> = due.map(|(task, time)| (time, task)).collect();
            due.sort();
            let popped = std::iter::from_fn(|| deadlines.pop_due(now));
            assert!(popped.eq(due.into_iter().map(|(_, task)| task)));
            assert_eq!(deadlines.first(), wanted.values().flatten().min().copied());
        }
    }
}
