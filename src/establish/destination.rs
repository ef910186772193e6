//! Where a flow is to connect to.

use std::net::SocketAddr;

use super::select::Stack;
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::{Endpoint, Host};
use crate::sys;
use crate::text::quoted;

#[derive(Clone)]
pub struct Destination {
    pub endpoint: Endpoint,
    /// The name of an SRV or SVCB record set that gives the real endpoints.
    pub service: Option<String>,
    /// For a clone: the stack and address that its group already uses.
    pub pinned: Option<(Stack, SocketAddr)>,
}

impl Destination {
    pub fn new(host: &str, port: u16, service: Option<&str>) -> Result<Self> {
        let mut endpoint = Endpoint::parse(host)?;
        if port != 0 && endpoint.port != 0 && port != endpoint.port {
            fail!(BadArgument, "{} names one port and the call another, {port}", quoted(host));
        }
        endpoint = endpoint.or_port(port);
        let service = match (service, &endpoint.host) {
            (Some(service), Host::Name(name)) if service.starts_with('_') => {
                Some(Endpoint::parse(&format!("{service}.{name}"))?.host.to_string())
            }
            (Some(service), _) if service.starts_with('_') => {
                fail!(
                    BadArgument,
                    "the SRV service {} needs a host name, not an address",
                    quoted(service)
                )
            }
            (Some(service), _) if endpoint.port == 0 => {
                endpoint.port = service_port(service)?;
                None
            }
            _ if endpoint.port == 0 => {
                fail!(BadArgument, "cannot connect to port 0; give a port or a service name")
            }
            _ => None,
        };
        Ok(Self { endpoint, service, pinned: None })
    }

    pub fn is_same_place(&self, other: &Self) -> bool {
        (&self.endpoint, &self.service) == (&other.endpoint, &other.service)
    }
}

pub fn service_port(name: &str) -> Result<u16> {
    let unknown =
        || Error::new(Code::BadArgument, format!("unknown service name {}", quoted(name)));
    sys::service_port(name).filter(|&port| port != 0).ok_or_else(unknown)
}
