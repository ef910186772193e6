//! Compares properties with capabilities (RFC 9623 section 4.1.3). It names no protocol.

pub mod exclusion;
pub mod policy;
mod stack;

use std::cmp::Reverse;
use std::rc::Rc;

use crate::error::{Result, fail};
use crate::properties::{Id, Preference, PropertySet};
use crate::transport::{Capabilities, Transport};
use exclusion::Reason;
pub use stack::{SELECTION, Stack};

#[derive(Default)]
pub struct Selection {
    /// Best first.
    pub stacks: Vec<Stack>,
    /// Each transport that cannot be used, and why.
    pub excluded: Vec<(&'static str, Reason)>,
    /// A reserve transport was considered, and those can come and go.
    pub depends_on_host: bool,
}

impl Selection {
    pub fn new(transports: &[Rc<dyn Transport>], properties: &PropertySet) -> Self {
        let listed = properties.list(Id::Transport);
        let place = |name: &str| listed.iter().position(|listed| listed == name);
        let mut selection = Self::default();
        let wants_paths =
            properties.is_set(Id::Multipath) && !properties.is(Id::Multipath, "disabled");
        // Fallbacks come last.
        let levels: &[bool] = match properties.security() {
            _ if properties.flag(Id::StartTls) => &[false],
            Preference::Require => &[true],
            Preference::Prefer => &[true, false],
            Preference::Avoid => &[false, true],
            Preference::Ignore | Preference::Prohibit => &[false],
        };
        for transport in transports {
            let Capabilities { name, is_reserve, is_only_by_name, can_aggregate, .. } =
                transport.capabilities();
            let is_sought = wants_paths && *can_aggregate;
            // The usual transports come first, so it is known by now whether one fits.
            let is_spare = listed.is_empty()
                && (*is_only_by_name
                    || !selection.stacks.iter().all(|stack| stack.capabilities().is_reserve));
            if *is_reserve
                && !is_sought
                && (is_spare || !listed.is_empty() && place(name).is_none())
            {
                continue;
            }
            selection.depends_on_host |= is_reserve;
            let stacks = levels.iter().map(|&secure| {
                Stack::new(transport.clone(), secure).framed(properties.has_framer())
            });
            for stack in stacks.filter(|stack| {
                stack.secure || !stack.capabilities().has_own_security() || levels.len() == 1
            }) {
                let objection = match place(stack.name()) {
                    None if !listed.is_empty() => Some(Reason::Unlisted),
                    _ => Reason::against(&stack, properties),
                };
                match objection.map(|reason| (stack.name(), reason)) {
                    Some(exclusion)
                        if selection.excluded.iter().any(|(name, _)| *name == exclusion.0) => {}
                    Some(exclusion) => selection.excluded.push(exclusion),
                    None => selection.stacks.push(stack),
                }
            }
        }
        let met = |stack: &Stack, wanted: Preference| {
            let holds = |id| if wanted.wants() { stack.can_have(id) } else { !stack.must_have(id) };
            Reverse(
                SELECTION
                    .iter()
                    .filter(|&&id| properties.preference(id) == wanted && holds(id))
                    .count(),
            )
        };
        selection.stacks.sort_by_key(|stack| {
            (
                stack.secure != levels[0],
                place(stack.name()),
                wants_paths && !stack.can_have(Id::Multipath),
                wants_paths
                    && properties.is(Id::MultipathPolicy, "aggregate")
                    && !stack.capabilities().can_aggregate,
                // A named transport gives up reliability only if that is asked for.
                properties.preference(Id::Reliability).wants() && !stack.can_have(Id::Reliability),
                met(stack, Preference::Prefer),
                met(stack, Preference::Avoid),
            )
        });
        // Of a transport's several forms, the best stands for all.
        let mut forms = foldhash::HashSet::default();
        selection.stacks.retain(|stack| forms.insert((stack.name(), stack.secure)));
        let Self { stacks, excluded, .. } = &mut selection;
        let is_other_form =
            |name: &str| stacks.iter().any(|s| s.name() == name && s.secure == levels[0]);
        excluded.retain(|(name, _)| !is_other_form(name));
        selection
    }

    pub fn keep_for_proxy(&mut self) {
        for stack in self.stacks.extract_if(.., |stack| !stack.can_pass_proxy()) {
            if self.excluded.iter().all(|(name, _)| *name != stack.name()) {
                self.excluded.push((stack.name(), Reason::CannotPassProxy));
            }
        }
    }

    pub fn into_stacks(self) -> Result<Vec<Stack>> {
        if self.stacks.is_empty() {
            let reasons: Vec<_> = self
                .excluded
                .iter()
                .filter(|(_, reason)| !matches!(reason, Reason::Unlisted))
                .map(|(name, reason)| format!("{name} {reason}"))
                .collect();
            fail!(Unable, "no transport fits the properties: {}", reasons.join("; "));
        }
        Ok(self.stacks)
    }
}

/// A group has no peer to shake hands with.
pub fn keep_for_multicast(stacks: &mut Vec<Stack>) -> Result<()> {
    stacks.retain(|stack| !stack.has_handshake());
    if stacks.is_empty() {
        fail!(Unable, "multicast needs UDP or UDP-Lite, without security; set \"transport\"");
    }
    Ok(())
}

/// For each stack, its stage: a stage starts only when all before it have failed. A stack with no
/// handshake would win at once, so it has a stage to itself.
pub fn stages(stacks: &[Stack]) -> impl Iterator<Item = usize> {
    let together =
        |a: &Stack, b: &Stack| a.has_handshake() && b.has_handshake() && a.secure == b.secure;
    (0..stacks.len()).scan(0, move |stage, place| {
        *stage += usize::from(place > 0 && !together(&stacks[place - 1], &stacks[place]));
        Some(*stage)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::properties::Value;
    use crate::transport::built_in;

    #[test]
    fn no_selected_stack_breaks_a_requirement_and_every_transport_is_accounted_for() {
        let (transports, mut chosen) = (built_in(), 0);
        for seed in 0..20_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut properties = PropertySet::default();
            for id in SELECTION.into_iter().chain([Id::Security]) {
                if random.u8(..4) == 0 {
                    properties.set(id, Value::Pref(Preference::ALL[random.usize(..5)]));
                }
            }
            let selection = Selection::new(&transports, &properties);
            for stack in &selection.stacks {
                chosen += 1;
                assert!(properties.preference(Id::Security).allows(stack.secure), "seed {seed}");
                for id in SELECTION {
                    match properties.preference(id) {
                        Preference::Require => assert!(stack.can_have(id), "seed {seed}"),
                        Preference::Prohibit => assert!(!stack.must_have(id), "seed {seed}"),
                        _ => {}
                    }
                }
            }
            let usual = transports.iter().map(|t| t.capabilities()).filter(|c| !c.is_reserve);
            for name in usual.map(|capabilities| capabilities.name) {
                let used = selection.stacks.iter().any(|stack| stack.name() == name);
                assert!(used || selection.excluded.iter().any(|(n, _)| *n == name), "seed {seed}");
            }
        }
        assert!(chosen > 1000);
    }
}
