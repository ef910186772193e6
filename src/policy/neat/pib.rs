//! NEAT's profiles and policies.

use std::rc::Rc;

use serde_json::Value as Json;

use super::{Reader, Set, mention, tidy};
use crate::error::Result;

pub struct Entry {
    file: Rc<str>,
    uid: Option<String>,
    priority: f64,
    patterns: Vec<Set>,
    replaces_matched: bool,
    alternatives: Vec<Set>,
}

impl Entry {
    pub fn read(reader: &Reader<'_>, file: &str) -> Result<Self> {
        let mut patterns = reader.patterns()?;
        patterns.extend(patterns.is_empty().then(Set::default));
        Ok(Self {
            file: file.into(),
            uid: reader.uid()?,
            priority: reader.field("priority", "a number", Json::as_f64)?.unwrap_or(0.0),
            patterns,
            replaces_matched: reader.flag("replace_matched")?,
            alternatives: reader.properties()?,
        })
    }

    /// It takes the place of an earlier entry with its uid.
    pub fn join(self, entries: &mut Vec<Self>) {
        entries.retain(|other| other.uid.is_none() || other.uid != self.uid);
        entries.insert(entries.partition_point(|other| other.priority <= self.priority), self);
    }
}

/// Each entry sees what those before it have made.
pub fn apply(entries: &[Entry], mut candidates: Vec<Set>, acted: &mut Vec<Rc<str>>) -> Vec<Set> {
    for entry in entries {
        let mut next = Vec::new();
        for mut candidate in candidates {
            let Some(pattern) = entry.patterns.iter().find(|pattern| candidate.matches(pattern))
            else {
                next.push(candidate);
                continue;
            };
            mention(acted, &entry.file);
            candidate.0.retain(|key, _| !(entry.replaces_matched && pattern.0.contains_key(key)));
            next.extend(
                entry.alternatives.iter().filter_map(|alternative| candidate.merged(alternative)),
            );
        }
        tidy(&mut next);
        candidates = next;
    }
    candidates
}
