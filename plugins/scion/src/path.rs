//! One path to an AS, and what libtaps is told of it.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use sciparse::address::ip_socket_addr::ScionSocketIpAddr;
use sciparse::dataplane_path::model::DpPath;
use sciparse::dataplane_path::view::{ScionDpPathViewExt, ScionDpPathViewRef};
use sciparse::identifier::isd_asn::IsdAsn;
use sciparse::path::ScionPath;
use sciparse::path::fingerprint::data_plane::DpPathFingerprint;
use sciparse::path::metadata::InterfaceMetadata;
use serde_json::json;

/// The common header, both ISD-AS numbers, and UDP.
const FIXED_HEADERS: usize = 12 + 16 + 8;

#[derive(Clone)]
pub struct Path {
    /// Its ASes and interfaces, as in "1-ff00:0:110 2>1 1-ff00:0:111". It stays when the path is renewed.
    pub id: String,
    /// Of a SCION packet.
    pub mtu: usize,
    pub forwarding: DpPath,
    path: ScionPath,
}

impl Path {
    /// `own_mtu` holds within this AS.
    pub fn new(path: ScionPath, own_mtu: usize) -> Self {
        let mut new = Self {
            id: path.src_ia().to_string(),
            mtu: path.metadata().map_or(own_mtu, |metadata| metadata.mtu.into()),
            forwarding: path.dp_path().to_model(),
            path,
        };
        let links = new.interfaces().chunks_exact(2).map(|ends| {
            let [from, to] = [ends[0].interface, ends[1].interface];
            format!(" {}>{} {}", from.id, to.id, to.isd_asn)
        });
        new.id += &links.collect::<String>();
        new
    }

    fn interfaces(&self) -> &[InterfaceMetadata] {
        self.path.metadata().and_then(|metadata| metadata.interfaces.as_deref()).unwrap_or_default()
    }

    pub fn hops(&self) -> usize {
        self.interfaces().len() / 2
    }

    /// `None` within an AS.
    pub fn expiry(&self) -> Option<SystemTime> {
        let stated = self.path.metadata()?.expiration;
        let seconds = self.path.expiration().map_or(stated, |signed| stated.min(signed.into()));
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
    }

    /// Where the packets for `remote` are sent.
    pub fn next_hop(&self, remote: ScionSocketIpAddr) -> Option<SocketAddr> {
        if self.hops() == 0 { Some(remote.socket_addr()) } else { self.path.next_hop() }
    }

    pub fn longest_payload(&self, remote: ScionSocketIpAddr) -> usize {
        let length = |address: SocketAddr| if address.is_ipv4() { 4 } else { 16 };
        let hosts = length(remote.socket_addr()) + self.next_hop(remote).map_or(16, length);
        // To libtaps, 0 would mean no limit.
        self.mtu.saturating_sub(FIXED_HEADERS + hosts + self.path.dp_path().as_slice().len()).max(1)
    }

    pub fn crosses(&self, name: IsdAsn, interface: u16) -> bool {
        let mut all = self.interfaces().iter().map(|metadata| metadata.interface);
        all.any(|own| own.isd_asn == name && own.id == interface)
    }

    /// Whether a packet with this header was sent on it.
    pub fn carried(&self, header: ScionDpPathViewRef<'_>) -> bool {
        DpPathFingerprint::from_dp_path(header, self.path.src_ia(), self.path.dst_ia())
            == self.path.fingerprint()
    }

    /// A figure is left out unless each part of the path has announced it.
    pub fn facts(&self) -> String {
        let all = self.interfaces();
        let parts = all.split_last().map(|(_, parts)| parts).unwrap_or_default();
        let latency: Option<Duration> = parts.iter().map(|part| part.latency).sum();
        let bandwidths: Option<Vec<u64>> = parts.iter().map(|part| part.bandwidth).collect();
        let entered = all.iter().skip(1).step_by(2).map(|ingress| ingress.interface.isd_asn);
        let ases: Vec<_> = [self.path.src_ia()].into_iter().chain(entered).collect();
        let mut isds: Vec<_> = ases.iter().map(|name| name.isd().0).collect();
        isds.dedup();
        let interface =
            |each: &InterfaceMetadata| format!("{}#{}", each.interface.isd_asn, each.interface.id);
        let mut facts = json!({
            "hops": self.hops(),
            "ases": ases.iter().map(IsdAsn::to_string).collect::<Vec<_>>(),
            "isds": isds,
            "interfaces": all.iter().map(interface).collect::<Vec<_>>(),
        });
        if let Some(latency) = latency.filter(|_| !parts.is_empty()) {
            facts["latency"] = (latency.as_secs_f64() * 1000.0).into();
        }
        if let Some(kilobits) = bandwidths.and_then(|all| all.into_iter().min()) {
            facts["bandwidth"] = kilobits.saturating_mul(1000).into();
        }
        facts.to_string()
    }
}
