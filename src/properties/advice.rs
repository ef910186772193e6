//! What policy may do to a flow's properties, and the record of what it did.

use std::rc::Rc;

use super::parse::Setting;
use super::set::{Advice, Note, PropertySet};
use super::table::Id;
use super::value::{Preference, Value};

#[derive(Clone, Copy, PartialEq)]
pub enum Force {
    /// Fills in what is unset, or a default.
    Add,
    /// Also overrides what is only preferred.
    Replace,
}

/// Why no policy may set a property, if none may.
pub fn closed_to_policy(id: Id) -> Option<&'static str> {
    use Id::*;
    match id {
        ZeroRttMsg | SafelyReplayable | Verification | ClientAuthentication | PreSharedKey
        | PreSharedKeyIdentity | TicketStore | TicketKeys | KeyLogFile | AllowTruncation
        | QuicResetKey | QuicQlogDir | UnixMode | StartTls | ProxyProtocol => {
            Some("it could weaken security")
        }
        TransportType
        | Reliability
        | PreserveMsgBoundaries
        | PerMsgReliability
        | PreserveOrder
        | FullChecksumSend
        | FullChecksumRecv
        | CongestionControl
        | ActiveReadBeforeSend
        | SoftErrorNotify
        | Direction
        | StreamCount
        | AllowHalfClose
        | Framer
        | MsgLifetime
        | MsgPriority
        | MsgOrdered
        | MsgReliable
        | Final
        | MsgChecksumLen
        | RecvChecksumLen
        | NoFragmentation
        | NoSegmentation
        | NewConnectionLimit
        | SendQueueLimit
        | RecvMsgMaxLen
        | QuicStreamMode
        | QuicErrorCode
        | QuicErrorReason
        | SctpCloneStreams
        | IceRole => Some("the program's own logic depends on it"),
        _ => None,
    }
}

impl PropertySet {
    fn advice(&mut self) -> &mut Advice {
        let advice = self
            .advice
            .take()
            .unwrap_or_else(|| Rc::new(Advice { asked: self.clone(), notes: Vec::new() }));
        Rc::make_mut(self.advice.insert(advice))
    }

    pub fn note(&mut self, rule: &Rc<str>, effect: String) {
        self.advice().notes.push(Note { rule: rule.clone(), effect });
    }

    pub fn notes(&self) -> &[Note] {
        self.advice.as_ref().map_or(&[], |advice| &advice.notes)
    }

    /// Sets a value that the application did not ask for, unchecked. A copy of the flow lacks it.
    pub fn impose(&mut self, id: Id, value: Value, precedence: u8) {
        self.advice();
        self.put(id, value, precedence);
        self.advised.put(id, true);
    }

    /// Takes a policy's setting, or says why not. Returns whether that changed anything.
    pub fn advise(
        &mut self,
        Setting { id, value, .. }: &Setting,
        force: Force,
    ) -> Result<bool, &'static str> {
        let id = *id;
        closed_to_policy(id).map_or(Ok(()), Err)?;
        if self.is_set(id) && self.get(id) == value {
            return Ok(false);
        }
        if force == Force::Add && self.is_explicit(id) {
            return Err("it is already set");
        }
        let is_secure =
            self.advice.as_ref().map_or(&*self, |advice| &advice.asked).security().wants();
        let starts_tls = self.flag(Id::StartTls);
        if (is_secure || starts_tls) && Id::security_parameters().contains(&id)
            || starts_tls && id == Id::Security
        {
            return Err("the application secures the flow itself");
        }
        let can_fall_back = is_secure && self.security() == Preference::Prefer;
        if can_fall_back
            && [Id::HandshakeTimeout, Id::QuicIdleTimeout, Id::ConnTimeout].contains(&id)
        {
            return Err("it could make the flow fall back to the clear");
        }
        if id == Id::Security && matches!(value, Value::Pref(level) if *level > self.security()) {
            return Err("it would weaken security");
        }
        let (value, precedence) = match (self.precedence(id), self.get(id)) {
            (_, Value::Pref(wish)) if !wish.is_strict() => (value.clone(), 1),
            (2, required) => {
                (narrowed(id, required, value).ok_or("the application requires otherwise")?, 2)
            }
            _ => (value.clone(), 1),
        };
        let is_new = *self.get(id) != value || !self.is_set(id);
        self.impose(id, value, precedence);
        Ok(is_new)
    }

    /// Whether the application has set it, and not policy.
    pub fn is_asked(&self, id: Id) -> bool {
        self.is_set(id) && !self.advised.has(id)
    }

    /// Whether the application has listed this transport, and not policy.
    pub fn names_transport(&self, name: &str) -> bool {
        let asked = self.advice.as_ref().map_or(self, |advice| &advice.asked);
        asked.list(Id::Transport).iter().any(|listed| listed == name)
    }

    /// The set without what policy has done to it.
    pub fn as_asked(self: &Rc<Self>) -> Rc<Self> {
        let Some(advice) = &self.advice else { return self.clone() };
        let mut asked = Self::clone(self);
        self.advised_ids().for_each(|id| asked.copy_from(&advice.asked, id));
        (asked.advice, asked.advised) = Default::default();
        Rc::new(asked)
    }

    /// Takes over what policy has done to another member of the group.
    pub fn follow_advice(&mut self, other: &Self) {
        if self.advice.is_none() {
            other
                .advised_ids()
                .for_each(|id| self.impose(id, other.get(id).clone(), other.precedence(id)));
        }
    }

    fn advised_ids(&self) -> impl Iterator<Item = Id> {
        Id::ALL.iter().copied().filter(|&id| self.advised.has(id))
    }
}

/// What is left of the policy's value within a requirement.
fn narrowed(id: Id, required: &Value, advised: &Value) -> Option<Value> {
    match (required, advised) {
        (Value::List(allowed), Value::List(chosen)) if id == Id::Transport => {
            let is_allowed = |name: &&String| allowed.is_empty() || allowed.contains(name);
            let common: Vec<_> = chosen.iter().filter(is_allowed).cloned().collect();
            (!common.is_empty()).then_some(Value::List(common))
        }
        (Value::Ranked(own), Value::Ranked(other)) => {
            // Any of several required names will do, so one more would widen the requirement.
            let is_fixed = own.iter().any(|(_, wish)| *wish == Preference::Require);
            let soften = |(name, wish): &(String, Preference)| match wish {
                Preference::Require if is_fixed => (name.clone(), Preference::Prefer),
                Preference::Prohibit if is_fixed => (name.clone(), Preference::Avoid),
                _ => (name.clone(), *wish),
            };
            let is_barred = |name: &String| own.contains(&(name.clone(), Preference::Prohibit));
            let kept = own.iter().filter(|(_, wish)| wish.is_strict()).cloned();
            Some(Value::Ranked(
                kept.chain(other.iter().filter(|(name, _)| !is_barred(name)).map(soften)).collect(),
            ))
        }
        _ => None,
    }
}
