//! A QUIC peer on quinn, for the tests and the benchmarks. It runs on one thread.
//!
//!     quinn-peer echo PORT IDENTITY.pem
//!     quinn-peer check PORT AUTHORITY.pem STREAMS BYTES
//!     quinn-peer bench WORK FLOWS

mod bench;

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use quinn::{Connection, Endpoint, RecvStream, SendStream, TransportConfig, rustls};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[expect(deprecated, reason = "ring is what quinn uses by default")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // The suite that libtaps picks for QUIC.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// With the socket buffers that libtaps asks for.
fn endpoint(address: SocketAddr, server: Option<quinn::ServerConfig>) -> Result<Endpoint> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    socket2::SockRef::from(&socket).set_send_buffer_size(4 << 20)?;
    Ok(Endpoint::new(Default::default(), server, socket, Arc::new(quinn::TokioRuntime))?)
}

fn server(
    address: SocketAddr,
    identity: &str,
    transport: Arc<TransportConfig>,
) -> Result<Endpoint> {
    let chain = CertificateDer::pem_file_iter(identity)?.collect::<std::result::Result<_, _>>()?;
    let builder = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let mut tls = builder.with_single_cert(chain, PrivateKeyDer::from_pem_file(identity)?)?;
    tls.alpn_protocols = vec![b"taps".into()];
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    config.transport_config(transport);
    endpoint(address, Some(config))
}

async fn connect(
    address: SocketAddr,
    authority: &str,
    transport: Arc<TransportConfig>,
) -> Result<(Endpoint, Connection)> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority)?)?;
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"taps".into()];
    let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    config.transport_config(transport);
    let endpoint = endpoint((Ipv4Addr::LOCALHOST, 0).into(), None)?;
    let connection = endpoint.connect_with(config, address, "localhost")?.await?;
    Ok((endpoint, connection))
}

async fn echo_stream((mut send, mut receive): (SendStream, RecvStream)) -> Result<()> {
    while let Some(chunk) = receive.read_chunk(usize::MAX, true).await? {
        send.write_chunk(chunk.bytes).await?;
    }
    Ok(send.finish()?)
}

async fn echo(endpoint: Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(async {
            let Ok(connection) = incoming.await else { return };
            while let Ok(stream) = connection.accept_bi().await {
                tokio::spawn(echo_stream(stream));
            }
        });
    }
}

/// Has `size` bytes echoed on a stream of its own, and compares them.
async fn check_stream(connection: Connection, seed: usize, size: usize) -> Result<()> {
    let data: Vec<u8> = (0..size).map(|offset| (seed + offset + offset / 251) as u8).collect();
    let (mut send, mut receive) = connection.open_bi().await?;
    let sending = async { send.write_all(&data).await.map(|()| send.finish()) };
    let (sent, received) = tokio::join!(sending, receive.read_to_end(size));
    sent??;
    if received? == data { Ok(()) } else { Err("the echo differs".into()) }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [mode, port, file, rest @ ..] = &arguments[..] else {
        return Err("see the source for usage".into());
    };
    if mode == "bench" {
        return bench::run(port, file.parse()?).await;
    }
    let address = (Ipv4Addr::LOCALHOST, port.parse()?).into();
    match (mode.as_str(), rest) {
        ("echo", []) => echo(server(address, file, Arc::default())?).await,
        ("check", [streams, size]) => {
            let ((endpoint, connection), size) =
                (connect(address, file, Arc::default()).await?, size.parse()?);
            let checks: JoinSet<_> = (0..streams.parse()?)
                .map(|seed| check_stream(connection.clone(), seed, size))
                .collect();
            checks.join_all().await.into_iter().collect::<Result<()>>()?;
            connection.close(0u8.into(), b"");
            endpoint.wait_idle().await;
        }
        _ => return Err("see the source for usage".into()),
    }
    Ok(())
}
