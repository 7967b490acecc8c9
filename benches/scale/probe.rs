//! Timing one caller while the server does something else, and telling when a fold runs.

use std::{
    cell::Cell,
    fs,
    path::Path,
    time::{Duration, Instant},
};

use tokio::time::sleep;

use crate::{
    Ledger,
    client::Result,
    support::{Server, load::Measurement},
};

/// A fold has ended once its thread has been idle for this long.
const FOLD_IDLE: Duration = Duration::from_millis(20);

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
    let working = async {
        job.await?;
        has_ended.set(true);
        Result::Ok(())
    };
    tokio::try_join!(working, probing)?;
    into.elapsed += start.elapsed();
    Ok(())
}

/// Whether the server's fold thread has had the processor since the last call.
pub fn fold_ran(server: &Server, last: &mut String) -> bool {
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
        sleep(FOLD_IDLE).await;
    }
    Ok(())
}
