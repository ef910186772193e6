//! Moving a connection to another path (RFC 9000 section 9).

mod decision;
pub mod inactive_paths;
pub mod probe;
