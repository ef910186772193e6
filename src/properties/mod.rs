//! Properties: the table that defines them, the parser, and a flow's set of them.

mod advice;
mod checks;
mod convert;
mod effective;
pub mod endpoint;
mod id_set;
mod parse;
pub mod proxy_url;
#[cfg(test)]
mod reference;
pub mod server_url;
mod set;
pub mod syntax;
mod table;
mod value;

pub use advice::{Force, closed_to_policy};
pub use checks::LONGEST_CHANNEL_TEXT;
pub use convert::Names;
pub use convert::convert;
pub use effective::profile_dscp;
pub use id_set::IdSet;
pub use parse::{Change, MAX_SIZE, Setting, parse, parse_node};
pub use set::{Note, PropertySet, SocketHook};
pub use table::{Id, When};
pub use value::{Preference, Value};
