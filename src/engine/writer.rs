//! The task that owns the engine: it gathers whatever calls are waiting into one batch, and wakes
//! by itself for rotations and ticks.
//!
//! It blocks its thread for each sync. That is deliberate: handing a batch to another thread and
//! back costs about as much as the sync does, and calls that arrive meanwhile make the next batch.

use std::{pin::pin, sync::atomic::Ordering::Relaxed, time::Duration};

use prometheus::{Histogram, HistogramOpts, exponential_buckets};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    Engine, Queue, Watchdog,
    background::Background,
    queue::{Job, MAX_BATCH_WEIGHT, Overflowed, Work},
};
use crate::{
    ledger::LedgerTime,
    store::{self, Checkpointer},
};

/// A batch takes no more calls once it has this many, or weighs `MAX_BATCH_WEIGHT`.
const MAX_BATCH_JOBS: usize = 1024;
/// Stands in for "never" in the timer.
const IDLE_WAKE: Duration = Duration::from_secs(3600);

/// Each commit is observed in both.
#[derive(Clone)]
pub struct BatchMeters {
    pub commit_seconds: Histogram,
    pub changes: Histogram,
}

impl Default for BatchMeters {
    fn default() -> Self {
        let histogram = |name: &str, help: &str, lowest: f64, count: usize| {
            let buckets = exponential_buckets(lowest, 2.0, count).expect("they rise");
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets))
                .expect("a valid name")
        };
        Self {
            commit_seconds: histogram(
                "commit_duration_seconds",
                "Applying a batch and syncing it.",
                0.000_05,
                17,
            ),
            changes: histogram(
                "batch_changes",
                "Changes in a commit; 0 for a tick or a rotation.",
                1.0,
                13,
            ),
        }
    }
}

pub struct Writer {
    engine: Engine,
    jobs: mpsc::UnboundedReceiver<Job>,
    background: Background,
    overflowed: Overflowed,
    /// A reading of the monotonic clock, and the ledger time that it stood for.
    origin: (Instant, LedgerTime),
    busy_poll: Duration,
    meters: BatchMeters,
}

impl Writer {
    /// Ledger time starts to run here.
    pub fn new(
        mut engine: Engine,
        checkpointer: Checkpointer,
        watchdog: Watchdog,
        busy_poll: Duration,
        meters: BatchMeters,
    ) -> Result<(Self, Queue), store::Error> {
        let (queue, jobs) = Queue::new();
        let witness = engine.store.witness().clone();
        engine.pulse = watchdog.commit.clone();
        let background = Background::start(checkpointer, witness, watchdog)?;
        let origin = (Instant::now(), engine.state().now());
        let overflowed = queue.overflowed.clone();
        Ok((Self { engine, jobs, background, overflowed, origin, busy_poll, meters }, queue))
    }

    fn now(&self) -> LedgerTime {
        self.origin.1 + self.origin.0.elapsed()
    }

    /// Serves until every queue is dropped, then closes the store. An error drops every waiting
    /// call unanswered.
    pub async fn run(mut self) -> Result<(), store::Error> {
        let mut timer = pin!(sleep_until(self.origin.0));
        let mut in_a_rush = false;
        loop {
            // Waking a sleeping processor can cost half as much as a sync. So while calls follow
            // close on replies, keep polling the sockets for a moment instead of sleeping.
            let replied = Instant::now();
            while in_a_rush && self.jobs.is_empty() && replied.elapsed() < self.busy_poll {
                tokio::task::yield_now().await;
            }
            let wake = match self.engine.next_wake() {
                Some(time) => self.origin.0 + time.since(self.origin.1),
                None => Instant::now() + IDLE_WAKE,
            };
            // An early wake-up does no harm, and moving the timer for every batch is not free.
            if wake < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(wake);
            }
            let first = tokio::select! {
                biased;
                event = self.background.next() => {
                    self.engine.end_fold(event?)?;
                    None
                }
                job = self.jobs.recv() => match job {
                    None => break,
                    job => job,
                },
                // Work that is due already, such as the next slice of a merge, skips the timer's
                // tick.
                () = std::future::ready(()), if wake <= replied => None,
                () = &mut timer => None,
            };
            // Not after a read. With no sync to sleep in, this thread can come to share a processor
            // with a caller on the same machine, and would then only keep it waiting.
            let is_change = first.as_ref().is_some_and(|job| matches!(job.work, Work::Changes(..)));
            in_a_rush = is_change && replied.elapsed() < self.busy_poll * 2;
            // Lets the replies just made go out, and the calls already received come in.
            tokio::task::yield_now().await;
            self.run_batch(first)?;
        }
        self.close().await
    }

    fn run_batch(&mut self, mut first: Option<Job>) -> Result<(), store::Error> {
        let (mut batch, mut requests, mut weight) = (Vec::new(), Vec::new(), 0);
        while weight < MAX_BATCH_WEIGHT && batch.len() < MAX_BATCH_JOBS {
            let Some(mut job) = first.take().or_else(|| self.jobs.try_recv().ok()) else { break };
            let mut count = 0;
            if let Work::Changes(changes, _) = &mut job.work {
                count = changes.len();
                requests.append(changes);
            }
            weight += job.weight;
            batch.push((job, count));
        }

        // Read after the batch is gathered, so that no free in it is newer than its stamp.
        let now = self.now();
        if self.overflowed.swap(false, Relaxed) {
            self.engine.state.excuse_leases(now);
        }
        let commits = self.engine.commits();
        let mut replies = self.engine.run_batch(now, &requests)?.into_iter();
        if self.engine.commits() > commits {
            self.meters.commit_seconds.observe(self.now().since(now).as_secs_f64());
            self.meters.changes.observe(requests.len() as f64);
        }
        if let Some(fold) = self.engine.begin_due_fold()? {
            self.background.fold(fold);
        }

        for (job, count) in batch {
            match job.work {
                Work::Changes(_, reply) => drop(reply.send(replies.by_ref().take(count).collect())),
                Work::Read(read) => read(&self.engine),
            }
        }
        Ok(())
    }

    /// Folds everything into sled, unless the disk is too full. The journal holds it either way.
    async fn close(mut self) -> Result<(), store::Error> {
        if let Some(folded) = self.background.finish().await? {
            self.engine.end_fold(folded)?;
        }
        let now = self.now();
        let fold = self.engine.close(now)?;
        if let Some(fold) = fold {
            self.background.fold(fold);
            self.background.finish().await?;
        }
        self.background.join();
        Ok(())
    }
}
