//! Stacks by addresses by paths, and their order.

pub mod address_order;
pub mod paths;
pub mod roaming;
pub mod set;
pub mod steering;
