//! Asks an added transport for its paths to an address, and again when they have changed.

use std::rc::Rc;

use super::Registered;
use crate::error::Result;
use crate::reactor::Waker;
use crate::transport::{PathList, PathWatch};

pub struct Watch {
    transport: Rc<Registered>,
    address: String,
    port: u16,
    /// Among those that the transport wakes.
    place: usize,
    /// The transport's count of changes when it last gave a whole answer.
    answered_at: Option<u64>,
}

impl Watch {
    pub fn new(transport: &Rc<Registered>, address: &str, port: u16, owner: &Waker) -> Self {
        let place = transport.waiting.borrow_mut().insert(owner.clone());
        Self {
            transport: transport.clone(),
            address: address.into(),
            port,
            place,
            answered_at: None,
        }
    }
}

impl PathWatch for Watch {
    fn poll(&mut self) -> Option<Result<PathList>> {
        let Registered { hooks, link, path_changes, .. } = &*self.transport;
        if self.answered_at == Some(path_changes.get()) {
            return None;
        }
        // Only the first question waits for the status, as paths may outlast what finds them.
        let status = if self.answered_at.is_none() { hooks.status(link) } else { Ok(()) };
        let (outcome, paths) = link
            .collect_paths(|| status.and_then(|()| hooks.paths(link, &self.address, self.port)));
        let is_partial = outcome.as_ref().is_err_and(|error| error.is_would_block());
        if is_partial {
            return Some(paths.map(|paths| PathList { paths, is_partial }));
        }
        self.answered_at = Some(path_changes.get());
        Some(paths.and_then(|paths| outcome.map(|()| PathList { paths, is_partial })))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.transport.waiting.borrow_mut().remove(self.place);
    }
}
