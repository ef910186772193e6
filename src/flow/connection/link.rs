//! The establishing part of a connection: from a race to a channel.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use crate::error::{Result, fail};
use crate::establish::{Arrival, Config, Destination, Gauge, Opener, Record, Stack};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Agent;
use crate::transport::ice::Meeting;
use crate::transport::{self, Channel, ChannelBox, EarlyData, Setup, Streams, framing};

/// A stream that waits for its connection to allow it, or for the handshakes of its framers.
struct Joining {
    stack: Stack,
    channel: Box<dyn Channel>,
    since: Instant,
}

enum Phase {
    Racing(Box<dyn Opener>),
    Joining(Box<Joining>),
    Up {
        stack: Stack,
        channel: ChannelBox,
        /// Set from `taps_start_tls` until `on_secured`.
        upgrade: Option<Box<Upgrade>>,
    },
    /// It ended before it came up.
    Down,
}

pub struct Link {
    phase: Phase,
    /// Set for a client whose race is over. The streams of a connection share it.
    record: Option<Rc<Record>>,
    /// Its own copy of the record's.
    gauge: Option<Box<Gauge>>,
    /// The peer that a PROXY header has named.
    client: Option<Box<SocketAddr>>,
    is_accepted: bool,
    /// It counts only while the link is up.
    is_announced: bool,
}

/// The start of TLS on a channel that is up.
struct Upgrade {
    agent: Rc<Agent>,
    /// Before that, the earlier writes leave.
    has_begun: bool,
}

/// What a step of establishing came to.
pub enum Progress {
    Waiting,
    /// With the number of queued bytes that left as early data.
    CameUp(usize),
}

impl Link {
    fn new(phase: Phase) -> Self {
        Self {
            phase,
            record: None,
            gauge: None,
            client: None,
            is_accepted: false,
            is_announced: false,
        }
    }

    pub fn racing(opener: Box<dyn Opener>) -> Self {
        Self::new(Phase::Racing(opener))
    }

    pub fn accepted(
        Arrival { stack, channel, client }: Arrival,
        config: &Config,
        owner: &Waker,
        now: Instant,
    ) -> Self {
        let client = client.map(Box::new);
        let mut link = Self { client, is_accepted: true, ..Self::new(Phase::Down) };
        link.attach(stack, channel, false, config, owner, now);
        link
    }

    /// Another stream of this link's connection, if there can be one.
    pub fn beside(&self, config: &Config, owner: &Waker, now: Instant) -> Result<Option<Self>> {
        if let Some(opener) = self.opener() {
            return Ok(opener.add_clone(&config.properties, owner).map(Self::racing));
        }
        let Some((stack, channel)) = self.chosen() else { return Ok(None) };
        let open = |streams: &dyn Streams| streams.open(&config.properties, owner);
        let Some(stream) = channel.streams().map_or(Ok(None), open)? else { return Ok(None) };
        let joining = Joining {
            stack: stack.clone().framed(config.properties.has_framer()),
            channel: framing::wrap(stream, &config.properties, &config.framers, true, owner),
            since: now,
        };
        let record = self.record.clone().map(|own| match own.sent_early_data {
            true => Rc::new(Record { sent_early_data: false, ..Record::clone(&own) }),
            false => own,
        });
        let phase = Phase::Joining(Box::new(joining));
        Ok(Some(Self { record, gauge: self.gauge.clone(), ..Self::new(phase) }))
    }

    /// Whether the peer brought it about, and not a call of the application's.
    pub fn is_accepted(&self) -> bool {
        self.is_accepted
    }

    pub fn is_client(&self) -> bool {
        self.record().and_then(|record| record.adopted_as_client).unwrap_or(!self.is_accepted)
    }

    /// Whether `on_connected` has been called.
    pub fn is_announced(&self) -> bool {
        self.is_announced && self.channel().is_some()
    }

    pub fn is_down(&self) -> bool {
        matches!(self.phase, Phase::Down)
    }

