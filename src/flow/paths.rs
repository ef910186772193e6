//! What a flow does about its paths: it hears of changes, and moves.

use std::rc::Rc;
use std::time::Instant;

use super::connection::Link;
use super::{Flow, Role};
use crate::error::{Error, Result, fail};
use crate::establish::{Record, Roaming, places};
use crate::properties::endpoint::{Endpoint, untie};
use crate::properties::{Change, Id};
use crate::text::quoted;
use crate::transport::{Channel, Edit, Migrating, Paths};

impl Flow {
    /// Set while it is up.
    fn channel(&self) -> Option<&dyn Channel> {
        Some(self.link().filter(|_| self.ending.is_none())?.up()?.1)
    }

    /// Set if its connection can move.
    fn migrating(&self) -> Option<&dyn Migrating> {
        if let Paths::Migrating(migrating) = self.channel()?.paths() {
            Some(migrating)
        } else {
            None
        }
    }

    /// Just before `on_connected`: takes on what policy gave the winner, and gets ready to move.
    pub(super) fn settle_in(&mut self, now: Instant) {
        self.bind_group();
        let Some(record) = self.link().and_then(Link::record) else { return };
        let advised = record.winner().map(|winner| winner.properties(&self.config.properties));
        let can_roam = self.config.properties.seeks_paths() && self.migrating().is_some();
        let group = self.membership.as_ref().map(|membership| &membership.group);
        let is_first = group.is_some_and(|group| can_roam && group.roaming.borrow().is_none());
        if let Some(group) = group.filter(|_| is_first) {
            group.roaming.replace(Roaming::new(&self.config, record));
        }
        if let Some(advised) =
            advised.filter(|advised| !Rc::ptr_eq(advised, &self.config.properties))
        {
            if let Role::Connection(connection) = &mut self.role {
                connection.set_rates(&advised, now);
            }
            self.config.properties = advised;
        }
        if is_first {
            self.reroute(now);
        }
    }

    /// Its group, if that is a connection that can move.
    pub fn roaming_group(&self) -> Option<u64> {
        let group = &self.membership.as_ref()?.group;
        (self.migrating().is_some() && group.roaming.borrow().is_some()).then_some(group.id)
    }

    pub fn reroute(&mut self, now: Instant) {
        let routes = self.group().roaming.borrow().as_ref().map(|roaming| roaming.routes(now));
        if let Some((migrating, routes)) = self.migrating().zip(routes) {
            migrating.reroute(routes);
        }
    }

    /// The host's interfaces, addresses or routes have changed.
    pub fn note_network_change(&mut self) {
        let is_up = match &self.role {
            Role::Connection(connection) => {
                if let Some(Record { meeting: Some(meeting), environment, .. }) =
                    connection.link().record()
                {
                    meeting.relocate(
                        &places(environment, &self.config.properties).unwrap_or_default(),
                    );
                }
                connection.link().is_announced()
            }
            Role::Listener(listener) => listener.handshakes().is_some(),
            Role::Preconnection => false,
        };
        if is_up && self.handler.watches_network() {
            self.owes_network_event = true;
            self.task.wake();
        }
    }

    /// Returns false if it was not made by a rendezvous.
    pub fn restart_ice(&self) -> Result<bool> {
        let record = self.link().and_then(Link::record).filter(|_| self.ending.is_none());
        let Some(Record { meeting: Some(meeting), environment, .. }) = record else {
            return Ok(false);
        };
        meeting.restart(&places(environment, &self.config.properties)?)?;
        self.task.wake();
        Ok(true)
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
        if let Some(meeting) = connection.link().meeting() {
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
        let Some(channel) = self.channel() else { fail!(Unable, "the flow is not yet connected") };
        if let Some((migrating, membership)) = self.migrating().zip(self.membership.as_ref())
            && let Some(roaming) = &mut *membership.group.roaming.borrow_mut()
        {
            let edited = roaming.edited(edit)?;
            let routes = edited.routes(now);
            if routes.is_empty() && !edit.is_added {
                fail!(Unable, "no other path would be left");
            }
            migrating.reroute(routes);
            *roaming = edited;
            return Ok(());
        }
        if let Paths::Multihomed(multihomed) = channel.paths()
            && let Some(result) = multihomed.edit_endpoint(edit)
        {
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
        let id = if is_local { Id::LocalIps } else { Id::RemoteEndpoints };
        let parse = |text: &str| {
            let (place, tie) = untie(text);
            Endpoint::parse(place).map(|endpoint| (endpoint, tie.map(str::to_ascii_lowercase)))
        };
        let endpoint = parse(text)?;
        let is_other = |known: &&String| parse(known).is_ok_and(|known| known != endpoint);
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
