//! What waits in the inboxes of an association's flows, which share one `recvQueueLimit`.

use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::transport::Received;
use crate::transport::inbox::Inbox;

#[derive(Default)]
pub struct Unread(usize);

impl Unread {
    pub fn size(&self) -> usize {
        self.0
    }

    pub fn has_room(&self, properties: &PropertySet) -> bool {
        self.0 < properties.limit(Id::RecvQueueLimit)
    }

    pub fn push(&mut self, inbox: &mut Inbox, message: &[u8], how: &Received) {
        inbox.push(message, how);
        self.0 += Inbox::cost(message);
    }

    /// As `Inbox::read_or_end`.
    pub fn read(
        &mut self,
        inbox: &mut Inbox,
        buffer: &mut [u8],
        in_parts: bool,
        (has_ended, failure): (bool, Option<Error>),
    ) -> Result<Received> {
        let before = inbox.size();
        let received = inbox.read_or_end(buffer, in_parts, has_ended, failure.as_ref());
        self.0 -= before - inbox.size();
        received
    }

    /// For a flow that has gone.
    pub fn discard(&mut self, inbox: Inbox) {
        self.0 -= inbox.size();
    }
}