    pub fn opener(&self) -> Option<&dyn Opener> {
        if let Phase::Racing(opener) = &self.phase { Some(&**opener) } else { None }
    }

    pub fn up(&self) -> Option<(&Stack, &dyn Channel)> {
        match &self.phase {
            Phase::Up { stack, channel, .. } => Some((stack, &**channel)),
            _ => None,
        }
    }

    /// The stack and channel that it has, also if it cannot use them yet.
    pub fn chosen(&self) -> Option<(&Stack, &dyn Channel)> {
        match &self.phase {
            Phase::Joining(joining) => Some((&joining.stack, &*joining.channel)),
            _ => self.up(),
        }
    }

    /// Those that it may come up with, or has.
    pub fn stacks(&self) -> Option<&[Stack]> {
        let chosen = || Some(std::slice::from_ref(self.chosen()?.0));
        self.opener().map(Opener::stacks).or_else(chosen)
    }

    pub fn channel(&self) -> Option<&ChannelBox> {
        if let Phase::Up { channel, .. } = &self.phase { Some(channel) } else { None }
    }

    pub fn channel_mut(&mut self) -> Option<&mut ChannelBox> {
        if let Phase::Up { channel, .. } = &mut self.phase { Some(channel) } else { None }
    }

    /// The peer's address, as the application is to see it.
    pub fn remote(&self) -> Option<SocketAddr> {
        self.client.as_deref().copied().or_else(|| self.channel()?.remote())
    }

    pub fn has_named_client(&self) -> bool {
        self.client.is_some()
    }

    /// The port that a client has asked for. Through a proxy, that is not the socket's.
    pub fn service_port(&self) -> Option<u16> {
        let target =
            self.record().and_then(Record::winner).and_then(|winner| winner.target.as_ref());
        target.map(|target| target.port).or_else(|| Some(self.channel()?.remote()?.port()))
    }

    /// Set for a flow that was opened, or made by a rendezvous.
    pub fn record(&self) -> Option<&Record> {
        self.opener().map(Opener::record).or(self.record.as_deref())
    }

    /// Set for a flow that was made by a rendezvous.
    pub fn meeting(&self) -> Option<&Meeting> {
        self.record()?.meeting.as_deref()
    }

    /// Where a clone would connect to.
    pub fn destination(&self) -> Option<Destination> {
        let record = self.record().filter(|record| {
            record.meeting.is_none() && record.adopted_as_client.is_none() && !self.is_down()
        })?;
        Some(match self.chosen() {
            Some((stack, channel)) => record.pinned_to(stack, channel.remote()),
            None => record.destination.clone(),
        })
    }

    pub fn max_message(&self) -> Option<usize> {
        match self.opener() {
            Some(opener) => Stack::max_message_of_any(opener.stacks()),
            None => self.chosen()?.1.max_message(),
        }
    }

    #[inline]
    pub fn deadline(&self, properties: &PropertySet, now: impl Fn() -> Instant) -> Option<Instant> {
        match &self.phase {
            Phase::Racing(opener) => opener.deadline(now()),
            Phase::Joining(joining) => {
                let limit =
                    if self.is_accepted { Id::HandshakeTimeout } else { Id::InitiateTimeout };
                properties.time(limit).map(|timeout| joining.since + timeout)
            }
            Phase::Up { channel, .. } => channel.deadline(),
            Phase::Down => None,
        }
    }

    pub fn configure(&mut self, old: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        match &mut self.phase {
            Phase::Racing(opener) => opener.configure(new),
            Phase::Joining(joining) => joining.channel.configure(old, new),
            Phase::Up { channel, .. } => channel.configure(old, new),
            Phase::Down => Ok(()),
        }
    }

