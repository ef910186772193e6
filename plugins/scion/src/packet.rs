//! Makes and reads packets, with the SDK's codecs.

use std::panic::catch_unwind;

use sciparse::address::ip_socket_addr::ScionSocketIpAddr;
use sciparse::checksum::ChecksumDigest;
use sciparse::core::convert::TryFromView;
use sciparse::core::encode::WireEncode;
use sciparse::core::view::View;
use sciparse::dataplane_path::model::DpPath;
use sciparse::dataplane_path::view::{ScionDpPathView, ScionDpPathViewExt};
use sciparse::header::model::{AddressHeader, ScionPacketHeader};
use sciparse::header::view::ScionHeaderView;
use sciparse::identifier::isd_asn::IsdAsn;
use sciparse::packet::classify::ClassifiedPacketView;
use sciparse::packet::model::ScionUdpPacket;
use sciparse::packet::view::{ScionRawPacketView, ScionUdpPacketView};
use sciparse::payload::scmp::view::ScmpMessageView;

use crate::taps::{Failure, IO, Result};

const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const CHECKSUM: std::ops::Range<usize> = 6..8;

pub struct Datagram {
    pub from: ScionSocketIpAddr,
    pub to: ScionSocketIpAddr,
    pub path: DpPath,
    pub payload: Vec<u8>,
}

/// What an SCMP error says.
pub enum Trouble {
    InterfaceDown(IsdAsn, u16),
    TooBig(usize),
    Unreachable,
    /// A router does not accept the path, or cannot get the packet across its AS.
    BadPath,
}

/// An SCMP error, and the packet that it quotes.
pub struct Report {
    pub trouble: Trouble,
    pub from: ScionSocketIpAddr,
    pub to: ScionSocketIpAddr,
    pub path: ScionDpPathView,
}

pub enum Packet {
    Datagram(Box<Datagram>),
    Report(Report),
}

/// The SDK's encoder sums the pseudo header alone.
fn checksum(addresses: &AddressHeader, datagram: &[u8]) -> u16 {
    ChecksumDigest::with_pseudoheader(addresses, UDP, datagram).add_slice(datagram).checksum()
}

pub fn encode(
    (from, to): (ScionSocketIpAddr, ScionSocketIpAddr),
    path: &DpPath,
    payload: &[u8],
) -> Result<Vec<u8>> {
    let packet = ScionUdpPacket::new(from.into(), to.into(), path.clone(), payload.into());
    let mut bytes = packet
        .try_encode_to_vec()
        .map_err(|error| Failure(IO, format!("cannot make a SCION packet: {error}")))?;
    let start = bytes.len() - payload.len() - UDP_HEADER;
    let datagram = &mut bytes[start..];
    datagram[CHECKSUM].fill(0);
    let sum = checksum(&packet.header.address, datagram);
    datagram[CHECKSUM].copy_from_slice(&sum.to_be_bytes());
    Ok(bytes)
}

fn datagram(packet: &ScionUdpPacketView) -> Option<Datagram> {
    let header = ScionPacketHeader::try_from_view(packet.header()).ok()?;
    let (bytes, stated) = (packet.payload(), packet.udp().checksum());
    let of_sdk = ChecksumDigest::with_pseudoheader(&header.address, UDP, bytes).checksum();
    if ![0, of_sdk].contains(&stated) && checksum(&header.address, bytes) != 0 {
        return None;
    }
    Some(Datagram {
        from: packet.src_socket_addr().ok()?.try_to_scion_sock_ip_addr()?,
        to: packet.dst_socket_addr().ok()?.try_to_scion_sock_ip_addr()?,
        path: header.path,
        payload: packet.udp().payload().into(),
    })
}

fn report(message: ScmpMessageView<'_>) -> Option<Report> {
    let (trouble, quoted) = match message {
        ScmpMessageView::ExternalInterfaceDown(down) => {
            let interface = down.interface_id().try_into().ok()?;
            (Trouble::InterfaceDown(down.isd_asn(), interface), down.offending_packet())
        }
        ScmpMessageView::InternalConnectivityDown(down) => {
            (Trouble::BadPath, down.offending_packet())
        }
        ScmpMessageView::ParameterProblem(bad) => (Trouble::BadPath, bad.offending_packet()),
        ScmpMessageView::PacketTooBig(big) => {
            (Trouble::TooBig(big.mtu().into()), big.offending_packet())
        }
        ScmpMessageView::DestinationUnreachable(lost) => {
            (Trouble::Unreachable, lost.offending_packet())
        }
        _ => return None,
    };
    // The quotation may end anywhere after the ports.
    let (view, rest) = ScionHeaderView::try_from_slice(quoted).ok()?;
    let ([a, b, c, d], addresses) =
        (*rest.first_chunk()?, ScionPacketHeader::try_from_view(view).ok()?.address);
    let (source, destination) = (addresses.src_host_addr.ip()?, addresses.dst_host_addr.ip()?);
    Some(Report {
        trouble,
        from: ScionSocketIpAddr::new(addresses.src_ia, source, u16::from_be_bytes([a, b])),
        to: ScionSocketIpAddr::new(addresses.dst_ia, destination, u16::from_be_bytes([c, d])),
        path: view.path().to_owned_view(),
    })
}

/// `None` for one that is malformed, or of no use to us. Even a panic of the SDK costs only that packet.
pub fn decode(bytes: &[u8]) -> Option<Packet> {
    let decode = || {
        let (packet, _) = ScionRawPacketView::try_from_slice(bytes).ok()?;
        if packet.payload().len() != usize::from(packet.header().payload_len()) {
            return None;
        }
        match packet.try_classify().ok()? {
            ClassifiedPacketView::Udp(udp) => datagram(udp).map(Box::new).map(Packet::Datagram),
            ClassifiedPacketView::Scmp(scmp) => report(scmp.scmp().message()).map(Packet::Report),
            ClassifiedPacketView::Other(_) => None,
        }
    };
    catch_unwind(decode).ok()?
}
