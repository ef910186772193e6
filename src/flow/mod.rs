//! One flow: a Preconnection, until it becomes a Connection or a Listener.

mod cloning;
mod connection;
mod event;
mod facts;
mod group;
mod listener;
mod message;
mod paths;
mod rates;
mod serving;
mod turn;

use std::rc::Rc;
use std::time::Instant;

use crate::error::{Code, Error, Result, fail};
use crate::establish::{Binder, Config, Connector, Destination, Environment, Rendezvous, Request};
use crate::properties::{Change, Id, PropertySet, SocketHook, Value};
use crate::reactor::{Clock, Task, Waker};
use crate::security::{Agent, Credentials};
use crate::transport::Received;
use crate::transport::framing::Factory;
pub use connection::{Commons, FilePart, Turn};
use connection::{Connection, Link, Write};
pub use event::{Event, Handler, Wants};
pub use group::Group;
use listener::Listener;
pub use message::WriteOptions;
pub use rates::Advice;
pub use turn::Next;

enum Role {
    Preconnection,
    Listener(Box<Listener>),
    Connection(Connection),
}

struct Ending {
    outcome: Result<()>,
    /// `on_error` has been called, or is not due.
    is_reported: bool,
}

pub struct Flow {
    handle: u64,
    membership: Option<Box<group::Membership>>,
    pub handler: Rc<dyn Handler>,
    pub task: Task,
    pub config: Config,
    role: Role,
    /// The callbacks that were set at the end of the last turn.
    seen: Wants,
    /// Of the message whose failure is being reported.
    unsent_length: u32,
    owes_network_event: bool,
    /// Set once nothing is left but the last callbacks.
    ending: Option<Box<Ending>>,
}

impl Flow {
    pub fn new(handle: u64, handler: Rc<dyn Handler>, task: Task, config: Config) -> Self {
        Self {
            handle,
            membership: None,
            handler,
            task,
            config,
            role: Role::Preconnection,
            seen: Wants::default(),
            unsent_length: 0,
            owes_network_event: false,
            ending: None,
        }
    }

    pub fn handle(&self) -> u64 {
        self.handle
    }

    pub fn is_started(&self) -> bool {
        !matches!(self.role, Role::Preconnection)
    }

    pub fn is_listener(&self) -> bool {
        matches!(self.role, Role::Listener(_))
    }

    /// Whether callbacks were edited in place, unannounced.
    pub fn was_edited(&self) -> bool {
        self.is_started() && self.handler.wants() != self.seen
    }

    /// The configuration to start with, once the call's tags are added.
    fn starting(&self, tags: &Change) -> Result<Config> {
        if self.is_started() {
            fail!(
                BadArgument,
                "the flow was already opened or is listening; taps_copy_flow makes another like it"
            );
        }
        let mut config =
            Config { properties: self.config.properties.as_asked(), ..self.config.clone() };
        if !tags.settings.is_empty() {
            config.properties = Rc::new(config.properties.merged(tags, false)?);
        }
        if config.properties.has_framer() && config.properties.limit(Id::StreamCount) > 1 {
            fail!(
                Unable,
                "a framer needs a flow with one stream; use taps_clone in place of streamCount"
            );
        }
        Ok(config)
    }

    pub fn set_socket_hook(&mut self, hook: Option<SocketHook>) -> Result<()> {
        if self.is_started() {
            fail!(BadArgument, "a socket hook must be set before taps_open or taps_accept");
        }
        Rc::make_mut(&mut self.config.properties).socket_hook = hook;
        Ok(())
    }

    pub fn add_framer(&mut self, framer: Factory) -> Result<()> {
        if self.is_started() {
            fail!(BadArgument, "a framer must be added before taps_open or taps_accept");
        }
        Rc::make_mut(&mut self.config.framers).push(framer);
        Rc::make_mut(&mut self.config.properties).has_own_framer = true;
        Ok(())
    }

    /// The local and the remote address.
    pub fn addresses(&self) -> Option<[std::net::SocketAddr; 2]> {
        let link = self.link()?;
        Some([link.channel()?.local()?, link.remote()?])
    }

    fn link(&self) -> Option<&Link> {
        if let Role::Connection(connection) = &self.role { Some(connection.link()) } else { None }
    }

    fn start_connection(&mut self, link: Link, config: Config, now: Instant) {
        self.role = Role::Connection(Connection::new(link, &config.properties, now));
        self.config = config;
    }

