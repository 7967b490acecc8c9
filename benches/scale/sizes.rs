//! Memory, disk, restart time and time per call, at one and at ten million extents.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use rustix::process::Signal;
use tempfile::TempDir;
use trove_ledger::List;

use crate::{
    TASKS,
    client::Result,
    support::{
        Server, disk_bytes, drop_from_cache,
        load::{Churner, measure},
        median, scratch,
    },
};

const FLAGS: &str = "--order lowest-first --reuse-delay 500ms";
const ROUNDS: usize = 5;

/// Kills the server and starts it again a few times. Returns the median seconds until it listens.
fn restart(server: &mut Server, folder: &Path) -> f64 {
    median((0..ROUNDS).map(|_| {
        server.process.end(Signal::KILL);
        drop_from_cache(folder);
        let start = Instant::now();
        *server = Server::start(folder, FLAGS);
        start.elapsed().as_secs_f64()
    }))
}

async fn filled(extents: u64) -> Result<(Server, TempDir, Vec<Churner>)> {
    let folder = scratch();
    let server = Server::start(folder.path(), FLAGS);
    let callers =
        Churner::deal(&server.client().await.default_ledger(), extents / 2, TASKS).await?;
    Ok((server, folder, callers))
}

pub async fn run() -> Result<()> {
    let folder = scratch();
    let mut server = Server::start(folder.path(), FLAGS);
    let idle = server.memory_bytes("VmRSS");
    let ledger = server.client().await.default_ledger();
    ledger.allocate(1_000_000_000_000).await?;
    println!(
        "idle: {:.1} MB of memory; 10^12 handles: {} extent, {:.1} MB of memory; restart {:.0} ms\n",
        idle / 1e6,
        ledger.stats().await?.allocated.extents,
        server.memory_bytes("VmRSS") / 1e6,
        restart(&mut server, folder.path()) * 1e3,
    );

    println!(
        "| state | extents | memory B/extent | peak | after restart | disk B/extent | restart ms |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let report = async |state: &str, server: &mut Server, folder: &Path| {
        // Lets the last frees rotate and a running fold end.
        tokio::time::sleep(Duration::from_secs(3)).await;
        let stats = server.client().await.default_ledger().stats().await?;
        let extents = List::ALL.map(|list| stats.list(list).extents).iter().sum::<u64>() as f64;
        let [memory, peak] = ["VmRSS", "VmHWM"].map(|field| server.memory_bytes(field) / extents);
        let (disk, seconds) = (disk_bytes(folder) / extents, restart(server, folder));
        let restarted = server.memory_bytes("VmRSS") / extents;
        println!(
            "| {state} | {extents} | {memory:.1} | {peak:.1} | {restarted:.1} | {disk:.1} | {:.0} |",
            seconds * 1e3
        );
        Result::Ok(())
    };
    let mut stores = Vec::new();
    for extents in [1_000_000, 10_000_000] {
        let (mut server, folder, _) = filled(extents).await?;
        report("filled", &mut server, folder.path()).await?;
        if extents == 1_000_000 {
            // Each pass rewrites all of the store's extents twice, and leaves the same state.
            for (passes, in_all) in [(1, 1), (19, 20)] {
                let ledger = server.client().await.default_ledger();
                let held = ledger.extents(List::Allocated).await?.collect().await?;
                let held: Vec<crate::Extent> = held.iter().map(|it| it.extent).collect();
                ledger
                    .update(crate::client::LedgerUpdate::default().reuse_delay(Duration::ZERO))
                    .await?;
                for chunk in (0..passes).flat_map(|_| held.chunks(crate::MAX_EXTENTS)) {
                    ledger.free_any_generation(chunk).await?;
                    ledger.claim(chunk).await?;
                }
                report(&format!("{in_all}M changes later"), &mut server, folder.path()).await?;
            }
        }
        drop(server);
        stores.push((filled(extents).await?, Vec::new()));
    }

    // In turns, so that a slow minute falls on both.
    for _ in 0..ROUNDS {
        for ((_, _, callers), micros) in &mut stores {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            let (measurement, back) =
                measure(std::mem::take(callers), Duration::from_secs(1)).await?;
            *callers = back;
            micros.push(1e6 / measurement.per_second());
        }
    }
    let micros: Vec<f64> = stores.iter().map(|(_, micros)| median(micros.clone())).collect();
    println!(
        "\nchurn: {:.2} µs a call at 1M and {:.2} µs at 10M: {:.2}x\n",
        micros[0],
        micros[1],
        micros[1] / micros[0]
    );
    Ok(())
}
