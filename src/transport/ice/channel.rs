//! The path that ICE has chosen, as a channel of datagrams.

use std::cell::RefMut;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use serde_json::Value as Json;

use super::pair::Pair;
use super::{Meeting, State};
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::transport::{
    Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Side, Streams,
};

/// What is left of IPv6's least MTU after the headers of UDP and of a relay's channel.
const ONE_PACKET: usize = 1280 - 48 - 4;
/// The longest UDP datagram, less a relay's header.
const LONGEST: usize = 65_507 - 64;

pub struct Path(pub Rc<Meeting>);

impl Path {
    fn state(&self) -> RefMut<'_, State> {
        self.0.state.borrow_mut()
    }
}

impl Channel for Path {
    fn set_owner(&mut self, owner: &Waker) {
        self.state().reader = owner.clone();
    }

    fn drive(&mut self) -> Result<bool> {
        self.state().failure.clone().map_or(Ok(true), Err)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn notice(&mut self) -> Option<Notice> {
        std::mem::take(&mut self.state().has_moved).then_some(Notice::PathChanged)
    }

    fn readable(&mut self) -> bool {
        !self.state().inbox.is_empty()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        self.state().inbox.read(buffer, in_parts)
    }

    fn writable(&self) -> bool {
        let State { ends, gathering, .. } = &mut *self.state();
        ends.is_none_or(|(local, _)| {
            gathering.base_of(local).is_none_or(|base| base.has_room(local))
        })
    }

    fn write(&mut self, parts: &[IoSlice<'_>], how: &SendOptions) -> Result<Option<usize>> {
        let state = &mut *self.state();
        let traffic_class = how.traffic_class.unwrap_or_else(|| state.properties.datagram_class());
        // Without the peer's consent it is lost, as on a path that has failed.
        let pair = state.checks.selected().filter(|pair| pair.has_consent(Instant::now()));
        let is_taken =
            pair.map(Pair::ends).is_none_or(|ends| state.send(&parts[0], ends, traffic_class));
        Ok(is_taken.then_some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(LONGEST)
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery::best_effort(true)
    }

    fn shutdown(&mut self, _: Half) -> Result<()> {
        Ok(())
    }

    fn abort(&mut self) {}

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.state().properties = new.clone();
        Ok(())
    }

    fn address(&self, side: Side) -> Option<SocketAddr> {
        let state = &mut *self.state();
        let (local, remote) = state.ends?;
        match side {
            Side::Local => state.gathering.base_of(local).map(|base| base.socket.local),
            Side::Remote => Some(remote),
        }
    }

    fn fact(&self, id: Id) -> Option<Json> {
        let checks = &self.state().checks;
        Some(match id {
            Id::IcePair => {
                if checks.selected()?.is_relayed() { "relayed" } else { "direct" }.into()
            }
            Id::KeepAlive => true.into(),
            Id::SingularTransmissionMsgMaxLen => ONE_PACKET.into(),
            Id::PathStats => {
                serde_json::json!({"rttMs": checks.selected()?.rtt.as_secs_f64() * 1000.0})
            }
            _ => return None,
        })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        None
    }
}