    /// Takes a link that is not up as far as it can go. `early_data` gives the writes that may go with a handshake.
    pub fn establish(
        &mut self,
        config: &Config,
        early_data: impl FnOnce() -> EarlyData,
        owner: &Waker,
        now: Instant,
    ) -> Result<Progress> {
        let properties = &config.properties;
        if let Phase::Racing(opener) = &mut self.phase {
            if let Some(successor) = opener.successor(config, now)? {
                *opener = successor;
            }
            if let Some(place) = opener.early_data()
                && !properties.preference(Id::ZeroRttMsg).avoids_or_prohibits()
                && !properties.has_framer()
            {
                *place = early_data();
            }
            let Some((stack, channel)) = opener.poll(now)? else { return Ok(Progress::Waiting) };
            let channel = opener.with_failover(channel, &stack, config);
            // A clone that has waited for a race may have to wait for its stream too.
            let must_join = properties.has_explicit_streams() && channel.group_slot().is_some();
            self.attach(stack, channel, must_join, config, owner, now);
            if let Some(channel) = self.channel() {
                return Ok(Progress::CameUp(channel.delivery().early_data));
            }
        }
        let Phase::Joining(joining) = &mut self.phase else { return Ok(Progress::Waiting) };
        if joining.channel.drive()? {
            let early = joining.channel.delivery().early_data;
            if let Phase::Joining(joining) = std::mem::replace(&mut self.phase, Phase::Down) {
                self.come_up(joining.stack, joining.channel, now);
            }
            return Ok(Progress::CameUp(early));
        }
        if self.deadline(properties, || now).is_some_and(|deadline| deadline <= now) {
            let cause = if properties.has_framer() {
                "the framer's handshake did not end"
            } else {
                "the peer allowed no further stream"
            };
            fail!(TimedOut, "{cause} in time");
        }
        Ok(Progress::Waiting)
    }

    /// Puts the framers on a channel, or if there are none, starts to use it.
    fn attach(
        &mut self,
        stack: Stack,
        channel: Box<dyn Channel>,
        must_join: bool,
        config: &Config,
        owner: &Waker,
        now: Instant,
    ) {
        if !must_join && !config.properties.has_framer() {
            return self.come_up(stack, channel, now);
        }
        let is_client = self.meeting().map_or(self.is_client(), Meeting::is_client);
        let channel = framing::wrap(channel, &config.properties, &config.framers, is_client, owner);
        self.enter(Phase::Joining(Box::new(Joining { stack, channel, since: now })), now);
    }

    fn come_up(&mut self, stack: Stack, channel: Box<dyn Channel>, now: Instant) {
        let channel = ChannelBox::new(channel);
        self.enter(Phase::Up { stack, channel, upgrade: None }, now);
    }

    fn enter(&mut self, phase: Phase, now: Instant) {
        if let Phase::Racing(opener) = std::mem::replace(&mut self.phase, phase) {
            let record = Rc::new(opener.finish(now));
            (self.gauge, self.record) = (record.gauge.map(Box::new), Some(record));
        }
    }

    /// Returns whether `on_connected` is due, which it is once.
    pub fn announce(&mut self) -> bool {
        let Some((stack, _)) = self.up().filter(|_| !self.is_announced) else { return false };
        let remote = || self.remote().map(|remote| remote.to_string()).unwrap_or_default();
        log::info!("connected: {stack} with {}", remote());
        self.is_announced = true;
        true
    }

    fn upgrade(&self) -> Option<&Upgrade> {
        if let Phase::Up { upgrade, .. } = &self.phase { upgrade.as_deref() } else { None }
    }

    #[inline]
    pub fn is_upgrading(&self) -> bool {
        self.upgrade().is_some()
    }

    /// Whether TLS is to start, and its handshake has yet to begin.
    pub fn awaits_handshake(&self) -> bool {
        self.upgrade().is_some_and(|upgrade| !upgrade.has_begun)
    }

    /// Set while the flow can have handshakes.
    pub fn agent(&self) -> Option<&Rc<Agent>> {
        self.opener().and_then(Opener::agent).or(self.upgrade().map(|upgrade| &upgrade.agent))
    }

