//! What a server does with its flows: it adopts sockets, accepts, and drains.

use std::rc::Rc;
use std::time::Instant;

use super::connection::{Connection, Link};
use super::listener::Listener;
use super::{Flow, Role};
use crate::error::{Result, fail};
use crate::establish::{Arrival, Environment, Request, Takeover, adopt_listener};
use crate::properties::{Change, Id};
use crate::transport::Adopted;

/// The listener that a flow comes from.
#[derive(Clone, Copy)]
pub struct Origin {
    handle: u64,
    is_draining: bool,
}

impl Flow {
    /// Starts on one socket that is connected, or on those of a listener.
    pub fn adopt(
        &mut self,
        environment: &Rc<Environment>,
        sockets: &[Adopted],
        now: Instant,
    ) -> Result<()> {
        let mut config = self.starting(&Change::default())?;
        let port = sockets.iter().find_map(|socket| socket.local).map_or(0, |local| local.port());
        config.steer(environment, || Request::listener(port))?;
        if let [only @ Adopted { is_connected: true, .. }] = sockets {
            let takeover = Takeover::new(only, environment, &config, &self.task, now)
                .map_err(|error| config.blame(error))?;
            self.start_connection(Link::racing(Box::new(takeover)), config, now);
            return Ok(());
        }
        let (sockets, agent) = adopt_listener(sockets, environment, &config, &self.task)
            .map_err(|error| config.blame(error))?;
        self.role = Role::Listener(Box::new(Listener::adopted(
            sockets,
            agent,
            &config.properties,
            &self.task,
        )));
        self.config = config;
        Ok(())
    }

    /// Set for a listener.
    pub fn as_origin(&self) -> Option<Origin> {
        let Role::Listener(listener) = &self.role else { return None };
        Some(Origin { handle: self.handle, is_draining: listener.is_draining() })
    }

    /// With no `origin`, the peer has added a stream to a connection.
    pub fn accept(&mut self, mut arrival: Arrival, origin: Option<Origin>, now: Instant) {
        let channel = &mut arrival.channel;
        channel.set_owner(&self.task);
        let is_one_way = channel.group_slot().is_some() && channel.fact(Id::Direction).is_some();
        let link = Link::accepted(arrival, &self.config, &self.task, now);
        self.role = Role::Connection(Connection::new(link, &self.config.properties, now));
        self.bind_group();
        if let Some((origin, membership)) = origin.zip(self.membership.as_ref()) {
            membership.group.listener.set(origin.handle);
            if origin.is_draining {
                self.refuse_streams();
            }
        }
        if is_one_way {
            self.only_receive();
        }
    }

    pub fn drain(&mut self, now: Instant) -> Result<()> {
        match &mut self.role {
            Role::Listener(listener) => listener.drain(now),
            Role::Connection(connection) if connection.link().opener().is_none() => {
                self.refuse_streams()
            }
            _ => fail!(BadArgument, "only a listener or a flow that is connected can drain"),
        }
        Ok(())
    }

    /// Whether it is a stream of a connection that this listener has accepted.
    pub fn is_stream_from(&self, listener: u64) -> bool {
        self.membership.as_ref().is_some_and(|own| own.group.listener.get() == listener)
    }

    pub fn refuse_streams(&self) {
        if let Some(streams) =
            self.link().and_then(Link::chosen).and_then(|(_, channel)| channel.streams())
        {
            streams.refuse_more();
        }
    }
}