    pub fn open(
        &mut self,
        environment: &Rc<Environment>,
        destination: Destination,
        tags: &Change,
        now: Instant,
    ) -> Result<()> {
        let mut config = self.starting(tags)?;
        if destination.is_path() && !config.properties.is_set(Id::TransportAddress) {
            Rc::make_mut(&mut config.properties).impose(
                Id::TransportAddress,
                Value::Text(destination.text.to_string()),
                2,
            );
        }
        config.steer(environment, || Request::to(&destination))?;
        let connector = Connector::new(environment, &config, destination, &self.task, now)
            .map_err(|error| config.blame(error))?;
        self.start_connection(Link::racing(connector), config, now);
        Ok(())
    }

    pub fn rendezvous(&mut self, environment: &Rc<Environment>, now: Instant) -> Result<()> {
        let mut config = self.starting(&Change::default())?;
        config.steer(environment, Request::peer)?;
        let rendezvous = Rendezvous::new(environment, &config, &self.task, now)
            .map_err(|error| config.blame(error))?;
        self.start_connection(Link::racing(Box::new(rendezvous)), config, now);
        Ok(())
    }

    pub fn listen(
        &mut self,
        environment: &Rc<Environment>,
        port: u16,
        service: Option<&str>,
        tags: &Change,
        now: Instant,
    ) -> Result<()> {
        let mut config = self.starting(tags)?;
        let port = Binder::port(&config.properties, port, service)?;
        config.steer(environment, || Request::listener(port))?;
        let port = Binder::port(&config.properties, port, None)?;
        let listener = Binder::new(environment, &config, port, &self.task, now)
            .and_then(|binder| Listener::new(binder, &config.properties, &self.task, now))
            .map_err(|error| config.blame(error))?;
        (self.role, self.config) = (Role::Listener(Box::new(listener)), config);
        Ok(())
    }

    /// Set while the flow can have handshakes.
    fn agent(&self) -> Option<&Rc<Agent>> {
        match &self.role {
            Role::Listener(listener) => listener.agent.as_ref(),
            Role::Connection(connection) => connection.link().agent(),
            Role::Preconnection => None,
        }
    }

    /// Passes a change of security settings on to a listener. On other started flows it is too late.
    fn update_security(
        &self,
        properties: &Rc<PropertySet>,
        credentials: &Credentials,
    ) -> Result<()> {
        let is_clear =
            matches!(&self.role, Role::Connection(own) if own.may_start_tls(&self.config));
        match self.agent() {
            _ if !self.is_started() || is_clear => Ok(()),
            Some(agent) if self.is_listener() => agent.update(properties, credentials),
            _ => fail!(
                BadArgument,
                "once a flow has started, security settings can change only on a secure listener, or before taps_start_tls"
            ),
        }
    }

    pub fn edit_credentials(
        &mut self,
        edit: impl FnOnce(&Credentials, &PropertySet) -> Result<Credentials>,
    ) -> Result<()> {
        let credentials = edit(&self.config.credentials, &self.config.properties)?;
        self.update_security(&self.config.properties, &credentials)?;
        Rc::make_mut(&mut self.config.properties).implies_security = !credentials.is_empty();
        self.config.credentials = Rc::new(credentials);
        Ok(())
    }

    fn only_receive(&mut self) {
        Rc::make_mut(&mut self.config.properties)
            .set(Id::Direction, Value::Word("unidirectional receive"));
    }

    pub fn set_properties(&mut self, change: &Change, now: Instant) -> Result<()> {
        let new = Rc::new(self.config.properties.merged(change, self.is_started())?);
        let secures = [Id::TrustAnchors, Id::PinnedServerCertificate, Id::TicketKeys]
            .iter()
            .any(|&id| change.touches(id));
        if secures {
            self.update_security(&new, &self.config.credentials)?;
        }
        let mut apply = |old: &Rc<PropertySet>, new: &Rc<PropertySet>| match &mut self.role {
            Role::Preconnection => Ok(()),
            Role::Listener(listener) => listener.configure(old, new),
            Role::Connection(connection) => connection.configure(old, new, now),
        };
        if let Err(error) = apply(&self.config.properties, &new) {
            // Undo what did take effect. If that fails too, the first error is the one to report.
            let _ = apply(&new, &self.config.properties);
            if secures {
                self.update_security(&self.config.properties, &self.config.credentials)?;
            }
            return Err(error.during("cannot apply the properties"));
        }
        if let Role::Listener(listener) = &mut self.role
            && change.touches(Id::NewConnectionLimit)
        {
            listener.allowance = new.number(Id::NewConnectionLimit);
        }
        self.config.properties = new;
        Ok(())
    }

    #[inline(always)]
    fn connection(&mut self) -> Result<(&mut Connection, &Config)> {
        match &mut self.role {
            Role::Connection(connection) => Ok((connection, &self.config)),
            Role::Listener(_) => fail!(
                BadArgument,
                "a listener carries no data; use the flow that on_connected gives"
            ),
            Role::Preconnection => fail!(BadArgument, "the flow is not open; call taps_open first"),
        }
    }

