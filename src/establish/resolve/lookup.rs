//! What is kept of a look-up: its record for the explanation, and its answer in the cache.

use std::rc::Rc;
use std::time::Instant;

use super::dns::{Kind, Records};
use crate::error::Result;
use crate::expiring::ExpiringMap;
use crate::sys::resolv_conf::ResolvConf;

/// An answer holds only under the settings that it was asked with.
pub type Cache = ExpiringMap<(Rc<ResolvConf>, String, Kind), Records>;

#[derive(Clone)]
pub struct Lookup {
    pub name: String,
    pub kind: Kind,
    pub source: &'static str,
    pub started: Instant,
    pub outcome: Option<(Instant, Result<Vec<String>>)>,
}
