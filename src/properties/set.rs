//! A flow's properties. Only those that were set take room.

use std::rc::Rc;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use super::advice::Advice;
use super::parse::{Change, MAX_SIZE};
use super::table::{Id, When};
use super::value::{Preference, Value};
use crate::error::{Result, fail};
use crate::text;

const _: () =
    assert!(Id::ConnState as usize <= 128, "each property but the facts needs a bit of a u128");

#[derive(Clone, Default)]
pub struct PropertySet {
    /// A bit for each entry of `values`, which is in the order of the table.
    present: u128,
    /// Those that were set at a precedence above 0.
    explicit: u128,
    /// Those that were set at precedence 2.
    required: u128,
    /// Those that policy has changed.
    pub(super) advised: u128,
    pub(super) advice: Option<Rc<Advice>>,
    values: Vec<Value>,
    /// The application's own, whose names begin with `_`.
    own: Vec<(String, Json)>,
    /// Something other than a property, such as an identity, asks for security.
    pub implies_security: bool,
    /// The application has added a framer.
    pub has_own_framer: bool,
}

pub(super) fn bit(id: Id) -> u128 {
    1u128.checked_shl(id as u32).unwrap_or(0)
}

impl PropertySet {
    fn place(&self, id: Id) -> usize {
        (self.present & (bit(id) - 1)).count_ones() as usize
    }

    pub fn is_set(&self, id: Id) -> bool {
        self.present & bit(id) != 0
    }

    pub fn is_explicit(&self, id: Id) -> bool {
        self.explicit & bit(id) != 0
    }

    pub fn precedence(&self, id: Id) -> u8 {
        u8::from(self.is_explicit(id)) + u8::from(self.required & bit(id) != 0)
    }

    pub fn set(&mut self, id: Id, value: Value) {
        self.put(id, value, 2);
    }

    pub(super) fn put(&mut self, id: Id, value: Value, precedence: u8) {
        let place = self.place(id);
        if self.is_set(id) {
            self.values[place] = value;
        } else {
            self.values.reserve_exact(1);
            self.values.insert(place, value);
        }
        self.present |= bit(id);
        for (mask, least) in [(&mut self.explicit, 1), (&mut self.required, 2)] {
            *mask = if precedence >= least { *mask | bit(id) } else { *mask & !bit(id) };
        }
    }

    /// Makes `id` what it is in `other`, set or not.
    pub(super) fn copy_from(&mut self, other: &Self, id: Id) {
        self.put(id, other.get(id).clone(), other.precedence(id));
        if !other.is_set(id) {
            self.values.remove(self.place(id));
            self.present &= !bit(id);
        }
    }

    /// This set with `change` merged in. A `started` flow is past its selection.
    pub fn merged(&self, change: &Change, started: bool) -> Result<Self> {
        let mut merged = self.clone();
        for setting in &change.settings {
            let (id, place) = (setting.id, &setting.place);
            let definition = id.definition();
            if definition.when == When::Before && started && setting.value != *self.get(id) {
                let name = definition.name;
                fail!(
                    BadArgument,
                    "\"{name}\" ({place}) must be set before taps_open or taps_accept"
                );
            }
            merged.put(id, setting.value.clone(), setting.precedence);
            merged.advised &= !bit(id);
        }
        for (name, value) in &change.own {
            merged.own.retain(|(known, _)| !text::same_name(known, name));
            merged.own.push((name.clone(), value.clone()));
        }
        let size = |(name, value): &(String, Json)| name.len() + value.to_string().len();
        if !change.own.is_empty() && merged.own.iter().map(size).sum::<usize>() > MAX_SIZE {
            fail!(BadArgument, "the application's own properties would pass the limit of 1 MiB");
        }
        Ok(merged)
    }

    #[inline]
    pub fn get(&self, id: Id) -> &Value {
        if self.is_set(id) { &self.values[self.place(id)] } else { &id.definition().default }
    }

    pub fn own(&self, name: &str) -> Option<&Json> {
        self.own.iter().find(|(known, _)| text::same_name(known, name)).map(|(_, value)| value)
    }

    pub fn all_own(&self) -> Map<String, Json> {
        self.own.iter().cloned().collect()
    }

    pub fn flag(&self, id: Id) -> bool {
        matches!(self.get(id), Value::Bool(true))
    }

    /// `None` where a word such as "unlimited" stands.
    pub fn number(&self, id: Id) -> Option<u64> {
        match self.get(id) {
            Value::Int(number) => Some(*number as u64),
            _ => None,
        }
    }

    pub fn limit(&self, id: Id) -> usize {
        self.number(id).map_or(usize::MAX, |number| number as usize)
    }

    pub fn time(&self, id: Id) -> Option<Duration> {
        self.number(id).map(Duration::from_millis)
    }