    #[inline(always)]
    pub fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let (connection, config) = self.connection()?;
        connection.read(&config.properties, buffer, in_parts, &Clock::default())
    }

    /// With `may_batch`, the caller promises to finish this flow's turn soon.
    #[inline(always)]
    pub fn write(
        &mut self,
        data: &[u8],
        options: Option<&WriteOptions>,
        may_batch: bool,
        commons: &mut Commons,
    ) -> Result<()> {
        let write = Write { data, options, is_tracked: self.handler.wants_reports(), may_batch };
        let (connection, config) = self.connection()?;
        connection.write(&write, config, commons, &Clock::default())
    }

    pub fn write_file(
        &mut self,
        file: FilePart,
        may_batch: bool,
        commons: &mut Commons,
    ) -> Result<()> {
        let write =
            Write { data: &[], options: None, is_tracked: self.handler.wants_reports(), may_batch };
        let (connection, config) = self.connection()?;
        connection.write_file(&write, file, config, commons, &Clock::default())
    }

    pub fn start_tls(&mut self, environment: &Environment, commons: &mut Commons) -> Result<()> {
        let owner = Waker::clone(&self.task);
        let (connection, config) = self.connection()?;
        connection.start_tls(config, &environment.security, &owner, commons, &Clock::default())
    }

    pub fn end_batch(&mut self) {
        if let (Role::Connection(connection), None) = (&mut self.role, &self.ending) {
            connection.flush(&Clock::default());
            // The flow's turn may have come between the write and this.
            self.task.wake();
        }
    }

    pub fn shutdown(&mut self) -> Result<()> {
        let (connection, config) = self.connection()?;
        connection.shutdown(&config.properties, &Clock::default());
        Ok(())
    }

    pub fn stop_reading(&mut self) -> Result<()> {
        self.connection()?.0.stop_reading()
    }

    /// In a child of `fork`, ends a flow that it has not used, with no word to the peer. Returns whether it did.
    fn leave_to_parent(&mut self, clock: &Clock) -> bool {
        let is_parents =
            matches!(&self.role, Role::Connection(connection) if connection.is_parents());
        if is_parents && self.ending.is_none() {
            self.end(
                Err(Error::new(
                    Code::Closed,
                    "the flow was inherited with fork, and is left to the parent",
                )),
                clock.now(),
            );
            self.withhold_failure();
        }
        is_parents
    }

    /// The application asked for the end, so it is no failure.
    fn withhold_failure(&mut self) {
        if let Some(ending) = &mut self.ending {
            ending.is_reported = true;
        }
    }

    pub fn close(&mut self, clock: &Clock) {
        if self.leave_to_parent(clock) {
            return;
        }
        match &mut self.role {
            Role::Connection(connection) if connection.has_purpose() => {
                connection.close(&self.config.properties, clock);
            }
            _ => self.end(Ok(()), clock.now()),
        }
    }

    pub fn abort(&mut self, now: Instant) {
        let outcome = match self.role {
            Role::Connection(_) => {
                Err(Error::new(Code::Closed, "the flow was aborted by taps_abort"))
            }
            _ => Ok(()),
        };
        if self.ending.is_none() {
            self.end(outcome, now);
            self.withhold_failure();
        }
    }

    /// Ends the flow at once, as its context goes.
    pub fn hand_over(&mut self, now: Instant) {
        if self.leave_to_parent(&Clock::at(now)) {
            return;
        }
        let outcome = match &mut self.role {
            Role::Connection(connection) if self.ending.is_none() => {
                connection.hand_over(&self.config, &self.task, &Clock::at(now))
            }
            _ => Ok(()),
        };
        self.end(outcome, now);
        // The system goes on sending these, but nobody will learn whether they arrive.
        let channel = self.link().and_then(Link::channel);
        let left = channel.map_or(0, |channel| channel.delivery().backlog.untransmitted());
        if let Some(ending) =
            self.ending.as_mut().filter(|ending| ending.outcome.is_ok() && left > 0)
        {
            let message =
                format!("the context was freed while the system still had {left} bytes to send");
            (ending.outcome, ending.is_reported) = (Err(Error::new(Code::Closed, message)), true);
        }
    }

    /// Whether it was accepted, and the application has yet to hear of it.
    pub fn is_unknown(&self) -> bool {
        self.link().is_some_and(|link| link.is_accepted() && !link.is_announced())
    }

    fn end(&mut self, outcome: Result<()>, now: Instant) {
        if self.ending.is_some() {
            return;
        }
        match &mut self.role {
            Role::Connection(connection) => connection.end(&outcome, now),
            Role::Listener(listener) => listener.stop(),
            Role::Preconnection => {}
        }
        self.ending = Some(Box::new(Ending { outcome, is_reported: false }));
    }
}
