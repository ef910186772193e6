//! A layer's framer. A built-in one is called directly for each message.

use std::ffi::CStr;

use super::{BuiltIn, Framer, Framing, Parsed};
use crate::error::Result;

pub enum AnyFramer {
    BuiltIn(BuiltIn),
    Added(Box<dyn Framer>),
}

impl AnyFramer {
    pub fn get(&self) -> &dyn Framer {
        match self {
            Self::BuiltIn(framer) => framer,
            Self::Added(framer) => &**framer,
        }
    }

    pub fn get_mut(&mut self) -> &mut dyn Framer {
        match self {
            Self::BuiltIn(framer) => framer,
            Self::Added(framer) => &mut **framer,
        }
    }

    #[inline(always)]
    pub fn send(
        &mut self,
        to: &mut Framing,
        message: &[u8],
        metadata: Option<&CStr>,
    ) -> Result<()> {
        match self {
            Self::BuiltIn(framer) => framer.send(to, message, metadata),
            Self::Added(framer) => framer.send(to, message, metadata),
        }
    }

    #[inline(always)]
    pub fn receive(&mut self, framing: &mut Framing, bytes: &[u8]) -> Result<Parsed> {
        match self {
            Self::BuiltIn(framer) => framer.receive(framing, bytes),
            Self::Added(framer) => framer.receive(framing, bytes),
        }
    }
}
