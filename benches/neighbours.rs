//! A quiet owner's latency beside each sort of heavy caller, on one server and through a follower.
//!
//! `cargo bench --bench neighbours [-- single | cluster]`. Both take about four minutes. To measure
//! another build in the same run, give the path of its binary as well.

#[path = "../tests/binary/neighbours/heavy.rs"]
mod heavy;
mod support;

use std::{
    error::Error,
    process::Command,
    time::{Duration, Instant},
};

use support::{
    BINARY, Server, free_address,
    load::Measurement,
    proto::{ledger_service_client::LedgerServiceClient, *},
    scratch,
};
use tokio::time::sleep;
// `support::load` is shared with the crate, and finds these at the root.
use trove_ledger::{Extent, Grant, Ledger, MAX_EXTENTS, client};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const OWNED_EXTENTS: u64 = 1_000_000;
const LEASE: Duration = Duration::from_secs(2);
const SPAN: Duration = Duration::from_secs(4);
/// Between the quiet owner's calls, so that they arrive at any point of a bulk call.
const PAUSE: Duration = Duration::from_millis(3);

/// The servers, with the one to call first. In a cluster that is a follower.
async fn start(binary: &str, members: u64, folder: &std::path::Path) -> Result<Vec<Server>> {
    let addresses: Vec<String> = (0..members).map(|_| free_address()).collect();
    let peers: Vec<String> = (1..).zip(&addresses).map(|(id, it)| format!("{id}={it}")).collect();
    let run = |(id, address): (u64, &String)| {
        let mut command = Command::new(binary);
        command.args(["serve", "--listen", address, "--data-dir"]).arg(folder.join(id.to_string()));
        if members > 1 {
            command.args(["--node-id", &id.to_string(), "--peers", &peers.join(",")]);
        }
        Server::run(&mut command)
    };
    let mut servers: Vec<Server> = (1..).zip(&addresses).map(run).collect();
    let leader = servers[0].client().await.cluster_status().await?.leader_id;
    servers.rotate_left(leader.unwrap_or(0) as usize % members as usize);
    Ok(servers)
}

/// Allocates one handle at a time as an owner with a lease. Also returns how many calls failed.
async fn quiet_calls(server: &Server, name: &str) -> Result<(Measurement, u64)> {
    let owner = server.client().await.default_ledger().owner(name).start(Some(LEASE)).await?;
    let (owner_name, incarnation) = (name.into(), owner.incarnation().unwrap_or(0));
    let request =
        AllocateRequest { count: 1, owner: owner_name, incarnation, ..Default::default() };
    let mut stub = LedgerServiceClient::new(server.channel());
    let (mut measurement, mut failures, start) = (Measurement::default(), 0, Instant::now());
    while start.elapsed() < SPAN {
        let sent = Instant::now();
        failures += u64::from(stub.allocate(request.clone()).await.is_err());
        measurement.record(sent.elapsed(), 1);
        sleep(PAUSE).await;
    }
    Ok((measurement, failures))
}

async fn run(binary: &str, members: u64) -> Result<()> {
    let folder = scratch();
    let servers = start(binary, members, folder.path()).await?;
    let server = &servers[0];
    heavy::prepare(server.channel(), OWNED_EXTENTS).await?;
    let (mut stub, start) = (LedgerServiceClient::new(server.channel()), Instant::now());
    for _ in 0..10 {
        stub.reconcile(heavy::dry_run()).await?;
    }
    println!("\n{binary}, {members} running; a dry run takes {:.1?}\n", start.elapsed() / 10);
    println!("| beside | median, ms | times alone | 99th percentile, ms | failed calls |");
    println!("|---|--:|--:|--:|--:|");
    let mut alone = None;
    for heavy in [None].into_iter().chain(heavy::ALL.map(Some)) {
        let name = heavy.map_or("Nobody".into(), |heavy| format!("{heavy:?}"));
        let running = heavy.map(|heavy| heavy.start(&server.address, MAX_EXTENTS as u64));
        if let Some(running) = &running {
            running.progress().await;
        }
        let (measurement, failures) = quiet_calls(server, &name).await?;
        if let Some(running) = running {
            running.stop().await?;
        }
        let [median, tail, _] = measurement.micros().map(|micros| micros / 1000.0);
        let ratio = median / *alone.get_or_insert(median);
        println!("| {name} | {median:.2} | {ratio:.0} | {tail:.1} | {failures} |");
    }
    Ok(())
}

fn main() -> Result<()> {
    let (sizes, others): (Vec<String>, Vec<String>) =
        support::arguments().into_iter().partition(|it| it == "single" || it == "cluster");
    for (size, members) in [("single", 1), ("cluster", 3)] {
        if sizes.is_empty() || sizes.iter().any(|it| it == size) {
            for binary in [BINARY].into_iter().chain(others.iter().map(String::as_str)) {
                support::runtime().block_on(run(binary, members))?;
            }
        }
    }
    Ok(())
}
