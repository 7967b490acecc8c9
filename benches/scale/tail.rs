//! One caller's latency while the server does its long jobs on a million extents or more.

use std::{
    cell::Cell,
    fs,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tokio::time::sleep;
use trove_ledger::{List, NewLedger};

use crate::{
    Extent, Ledger, MAX_EXTENTS,
    client::Result,
    support::{
        Process, Server,
        load::{Churner, Measurement},
        scratch,
    },
};

const ROUNDS: usize = 5;
const EXTENTS: u64 = 1_000_000;
const DELAY: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(5);

/// Allocates one handle after another for as long as `job` takes.
pub async fn during(
    probe: &Ledger,
    into: &mut Measurement,
    job: impl Future<Output = Result<()>>,
) -> Result<()> {
    let (start, has_ended) = (Instant::now(), Cell::new(false));
    // The call that is under way at the end may be the one that has waited longest.
    let probing = async {
        while !has_ended.get() {
            let before = Instant::now();
            probe.allocate_one().await?;
            into.record(before.elapsed(), 1);
        }
        Ok(())
    };
    tokio::try_join!(async { job.await.map(|()| has_ended.set(true)) }, probing)?;
    into.elapsed += start.elapsed();
    Ok(())
}

/// The reader is another process at the lowest priority, as if on another machine.
async fn command(server: &Server, arguments: &[&str]) -> Result<()> {
    let mut command = Command::new("nice");
    command.args(["-n19", env!("CARGO_BIN_EXE_trove-ledger")]).args(arguments);
    let child = command.args(["--server", &server.address]).stdout(Stdio::null()).spawn();
    let mut process = Process(child.expect("the CLI"));
    while process.0.try_wait().expect("our own child").inspect(|it| assert!(it.success())).is_none()
    {
        sleep(POLL).await;
    }
    Ok(())
}

/// Whether the server's fold thread has had the processor since the last call.
fn fold_ran(server: &Server, last: &mut String) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", server.process.0.id())).expect("procfs");
    let read =
        |thread: &Path, name: &str| fs::read_to_string(thread.join(name)).unwrap_or_default();
    let fold = threads.flatten().map(|it| it.path()).find(|it| read(it, "comm").trim() == "fold");
    let now = read(&fold.expect("the fold thread"), "schedstat");
    std::mem::replace(last, now.clone()) != now
}

pub async fn until_folded(server: &Server) -> Result<()> {
    let mut last = String::new();
    while fold_ran(server, &mut last) {
        sleep(POLL * 4).await;
    }
    Ok(())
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
