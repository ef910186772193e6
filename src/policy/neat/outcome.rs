//! What a step makes of its candidates: how many it keeps, and which files it names.

use std::rc::Rc;

use super::property::Set;

/// What one step may make of its candidates, or a CIB of its rows.
pub const MAX_COMBINATIONS: usize = 256;

/// Takes out duplicates, and what is beyond the limit.
pub fn tidy(sets: &mut Vec<Set>) {
    let mut kept = Vec::new();
    for set in sets.drain(..) {
        if kept.len() < MAX_COMBINATIONS && !kept.contains(&set) {
            kept.push(set);
        }
    }
    *sets = kept;
}

pub fn mention(acted: &mut Vec<Rc<str>>, file: &Rc<str>) {
    if !acted.contains(file) {
        acted.push(file.clone());
    }
}
