//! Applies policy to a flow's properties as it starts, within what the application has asked for.

use std::rc::Rc;

use serde_json::Value as Json;

use super::Stack;
use crate::error::{Result, fail};
use crate::establish::Environment;
use crate::establish::destination::Destination;
use crate::policy::Key;
use crate::properties::{Force, Id, Preference, PropertySet, Setting, Value};
use crate::text::quoted;

/// What a program counts on if every transport that it could have got has it, said or not.
const GUARANTEES: [Id; 4] =
    [Id::Reliability, Id::PreserveOrder, Id::CongestionControl, Id::PreserveMsgBoundaries];

/// What rules can match on, apart from properties and candidates.
#[derive(Clone)]
pub struct Request {
    role: &'static str,
    host: Option<String>,
    port: u16,
}

impl Request {
    pub fn to(destination: &Destination) -> Self {
        let host = match destination.objection {
            Some(_) => destination.text.to_string(),
            None => destination.endpoint.host.to_string().trim_end_matches('.').into(),
        };
        Self { role: "client", host: Some(host), port: destination.endpoint.port }
    }

    pub fn listener(port: u16) -> Self {
        Self { role: "listener", host: None, port }
    }

    pub fn peer() -> Self {
        Self { role: "peer", host: None, port: 0 }
    }

    pub fn fact(&self, key: &Key) -> Json {
        match key {
            Key::Destination => self.host.clone().into(),
            Key::Port => self.port.into(),
            Key::Role => self.role.into(),
            Key::Program => std::env::current_exe()
                .ok()
                .and_then(|path| Some(path.file_name()?.to_str()?.to_owned()))
                .into(),
            _ => Json::Null,
        }
    }
}

impl Environment {
    /// Fixes what a change of `transport` would otherwise change with it.
    fn pin(&self, properties: &mut PropertySet) {
        let stacks = self.stacks(properties).unwrap_or_default();
        for id in GUARANTEES {
            if !properties.insists_on(id)
                && !stacks.is_empty()
                && stacks.iter().all(|stack| stack.must_have(id))
            {
                properties.impose(id, Value::Pref(Preference::Require), 2);
            }
        }
        if !properties.is_set(Id::Security) && properties.security().wants() {
            properties.impose(Id::Security, Value::Pref(properties.security()), 2);
        }
    }

    /// The stacks that a policy manager could name without breaking the application's terms.
    pub(in crate::establish) fn nameable(&self, properties: &PropertySet) -> Vec<Stack> {
        if properties.precedence(Id::Transport) == 2 {
            return Vec::new();
        }
        let mut open = properties.clone();
        self.pin(&mut open);
        open.set(Id::Security, Value::Pref(properties.security()));
        open.set(
            Id::Transport,
            Value::List(self.transport_names().iter().map(|&name| name.into()).collect()),
        );
        let mut stacks = self.stacks(&open).unwrap_or_default();
        stacks.retain(|stack| !stack.capabilities().has_own_addresses);
        stacks
    }

    /// A rule acts as a whole, or if that would leave the flow without a fit transport, not at all.
    fn apply<'a>(
        &self,
        properties: &mut PropertySet,
        rule: &Rc<str>,
        settings: impl Iterator<Item = (&'a Setting, Force)>,
    ) {
        let mut changed = properties.clone();
        for (setting, force) in settings {
            if setting.id == Id::Transport {
                self.pin(&mut changed);
            }
            effect(&mut changed, setting, force)
                .into_iter()
                .for_each(|effect| changed.note(rule, effect));
        }
        match (self.stacks(properties), self.stacks(&changed)) {
            (Ok(_), Err(error)) => properties.note(rule, format!("was skipped: with it, {error}")),
            (Ok(before), Ok(after)) if weakens_security(before.iter(), after.iter()) => {
                properties.note(rule, "was skipped: it would weaken security".into())
            }
            _ => *properties = changed,
        }
    }

    /// The properties to start a flow with.
    pub fn steer(
        &self,
        asked: Rc<PropertySet>,
        request: impl FnOnce() -> Request,
    ) -> Result<Rc<PropertySet>> {
        let policy = self.policy();
        let named = if let Value::Text(name) = asked.get(Id::Profile) { Some(name) } else { None };
        if policy.rules.is_empty() && named.is_none() {
            return Ok(asked);
        }
        let (request, mut properties) = (request(), PropertySet::clone(&asked));
        if let Some(name) = named {
            let Some((label, profile)) = policy.profile(name) else {
                fail!(Unable, "the policy no longer has the profile {}", quoted(name));
            };
            self.apply(
                &mut properties,
                label,
                profile.settings.iter().map(|setting| (setting, Force::Add)),
            );
        }
        for rule in policy
            .rules
            .iter()
            .filter(|rule| !rule.is_for_candidates() && rule.settings().next().is_some())
        {
            if rule.matches(&properties, |key| request.fact(key)) {
                self.apply(&mut properties, &rule.label, rule.settings());
            }
        }
        properties
            .notes()
            .iter()
            .for_each(|note| log::info!("policy {} {}", note.rule, note.effect));
        Ok(if properties.notes().is_empty() { asked } else { Rc::new(properties) })
    }
}

/// Whether a stack in the clear is left, and could now win where a secure one would have.
pub fn weakens_security<'a>(
    before: impl Iterator<Item = &'a Stack>,
    after: impl Iterator<Item = &'a Stack> + Clone,
) -> bool {
    let is_kept = |old: &Stack| after.clone().any(|new| new.secure && new.name() == old.name());
    after.clone().any(|stack| !stack.secure) && !before.filter(|old| old.secure).all(is_kept)
}

/// Offers one setting, and says what came of it, unless it was so already.
pub fn effect(properties: &mut PropertySet, setting: &Setting, force: Force) -> Option<String> {
    let name = setting.id.name();
    match properties.advise(setting, force) {
        Ok(is_new) => {
            is_new.then(|| format!("set {name} to {}", properties.effective(setting.id).to_json()))
        }
        Err(why) => Some(format!("left {name} alone: {why}")),
    }
}
