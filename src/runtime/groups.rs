//! The calls that concern a whole group.

use std::time::Instant;

use super::flows::find;
use super::handles::Table;
use super::{Context, Core};
use crate::error::Result;
use crate::establish::Destination;
use crate::flow::Flow;
use crate::properties::{Change, Id};

impl Core {
    /// Starts the Preconnection `handle` as a member of the group of `parent`.
    fn open_beside(
        &mut self,
        context: &Context,
        handle: u64,
        parent: u64,
        change: &Change,
    ) -> Result<()> {
        let (flow, parent) = self.flows.pair(handle, parent)?;
        flow.open_beside(parent, &context.environment, change, Instant::now())?;
        flow.join(parent.group());
        flow.task.wake();
        Ok(())
    }

    /// Opens a flow that was given a number with TAPS_TAG_FLOW_GROUP.
    pub(super) fn open_in_group(
        &mut self,
        context: &Context,
        handle: u64,
        destination: Destination,
        tags: &Change,
        number: i32,
    ) -> Result<()> {
        let group = self.numbered_groups.get(&number).and_then(std::rc::Weak::upgrade);
        let members = group.as_ref().map(|group| group.members()).unwrap_or_default();
        let twin = members.into_iter().find(|&member| {
            self.flows.pair(handle, member).is_ok_and(|(flow, member)| {
                !flow.is_started() && member.could_clone(flow, &destination)
            })
        });
        let is_plain = tags.settings.iter().all(|setting| setting.id == Id::ConnPriority);
        if let Some(twin) = twin.filter(|_| is_plain) {
            return self.open_beside(context, handle, twin, tags);
        }
        let flow = find(&mut self.flows, handle)?;
        flow.open(&context.environment, destination, tags, Instant::now())?;
        flow.task.wake();
        group.into_iter().for_each(|group| flow.join(group));
        let group = std::rc::Rc::downgrade(&flow.group());
        self.numbered_groups.retain(|_, group| group.strong_count() > 0);
        self.numbered_groups.insert(number, group);
        Ok(())
    }
}

impl Context {
    pub fn clone_flow(&self, parent: u64, change: &Change) -> Result<u64> {
        let handle = self.copy_flow(parent)?;
        self.with_core(|core| {
            let opened = core.open_beside(self, handle, parent, change);
            match opened {
                Ok(()) => core.count_started(false),
                Err(_) => drop(core.flows.remove(Table::<Flow>::slot(handle))),
            }
            opened.map(|()| handle)
        })
    }

    /// Those that the application knows of.
    pub fn group_members(&self, handle: u64) -> Result<Vec<u64>> {
        self.with_core(|core| {
            let mut members = find(&mut core.flows, handle)?.fellows();
            members.retain(|&member| {
                find(&mut core.flows, member).is_ok_and(|flow| !flow.is_unknown())
            });
            Ok(members)
        })
    }

    /// Ends each member of the group with `end`.
    pub fn end_group(&self, handle: u64, end: fn(&Self, u64) -> Result<()>) -> Result<()> {
        let members = self.with_core(|core| Ok(find(&mut core.flows, handle)?.fellows()))?;
        members.into_iter().try_for_each(|member| end(self, member))
    }

    /// Changes one flow, and then the entangled properties of the rest of its group.
    pub fn set_properties(&self, handle: u64, change: &Change) -> Result<()> {
        self.with_core(|core| {
            core.change(handle, |flow, _, _| flow.set_properties(change, Instant::now()))?;
            let settings = change
                .settings
                .iter()
                .filter(|setting| setting.id.is_entangled())
                .cloned()
                .collect();
            let entangled = Change::of(settings);
            let others = if entangled.settings.is_empty() {
                Vec::new()
            } else {
                find(&mut core.flows, handle)?.fellows()
            };
            for other in others.into_iter().filter(|&other| other != handle) {
                if let Err(error) =
                    core.change(other, |flow, _, _| flow.set_properties(&entangled, Instant::now()))
                {
                    log::warn!("a member of the group keeps its properties: {error}");
                }
            }
            Ok(())
        })
    }
}
