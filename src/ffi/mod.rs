//! The C boundary. Doc comments on public items here become include/taps.h.
//!
//! Every pointer argument is NULL or valid as the header describes; that is the one safety
//! contract of all the functions, so it is not repeated on each.
#![allow(non_camel_case_types, non_snake_case, clippy::missing_safety_doc)]

mod context;
mod errors;
mod events;
mod flow;
mod framer;
mod group;
mod guard;
mod handles;
mod link;
mod log;
mod message_tags;
mod operations;
mod paths;
mod properties;
mod security;
mod server;
mod tags;
mod transfer;
mod transport;
