//! What has a say in the order of candidates: rules, a manager, the hook, and measurements.

pub mod advisers;
pub mod candidate_facts;
pub mod ends;
pub mod manager;
pub mod measurements;
