//! What a flow does about its paths: it hears of changes, moves, and measures.

use std::rc::Rc;
use std::time::Instant;

use super::connection::{Connection, Link};
use super::{Event, Flow, Role};
use crate::error::{Error, Result, fail};
use crate::establish::{Record, Roaming, places};
use crate::properties::endpoint::Endpoint;
use crate::properties::{Change, Id};
use crate::reactor::Clock;
use crate::text::quoted;
use crate::transport::ice::Meeting;
use crate::transport::{Channel, Edit};

impl Connection {
    /// Set for a flow that was opened, or made by a rendezvous.
    pub fn record(&self) -> Option<&Record> {
        if let Link::Racing(opener) = &self.link {
            Some(opener.record())
        } else {
            self.record.as_deref()
        }
    }

    /// Set for a flow that was made by a rendezvous.
    pub fn meeting(&self) -> Option<&Meeting> {
        self.record()?.meeting.as_deref()
    }

    /// A line that a rendezvous has for the peer.
    pub fn next_signal(&self) -> Option<Event> {
        self.meeting()?.next_signal().map(Event::LocalCandidate)
    }

    #[inline]
    pub fn measure_if_due(&mut self, clock: &Clock) {
        let gauge = self.record.as_ref().and_then(|record| record.gauge.as_ref());
        if gauge.is_some_and(|gauge| gauge.is_due(clock.recent())) {
            self.measure(clock.now());
        }
    }

    /// Tells later races that the transport has stopped working on this path, or works again.
    pub fn note_stall(&self, is_stalled: bool, now: Instant) {
        if let Some(record) = &self.record {
            record.note_stall(is_stalled, now);
        }
    }

    /// Adds to what is known of the path.
    #[cold]
    pub fn measure(&mut self, now: Instant) {
        if let (Some(Record { gauge: Some(gauge), environment, .. }), Link::Up(_, channel)) =
            (self.record.as_deref_mut(), &self.link)
        {
            environment.measures.borrow_mut().sample(
                gauge,
                &**channel,
                self.bytes_sent + self.bytes_received,
                now,
            );
        }
    }
}

impl Flow {
    fn channel_mut(&mut self) -> Option<&mut (dyn Channel + 'static)> {
        if let (Role::Connection(connection), None) = (&mut self.role, &self.ending) {
            connection.channel_mut()
        } else {
            None
        }
    }

    /// Just before `on_connected`: takes on what policy gave the winner, and gets ready to move.
    pub(super) fn settle_in(&mut self, now: Instant) {
        self.bind_group();
        let Role::Connection(connection) = &mut self.role else { return };
        let Some(record) = &connection.record else { return };
        let advised = record.winner().map(|winner| winner.properties(&self.config.properties));
        let can_roam = self.config.properties.seeks_paths()
            && connection.channel().is_some_and(|channel| channel.can_roam());
        let group = self.membership.as_ref().map(|membership| &membership.group);
        let is_first = group.is_some_and(|group| can_roam && group.roaming.borrow().is_none());
        if let Some(group) = group.filter(|_| is_first) {
            group.roaming.replace(Roaming::new(&self.config, record));
        }
        if let Some(advised) =
            advised.filter(|advised| !Rc::ptr_eq(advised, &self.config.properties))
        {
            connection.update_meters(&advised, now);
            self.config.properties = advised;
        }
        if is_first {
            self.reroute(now);
        }
    }

    /// Its group, if that is a connection that can move.
    pub fn roaming_group(&self) -> Option<u64> {
        let group = &self.membership.as_ref()?.group;
        let has_connection = matches!(&self.role, Role::Connection(c) if c.channel().is_some_and(|channel| channel.can_roam()));
        (has_connection && self.ending.is_none() && group.roaming.borrow().is_some())
            .then_some(group.id)
    }

    pub fn reroute(&mut self, now: Instant) {
        let routes = self.group().roaming.borrow().as_ref().map(|roaming| roaming.routes(now));
        if let Some((channel, routes)) = self.channel_mut().zip(routes) {
            channel.reroute(routes);
        }
    }

