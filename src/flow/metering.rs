//! Applies the caps, floors and advice of `rates` to a connection. A flow that uses none has none.

use std::time::Instant;

use super::connection::Connection;
use super::event::{Event, Wants};
use super::rates::{Advisor, Cap, Floor, Observation};
use crate::error::{Code, Error};
use crate::properties::{Id, PropertySet};
use crate::reactor::Clock;

const RATES: [Id; 4] = [Id::MaxSendRate, Id::MaxRecvRate, Id::MinSendRate, Id::MinRecvRate];

#[derive(Default)]
pub struct Meters {
    /// The values of `RATES` that these were made for.
    rates: [Option<u64>; 4],
    pub send_cap: Option<Cap>,
    pub receive_cap: Option<Cap>,
    floors: [Option<Floor>; 2],
    advisor: Advisor,
    advised_until: u64,
}

impl Connection {
    pub fn update_meters(&mut self, properties: &PropertySet, now: Instant) {
        let rates = RATES.map(|id| properties.number(id));
        if rates != self.meters.as_ref().map_or([None; 4], |meters| meters.rates) {
            let meters = self.meters.get_or_insert_default();
            let [send_cap, receive_cap, send_floor, receive_floor] = rates;
            [meters.send_cap, meters.receive_cap] =
                [send_cap, receive_cap].map(|rate| rate.map(|rate| Cap::new(rate, now)));
            (meters.rates, meters.floors) =
                (rates, [send_floor, receive_floor].map(|rate| rate.map(Floor::new)));
        }
    }

    /// A report or a piece of advice that is due.
    pub fn meter(&mut self, wants: Wants, clock: &Clock) -> Option<Event> {
        if self.meters.is_none() && !wants.rates {
            return None;
        }
        let (mut meters, now) = (self.meters.take().unwrap_or_default(), clock.now());
        let event = self
            .check_floors(&mut meters, wants, now)
            .or_else(|| self.advise(&mut meters, wants, now));
        self.meters = Some(meters);
        event
    }

    /// The bytes that are acknowledged, and those that are not.
    fn progress(&self) -> (u64, u64) {
        let held =
            self.channel().map_or(0, |channel| channel.unacknowledged()).min(self.bytes_sent);
        (self.bytes_sent - held, held + self.queued() as u64)
    }

    fn check_floors(&self, meters: &mut Meters, wants: Wants, now: Instant) -> Option<Event> {
        meters.floors.iter_mut().zip([Id::MinSendRate, Id::MinRecvRate]).find_map(|(floor, id)| {
            let floor = floor.as_mut()?;
            let (total, is_trying) = match id {
                Id::MinSendRate => {
                    Some(self.progress()).map(|(delivered, backlog)| (delivered, backlog > 0))?
                }
                _ => (self.bytes_received, wants.readable && !self.got_final && !self.is_closing),
            };
            let rate = floor.observe(total, is_trying, now)?;
            let message = format!(
                "the rate has fallen to {rate} bit/s, below {} ({})",
                id.name(),
                floor.bits_per_second
            );
            Some(Event::SoftError(Error::new(Code::Unable, message)))
        })
    }

    fn advise(&self, meters: &mut Meters, wants: Wants, now: Instant) -> Option<Event> {
        if !wants.rates || self.is_closing {
            meters.advisor = Advisor::default();
            return None;
        }
        if !meters
            .advisor
            .deadline()
            .map_or(self.bytes_sent > meters.advised_until, |deadline| deadline <= now)
        {
            return None;
        }
        meters.advised_until = self.bytes_sent;
        let (sample, (delivered, backlog)) = (self.channel()?.sample()?, self.progress());
        meters
            .advisor
            .observe(Observation { at: now, delivered, backlog, sample })
            .map(Event::Advice)
    }

    pub fn send_allowance(&mut self) -> usize {
        self.meters
            .as_mut()
            .and_then(|meters| meters.send_cap.as_mut())
            .map_or(usize::MAX, allowance_now)
    }

    /// What came before a failure is not held back.
    pub fn receive_allowance(&mut self) -> usize {
        let cap = self
            .meters
            .as_mut()
            .and_then(|meters| meters.receive_cap.as_mut())
            .filter(|_| self.failure.is_none());
        cap.map_or(usize::MAX, allowance_now)
    }

    pub fn meter_deadline(&self, now: Instant) -> Option<Instant> {
        let meters = self.meters.as_ref()?;
        let caps = [
            meters.send_cap.as_ref().filter(|_| !self.queue_is_empty()),
            meters.receive_cap.as_ref(),
        ];
        let caps = caps.into_iter().flatten().filter_map(Cap::opens_at).filter(|&time| time > now);
        caps.chain(meters.floors.iter().flatten().filter_map(Floor::deadline))
            .chain(meters.advisor.deadline())
            .min()
    }
}

#[cold]
fn allowance_now(cap: &mut Cap) -> usize {
    cap.allowance(Instant::now())
}
