//! A SCION network of three ASes on the loopback interface, for tests and for the demonstration.
//!
//! ```text
//! 1-ff00:0:110 ────────── direct ────────── 1-ff00:0:112
//!       └────────────── 1-ff00:0:111 ──────────────┘
//! ```
//!
//! The daemon of 110 is at 127.0.0.1:30255, and that of 112 at 127.0.0.1:30256. It prints "ready", and
//! then answers each line of its input, until that ends:
//!
//! - `cut` and `mend` switch the direct link off and on.
//! - `count` gives the packets that 110 has sent directly, and by way of 111.

mod daemon;
mod gateway;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;

use anyhow::{Context, Result, bail};
use pocketscion::comp::daemon::DaemonServiceState;
use pocketscion::io_config::IoConfig;
use pocketscion::network::scion::topology::{ScionAs, ScionTopologyBuilder};
use pocketscion::runtime::builder::PocketScionRuntimeBuilder;
use pocketscion::state::PocketScionState;
use sciparse::identifier::isd_asn::IsdAsn;

use gateway::Gateway;

const USAGE: &str =
    "usage: scion-simulator [--mtu BYTES] [--direct-mbits RATE] [--lifetime SECONDS]";
const DIRECT_LINK: u16 = 1;

#[derive(Clone, Copy)]
struct Options {
    /// What the paths from 110 report.
    mtu: u32,
    /// The speed of the direct link, from 110.
    direct_mbits: Option<u32>,
    /// For how long a path from 110 works after it was looked up.
    lifetime: Option<u32>,
}

fn options() -> Result<Options> {
    let mut options = Options { mtu: 1472, direct_mbits: None, lifetime: None };
    let mut arguments = std::env::args().skip(1);
    while let Some(name) = arguments.next() {
        let number = arguments.next().and_then(|text| text.parse().ok()).context(USAGE)?;
        match name.as_str() {
            "--mtu" => options.mtu = number,
            "--direct-mbits" if number > 0 => options.direct_mbits = Some(number),
            "--lifetime" => options.lifetime = Some(number),
            _ => bail!(USAGE),
        }
    }
    Ok(options)
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

#[tokio::main(worker_threads = 1)]
async fn main() -> Result<()> {
    let options = options()?;
    let [near, middle, far]: [IsdAsn; 3] =
        ["1-ff00:0:110".parse()?, "1-ff00:0:111".parse()?, "1-ff00:0:112".parse()?];
    let mut topology = ScionTopologyBuilder::new();
    for name in [near, middle, far] {
        topology.add_as(ScionAs::new_core(name))?;
    }
    topology.add_link(format!("{near}#1 core {far}#1").parse()?)?;
    topology.add_link(format!("{near}#2 core {middle}#1").parse()?)?;
    topology.add_link(format!("{middle}#2 core {far}#2").parse()?)?;

    let (mut state, addresses) = (PocketScionState::new(chrono::Utc::now()), IoConfig::default());
    state.set_topology(topology.build()?);
    for (name, port) in [(near, 30110), (far, 30112)] {
        let interfaces = [1, 2].into_iter().filter_map(NonZero::new).collect();
        let router = state.add_router(name, interfaces, Vec::new(), BTreeMap::new());
        addresses.set_router_socket_addr(router, loopback(port));
    }
    let gateway = Gateway::start(loopback(30109), loopback(30110), options)?;
    let mut near_daemon = DaemonServiceState::new();
    near_daemon.set_override_path_underlay_next_hop(loopback(30109));
    state.add_daemon_service(near, near_daemon)?;
    state.add_daemon_service(far, DaemonServiceState::new())?;
    addresses.set_daemon_service_addr(near, loopback(30254));
    addresses.set_daemon_service_addr(far, loopback(30256));

    let builder = PocketScionRuntimeBuilder::new().with_system_state(state);
    let network = builder.with_io_config(addresses).start().await?;
    daemon::serve(loopback(30255), loopback(30254), options, gateway.clone()).await?;
    println!("ready");
    for line in std::io::stdin().lines() {
        match line?.trim() {
            command @ ("cut" | "mend") => {
                network.set_link_state(near, DIRECT_LINK, command == "mend");
                println!("done");
            }
            "count" => println!("{} {}", gateway.count(true), gateway.count(false)),
            _ => println!("the commands are cut, mend and count"),
        }
    }
    std::process::exit(0)
}