    /// The host's interfaces, addresses or routes have changed.
    pub fn note_network_change(&mut self) {
        let is_up = match &self.role {
            Role::Connection(connection) => {
                if let Some(Record { meeting: Some(meeting), environment, .. }) =
                    connection.record()
                {
                    meeting.relocate(
                        &places(environment, &self.config.properties).unwrap_or_default(),
                    );
                }
                connection.is_announced
            }
            Role::Listener(listener) => listener.handshakes().is_some(),
            Role::Preconnection => false,
        };
        if is_up && self.handler.watches_network() {
            self.owes_network_event = true;
            self.task.wake();
        }
    }

    pub fn edit_endpoint(
        &mut self,
        is_local: bool,
        text: &str,
        is_added: bool,
        now: Instant,
    ) -> Result<()> {
        let connection = match &mut self.role {
            Role::Preconnection => return self.edit_list(is_local, text, is_added, now),
            Role::Listener(_) => {
                fail!(Unable, "a listener's endpoints are fixed; start another listener")
            }
            Role::Connection(_) if self.ending.is_some() => fail!(Closed, "the flow has ended"),
            Role::Connection(connection) => connection,
        };
        if let Some(meeting) = connection.meeting() {
            if is_local {
                fail!(
                    Unable,
                    "a rendezvous finds its local endpoints by itself; \"local_ips\" and \"interface\" limit them"
                );
            }
            return meeting.take_signals(text, is_added);
        }
        let Some(address) = Endpoint::parse(text)?.literal() else {
            fail!(
                BadArgument,
                "once a flow is open, an endpoint must be an IP address, not {}",
                quoted(text)
            );
        };
        let failed = |error: Error| {
            error.during(format_args!("cannot {} {text}", if is_added { "add" } else { "remove" }))
        };
        self.edit_path(&Edit { is_local, address, is_added }, now).map_err(failed)
    }

    fn edit_path(&mut self, edit: &Edit, now: Instant) -> Result<()> {
        let roams = self.roaming_group().map(|_| self.group());
        let Some(channel) = self.channel_mut() else {
            fail!(Unable, "the flow is not yet connected")
        };
        if let Some(mut kept) = roams.as_ref().map(|group| group.roaming.borrow_mut())
            && let Some(roaming) = &mut *kept
        {
            let edited = roaming.edited(edit)?;
            let routes = edited.routes(now);
            if routes.is_empty() && !edit.is_added {
                fail!(Unable, "no other path would be left");
            }
            channel.reroute(routes);
            *roaming = edited;
            return Ok(());
        }
        if let Some(result) = channel.edit_endpoint(edit) {
            return result;
        }
        let used = if edit.is_local { channel.local() } else { channel.remote() };
        if used.is_some_and(|used| used.ip() == edit.address.ip()) != edit.is_added {
            fail!(
                Unable,
                "only SCTP, and a QUIC client whose \"multipath\" reads \"active\", can change their endpoints"
            );
        }
        Ok(())
    }

    fn edit_list(
        &mut self,
        is_local: bool,
        text: &str,
        is_added: bool,
        now: Instant,
    ) -> Result<()> {
        if text.contains("candidate:") || text.contains("ice-ufrag:") || text.contains("ice-pwd:") {
            fail!(BadArgument, "call taps_rendezvous before adding the peer's candidates");
        }
        let (id, endpoint) =
            (if is_local { Id::LocalIps } else { Id::RemoteEndpoints }, Endpoint::parse(text)?);
        let is_other =
            |known: &&String| Endpoint::parse(known).is_ok_and(|known| known != endpoint);
        let list = self.config.properties.list(id);
        let mut edited: Vec<_> = list.iter().filter(is_other).map(String::as_str).collect();
        match (is_added, edited.len() < list.len()) {
            (true, true) => return Ok(()),
            (true, false) => edited.push(text),
            (false, true) => {}
            (false, false) => fail!(BadArgument, "{} is not in \"{}\"", quoted(text), id.name()),
        }
        let mut change = Change::default();
        change.imply(id, &edited.into(), "the endpoint")?;
        self.set_properties(&change, now)
    }
}
