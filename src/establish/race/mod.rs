//! The race of candidates, its record and explanation, and what later races learn from it.

mod addresses;
pub mod connector;
pub mod explanation;
pub mod failover;
pub mod ineffective;
pub mod outcome_cache;
pub mod record;
pub mod schedule;
mod waiting_clones;
