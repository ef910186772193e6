//! Starting TLS on a connection that is up. The earlier writes leave, then comes the handshake, and
//! then the later writes. No input is read meanwhile.

use std::rc::Rc;

use super::{Commons, Connection};
use crate::error::{Code, Result, fail};
use crate::establish::Config;
use crate::properties::Id;
use crate::reactor::{Clock, Waker};
use crate::security::{Agent, Store};

impl Connection {
    /// Whether it has `startTls`, and is still in the clear with no handshake asked for.
    pub fn may_start_tls(&self, config: &Config) -> bool {
        config.properties.flag(Id::StartTls)
            && !self.link.is_upgrading()
            && self.link.up().is_some_and(|(stack, _)| !stack.secure)
    }

    pub fn start_tls(
        &mut self,
        config: &Config,
        store: &Rc<Store>,
        owner: &Waker,
        commons: &mut Commons,
        clock: &Clock,
    ) -> Result<()> {
        let Config { properties, credentials, .. } = config;
        if !properties.flag(Id::StartTls) {
            fail!(BadArgument, "set \"startTls\" before taps_open or taps_accept");
        }
        if let Some(cause) = self.failure.cause() {
            return Err(cause.clone().during("cannot start TLS"));
        }
        if !self.sender.is_open() || !self.receiver.is_open() {
            fail!(Closed, "cannot start TLS once either direction has ended");
        }
        if !self.link.is_announced() {
            fail!(Unable, "the flow is not yet connected; start TLS from on_connected or later");
        }
        if !self.may_start_tls(config) {
            fail!(BadArgument, "TLS has already been started on this flow");
        }
        let record = self.link.record().filter(|_| self.link.is_client());
        let host = record.map(|record| &record.destination.endpoint.host);
        self.link.start_tls(Agent::new(store, properties, credentials, host, owner)?);
        let (sender, mut outlet) = self.sending(clock);
        sender.hold_later_writes(properties, &mut outlet, commons);
        self.note_use();
        Ok(())
    }

    /// Whether all that is to leave in the clear has left.
    pub(super) fn is_ready_for_handshake(&self) -> bool {
        self.link.awaits_handshake()
            && self.sender.is_at_barrier()
            && !self.failure.is_set()
            && self.link.channel().is_some_and(|channel| channel.delivery().is_flushed)
    }

    /// In place of driving the channel. Returns whether the flow has become secure.
    #[cold]
    pub(super) fn drive_upgrade(&mut self, config: &Config, owner: &Waker) -> bool {
        if self.is_ready_for_handshake() {
            self.failure.note(self.link.begin_handshake(&config.properties, owner));
        }
        let Some(channel) = self.link.channel_mut().filter(|_| !self.failure.is_set()) else {
            return false;
        };
        let driven = channel.drive().map_err(|error| match error.is_certificate {
            true => error.with_code(Code::Security),
            false => error,
        });
        if self.failure.note(driven) != Some(true) || self.link.awaits_handshake() {
            return false;
        }
        self.link.end_upgrade();
        self.sender.lift_barrier();
        self.lifetime.note_activity();
        true
    }
}
