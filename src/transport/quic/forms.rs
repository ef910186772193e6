//! The two forms of QUIC, and what each can do.

use crate::properties::Id;
use crate::transport::Capabilities;

/// It fits a packet of 1,200 bytes, which every path carries.
pub const SAFE_DATAGRAM: usize = 1150;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quic {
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

impl Quic {
    pub fn abilities(self) -> &'static Capabilities {
        if self == Self::Streams { &STREAMS } else { &DATAGRAMS }
    }
}
