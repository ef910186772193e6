//! Stands before pocketscion's daemon, whose paths all report an MTU of 1,280 and last for hours.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use scion_protobuf::buffa_types::google::protobuf::{Empty, Timestamp};
use scion_protobuf::connectrpc::client::{ClientConfig, HttpClient};
use scion_protobuf::connectrpc::{Protocol, Response, Router, handler_fn};
use scion_protobuf::proto::daemon::v1::{ASRequest, DaemonServiceClient, PathsRequest};

use crate::Options;
use crate::gateway::Gateway;

const SERVICE: &str = "proto.daemon.v1.DaemonService";

pub async fn serve(
    address: SocketAddr,
    behind: SocketAddr,
    options: Options,
    gateway: Arc<Gateway>,
) -> Result<()> {
    let config = ClientConfig::new(format!("http://{behind}").parse()?);
    let client = DaemonServiceClient::new(
        HttpClient::plaintext_http2_only(),
        config.with_protocol(Protocol::Grpc),
    );
    let client = &*Box::leak(Box::new(client));
    let paths = move |_, request: PathsRequest| {
        let gateway = gateway.clone();
        async move {
            let mut answer = client.paths(request).await?.into_owned();
            for path in &mut answer.paths {
                path.mtu = options.mtu;
                if let Some(seconds) = options.lifetime {
                    let expiry = SystemTime::now() + Duration::from_secs(seconds.into());
                    path.expiration = Timestamp::from(expiry).into();
                    gateway.allow(&path.raw, expiry);
                }
            }
            Response::ok(answer)
        }
    };
    let own_as = move |_, request: ASRequest| async {
        Response::ok(client.r#as(request).await?.into_owned())
    };
    let ports = move |_, request: Empty| async {
        Response::ok(client.port_range(request).await?.into_owned())
    };
    let router = Router::new()
        .route(SERVICE, "Paths", handler_fn(paths))
        .route(SERVICE, "AS", handler_fn(own_as))
        .route(SERVICE, "PortRange", handler_fn(ports));
    let listener = tokio::net::TcpListener::bind(address).await?;
    tokio::spawn(axum::serve(listener, router.into_axum_router()).into_future());
    Ok(())
}
