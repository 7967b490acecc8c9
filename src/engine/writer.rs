//! The task that owns the engine: it gathers whatever calls are waiting into one batch, and wakes
//! by itself for rotations and ticks.
//!
//! It blocks its thread for each sync. That is deliberate: handing a batch to another thread and
//! back costs about as much as the sync does, and calls that arrive meanwhile make the next batch.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, sleep_until};

use super::{Background, Batch, BatchMeters, Clock, Durable, Engine, Job, Jobs, Queue, Watchdog};
use crate::store::{self, Checkpointer};

pub struct Writer {
    engine: Engine,
    jobs: Jobs,
    background: Background,
    clock: Clock,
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
        let clock = Clock::from(engine.state().now());
        Ok((Self { engine, jobs, background, clock, busy_poll, meters }, queue))
    }

    /// Serves until every queue is dropped, then closes the store. An error drops every waiting
    /// call unanswered.
    pub async fn run(mut self) -> Result<(), store::Error> {
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut in_a_rush = false;
        loop {
            // Waking a sleeping processor can cost half as much as a sync. So while calls follow
            // close on replies, keep polling the sockets for a moment instead of sleeping.
            let replied = Instant::now();
            while in_a_rush && self.jobs.receiver.is_empty() && replied.elapsed() < self.busy_poll {
                tokio::task::yield_now().await;
            }
            let wake = self.clock.instant(self.engine.next_wake());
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
                job = self.jobs.receiver.recv() => match job {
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
            let is_change = first.as_ref().is_some_and(Job::is_change);
            in_a_rush = is_change && replied.elapsed() < self.busy_poll * 2;
            // Lets the replies just made go out, and the calls already received come in.
            tokio::task::yield_now().await;
            self.run_batch(first)?;
        }
        self.close().await
    }

    fn run_batch(&mut self, first: Option<Job>) -> Result<(), store::Error> {
        let batch = Batch::gather(first, &mut self.jobs);
        // Read after the batch is gathered, so that no free in it is newer than its stamp.
        let now = self.clock.now();
        if self.jobs.overflowed() {
            self.engine.state.excuse_leases(now);
        }
        let commits = self.engine.commits();
        let replies = self.engine.run_batch(now, &batch.requests)?;
        if self.engine.commits() > commits {
            self.meters.observe(self.clock.now().since(now), batch.requests.len());
        }
        if let Some(fold) = self.engine.begin_due_fold()? {
            self.background.fold(fold);
        }
        batch.answer(Ok(replies), &self.engine);
        Ok(())
    }

    /// Folds everything into sled, unless the disk is too full. The journal holds it either way.
    async fn close(mut self) -> Result<(), store::Error> {
        if let Some(folded) = self.background.finish().await? {
            self.engine.end_fold(folded)?;
        }
        if let Some(fold) = self.engine.close(self.clock.now())? {
            self.background.fold(fold);
            self.background.finish().await?;
        }
        self.background.join();
        Ok(())
    }
}
