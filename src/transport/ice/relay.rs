//! An allocation on a TURN server (RFC 8656).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use is::Candidate;
use turn_client_proto::api::{TurnClientApi, TurnEvent, TurnPollRet};
use turn_client_proto::stun::Instant as Clock;
use turn_client_proto::stun::types::TransportType::Udp;
use turn_client_proto::udp::TurnClientUdp;

use crate::transport::datagram_socket::DatagramSocket;

use super::base::{Harvest, emit};

pub struct Relay {
    pub client: TurnClientUdp,
    pub address: Option<SocketAddr>,
    pub has_failed: bool,
    /// The client would go on trying a wrong password for 40 s.
    pub give_up_at: Clock,
    /// Those for which a permission was asked.
    pub permitted: Vec<IpAddr>,
}

impl Relay {
    pub fn flush(&mut self, socket: &DatagramSocket, time: Clock) {
        while let Some(transmit) = self.client.poll_transmit(time) {
            emit(socket, &transmit.data, transmit.to, 0);
        }
    }

    pub fn poll(
        &mut self,
        socket: &DatagramSocket,
        peers: &[IpAddr],
        harvest: &mut Harvest,
        time: Clock,
    ) -> Option<Duration> {
        self.has_failed = matches!(self.client.poll(time), TurnPollRet::Closed);
        while let Some(event) = self.client.poll_event() {
            match event {
                TurnEvent::AllocationCreated(_, address) if self.address.is_none() => {
                    self.address = Some(address);
                    harvest.candidates.extend(Candidate::relayed(address, socket.local, "udp"));
                }
                TurnEvent::AllocationCreateFailed(_) => self.has_failed = true,
                _ => {}
            }
        }
        self.has_failed |= self.address.is_none() && time >= self.give_up_at;
        if self.has_failed {
            let cause = if self.address.is_some() {
                "has ended its relaying"
            } else {
                "refused to relay; check ice.turnUsername and ice.turnPassword"
            };
            harvest.problems.push(format!("{} {cause}", self.client.remote_addr()));
            return None;
        }
        for &peer in peers
            .iter()
            .filter(|peer| self.address.is_some_and(|address| address.is_ipv6() == peer.is_ipv6()))
        {
            if !self.permitted.contains(&peer)
                && self.client.create_permission(Udp, peer, time).is_ok()
            {
                self.permitted.push(peer);
            }
        }
        self.flush(socket, time);
        let TurnPollRet::WaitUntil(until) = self.client.poll(time) else {
            return Some(Duration::ZERO);
        };
        self.flush(socket, time);
        let until = if self.address.is_none() { until.min(self.give_up_at) } else { until };
        Some(until.saturating_duration_since(time).max(Duration::from_millis(1)))
    }
}
