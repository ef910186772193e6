//! The flows of an association take turns at its room, so that a busy one cannot starve the others.

use std::collections::{HashSet, VecDeque};

/// Flows are known by their keys in the session.
#[derive(Default)]
pub struct Turns {
    /// Those that have found no room, in the order that they asked.
    line: VecDeque<u64>,
    in_line: HashSet<u64>,
    /// The room is kept for this one, until its turn in the loop begins.
    called: Option<u64>,
}

impl Turns {
    /// Whether a flow may send. If not, it is called when it may.
    pub fn admits(&mut self, flow: u64, has_room: bool) -> bool {
        let is_admitted = has_room && self.called.is_none_or(|called| called == flow);
        if !is_admitted && self.in_line.insert(flow) {
            self.line.push_back(flow);
        }
        is_admitted
    }

    /// For an association that has room. Returns the flow to wake.
    pub fn call_next(&mut self) -> Option<u64> {
        if self.called.is_some() {
            return None;
        }
        self.called = self.line.pop_front();
        self.called.inspect(|flow| _ = self.in_line.remove(flow))
    }

    /// As a flow's turn in the loop begins. Returns whether another is to be called after it.
    pub fn begin(&mut self, flow: u64) -> bool {
        self.called.take_if(|called| *called == flow).is_some() && !self.line.is_empty()
    }

    /// For a flow that has gone.
    pub fn forget(&mut self, flow: u64) {
        self.called.take_if(|called| *called == flow);
        if self.in_line.remove(&flow) {
            self.line.retain(|&other| other != flow);
        }
    }
}
