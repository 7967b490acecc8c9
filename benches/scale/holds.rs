//! How long a change to a million handles holds up another caller, in a ledger of ten million extents.

use std::time::Duration;

use tokio::time::sleep;
use trove_ledger::{NewLedger, client::Owner};

use crate::{
    Extent,
    client::Result,
    fill::{bind_files, claim_all},
    probe::{during, until_folded},
    support::{Server, load::Measurement, median, scratch},
};

const ROUNDS: usize = 3;
const MILLION: u64 = 1_000_000;
/// Every other handle is allocated, and one in this many is the owner's.
const STRIDE: u64 = 10;
const LEASE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);

fn lone_handles(offset: u64) -> Vec<Extent> {
    (0..MILLION).flat_map(|n| Extent::new(n * STRIDE + offset, n * STRIDE + offset)).collect()
}

/// Gives the owner a million handles, once those that their last holder freed are free again.
async fn endow(owner: &Owner) -> Result<()> {
    while owner.ledger().stats().await?.next_rotation_in.is_some() {
        sleep(POLL).await;
    }
    claim_all(owner.ledger(), &lone_handles(STRIDE)).await
}

async fn round() -> Result<Vec<(&'static str, Measurement)>> {
    let (folder, mut results) = (scratch(), Vec::new());
    let server = Server::start(folder.path(), "");
    let (big, quiet) = (server.client().await.ledger("big"), server.client().await);
    big.create(NewLedger::new([Extent::ALL]).reuse_delay(Duration::from_secs(3))).await?;
    for offset in (2..STRIDE).step_by(2) {
        claim_all(&big, &lone_handles(offset)).await?;
    }
    let mut time = async |name, probe: &str, change: Change<'_>| {
        let mut measurement = Measurement::default();
        until_folded(&server).await?;
        during(&quiet.ledger(probe), &mut measurement, change).await?;
        results.push((name, measurement));
        Result::Ok(())
    };

    let (a, b) = (big.owner("a"), big.owner("b"));
    endow(&a).await?;
    let stats = big.stats().await?;
    assert!(stats.free.extents + stats.allocated.extents >= MILLION * STRIDE);
    time("nothing", "big", Box::pin(pause())).await?;
    time("transfer", "big", of(MILLION, a.transfer_all(Some("b")))).await?;
    let b = b.start(None).await?;
    let reconciled = async { Ok(b.reconcile(lone_handles(STRIDE).split_off(1)).await?.freed) };
    time("reconcile", "big", of(1, reconciled)).await?;
    time("release", "big", of(MILLION - 1, b.release_all())).await?;

    endow(&a).await?;
    until_folded(&server).await?;
    drop(a.start(Some(LEASE)).await?);
    let lapsed = async {
        while big.stats().await?.lapses == 0 {
            sleep(POLL).await;
        }
        Ok(())
    };
    time("lapse of a 2 s lease", "big", Box::pin(lapsed)).await?;
    endow(&big.owner("c")).await?;
    time("delete the ledger", "default", Box::pin(big.force_delete())).await?;

    bind_files(&server, MILLION, false).await?;
    let node = server.client().await.default_ledger().owner("node");
    time("release bound handles", "default", of(MILLION, node.release_all())).await?;
    Ok(results)
}

type Change<'a> = std::pin::Pin<Box<dyn Future<Output = Result<()>> + 'a>>;

async fn pause() -> Result<()> {
    sleep(Duration::from_secs(1)).await;
    Ok(())
}

/// A change that must come to this many handles.
fn of<'a>(handles: u64, change: impl Future<Output = Result<u64>> + 'a) -> Change<'a> {
    Box::pin(async move {
        assert_eq!(change.await?, handles);
        Ok(())
    })
}

pub async fn run() -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push(round().await?);
    }
    println!("| change | takes ms | the other's p99 ms | its longest ms |\n|---|--:|--:|--:|");
    for (index, (name, _)) in rounds[0].iter().enumerate() {
        let of =
            |figure: fn(&Measurement) -> f64| median(rounds.iter().map(|it| figure(&it[index].1)));
        println!(
            "| {name} | {:.0} | {:.1} | {:.1} |",
            of(|it| it.elapsed.as_secs_f64() * 1e3),
            of(|it| it.micros()[1] / 1e3),
            of(|it| it.nanos.max() as f64 / 1e6),
        );
    }
    Ok(())
}
