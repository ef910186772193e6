//! Properties: the table that defines them, the parser, and a flow's set of them.

mod convert;
pub mod endpoint;
mod parse;
#[cfg(test)]
mod reference;
mod set;
mod table;
mod value;

pub use parse::{Change, MAX_SIZE, parse};
pub use set::{PropertySet, profile_dscp};
pub use table::{Id, When};
pub use value::{Preference, Value};
