//! Questions to the SCION daemon, over gRPC. Each blocks, so they have a thread to themselves.

use std::ops::RangeInclusive;
use std::time::Duration;

use scion_protobuf::connectrpc::client::{ClientConfig, HttpClient};
use scion_protobuf::connectrpc::{ConnectError, Protocol};
use scion_protobuf::proto::daemon::v1::{ASRequest, DaemonServiceClient, PathsRequest};
use sciparse::identifier::isd_asn::IsdAsn;
use sciparse::path::ScionPath;
use tokio::runtime::{Builder, Runtime};

use crate::path::Path;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_PATHS: usize = 64;

/// This host's AS.
#[derive(Clone)]
pub struct Home {
    pub name: IsdAsn,
    mtu: usize,
    /// Routers deliver to these ports directly.
    pub ports: RangeInclusive<u16>,
}

pub struct Daemon {
    address: String,
    client: DaemonServiceClient<HttpClient>,
    runtime: Runtime,
}

/// Set-uid programs ignore the environment.
pub fn address() -> String {
    // SAFETY: it only reads what the kernel has given the process.
    let is_privileged = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    let given = std::env::var("SCION_DAEMON_ADDRESS").ok().filter(|_| !is_privileged);
    given.unwrap_or("127.0.0.1:30255".into())
}

impl Daemon {
    pub fn new(address: &str) -> Result<Self, String> {
        let uri = format!("http://{address}").parse();
        let uri = uri.map_err(|_| "SCION_DAEMON_ADDRESS is not HOST:PORT")?;
        let config = ClientConfig::new(uri).with_protocol(Protocol::Grpc);
        let runtime = Builder::new_current_thread().enable_all().build();
        Ok(Self {
            address: address.into(),
            client: DaemonServiceClient::new(HttpClient::plaintext_http2_only(), config),
            runtime: runtime.map_err(|error| error.to_string())?,
        })
    }

    fn ask<T>(&self, call: impl Future<Output = Result<T, ConnectError>>) -> Result<T, String> {
        let address = &self.address;
        match self.runtime.block_on(async { tokio::time::timeout(PATIENCE, call).await }) {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(error)) => Err(format!("cannot ask the SCION daemon at {address}: {error}")),
            Err(_) => Err(format!("the SCION daemon at {address} has not answered in 5 s")),
        }
    }

    pub fn home(&self) -> Result<Home, String> {
        let own = self.ask(self.client.r#as(ASRequest::default()))?.into_owned();
        let ports = self.ask(self.client.port_range(Default::default()))?.into_owned();
        let port = |number: u32| number.min(u16::MAX.into()) as u16;
        let ports = port(ports.dispatched_port_start).max(1)..=port(ports.dispatched_port_end);
        if ports.is_empty() {
            return Err("the routers of this AS deliver to no port without a dispatcher".into());
        }
        Ok(Home { name: IsdAsn(own.isd_as), mtu: own.mtu as usize, ports })
    }

    /// The shortest come first. `is_renewal` bypasses the daemon's cache.
    pub fn paths(&self, home: &Home, to: IsdAsn, is_renewal: bool) -> Result<Vec<Path>, String> {
        let found: Vec<_> = if to == home.name {
            ScionPath::local(to).into_iter().collect()
        } else {
            let request = PathsRequest {
                source_isd_as: home.name.to_u64(),
                destination_isd_as: to.to_u64(),
                refresh: is_renewal,
                ..PathsRequest::default()
            };
            let all = self.ask(self.client.paths(request))?.into_owned().paths.into_iter();
            all.filter_map(|path| ScionPath::try_from_rpc(path, home.name, to).ok()).collect()
        };
        let mut paths: Vec<_> = found.into_iter().map(|path| Path::new(path, home.mtu)).collect();
        paths.sort_by(|a, b| {
            (a.hops(), &a.id).cmp(&(b.hops(), &b.id)).then(b.expiry().cmp(&a.expiry()))
        });
        paths.dedup_by(|later, earlier| later.id == earlier.id);
        paths.truncate(MAX_PATHS);
        Ok(paths)
    }
}
