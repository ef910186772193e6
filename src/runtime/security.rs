//! The calls that change a flow's credentials, or answer its handshakes.

use super::Context;
use crate::error::Result;
use crate::properties::PropertySet;
use crate::security::{Answer, Credentials, Pem, Store};

impl Context {
    pub fn edit_credentials(
        &self,
        handle: u64,
        edit: impl FnOnce(&Credentials, &Store, &PropertySet) -> Result<Credentials>,
    ) -> Result<()> {
        let store = &self.environment.security;
        self.with_core(|core| {
            core.change(handle, |flow, _, _| {
                flow.edit_credentials(|old, properties| edit(old, store, properties))
            })
        })
    }

    pub fn answer_trust(&self, question: u64, is_trusted: bool) -> Result<()> {
        self.with_core(|_| self.environment.security.answer(question, Answer::Trust(is_trusted)))
    }

    pub fn answer_identity(&self, question: u64, pem: Option<Pem>) -> Result<()> {
        self.with_core(|_| self.environment.security.answer_identity(question, pem))
    }
}
