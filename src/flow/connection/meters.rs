//! Applies the caps, floors and advice of `rates` to a connection. A flow that uses none has none.

use std::time::Instant;

use crate::error::{Code, Error};
use crate::flow::event::Event;
use crate::flow::rates::{Advisor, Cap, Floor, Observation};
use crate::properties::{Id, IdSet, PropertySet};
use crate::reactor::Clock;
use crate::transport::Backlog;

const RATES: [Id; 4] = [Id::MaxSendRate, Id::MaxRecvRate, Id::MinSendRate, Id::MinRecvRate];

#[derive(Default)]
struct Instruments {
    /// The values of `RATES` that these were made for.
    rates: [Option<u64>; 4],
    send_cap: Option<Cap>,
    receive_cap: Option<Cap>,
    send_floor: Option<Floor>,
    receive_floor: Option<Floor>,
    advisor: Advisor,
    advised_until: u64,
}

#[derive(Default)]
pub struct Meters(Option<Box<Instruments>>);

/// How a connection stands, for the floors and the advice.
pub struct Reading<'a> {
    pub backlog: &'a dyn Backlog,
    pub sent: u64,
    pub queued: u64,
    pub received: u64,
    /// The application would read more.
    pub is_receiving: bool,
    pub wants_advice: bool,
}

impl Reading<'_> {
    /// The bytes that are acknowledged, and those that are not.
    fn progress(&self) -> (u64, u64) {
        let held = self.backlog.unacknowledged().min(self.sent);
        (self.sent - held, held + self.queued)
    }
}

impl Meters {
    pub fn is_unused(&self) -> bool {
        self.0.is_none()
    }

    pub fn configure(&mut self, properties: &PropertySet, now: Instant) {
        if !self.is_unused() || properties.has_any(const { IdSet::of(&RATES) }) {
            self.set_rates(RATES.map(|id| properties.number(id)), now);
        }
    }

    #[cold]
    fn set_rates(&mut self, rates: [Option<u64>; 4], now: Instant) {
        if rates == self.0.as_ref().map_or([None; 4], |instruments| instruments.rates) {
            return;
        }
        let instruments = self.0.get_or_insert_default();
        let [most_sent, most_received, least_sent, least_received] = rates;
        instruments.rates = rates;
        instruments.send_cap = most_sent.map(|rate| Cap::new(rate, now));
        instruments.receive_cap = most_received.map(|rate| Cap::new(rate, now));
        instruments.send_floor = least_sent.map(Floor::new);
        instruments.receive_floor = least_received.map(Floor::new);
    }

    pub fn send_cap(&mut self) -> Option<&mut Cap> {
        self.0.as_mut()?.send_cap.as_mut()
    }

    pub fn receive_cap(&mut self) -> Option<&mut Cap> {
        self.0.as_mut()?.receive_cap.as_mut()
    }

    /// A report or a piece of advice that is due.
    pub fn next_event(&mut self, reading: &Reading<'_>, now: Instant) -> Option<Event> {
        let instruments = self.0.get_or_insert_default();
        instruments.check_floors(reading, now).or_else(|| instruments.advise(reading, now))
    }

    #[inline]
    pub fn deadline(&self, has_queue: bool, clock: &Clock) -> Option<Instant> {
        let instruments = self.0.as_ref()?;
        let caps =
            [instruments.send_cap.as_ref().filter(|_| has_queue), instruments.receive_cap.as_ref()];
        let openings = caps.into_iter().flatten().filter_map(Cap::opens_at);
        let floors = [&instruments.send_floor, &instruments.receive_floor];
        let windows = floors.into_iter().flatten().filter_map(Floor::deadline);
        openings
            .filter(|&time| time > clock.now())
            .chain(windows)
            .chain(instruments.advisor.deadline())
            .min()
    }
}

impl Instruments {
    fn check_floors(&mut self, reading: &Reading<'_>, now: Instant) -> Option<Event> {
        let sending = self.send_floor.as_mut().and_then(|floor| {
            let (delivered, backlog) = reading.progress();
            let rate = floor.observe(delivered, backlog > 0, now)?;
            Some(too_slow(rate, Id::MinSendRate, floor))
        });
        sending.or_else(|| {
            let floor = self.receive_floor.as_mut()?;
            let rate = floor.observe(reading.received, reading.is_receiving, now)?;
            Some(too_slow(rate, Id::MinRecvRate, floor))
        })
    }

    fn advise(&mut self, reading: &Reading<'_>, now: Instant) -> Option<Event> {
        if !reading.wants_advice {
            self.advisor = Advisor::default();
            return None;
        }
        let is_due = match self.advisor.deadline() {
            Some(deadline) => deadline <= now,
            None => reading.sent > self.advised_until,
        };
        if !is_due {
            return None;
        }
        self.advised_until = reading.sent;
        let sample = reading.backlog.congestion()?;
        let (delivered, backlog) = reading.progress();
        self.advisor.observe(Observation { at: now, delivered, backlog, sample }).map(Event::Advice)
    }
}

fn too_slow(rate: u64, id: Id, floor: &Floor) -> Event {
    let least = floor.bits_per_second;
    let message = format!("the rate has fallen to {rate} bit/s, below {} ({least})", id.name());
    Event::SoftError(Error::new(Code::Unable, message))
}

/// The bytes that may pass now.
pub fn allowance(cap: Option<&mut Cap>, clock: &Clock) -> usize {
    cap.map_or(usize::MAX, |cap| cap.allowance(clock.now()))
}
