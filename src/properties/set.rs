//! A flow's properties. Only those that were set take room.

use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use serde_json::{Map, Value as Json};
use socket2::SockAddr;

use super::id_set::IdSet;
use super::parse::{Change, MAX_SIZE};
use super::table::{Id, When};
use super::value::{Preference, Value};
use crate::error::{Result, fail};
use crate::text;

/// What one rule did, or why it did not.
#[derive(Clone, PartialEq)]
pub struct Note {
    pub rule: Rc<str>,
    pub effect: String,
}

#[derive(Clone)]
pub struct Advice {
    /// The set as the application left it.
    pub(super) asked: PropertySet,
    pub(super) notes: Vec<Note>,
}

/// Gets a socket, the address that it is for, and whether that is a listener's. Returns whether it may be used.
pub type SocketHook = Rc<dyn Fn(RawFd, &SockAddr, bool) -> bool>;

#[derive(Clone, Default)]
pub struct PropertySet {
    /// A bit for each entry of `values`, which is in the order of the table.
    present: IdSet,
    /// Those that were set at a precedence above 0.
    explicit: IdSet,
    /// Those that were set at precedence 2.
    required: IdSet,
    /// Those that policy has changed.
    pub(super) advised: IdSet,
    pub(super) advice: Option<Rc<Advice>>,
    values: Vec<Value>,
    /// The application's own, whose names begin with `_`.
    own: Vec<(String, Json)>,
    /// Something other than a property, such as an identity, asks for security.
    pub implies_security: bool,
    /// The application has added a framer.
    pub has_own_framer: bool,
    pub socket_hook: Option<SocketHook>,
}

impl PropertySet {
    fn place(&self, id: Id) -> usize {
        self.present.count_before(id)
    }

    #[inline]
    pub fn is_set(&self, id: Id) -> bool {
        self.present.has(id)
    }

    #[inline]
    pub fn has_any(&self, ids: IdSet) -> bool {
        self.present.overlaps(&ids)
    }

    pub fn is_explicit(&self, id: Id) -> bool {
        self.explicit.has(id)
    }

    pub fn precedence(&self, id: Id) -> u8 {
        u8::from(self.is_explicit(id)) + u8::from(self.required.has(id))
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
        self.present.put(id, true);
        self.explicit.put(id, precedence >= 1);
        self.required.put(id, precedence >= 2);
    }

    /// Makes `id` what it is in `other`, set or not.
    pub fn copy_from(&mut self, other: &Self, id: Id) {
        self.put(id, other.get(id).clone(), other.precedence(id));
        if !other.is_set(id) {
            self.values.remove(self.place(id));
            self.present.put(id, false);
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
            match setting.value {
                Value::Unset => merged.copy_from(&Self::default(), id),
                _ => merged.put(id, setting.value.clone(), setting.precedence),
            }
            merged.advised.put(id, false);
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
        self.read(id, |value| value)
    }

    /// Few properties are set. For the others, this compiles to the test of a bit and a constant.
    #[inline(always)]
    fn read<'a, T>(&'a self, id: Id, convert: impl FnOnce(&'a Value) -> T) -> T {
        if self.is_set(id) { self.read_set(id, convert) } else { convert(&id.definition().default) }
    }

    #[cold]
    #[inline(never)]
    fn read_set<'a, T>(&'a self, id: Id, convert: impl FnOnce(&'a Value) -> T) -> T {
        convert(&self.values[self.place(id)])
    }

    pub fn own(&self, name: &str) -> Option<&Json> {
        self.own.iter().find(|(known, _)| text::same_name(known, name)).map(|(_, value)| value)
    }

    pub fn has_same_hook(&self, other: &Self) -> bool {
        let address =
            |set: &Self| set.socket_hook.as_ref().map(|hook| Rc::as_ptr(hook).cast::<()>());
        address(self) == address(other)
    }

    pub fn all_own(&self) -> Map<String, Json> {
        self.own.iter().cloned().collect()
    }

    #[inline(always)]
    pub fn flag(&self, id: Id) -> bool {
        self.read(id, |value| matches!(value, Value::Bool(true)))
    }

    /// `None` where a word such as "unlimited" stands.
    #[inline(always)]
    pub fn number(&self, id: Id) -> Option<u64> {
        self.read(id, Value::as_number)
    }

    #[inline(always)]
    pub fn limit(&self, id: Id) -> usize {
        self.read(id, |value| value.as_number().map_or(usize::MAX, |number| number as usize))
    }

    #[inline(always)]
    pub fn time(&self, id: Id) -> Option<Duration> {
        self.read(id, |value| value.as_number().map(Duration::from_millis))
    }

    #[inline(always)]
    pub fn text(&self, id: Id) -> Option<&str> {
        self.read(id, Value::as_text)
    }

    #[inline(always)]
    pub fn is(&self, id: Id, word: &str) -> bool {
        self.read(id, |value| value.as_text() == Some(word))
    }

    #[inline(always)]
    pub fn list(&self, id: Id) -> &[String] {
        self.read(id, |value| if let Value::List(items) = value { &items[..] } else { &[] })
    }

    #[inline(always)]
    pub fn ranked(&self, id: Id) -> &[(String, Preference)] {
        self.read(id, |value| if let Value::Ranked(items) = value { &items[..] } else { &[] })
    }

    #[inline(always)]
    pub fn preference(&self, id: Id) -> Preference {
        self.read(
            id,
            |value| if let Value::Pref(wish) = value { *wish } else { Preference::Ignore },
        )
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
}
