//! Long churn: whether memory and disk level off, and how many handles wait, beside the formula.

use std::time::{Duration, Instant};

use trove_ledger::{List, NewLedger};

use crate::{
    Extent, Grant, Ledger, TASKS,
    client::Result,
    support::{
        Server, disk_bytes,
        load::{Caller, Churner, measure},
        scratch,
    },
};

/// The handles waiting, sampled for as long as `load` runs: their mean and their peak.
async fn waiting<T>(
    ledger: &Ledger,
    load: impl Future<Output = Result<T>>,
) -> Result<(T, f64, f64)> {
    let mut samples: Vec<f64> = Vec::new();
    let sampling = async {
        loop {
            samples.push(ledger.stats().await?.observed.handles);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let ended = tokio::select! { ended = load => ended, failed = sampling => failed }?;
    Ok((
        ended,
        samples.iter().sum::<f64>() / samples.len() as f64,
        samples.into_iter().fold(0.0, f64::max),
    ))
}

/// Ten minutes at 500,000 live handles in a ledger of 50 million.
pub async fn steady() -> Result<()> {
    const LIVE: u64 = 500_000;
    let (folder, total) = (scratch(), Churner::span(LIVE));
    let flags = format!("--order lowest-first --reuse-delay 5s --ranges 1-{total}");
    let server = Server::start(folder.path(), &flags);
    let ledger = server.client().await.default_ledger();
    let mut callers = Churner::deal(&ledger, LIVE, TASKS).await?;
    println!(
        "| minute | calls/s | extents | memory MB | disk MB | N_purg formula | mean | peak | F_purg formula | mean | peak |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    for minute in 1..=10 {
        let ((measurement, back), mean, peak) =
            waiting(&ledger, measure(callers, Duration::from_secs(60))).await?;
        callers = back;
        let stats = ledger.stats().await?;
        let counts = [stats.predicted.handles, mean, peak];
        println!(
            "| {minute} | {:.0} | {} | {:.0} | {:.0} | {} | {} |",
            measurement.per_second(),
            List::ALL.map(|list| stats.list(list).extents).iter().sum::<u64>(),
            server.memory_bytes("VmRSS") / 1e6,
            disk_bytes(folder.path()) / 1e6,
            counts.map(|it| format!("{it:.0}")).join(" | "),
            counts.map(|it| format!("{:.2}%", it / total as f64 * 100.0)).join(" | "),
        );
    }
    let dropped = server.client().await.store_info().await?.replies_dropped_early;
    println!("\n{dropped} replies were dropped early.\n");
    Ok(())
}

/// Frees the handles of a grant one at a time, lowest first.
struct Freer(Ledger, Grant);

impl Caller for Freer {
    async fn call(&mut self) -> Result<()> {
        let Self(ledger, rest) = self;
        let one = Grant::new(rest.first(), rest.generation());
        let others = Extent::new(rest.first().get() + 1, rest.extent().last().get()).expect("more");
        *rest = Grant::new(others, rest.generation());
        ledger.free(&[one]).await.map(drop)
    }
}

/// Fills the recently-freed list to its cutoff at a stroke, then frees as fast as it can.
pub async fn worst() -> Result<()> {
    const TOTAL: u64 = 100_000_000;
    const DELAY: Duration = Duration::from_secs(5);
    let folder = scratch();
    let server = Server::start(folder.path(), "");
    println!(
        "| cutoff | frees/s | N_purg formula | peak | peak less the first fill | F_purg formula | peak |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for cutoff in [1000, TOTAL / 4 + 1] {
        let ledger = server.client().await.ledger(&format!("cutoff-{cutoff}"));
        let new = NewLedger::new([Extent::new(1, TOTAL).expect("a range")]);
        ledger.create(new.reuse_delay(DELAY).cutoff(cutoff)).await?;
        let (fill, mut callers) = (ledger.allocate(cutoff).await?, Vec::new());
        for _ in 0..TASKS {
            callers.push(Freer(ledger.clone(), ledger.allocate(TOTAL / 2 / TASKS).await?[0]));
        }
        ledger.free(&fill).await?;
        let start = Instant::now();
        let ((first, callers), _, first_peak) =
            waiting(&ledger, measure(callers, DELAY + DELAY / 10)).await?;
        let ((rest, _), _, later_peak) = waiting(&ledger, measure(callers, DELAY * 4)).await?;
        let rate = (first.calls + rest.calls) as f64 / start.elapsed().as_secs_f64();
        let (formula, peak) = (rate * DELAY.as_secs_f64(), first_peak.max(later_peak));
        let [formula_share, peak_share] = [formula, peak].map(|it| it / TOTAL as f64 * 100.0);
        let without_fill = later_peak.max(first_peak - cutoff as f64);
        println!(
            "| {cutoff} | {rate:.0} | {formula:.0} | {peak:.0} | {without_fill:.0} | {formula_share:.2}% | {peak_share:.2}% |"
        );
    }
    Ok(())
}
