//! Where an SRV, SVCB or HTTPS record says that a service is.

use std::net::IpAddr;

#[derive(Clone, Default)]
pub struct Service {
    pub priority: u16,
    pub weight: u16,
    pub host: String,
    pub port: u16,
    pub hints: Vec<IpAddr>,
    /// Set if the service is offered only over QUIC, or only otherwise.
    pub multiplexed: Option<bool>,
}
