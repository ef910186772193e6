//! Message framers (RFC 9622 section 9.1.2): putting a stack of them on a channel.

mod any_framer;
mod built_in;
mod cleartext;
mod framer;
mod layer;

use std::rc::Rc;

use super::Channel;
use crate::properties::PropertySet;
use crate::reactor::Waker;
use any_framer::AnyFramer;
pub use built_in::BuiltIn;
pub use framer::{Framer, Framing, Parsed};
pub(super) use layer::Framed;
pub use layer::replace_stream;

pub type Factory = Rc<dyn Fn() -> Box<dyn Framer>>;

/// The built-in framer is nearest the network, and each of `added` goes on top of those before it.
pub fn wrap(
    mut channel: Box<dyn Channel>,
    properties: &PropertySet,
    added: &[Factory],
    is_client: bool,
    owner: &Waker,
) -> Box<dyn Channel> {
    let built_in = BuiltIn::of(properties).map(AnyFramer::BuiltIn);
    let framers = built_in.into_iter().chain(added.iter().map(|make| AnyFramer::Added(make())));
    let mut framers = framers.peekable();
    while let Some(framer) = framers.next() {
        let is_top = framers.peek().is_none();
        channel = Box::new(Framed::new(channel, framer, properties, is_client, is_top, owner));
    }
    channel
}
