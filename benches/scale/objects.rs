//! A million bindings: what each costs, and how fast they are found.

use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rustix::process::Signal;
use tempfile::TempDir;
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use trove_ledger::{Client, token::Token};

use crate::{
    Extent, Grant, Ledger, TASKS,
    client::Result,
    fill::{VALUE, bind_files, key},
    support::{
        Server, disk_bytes,
        load::{Caller, measure},
        median, scratch,
    },
};

const BINDINGS: u64 = 1_000_000;
const ROUNDS: usize = 5;

enum Read {
    Empty(HealthClient<Channel>),
    ByKey(Ledger),
    ByHandle(Ledger, Grant),
    Verify(Client, std::sync::Arc<[Token]>),
}

struct Reader(Read, SmallRng);

impl Caller for Reader {
    async fn call(&mut self) -> Result<()> {
        let number = self.1.random_range(0..BINDINGS);
        match &mut self.0 {
            Read::Empty(health) => {
                drop(health.check(HealthCheckRequest::default()).await.expect("a reply"))
            }
            Read::ByKey(ledger) => assert!(ledger.look_up(key(number)).await?.is_some()),
            Read::ByHandle(ledger, highest) => {
                let handle = highest.first().get() - number;
                ledger.binding(Extent::new(handle, handle).expect("a handle")).await?;
            }
            Read::Verify(client, tokens) => {
                drop(client.verify_token(tokens[number as usize % tokens.len()]).await?)
            }
        }
        Ok(())
    }
}

/// Returns the server, restarted, with its folder and the highest handle.
async fn sizes(with_ids: bool) -> Result<(Server, TempDir, Grant)> {
    let folder = scratch();
    let (mut server, start) = (Server::start(folder.path(), ""), Instant::now());
    let highest = bind_files(&server, BINDINGS, with_ids).await?;
    let rate = BINDINGS as f64 / start.elapsed().as_secs_f64();
    let each = |bytes: f64| bytes / BINDINGS as f64 - (key(0).len() + VALUE.len()) as f64;
    // Lets a running fold end.
    tokio::time::sleep(Duration::from_secs(10)).await;
    let [memory, peak] = ["VmRSS", "VmHWM"].map(|field| each(server.memory_bytes(field)));

    server.process.end(Signal::KILL);
    let start = Instant::now();
    server = Server::start(folder.path(), "");
    let (seconds, disk) = (start.elapsed().as_secs_f64(), each(disk_bytes(folder.path())));
    let restarted = each(server.memory_bytes("VmRSS"));
    let ids = if with_ids { "with" } else { "without" };
    println!(
        "| {ids} | {rate:.0} | {memory:.0} | {peak:.0} | {restarted:.0} | {disk:.0} | {seconds:.1} |"
    );
    Ok((server, folder, highest))
}

pub async fn run() -> Result<()> {
    println!("| request ids | made/s | memory | peak | after restart | disk | restart s |");
    println!("|---|--:|--:|--:|--:|--:|--:|");
    sizes(true).await?;
    let (server, _folder, highest) = sizes(false).await?;
    let client = server.client().await;
    let ledger = client.default_ledger();
    let some = Extent::new(highest.first().get() - 4095, highest.first().get()).expect("a range");
    let tokens: std::sync::Arc<[Token]> =
        ledger.issue_tokens(&[Grant::new(some, highest.generation())]).await?.into();
    let channel = server.channel();
    let read = |kind: usize| match kind {
        0 => Read::Empty(HealthClient::new(channel.clone())),
        1 => Read::ByKey(ledger.clone()),
        2 => Read::ByHandle(ledger.clone(), highest),
        _ => Read::Verify(client.clone(), tokens.clone()),
    };
    println!("\n| callers | call | calls/s | × empty |\n|--:|---|--:|--:|");
    for tasks in [1, TASKS] {
        let mut rounds = [[0.0; 4]; ROUNDS];
        for (kind, rate) in rounds.iter_mut().flat_map(|round| round.iter_mut().enumerate()) {
            let readers = (0..tasks).map(|seed| Reader(read(kind), SmallRng::seed_from_u64(seed)));
            *rate = measure(readers.collect(), Duration::from_secs(1)).await?.0.per_second();
        }
        for (kind, name) in
            ["empty (health check)", "LookUp", "GetBinding", "VerifyToken"].iter().enumerate()
        {
            let (rate, ratio) =
                (median(rounds.map(|it| it[kind])), median(rounds.map(|it| it[kind] / it[0])));
            println!("| {tasks} | {name} | {rate:.0} | {ratio:.2} |");
        }
    }
    Ok(())
}
