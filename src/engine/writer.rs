//! The task that owns the engine: it takes the calls whose turn it is as one batch, and wakes
//! by itself for rotations and ticks.
//!
//! It blocks its thread for each sync. That is deliberate: handing a batch to another thread and
//! back costs about as much as the sync does, and calls that arrive meanwhile make the next batch.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, sleep_until};

use super::{
    Background, BatchMeters, Clock, Durable, Engine, Jobs, LeaseWatch, Queue, Watchdog,
    let_sockets_catch_up,
};
use crate::store::{self, Checkpointer};

/// Turns of the sockets between two batches while calls are left waiting: enough for the replies
/// to leave and for a new connection's first call to come in, before the next bulk call begins.
const TURNS_IN_A_BACKLOG: usize = 8;

pub struct Writer {
    engine: Engine,
    jobs: Jobs,
    leases: LeaseWatch,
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
        let leases = LeaseWatch::default();
        Ok((Self { engine, jobs, leases, background, clock, busy_poll, meters }, queue))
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
            while in_a_rush && self.jobs.is_empty() && replied.elapsed() < self.busy_poll {
                tokio::task::yield_now().await;
            }
            let next_lapse = self.leases.next_lapse(self.engine.state());
            let wake = self.clock.instant(self.engine.next_wake(next_lapse));
            // An early wake-up does no harm, and moving the timer for every batch is not free.
            if wake < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(wake);
            }
            let turns = if self.jobs.has_backlog() { TURNS_IN_A_BACKLOG } else { 1 };
            tokio::select! {
                biased;
                event = self.background.next() => self.engine.end_fold(event?)?,
                has_come = self.jobs.wait() => if !has_come {
                    break;
                },
                // Work that is due already, such as the next slice of a merge, skips the timer's
                // tick.
                () = std::future::ready(()), if wake <= replied => {}
                () = &mut timer => {}
            }
            let came_soon = replied.elapsed() < self.busy_poll * 2;
            // Lets the replies just made go out, and the calls already received come in.
            for _ in 0..turns {
                tokio::task::yield_now().await;
            }
            // Not after a read. With no sync to sleep in, this thread can come to share a processor
            // with a caller on the same machine, and would then only keep it waiting.
            in_a_rush = self.run_batch().await? > 0 && came_soon;
        }
        self.close().await
    }

    /// Returns how many changes it decided.
    async fn run_batch(&mut self) -> Result<usize, store::Error> {
        let hear_all = async {
            let_sockets_catch_up().await;
            true
        };
        let turn =
            self.leases.begin(self.engine.state(), &mut self.jobs, self.clock, hear_all).await;
        let commits = self.engine.commits();
        let batch = self.engine.run_batch(turn.now, |draft| turn.decide(&mut self.jobs, draft))?;
        let changes = batch.changes();
        if self.engine.commits() > commits {
            self.meters.observe(self.clock.now().since(turn.now), changes);
        }
        if let Some(fold) = self.engine.begin_due_fold()? {
            self.background.fold(fold);
        }
        batch.answer(Ok(()), &self.engine);
        Ok(changes)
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
