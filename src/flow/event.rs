//! What a flow tells the application, and the application's side of that.

use std::any::Any;
use std::rc::Rc;

use super::rates::Advice;
use crate::error::{Error, Result};
use crate::security::Subject;

pub enum Event {
    Connected,
    Secured,
    AllWritten,
    Writable,
    Readable { stream: u16 },
    PathChanged,
    LocalCandidate(String),
    SoftError(Error),
    Sent { context: i32 },
    Expired { context: i32 },
    Advice(Advice),
    SendFailure { context: i32, unsent: Vec<u8>, cause: Error },
    Question(u64, Subject),
    Failed(Error),
    Closed(Result<()>),
}

impl Event {
    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::SoftError(error) | Self::Failed(error) | Self::Closed(Err(error)) => Some(error),
            Self::SendFailure { cause, .. } => Some(cause),
            _ => None,
        }
    }
}

/// Which of the callbacks that steer a flow are set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Wants {
    pub readable: bool,
    pub writable: bool,
    pub all_written: bool,
    /// Either of those that advise on the rate.
    pub rates: bool,
}

/// A flow's callbacks. The application may change them at any time.
pub trait Handler: Any {
    fn wants(&self) -> Wants;

    /// Whether any of those is set that report the fate of a single message.
    fn wants_reports(&self) -> bool;

    fn watches_network(&self) -> bool;
    /// A copy for the flow with the given handle.
    fn inherit(&self, handle: u64) -> Rc<dyn Handler>;

    /// Calls the application, so nothing may be borrowed.
    fn deliver(&self, event: &Event);

    /// The same for `Event::Readable`.
    fn deliver_readable(&self, stream: u16);
}
