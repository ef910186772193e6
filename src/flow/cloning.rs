//! How a flow joins a group, and brings about others in it (RFC 9622 section 7.4).

use std::any::Any;
use std::rc::Rc;
use std::time::Instant;

use super::connection::Link;
use super::group::{Group, Membership};
use super::{Flow, Handler};
use crate::error::{Result, fail};
use crate::establish::{Config, Connector, Destination, Environment};
use crate::properties::{Change, Id, PropertySet, Value};

impl Flow {
    pub fn join(&mut self, group: Rc<Group>) {
        self.membership = Some(Box::new(Membership::new(group, self.handle)));
    }

    /// A flow that is alone has no group until it needs one.
    pub fn group(&mut self) -> Rc<Group> {
        if let Some(membership) = &self.membership {
            return membership.group.clone();
        }
        let group = Rc::new(Group::new(self.handle));
        self.join(group.clone());
        group
    }

    /// The callbacks and the configuration for a flow that this one brings about.
    pub fn template(&self) -> (Rc<dyn Handler>, Config) {
        let mut config = self.config.clone();
        let Some((handler, first)) =
            self.membership.as_ref().and_then(|own| own.group.template.get())
        else {
            return (self.handler.clone(), config);
        };
        if Rc::ptr_eq(first, &config.properties) {
            return (handler.clone(), config);
        }
        let differs = |&&id: &&Id| {
            id.may_differ_in_group() && first.get(id) != self.config.properties.get(id)
        };
        for &id in Id::ALL.iter().filter(differs) {
            Rc::make_mut(&mut config.properties).copy_from(first, id);
        }
        (handler.clone(), config)
    }

    /// The handles of its group, itself included.
    pub fn fellows(&self) -> Vec<u64> {
        self.membership.as_ref().map_or(vec![self.handle], |membership| membership.group.members())
    }

    /// Ties the flow's group to its multiplexed connection, which may outlive all of its flows.
    pub(super) fn bind_group(&mut self) {
        let chosen = self.link().and_then(Link::chosen);
        let Some(slot) = chosen.and_then(|(_, channel)| channel.group_slot().cloned()) else {
            return;
        };
        let known = slot.borrow().clone().and_then(|group| group.downcast::<Group>().ok());
        match known {
            Some(group) if self.membership.is_none() => self.join(group),
            Some(_) => {}
            None => {
                let group = self.group();
                group
                    .template
                    .get_or_init(|| (self.handler.inherit(0), self.config.properties.clone()));
                slot.replace(Some(group as Rc<dyn Any>));
            }
        }
    }

    /// Starts this Preconnection beside `parent`: as a stream of its connection where that can be,
    /// and otherwise as a new connection to the same place.
    pub fn open_beside(
        &mut self,
        parent: &Flow,
        environment: &Rc<Environment>,
        change: &Change,
        now: Instant,
    ) -> Result<()> {
        let Some(original) = parent.link() else {
            fail!(
                BadArgument,
                "only an opened or accepted flow can be cloned; taps_copy_flow copies the others"
            );
        };
        if parent.ending.is_some() {
            fail!(Closed, "the flow has ended");
        }
        if let Some(setting) = change
            .settings
            .iter()
            .find(|s| !s.id.may_differ_in_group() && *parent.config.properties.get(s.id) != s.value)
        {
            fail!(
                BadArgument,
                "\"{}\" is the same for a whole group, so a clone cannot set it",
                setting.id.name()
            );
        }
        let mut config = self.config.clone();
        let is_alike = Rc::ptr_eq(&config.properties, &parent.config.properties)
            && !config.properties.is_set(Id::StreamCount);
        if !(is_alike && change.settings.is_empty() && change.own.is_empty()) {
            let mut properties = PropertySet::clone(&config.properties);
            properties.follow_advice(&parent.config.properties);
            let mut properties = properties.merged(change, false)?;
            properties.set(Id::StreamCount, Value::Int(1));
            config.properties = Rc::new(properties);
        }
        let link = if let Some(stream) = original.beside(&config, &self.task, now)? {
            stream
        } else if let Some(destination) = original.destination() {
            let config = config.with_any_port();
            Link::racing(Connector::new(environment, &config, destination, &self.task, now)?)
        } else {
            fail!(
                Unable,
                "a flow that was accepted, or made by a rendezvous, can be cloned only as a stream on which it speaks first"
            );
        };
        self.start_connection(link, config, now);
        Ok(())
    }

    /// Whether `other`, if opened to `destination`, could be a clone of this flow.
    pub fn could_clone(&self, other: &Flow, destination: &Destination) -> bool {
        let Some(link) = self.link() else { return false };
        let (own, theirs) = (&self.config, &other.config);
        let asked = [own, theirs].map(|config| config.properties.as_asked());
        let agrees = |&id: &Id| id.may_differ_in_group() || asked[0].get(id) == asked[1].get(id);
        self.ending.is_none()
            && link.destination().is_some_and(|own| own.is_same_place(destination))
            && own.properties.has_same_hook(&theirs.properties)
            && own.credentials.is_same(&theirs.credentials)
            && Id::ALL.iter().all(agrees)
    }
}
