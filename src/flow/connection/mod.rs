//! A flow that carries data. It is made of parts that each keep their own state, and it passes the
//! application's calls to them. It reads the time only from the clock that it is given.

mod closer;
mod facts;
mod failure;
mod file;
mod habit;
mod lifetime;
mod link;
mod meters;
mod packed;
mod queue;
mod receiver;
mod refusal;
mod sender;
mod settling;
#[cfg(test)]
mod simulation;
mod start_tls;
mod turn;

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::error::{Code, Error, Result, fail};
use crate::establish::Config;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Clock, Waker};
use crate::sys::fork::Process;
use crate::transport::Received;
use failure::Failure;
pub use file::FilePart;
use lifetime::Lifetime;
pub use link::Link;
use link::Progress;
use meters::Meters;
use receiver::Receiver;
pub use sender::{Commons, Write};
use sender::{Outlet, Sender};
pub use settling::Settled;
pub use turn::{Due, Turn};

/// The default of `idleTimeout` for an accepted flow whose transport never says that the peer has gone.
const CONNECTIONLESS_IDLE: Duration = Duration::from_secs(60);

pub struct Connection {
    link: Link,
    sender: Sender,
    receiver: Receiver,
    lifetime: Lifetime,
    failure: Failure,
    meters: Meters,
    /// The process that last read, wrote or shut down.
    user: Process,
}

impl Connection {
    pub fn new(link: Link, properties: &PropertySet, now: Instant) -> Self {
        let mut meters = Meters::default();
        if link.channel().is_some() {
            meters.configure(properties, now);
        }
        Self {
            link,
            sender: Sender::new(properties),
            receiver: Receiver::default(),
            lifetime: Lifetime::open(),
            failure: Failure::default(),
            meters,
            user: Process::current(),
        }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn is_closing(&self) -> bool {
        self.lifetime.is_closing()
    }

    /// Whether it was inherited with `fork`, and never used here. Its end is then no business of the peer's.
    pub fn is_parents(&self) -> bool {
        self.user.lives_elsewhere()
    }

    #[inline]
    fn note_use(&mut self) {
        self.user = Process::current();
        self.lifetime.note_activity();
    }

    /// Those sent, and those received.
    pub fn bytes(&self) -> [u64; 2] {
        [self.sender.bytes(), self.receiver.bytes()]
    }

    /// False if closing now would only cancel a race.
    pub fn has_purpose(&self) -> bool {
        self.link.channel().is_some()
            || self.sender.load() > 0
            || self.failure.is_set()
            || self.link.opener().is_some_and(|opener| opener.has_waiting_clones())
    }

    fn idle_timeout(&self, properties: &PropertySet) -> Option<Duration> {
        if properties.is_set(Id::IdleTimeout) {
            return properties.time(Id::IdleTimeout);
        }
        let (stack, _) = self.link.up().filter(|_| self.link.is_accepted())?;
        stack.capabilities().connectionless.then_some(CONNECTIONLESS_IDLE)
    }

    pub fn configure(
        &mut self,
        old: &PropertySet,
        new: &Rc<PropertySet>,
        now: Instant,
    ) -> Result<()> {
        if old.get(Id::IdleTimeout) != new.get(Id::IdleTimeout) {
            self.lifetime.note_activity();
        }
        self.set_rates(new, now);
        self.link.configure(old, new)
    }

    pub fn set_rates(&mut self, properties: &PropertySet, now: Instant) {
        self.meters.configure(properties, now);
    }

    fn sending<'a>(&'a mut self, clock: &'a Clock) -> (&'a mut Sender, Outlet<'a>) {
        let Self { sender, link, failure, meters, .. } = self;
        (
            sender,
            Outlet {
                link,
                failure,
                is_metered: !meters.is_unused(),
                cap: meters.send_cap(),
                clock,
            },
        )
    }

    /// Lets the race or the transport act on its events and timers. Returns whether TLS has started by that.
    fn drive(&mut self, config: &Config, owner: &Waker, clock: &Clock) -> bool {
        if self.link.is_upgrading() {
            return self.drive_upgrade(config, owner);
        }
        if self.link.channel().is_none() {
            self.establish(config, owner, clock);
        }
        if let Some(channel) = self.link.channel_mut() {
            self.failure.note(channel.drive());
        }
        false
    }

    #[inline(never)]
    fn establish(&mut self, config: &Config, owner: &Waker, clock: &Clock) {
        let now = clock.now();
        match self.link.establish(config, || self.sender.early_data(), owner, now) {
            Ok(Progress::Waiting) => {}
            Ok(Progress::CameUp(early)) => {
                self.set_rates(&config.properties, now);
                let (sender, mut outlet) = self.sending(clock);
                sender.start(early, &config.properties, &mut outlet);
            }
            Err(error) => {
                self.link.abort(now);
                self.failure.set(error);
            }
        }
    }

