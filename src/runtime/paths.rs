//! The calls that concern policy and paths, and passing on a change of the network.

use std::collections::HashSet;
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use super::Context;
use super::flows::find;
use crate::error::{Result, fail};
use crate::establish::Ranker;

impl Context {
    /// `None` is the usual folder.
    pub fn load_policy(&self, path: Option<&Path>) -> Result<()> {
        self.with_core(|_| self.environment.load_policy(path))
    }

    pub fn set_ranker(&self, handle: u64, ranker: Option<Ranker>) -> Result<()> {
        self.with_core(|core| {
            let flow = find(&mut core.flows, handle)?;
            if flow.is_started() {
                fail!(BadArgument, "a ranking hook must be set before taps_open");
            }
            flow.config.ranker = ranker.map(Rc::new);
            Ok(())
        })
    }

    pub fn edit_endpoint(
        &self,
        handle: u64,
        is_local: bool,
        text: &str,
        is_added: bool,
    ) -> Result<()> {
        self.with_core(|core| {
            core.change(handle, |flow, _, _| {
                flow.edit_endpoint(is_local, text, is_added, Instant::now())
            })
        })
    }

    pub(super) fn follow_network(&self) {
        if !self.environment.take_network_change() {
            return;
        }
        log::info!("the network has changed");
        let (now, mut moved) = (Instant::now(), HashSet::new());
        for flow in self.core.borrow_mut().flows.values_mut() {
            flow.note_network_change();
            if flow.roaming_group().is_some_and(|group| moved.insert(group)) {
                flow.reroute(now);
            }
        }
    }
}
