//! A flow's reads, and the pauses that keep its window from growing.

use std::time::Instant;

use super::Streams;
use crate::error::Result;
use crate::transport::Received;
use crate::transport::quic::window::Growth;
use crate::transport::quic::{Connection, active_path};

impl Streams {
    pub fn read(
        &mut self,
        connection: &mut Connection,
        key: usize,
        buffer: &mut [u8],
    ) -> Result<Received> {
        let member = &mut self.members[key];
        let received = member.read(connection, buffer)?;
        if !self.windows.must_watch(member.bytes_read) {
            return Ok(received);
        }
        let growth = member.growth.get_or_insert_with(|| {
            Box::new(Growth::new(self.windows, &self.shared_growth, Instant::now()))
        });
        if growth.count(received.length)
            && let Some(path) = active_path(connection)
        {
            growth.end_step(path.rtt, Instant::now());
            self.paused.extend(growth.paused_until.map(|_| key));
        }
        Ok(received)
    }

    /// Ends the pauses that are over, or with `None` all of them. Returns when the next one is.
    pub fn resume_reading(&mut self, now: Option<Instant>) -> Option<Instant> {
        self.paused.retain(|&key| {
            let member = &mut self.members[key];
            let Some(growth) = &mut member.growth else { return false };
            if growth.paused_until.take_if(|time| now.is_none_or(|now| *time <= now)).is_some() {
                member.owner.wake();
            }
            growth.paused_until.is_some()
        });
        self.paused.iter().filter_map(|&key| self.members[key].paused_until()).min()
    }
}
