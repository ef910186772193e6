//! Which flow of a multiplexed group sends next (RFC 8260 section 3). No I/O and no clock.

use std::collections::BTreeSet;

use crate::properties::{Id, PropertySet};

/// About what one packet carries.
pub const PACKET: usize = 1200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    FirstCome,
    RoundRobin,
    RoundRobinPerPacket,
    Priority,
    FairCapacity,
    WeightedFair,
}

impl Policy {
    pub fn of(properties: &PropertySet) -> Self {
        match properties.text(Id::ConnScheduler).unwrap_or_default() {
            "first come first served" => Self::FirstCome,
            "round robin" => Self::RoundRobin,
            "round robin per packet" => Self::RoundRobinPerPacket,
            "priority" => Self::Priority,
            "fair capacity" => Self::FairCapacity,
            _ => Self::WeightedFair,
        }
    }
}

/// A flow's place in the queue. Lower goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    rank: u128,
    serial: u64,
    pub flow: usize,
}

/// What the scheduler knows of a flow.
#[derive(Default)]
pub struct Account {
    pub priority: u32,
    /// The virtual time at which what it has sent is paid for.
    finish: u128,
    ticket: Option<Ticket>,
}

impl Account {
    /// Whether the flow waits, and comes after the holder of `other`.
    pub fn is_behind(&self, other: Ticket) -> bool {
        self.ticket.is_some_and(|ticket| ticket > other)
    }
}

pub struct Scheduler {
    pub policy: Policy,
    waiting: BTreeSet<Ticket>,
    serial: u64,
    virtual_time: u128,
}

impl Scheduler {
    pub fn new(policy: Policy) -> Self {
        Self { policy, waiting: BTreeSet::new(), serial: 0, virtual_time: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Numbers a write, for first come, first served.
    pub fn stamp(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Queues a flow whose next write has `stamp`, unless it is queued.
    pub fn enqueue(&mut self, flow: usize, account: &mut Account, stamp: u64) {
        if account.ticket.is_some() {
            return;
        }
        // A flow that was quiet has earned nothing.
        account.finish = account.finish.max(self.virtual_time);
        let rank = match self.policy {
            Policy::FirstCome => stamp.into(),
            Policy::RoundRobin | Policy::RoundRobinPerPacket => 0,
            Policy::Priority => account.priority.into(),
            Policy::FairCapacity | Policy::WeightedFair => account.finish,
        };
        let ticket = Ticket { rank, serial: self.stamp(), flow };
        self.waiting.insert(*account.ticket.insert(ticket));
    }

    /// The next in line after `skipped`, who could not send, and how much of its write it may send.
    pub fn next(&self, skipped: Option<Ticket>) -> Option<(Ticket, usize)> {
        use std::ops::Bound::{Excluded, Unbounded};
        let ticket = self.waiting.range((skipped.map_or(Unbounded, Excluded), Unbounded)).next()?;
        let quantum = match self.policy {
            _ if self.waiting.len() == 1 => usize::MAX,
            Policy::FirstCome | Policy::RoundRobin => usize::MAX,
            Policy::RoundRobinPerPacket => PACKET,
            Policy::Priority | Policy::FairCapacity | Policy::WeightedFair => 4 * PACKET,
        };
        Some((*ticket, quantum))
    }

    /// Charges a flow for what it sent. Round robin keeps its place until its write `is_done`.
    pub fn charge(&mut self, account: &mut Account, bytes: usize, is_done: bool) {
        let price = if self.policy == Policy::WeightedFair { account.priority.max(1) } else { 1 };
        self.virtual_time = self.virtual_time.max(account.finish);
        account.finish = self.virtual_time + bytes as u128 * u128::from(price);
        if is_done || self.policy != Policy::RoundRobin {
            self.remove(account);
        }
    }

    pub fn remove(&mut self, account: &mut Account) {
        account.ticket.take().inspect(|ticket| _ = self.waiting.remove(ticket));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Backlogged flows with these priorities and write sizes; returns the percentage that each sends.
    fn shares(policy: Policy, flows: [(u32, usize); 3]) -> [usize; 3] {
        let mut scheduler = Scheduler::new(policy);
        let mut accounts = flows.map(|(priority, _)| Account { priority, ..Account::default() });
        let (mut left, mut sent) = (flows.map(|(_, size)| size), [0; 3]);
        while sent.iter().sum::<usize>() < 100_000_000 {
            for (flow, account) in accounts.iter_mut().enumerate() {
                // All of a flow's writes were made before any of the next one's.
                scheduler.enqueue(flow, account, flow as u64);
            }
            let (Ticket { flow, .. }, quantum) = scheduler.next(None).unwrap();
            let bytes = quantum.min(left[flow]).min(2400);
            (sent[flow], left[flow]) = (sent[flow] + bytes, left[flow] - bytes);
            scheduler.charge(&mut accounts[flow], bytes, left[flow] == 0);
            left[flow] = if left[flow] == 0 { flows[flow].1 } else { left[flow] };
        }
        sent.map(|bytes| (bytes + 500_000) / 1_000_000)
    }

    #[test]
    fn each_policy_divides_capacity_as_its_name_says() {
        let flows = [(300, 600), (100, 2400), (50, 12_000)];
        assert_eq!(shares(Policy::FirstCome, flows), [100, 0, 0]);
        assert_eq!(shares(Policy::RoundRobin, flows), [4, 16, 80]);
        assert_eq!(shares(Policy::RoundRobinPerPacket, flows), [20, 40, 40]);
        assert_eq!(shares(Policy::Priority, flows), [0, 0, 100]);
        assert_eq!(shares(Policy::FairCapacity, flows), [33, 33, 33]);
        assert_eq!(shares(Policy::WeightedFair, flows), [10, 30, 60]);
    }
}
