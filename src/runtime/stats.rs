//! A context's statistics.

use serde_json::{Value as Json, json};

use super::totals::add;
use super::{Context, Core};
use crate::error::Result;

impl Core {
    pub(super) fn count_started(&mut self, is_accepted: bool) {
        self.started += 1;
        self.trim.follow(self.started);
        self.totals.started += 1;
        self.totals.accepted += u64::from(is_accepted);
    }

    /// Removes a flow after its last callback.
    #[inline(never)]
    pub(super) fn retire(&mut self, slot: u32, outcome: &Result<()>) {
        let Some(flow) = self.flows.remove(slot) else { return };
        self.started -= 1;
        self.trim.follow(self.started);
        self.totals.failed += u64::from(outcome.is_err());
        self.totals.retired = add(self.totals.retired, flow.counts());
        match outcome {
            Ok(()) => log::debug!("closed"),
            Err(error) => log::info!("closed: {error}"),
        }
    }
}

impl Context {
    pub fn statistics(&self) -> Result<Json> {
        self.with_core(|core| {
            let live = || core.flows.iter().filter(|(_, flow)| flow.is_started());
            let [sent, received, handshakes] =
                live().map(|(_, flow)| flow.counts()).fold(core.totals.retired, add);
            let describe = |(handle, flow): (u64, &crate::flow::Flow)| {
                let mut statistics = flow.statistics(&self.environment);
                statistics.insert("handle".into(), format!("{handle:#x}").into());
                Json::from(statistics)
            };
            Ok(json!({
                "flowsActive": core.started,
                "flowsStarted": core.totals.started,
                "flowsAccepted": core.totals.accepted,
                "flowsFailed": core.totals.failed,
                "handshakeFailures": handshakes,
                "bytesSent": sent,
                "bytesReceived": received,
                "paths": self.environment.paths_json(),
                "flows": live().map(describe).collect::<Json>(),
            }))
        })
    }
}