    /// What came before a failure is not held back.
    fn receive_allowance(&mut self, clock: &Clock) -> usize {
        meters::allowance(self.meters.receive_cap().filter(|_| !self.failure.is_set()), clock)
    }

    #[inline(always)]
    pub fn read(
        &mut self,
        properties: &PropertySet,
        buffer: &mut [u8],
        in_parts: bool,
        clock: &Clock,
    ) -> Result<Received> {
        if !properties.can_receive() {
            fail!(Unable, "the flow cannot receive: its direction is \"unidirectional send\"");
        }
        if self.receiver.is_stopped() {
            fail!(Closed, "the flow has stopped reading, and discards its input");
        }
        if self.receiver.has_ended() {
            fail!(Closed, "the peer's end of data has already been read");
        }
        if self.is_closing() {
            fail!(Closed, "the flow is closing, and discards its input");
        }
        if self.link.is_down() {
            fail!(Closed, "the flow has ended");
        }
        let allowance = self.receive_allowance(clock);
        let channel = self.link.input().filter(|_| allowance > 0).ok_or_else(Error::would_block)?;
        let result = self.receiver.read(channel, buffer, in_parts, allowance, &mut self.failure);
        if let Ok(received) = &result {
            if let Some(cap) = self.meters.receive_cap() {
                cap.spend(received.length);
            }
            self.note_use();
        }
        result
    }

    #[inline(always)]
    pub fn write(
        &mut self,
        write: &Write<'_>,
        config: &Config,
        commons: &mut Commons,
        clock: &Clock,
    ) -> Result<()> {
        let (sender, mut outlet) = self.sending(clock);
        sender.write(write, config, &mut outlet, commons)?;
        self.receiver.note_write();
        self.note_use();
        Ok(())
    }

    pub fn write_file(
        &mut self,
        write: &Write<'_>,
        file: FilePart,
        config: &Config,
        commons: &mut Commons,
        clock: &Clock,
    ) -> Result<()> {
        let (sender, mut outlet) = self.sending(clock);
        sender.write_file(write, file, &config.properties, &mut outlet, commons)?;
        self.receiver.note_write();
        self.note_use();
        Ok(())
    }

    /// Sends a pass's share of the queue, and the end of data if that is next.
    #[inline]
    pub fn flush(&mut self, clock: &Clock) {
        if self.sender.is_busy() {
            let (sender, mut outlet) = self.sending(clock);
            if sender.flush(&mut outlet) {
                self.lifetime.note_activity();
            }
        }
    }

    fn end_sending(&mut self, properties: &PropertySet, clock: &Clock) {
        let (sender, mut outlet) = self.sending(clock);
        sender.shutdown(properties, &mut outlet);
    }

    pub fn shutdown(&mut self, properties: &PropertySet, clock: &Clock) {
        self.user = Process::current();
        self.end_sending(properties, clock);
        // A shared connection may send before this flow's next turn, and the end should go with the data.
        if self.link.channel().is_some_and(|channel| channel.group_slot().is_some()) {
            self.flush(clock);
        }
    }

    pub fn stop_reading(&mut self) -> Result<()> {
        let Some(channel) = self.link.channel() else { fail!(Unable, "the flow is not connected") };
        if let Some(streams) = channel.streams().filter(|_| self.receiver.is_open()) {
            streams.stop_reading();
        }
        self.receiver.stop();
        self.note_use();
        Ok(())
    }

    fn discards_input(&self, properties: &PropertySet) -> bool {
        self.is_closing() || self.receiver.is_stopped() || !properties.can_receive()
    }

    pub fn close(&mut self, properties: &PropertySet, clock: &Clock) {
        self.lifetime.close();
        self.shutdown(properties, clock);
    }

    #[inline]
    fn measure_if_due(&mut self, clock: &Clock) {
        if self.link.is_measurement_due(|| clock.recent()) {
            self.measure(clock.now());
        }
    }

    fn measure(&mut self, now: Instant) {
        self.link.measure(self.sender.bytes() + self.receiver.bytes(), now);
    }

    /// Nothing is left but the last callbacks.
    pub fn end(&mut self, outcome: &Result<()>, now: Instant) {
        self.sender.end(outcome.as_ref().err());
        if outcome.is_ok() && self.link.is_last_measurement_due(self.bytes().iter().sum(), now) {
            self.measure(now);
        }
        let channel = self.link.channel();
        if self.failure.cause().is_some_and(|cause| cause.code == Code::TimedOut)
            && channel.is_some_and(|channel| channel.delivery().backlog.unacknowledged() > 0)
        {
            self.link.note_stall(true, now);
        }
        if self.is_parents() {
            self.link.let_go(now);
        } else if outcome.is_err() || channel.is_none() {
            self.link.abort(now);
        }
    }
}
