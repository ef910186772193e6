//! Adding and listing transports.

use serde_json::Value as Json;

use super::Context;
use crate::error::{Result, fail};
use crate::establish::SELECTION;
use crate::properties::{Id, Preference, PropertySet, Value};
use crate::text::quoted;
use crate::transport::custom::{self, Description, Hooks};
use crate::transport::{self, Capabilities};

/// What the buffer that `receive` gets can hold.
const LONGEST_MESSAGE: usize = 64 * 1024;

impl Context {
    fn capabilities(&self, json: &str, has_messages: bool) -> Result<Vec<Id>> {
        let change = self.parse_properties(json).map_err(|error| error.during("capabilities"))?;
        let stated = PropertySet::default().merged(&change, false)?;
        let cannot_have =
            [Id::PerMsgReliability, Id::ZeroRttMsg, Id::Multistreaming, Id::SoftErrorNotify];
        for setting in &change.settings {
            let wanted = setting.value == Value::Pref(Preference::Require);
            if !SELECTION.contains(&setting.id) || wanted && cannot_have.contains(&setting.id) {
                fail!(
                    BadArgument,
                    "\"{}\" is not a capability that a transport can state",
                    setting.id.name()
                );
            }
        }
        let has = |&id: &Id| match id {
            Id::PreserveMsgBoundaries => has_messages,
            _ if stated.is_set(id) => stated.preference(id) == Preference::Require,
            _ => Capabilities::BYTE_STREAM.provides.contains(&id),
        };
        if !(has_messages || has(&Id::Reliability) && has(&Id::PreserveOrder)) {
            fail!(BadArgument, "a byte stream must be reliable and ordered; set max_message");
        }
        Ok(SELECTION.into_iter().filter(has).collect())
    }

    pub fn add_transport(
        &self,
        name: &str,
        capabilities: &str,
        max_message: usize,
        is_connectionless: bool,
        hooks: impl FnOnce() -> Box<dyn Hooks>,
    ) -> Result<()> {
        self.check_alive()?;
        let provides = self.capabilities(capabilities, max_message > 0)?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_/.".contains(c);
        if name.len() > 63
            || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.chars().all(is_plain)
        {
            fail!(
                BadArgument,
                "{} is no name for a transport: use up to 63 letters, digits and -_/.",
                quoted(name)
            );
        }
        if self.environment.has_transport(name) {
            fail!(BadArgument, "there is already a transport named {}", quoted(name));
        }
        if max_message > LONGEST_MESSAGE {
            fail!(BadArgument, "max_message may be at most {LONGEST_MESSAGE}");
        }
        if is_connectionless && provides.contains(&Id::Reliability) {
            fail!(BadArgument, "a connectionless transport cannot be reliable");
        }
        self.with_core(|_| {
            let max_message = Some(max_message).filter(|&most| most > 0);
            let description =
                Description { name, provides: &provides, max_message, is_connectionless };
            let added = custom::register(&self.reactor, &description, hooks)?;
            self.environment.add_transport(added);
            Ok(())
        })
    }

    pub fn transports(&self) -> Result<Json> {
        let all = &self.environment.transports;
        self.with_core(|_| {
            Ok(all.borrow().iter().map(|each| transport::describe(&**each)).collect())
        })
    }
}
