//! One caller's latency while the server does its long jobs on a million extents or more.

use std::{
    process::{Command, Stdio},
    time::Duration,
};

use tokio::time::sleep;
use trove_ledger::{List, NewLedger};

use crate::{
    Extent, MAX_EXTENTS,
    client::Result,
    probe::{during, fold_ran, until_folded},
    support::{
        BINARY, Process, Server,
        load::{Churner, Measurement},
        scratch,
    },
};

const ROUNDS: usize = 5;
const EXTENTS: u64 = 1_000_000;
const DELAY: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(5);

/// Runs a command of the CLI at the lowest priority, as if it were on another machine.
async fn command(server: &Server, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new("nice");
    command.args(["-n19", BINARY]).args(arguments);
    let child = command.args(["--server", &server.address]).stdout(Stdio::null()).spawn();
    let mut process = Process(child.expect("the CLI"));
    loop {
        if let Some(status) = process.0.try_wait().expect("our own child") {
            assert!(status.success());
            return Ok(());
        }
        sleep(POLL).await;
    }
}

pub async fn run() -> Result<()> {
    let mut results: [Measurement; 5] = Default::default();
    let [quiet, rotation, fold, backup, listing] = &mut results;
    for _ in 0..ROUNDS {
        let (folder, elsewhere) = (scratch(), scratch());
        let server = Server::start(folder.path(), "");
        let client = server.client().await;
        let (probe, big) = (client.default_ledger(), client.ledger("big"));
        big.create(NewLedger::new([Extent::ALL]).reuse_delay(DELAY)).await?;
        Churner::deal(&big, EXTENTS, 1).await?;
        until_folded(&server).await?;

        during(&probe, quiet, async {
            sleep(Duration::from_secs(1)).await;
            Ok(())
        })
        .await?;
        during(&probe, listing, command(&server, &["extents", "--ledger", "big"])).await?;
        let file = elsewhere.path().join("backup");
        during(&probe, backup, command(&server, &["backup", file.to_str().expect("a plain path")]))
            .await?;

        // These frees fill the journal, so folds of the whole state follow them.
        let held = big.extents(List::Allocated).await?.collect().await?;
        let mut last = String::new();
        for chunk in held.chunks(MAX_EXTENTS) {
            fold_ran(&server, &mut last);
            big.free_any_generation(&chunk.iter().map(|it| it.extent).collect::<Vec<_>>()).await?;
            if fold_ran(&server, &mut last) {
                during(&probe, fold, until_folded(&server)).await?;
            }
        }

        let stats = big.stats().await?;
        assert_eq!(stats.recently_freed.extents, EXTENTS, "the frees took longer than the delay");
        sleep(stats.next_rotation_in.expect("a rotation").saturating_sub(POLL * 2)).await;
        let merged = async {
            while big.stats().await?.free.extents > 1 {
                sleep(POLL).await;
            }
            Ok(())
        };
        during(&probe, rotation, merged).await?;
    }

    println!("| during | calls | lasts ms | p50 µs | p99 µs | p99.9 µs | × quiet | longest µs |");
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (name, it) in ["quiet", "rotation", "folding", "backup", "listing"].iter().zip(&results) {
        let ([p50, p99, p999], lasts) = (it.micros(), it.elapsed.as_millis() / ROUNDS as u128);
        let (ratio, longest) = (p999 / results[0].micros()[2], it.nanos.max() / 1000);
        println!(
            "| {name} | {} | {lasts} | {p50:.0} | {p99:.0} | {p999:.0} | {ratio:.1} | {longest} |",
            it.calls
        );
    }
    println!();
    Ok(())
}
