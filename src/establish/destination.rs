//! Where a flow is to connect to.

use std::net::SocketAddr;
use std::rc::Rc;

use super::select::Stack;
use crate::error::{Code, Error, Result, fail};
use crate::properties::endpoint::{Endpoint, Host, untie};
use crate::properties::proxy_url::ProxyUrl;
use crate::sys;
use crate::text::{quoted, same_name};

#[derive(Clone)]
pub struct Destination {
    /// The host as it was given, for transports with addresses of their own.
    pub text: Rc<str>,
    /// Why it is no place for a transport over IP.
    pub objection: Option<Error>,
    pub endpoint: Endpoint,
    /// The name of an SRV or SVCB record set that gives the real endpoints.
    pub service: Option<String>,
    /// The transport that the endpoint is tied to.
    pub tie: Option<&'static str>,
    /// For a clone: the stack and address that its group already uses.
    pub pinned: Option<(Stack, SocketAddr)>,
    /// Set once it is known to be behind a proxy; and for a clone, where its group's proxy connects to.
    pub proxy: Option<Rc<ProxyUrl>>,
    pub pinned_target: Option<Rc<Endpoint>>,
}

impl Destination {
    pub fn new(host: &str, port: u16, service: Option<&str>) -> Self {
        let (endpoint, service, objection) = match Self::over_ip(host, port, service) {
            Ok((endpoint, service)) => (endpoint, service, None),
            // A certificate is then checked against this name, or against `serverName`.
            Err(error) => {
                (Endpoint { host: Host::Name("localhost".into()), port }, None, Some(error))
            }
        };
        Self {
            text: host.into(),
            objection,
            endpoint,
            service,
            tie: None,
            pinned: None,
            proxy: None,
            pinned_target: None,
        }
    }

    /// The same for a `host` that may end in the name of one of `transports`.
    pub fn tied(host: &str, port: u16, service: Option<&str>, transports: &[&'static str]) -> Self {
        let (place, name) = untie(host);
        let tie = name.and_then(|name| transports.iter().find(|known| same_name(known, name)));
        match (name.filter(|_| Endpoint::parse(place).is_ok()), tie) {
            (Some(_), Some(tie)) => {
                Self { text: host.into(), tie: Some(tie), ..Self::new(place, port, service) }
            }
            (Some(name), None) => {
                let (name, all) = (quoted(name), transports.join(", "));
                let message = format!(
                    "{} is neither a host name nor an IP address, and {name} is not one of the transports {all}",
                    quoted(host)
                );
                Self {
                    objection: Some(Error::new(Code::BadArgument, message)),
                    ..Self::new(host, port, service)
                }
            }
            (None, _) => Self::new(host, port, service),
        }
    }

    /// Whether it is written as that of a Unix domain socket.
    pub fn is_path(&self) -> bool {
        self.objection.is_some()
            && ["/", "./", "../", "@"].iter().any(|start| self.text.starts_with(start))
    }

    fn over_ip(host: &str, port: u16, service: Option<&str>) -> Result<(Endpoint, Option<String>)> {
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
        Ok((endpoint, service))
    }

    pub fn is_same_place(&self, other: &Self) -> bool {
        (&self.endpoint, &self.service, self.tie) == (&other.endpoint, &other.service, other.tie)
            && (self.objection.is_none() && other.objection.is_none() || self.text == other.text)
    }
}

pub fn service_port(name: &str) -> Result<u16> {
    let unknown =
        || Error::new(Code::BadArgument, format!("unknown service name {}", quoted(name)));
    sys::service_port(name).filter(|&port| port != 0).ok_or_else(unknown)
}

impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.objection.is_some() {
            f.write_str(&quoted(&self.text))
        } else {
            self.endpoint.fmt(f)
        }
    }
}