    /// The channel, unless its input is for a handshake.
    #[inline]
    pub fn input(&mut self) -> Option<&mut ChannelBox> {
        if let Phase::Up { channel, upgrade: None, .. } = &mut self.phase {
            Some(channel)
        } else {
            None
        }
    }

    pub fn start_tls(&mut self, agent: Rc<Agent>) {
        if let Phase::Up { upgrade, .. } = &mut self.phase {
            *upgrade = Some(Box::new(Upgrade { agent, has_begun: false }));
        }
    }

    /// Puts TLS on the channel. If that fails, the link is down.
    pub fn begin_handshake(&mut self, properties: &Rc<PropertySet>, owner: &Waker) -> Result<()> {
        let setup = Setup { service_port: self.service_port(), ..Setup::new(owner, properties) };
        if let Phase::Up { stack, channel, upgrade: Some(mut upgrade) } =
            std::mem::replace(&mut self.phase, Phase::Down)
        {
            let channel = ChannelBox::new(transport::start_tls(
                channel.into_inner(),
                &upgrade.agent,
                &setup,
            )?);
            upgrade.has_begun = true;
            self.phase = Phase::Up { stack, channel, upgrade: Some(upgrade) };
        }
        Ok(())
    }

    /// The handshake that `begin_handshake` began has succeeded.
    pub fn end_upgrade(&mut self) {
        if let Phase::Up { stack, upgrade, .. } = &mut self.phase {
            (stack.secure, *upgrade) = (true, None);
        }
    }

    /// A peer that has heard of the flow must not see a clean end. A channel that is up stays, so that
    /// the last callbacks can read what is left.
    pub fn abort(&mut self, now: Instant) {
        match &mut self.phase {
            Phase::Up { channel, .. } => channel.abort(),
            Phase::Joining(joining) => joining.channel.abort(),
            Phase::Racing(_) | Phase::Down => {}
        }
        self.let_go(now);
    }

    /// The same, with no word to the peer.
    pub fn let_go(&mut self, now: Instant) {
        if self.channel().is_none() {
            self.enter(Phase::Down, now);
        }
    }

    /// Tells later races that the transport has stopped working on this path, or works again.
    pub fn note_stall(&self, is_stalled: bool, now: Instant) {
        if let Some(record) = &self.record {
            record.note_stall(is_stalled, now);
        }
    }

    /// Whether it is time to `measure`.
    pub fn is_measurement_due(&self, recently: impl FnOnce() -> Instant) -> bool {
        self.gauge.as_ref().is_some_and(|gauge| gauge.is_due(recently()))
    }

    /// The same for a flow that ends, having carried `bytes`.
    pub fn is_last_measurement_due(&self, bytes: u64, now: Instant) -> bool {
        self.gauge.as_ref().is_some_and(|gauge| gauge.has_news(bytes, now))
    }

    /// Adds to what is known of the path, which has carried `bytes` for this flow.
    #[cold]
    pub fn measure(&mut self, bytes: u64, now: Instant) {
        if let (Some(record), Some(gauge)) = (&self.record, &mut self.gauge)
            && let Phase::Up { channel, .. } = &self.phase
        {
            let offered = record.offered_ends();
            let bytes = offered.as_ref().map_or(bytes, |_| delivered(&**channel, bytes));
            record.environment.measures.borrow_mut().sample(gauge, &**channel, offered, bytes, now);
        }
    }

    /// What the flow has carried so far says nothing of the path that it has moved to.
    pub fn note_move(&mut self, bytes: u64, now: Instant) {
        if let (Some(gauge), Phase::Up { channel, .. }) = (&mut self.gauge, &self.phase) {
            gauge.restart(delivered(&**channel, bytes), now);
        }
    }
}

fn delivered(channel: &dyn Channel, bytes: u64) -> u64 {
    bytes.saturating_sub(channel.delivery().backlog.unacknowledged())
}
