//! The benchmarks' work, as tests/bench/bench.h describes it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use quinn::{AckFrequencyConfig, Connection, MtuDiscoveryConfig, RecvStream, TransportConfig};
use tokio::task::JoinSet;

use crate::{Result, connect, echo, server};

static DONE: AtomicUsize = AtomicUsize::new(0);
static DATA: [u8; 65_536] = [b'x'; 65_536];
const MESSAGE: usize = 64;

/// The windows that libtaps grows to, full packets, and fewer acknowledgements.
fn tuned() -> Arc<TransportConfig> {
    let (mut config, mut discovery) = (TransportConfig::default(), MtuDiscoveryConfig::default());
    let mut acknowledgements = AckFrequencyConfig::default();
    acknowledgements.ack_eliciting_threshold(10u8.into());
    discovery.upper_bound(1472);
    config.stream_receive_window((4u32 << 20).into());
    // quinn takes memory for each stream that it allows, so it allows many only where libtaps does.
    let allows_many = std::env::args().any(|argument| argument.contains("quic.maxStreams"));
    config.max_concurrent_bidi_streams(if allows_many { 4096u16 } else { 256 }.into());
    config.initial_mtu(1472).mtu_discovery_config(Some(discovery));
    config.ack_frequency_config(Some(acknowledgements));
    Arc::new(config)
}

async fn sink(mut stream: RecvStream) -> Result<()> {
    let mut chunks = [const { Bytes::new() }; 64];
    while let Some(count) = stream.read_chunks(&mut chunks).await? {
        DONE.fetch_add(chunks[..count].iter().map(Bytes::len).sum(), Relaxed);
    }
    Ok(())
}

async fn ask(connection: Connection) -> Result<()> {
    let ((mut send, mut receive), mut answer) = (connection.open_bi().await?, [0; MESSAGE]);
    loop {
        send.write_all(&DATA[..MESSAGE]).await?;
        receive.read_exact(&mut answer).await?;
        DONE.fetch_add(1, Relaxed);
    }
}

async fn request(connection: Connection) -> Result<()> {
    loop {
        let (mut send, mut receive) = connection.open_bi().await?;
        send.write_all(&DATA[..MESSAGE]).await?;
        send.finish()?;
        receive.read_to_end(MESSAGE).await?;
        DONE.fetch_add(1, Relaxed);
    }
}

pub async fn run(work: &str, flows: usize) -> Result<()> {
    std::thread::spawn(|| {
        std::io::stdin().lines().for_each(|_| println!("{}", DONE.load(Relaxed)));
        std::process::exit(0)
    });
    let address: SocketAddr = (Ipv4Addr::LOCALHOST, 7000).into();
    if let "echo" | "sink" = work {
        let endpoint = server(address, "identity.pem", tuned())?;
        println!("ready");
        if work == "echo" {
            echo(endpoint).await;
            return Ok(());
        }
        let connection = endpoint.accept().await.ok_or("the endpoint closed")?.await?;
        let (_send, receive) = connection.accept_bi().await?;
        return tokio::spawn(sink(receive)).await?;
    }
    let (_endpoint, connection) = connect(address, "ca.pem", tuned()).await?;
    println!("ready");
    if work == "bulk" {
        let (mut send, _receive) = connection.open_bi().await?;
        loop {
            send.write_all(&DATA).await?;
        }
    }
    let askers: JoinSet<_> = match work {
        "request" => (0..flows).map(|_| request(connection.clone())).collect(),
        _ => (0..flows).map(|_| ask(connection.clone())).collect(),
    };
    askers.join_all().await.into_iter().collect()
}
