//! The two forms of QUIC, and what each can do.

use std::cell::Cell;
use std::rc::Rc;

use crate::properties::Id;
use crate::transport::{Capabilities, SocketKind};

/// It fits a packet of 1,200 bytes, which every path carries.
const SAFE_DATAGRAM: usize = 1150;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// With DATAGRAM frames (RFC 9221) beside them, where `perMsgReliability` asks.
    Streams,
    /// Every message is a DATAGRAM frame. A stream carries only the end of data.
    Datagrams,
}

const STREAMS: Capabilities = Capabilities {
    name: "QUIC",
    provides: &[
        Id::Reliability,
        Id::PreserveOrder,
        Id::CongestionControl,
        Id::FullChecksumSend,
        Id::FullChecksumRecv,
        Id::Multistreaming,
        Id::Security,
    ],
    offers: &[
        Id::KeepAlive,
        Id::ActiveReadBeforeSend,
        Id::ZeroRttMsg,
        Id::SoftErrorNotify,
        Id::PerMsgReliability,
        Id::Multipath,
    ],
    is_reserve: false,
    port_space: "UDP",
    can_meet: true,
    socket_kind: Some(SocketKind::Udp),
    ..Capabilities::BYTE_STREAM
};

const DATAGRAMS: Capabilities = Capabilities {
    provides: &[
        Id::PreserveMsgBoundaries,
        Id::CongestionControl,
        Id::FullChecksumSend,
        Id::FullChecksumRecv,
        Id::Security,
    ],
    offers: &[Id::KeepAlive, Id::ActiveReadBeforeSend, Id::SoftErrorNotify, Id::Multipath],
    is_reserve: true,
    max_message: Some(SAFE_DATAGRAM),
    ..STREAMS
};

#[derive(Clone)]
pub struct Quic {
    pub mode: Mode,
    /// The bytes by which the context's receive windows have grown past their own share.
    #[cfg_attr(not(feature = "boringssl"), expect(dead_code))]
    pub shared_growth: Rc<Cell<usize>>,
}

impl Quic {
    /// Those of one context: for streams, and for datagrams.
    pub fn both() -> [Self; 2] {
        let shared_growth = Rc::default();
        [Mode::Streams, Mode::Datagrams]
            .map(|mode| Self { mode, shared_growth: Rc::clone(&shared_growth) })
    }

    pub fn abilities(&self) -> &'static Capabilities {
        if self.mode == Mode::Streams { &STREAMS } else { &DATAGRAMS }
    }
}