    pub fn text(&self, id: Id) -> Option<&str> {
        match self.get(id) {
            Value::Word(word) => Some(word),
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn is(&self, id: Id, word: &str) -> bool {
        self.text(id) == Some(word)
    }

    pub fn list(&self, id: Id) -> &[String] {
        match self.get(id) {
            Value::List(items) => items,
            _ => &[],
        }
    }

    pub fn ranked(&self, id: Id) -> &[(String, Preference)] {
        match self.get(id) {
            Value::Ranked(items) => items,
            _ => &[],
        }
    }

    pub fn preference(&self, id: Id) -> Preference {
        match self.get(id) {
            Value::Pref(preference) => *preference,
            _ => Preference::Ignore,
        }
    }

    /// This set with the entangled properties of `other`.
    pub fn entangled_with(&self, other: &Self) -> Self {
        let mut merged = self.clone();
        Id::ALL
            .iter()
            .filter(|id| id.is_entangled() && other.is_set(**id))
            .for_each(|&id| merged.set(id, other.get(id).clone()));
        merged
    }

    pub fn security(&self) -> Preference {
        let implied = || {
            self.implies_security
                || self.list(Id::Transport).iter().any(|name| name == "QUIC")
                || Id::security_parameters().iter().any(|&id| self.is_set(id))
        };
        if !self.is_set(Id::Security) && implied() {
            Preference::Require
        } else {
            self.preference(Id::Security)
        }
    }

    /// Whether a list of `Choices` has `name`; an empty one has all.
    pub fn allows(&self, id: Id, name: &str) -> bool {
        self.list(id).is_empty() || self.list(id).iter().any(|listed| listed == name)
    }

    /// Whether `interface` or `pvd` rules any interface out.
    pub fn restricts_links(&self) -> bool {
        [Id::Interface, Id::Pvd]
            .iter()
            .flat_map(|&id| self.ranked(id))
            .any(|(_, wish)| wish.is_strict())
    }

    /// Whether a client may open paths of its own accord.
    pub fn seeks_paths(&self) -> bool {
        self.is(Id::Multipath, "active")
    }

    pub fn can_send(&self) -> bool {
        !self.is_set(Id::Direction) || !self.is(Id::Direction, "unidirectional receive")
    }

    pub fn can_receive(&self) -> bool {
        !self.is_set(Id::Direction) || !self.is(Id::Direction, "unidirectional send")
    }

    /// The value in force, for a property whose default depends on others.
    pub fn effective(&self, id: Id) -> Value {
        let profile = self.text(Id::ConnCapacityProfile).unwrap_or_default();
        match id {
            Id::TcpUserTimeoutChangeable if self.number(Id::ConnTimeout).is_some() => {
                Value::Bool(false)
            }
            _ if id.is_secret() && self.is_set(id) => {
                Value::List(vec!["secret".into(); self.list(id).len()])
            }
            _ if self.is_set(id) => self.get(id).clone(),
            Id::Security => Value::Pref(self.security()),
            Id::Dscp => Value::Int(profile_dscp(profile).into()),
            Id::TcpNoDelay => Value::Bool(!matches!(profile, "scavenger" | "capacity-seeking")),
            Id::TcpUserTimeoutEnabled => Value::Bool(self.is_set(Id::TcpUserTimeoutValue)),
            _ => self.get(id).clone(),
        }
    }

    /// The traffic class byte of the IP header.
    pub fn traffic_class(&self) -> u8 {
        match self.effective(Id::Dscp) {
            Value::Int(dscp) => (dscp as u8) << 2,
            _ => 0,
        }
    }

    /// The same with the ECN code point, for transports that leave that to the application.
    pub fn datagram_class(&self) -> u8 {
        self.traffic_class()
            | u8::from(self.is(Id::Ecn, "ect1"))
            | u8::from(self.is(Id::Ecn, "ect0")) << 1
    }

    /// A partial checksum's `length`, unless the application has insisted on a `full` one.
    pub fn coverage(&self, length: Id, full: Id) -> Option<u16> {
        self.number(length).filter(|_| !self.insists_on(full)).map(|bytes| bytes as u16)
    }

    pub fn insists_on(&self, id: Id) -> bool {
        self.is_explicit(id) && self.preference(id) == Preference::Require
    }

    pub fn has_framer(&self) -> bool {
        self.has_own_framer
            || self.is_set(Id::Framer) && *self.get(Id::Framer) != Value::Word("none")
    }

    /// Congestion controllers to try, best first; none means the system's.
    pub fn congestion_algorithms(&self) -> Vec<&str> {
        match (self.text(Id::CongestionAlgorithm), self.text(Id::ConnCapacityProfile)) {
            (Some(name), _) => vec![name],
            (_, Some("scavenger")) => vec!["lp", "cdg", "vegas"],
            (_, Some("low latency/interactive" | "low latency/non-interactive")) => vec!["bbr"],
            _ => Vec::new(),
        }
    }

    /// `Some(None)` means keep-alive with the transport's usual period.
    pub fn keep_alive(&self) -> Option<Option<Duration>> {
        let (preference, period) =
            (self.preference(Id::KeepAlive), self.time(Id::KeepAliveTimeout));
        let off = match period {
            Some(period) => self.time(Id::ConnTimeout).is_some_and(|timeout| period > timeout),
            None => !preference.wants() || self.is_explicit(Id::KeepAliveTimeout),
        };
        (!off && !preference.shuns()).then_some(period)
    }
}

/// RFC 9622 section 8.1.6: LE, AF41, AF21, AF31 and AF11.
pub fn profile_dscp(profile: &str) -> u8 {
    match profile {
        "scavenger" => 1,
        "low latency/interactive" => 34,
        "low latency/non-interactive" => 18,
        "constant-rate streaming" => 26,
        "capacity-seeking" => 10,
        _ => 0,
    }
}
