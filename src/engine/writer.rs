//! The one loop that changes the state: gather, decide, commit, publish, reply, and wake by itself
//! for rotations, lapses and ticks. A single server and a member differ only in their [`Committer`].

use std::{pin::Pin, time::Duration};

use tokio::time::{Instant, Sleep, sleep_until};

use super::{
    BatchMetrics, Clock, Committer, Draft, Failure, Jobs, Prepared, Queue, TICK, Thread, Views,
    clock,
    draft::tick_bytes,
    leases::{LeaseWatch, Turn},
    placement::Placement,
    rehearser::Rehearser,
    view::Publisher,
};
use crate::{
    ledger::{Change, LedgerTime},
    store::Error,
};

/// Turns of the sockets between two batches while calls are left waiting: enough for the replies
/// to leave and for a new connection's first call to come in, before the next bulk call begins.
const TURNS_IN_A_BACKLOG: usize = 8;

pub struct Writer<C> {
    pub(super) committer: C,
    jobs: Jobs,
    pub(super) leases: LeaseWatch,
    changes: Vec<Change>,
    /// Set when not even the time could be stored: the disk is full, and time stands still.
    pub(super) stalled_at: Option<LedgerTime>,
    publisher: Publisher,
    pub(super) placement: Placement,
    pub(super) timer: Option<Pin<Box<Sleep>>>,
    busy_poll: Duration,
    /// Set while changes follow close on replies, so that polling for the next pays.
    should_poll: bool,
    metrics: BatchMetrics,
}

impl<C: Committer> Writer<C> {
    /// Long changes are rehearsed on `rehearsals`, or else on the spot.
    pub fn new(
        committer: C,
        rehearsals: Option<Thread>,
        busy_poll: Duration,
        metrics: BatchMetrics,
    ) -> (Self, Queue, Views) {
        let ((queue, arrivals), publisher) = (Queue::new(), Publisher::default());
        let (changes, stalled_at, placement, timer, should_poll) = Default::default();
        let (jobs, leases, views) = (
            Jobs::new(arrivals, Rehearser::new(rehearsals.clone())),
            LeaseWatch::new(Rehearser::new(rehearsals)),
            publisher.views(),
        );
        let writer = Self {
            committer,
            jobs,
            leases,
            changes,
            stalled_at,
            publisher,
            placement,
            timer,
            busy_poll,
            should_poll,
            metrics,
        };
        writer.publish();
        (writer, queue, views)
    }

    fn publish(&self) {
        let mut view = self.committer.view();
        view.clock = view.clock.filter(|_| self.stalled_at.is_none());
        self.publisher.publish(view);
    }

    /// Serves until every queue is dropped or the committer closes, then closes the store. An error
    /// drops every waiting call unanswered.
    pub async fn run(mut self) -> Result<(), Error> {
        while self.step().await? {}
        self.close().await
    }

    /// When to run a batch even if no call has come.
    pub(super) fn next_wake(&self) -> Option<LedgerTime> {
        let (state, stored_time) = (self.committer.state(), self.committer.stored_time());
        let stalled = self.stalled_at.map(|stalled_at| stalled_at + TICK);
        stalled.or_else(|| clock::next_wake(state, stored_time, self.leases.next_lapse(state)))
    }

    /// False if it is time to close.
    pub(super) async fn prepare(&mut self) -> Result<bool, Error> {
        let prepared = self.committer.prepare().await?;
        if prepared == Prepared::Changed {
            self.publish();
        }
        Ok(prepared != Prepared::Closing)
    }

    /// Waits for one event or one batch, and deals with it. False if it is time to close.
    pub(super) async fn step(&mut self) -> Result<bool, Error> {
        if !self.prepare().await? {
            return Ok(false);
        }
        // Waking a sleeping processor can cost half as much as a sync. So while calls follow close
        // on replies, keep polling the sockets for a moment instead of sleeping.
        let replied = Instant::now();
        while self.should_poll && self.jobs.is_empty() && replied.elapsed() < self.busy_poll {
            tokio::task::yield_now().await;
        }
        let wake = Clock::instant(self.committer.clock(), self.next_wake());
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(wake)));
        // An early wake-up does no harm, and moving the timer for every batch is not free.
        if wake < timer.deadline() || timer.is_elapsed() {
            timer.as_mut().reset(wake);
        }
        let turns = if self.jobs.has_backlog() { TURNS_IN_A_BACKLOG } else { 1 };
        tokio::select! {
            biased;
            event = self.committer.next_event() => {
                // A follower serves no reads but the few of its own HTTP port.
                if self.committer.clock().is_none() {
                    self.publisher.withdraw();
                }
                self.committer.handle(event).await?;
                self.publish();
                return Ok(true);
            }
            has_come = self.jobs.wait() => if !has_come {
                return Ok(false);
            },
            () = self.leases.rehearser.wait() => {}
            // Work that is due already, such as the next slice of a merge, skips the timer's tick.
            () = std::future::ready(()), if wake <= replied => {}
            () = timer => {}
        }
        let came_soon = replied.elapsed() < self.busy_poll * 2;
        // Lets the replies just made go out, and the calls already received come in.
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }

        let Some(clock) = self.committer.clock() else {
            for job in self.jobs.take_all() {
                job.refuse(Failure::NoLeader);
            }
            self.leases.rehearser.finish();
            return Ok(true);
        };
        let hear_all = self.committer.hear_all();
        let turn = self.leases.begin(self.committer.state(), &mut self.jobs, clock, hear_all).await;
        let changes = self.run_batch(turn, clock, TICK).await?;
        self.should_poll = changes > 0 && came_soon && self.placement.is_with_sockets;
        Ok(true)
    }

    /// Returns how many changes it decided. While a delay or a lease runs, it commits even with no
    /// changes if the stored time is a `tick` old.
    async fn run_batch(
        &mut self,
        turn: Turn,
        clock: Clock,
        tick: Duration,
    ) -> Result<usize, Error> {
        let (now, stored_time) = (turn.now, self.committer.stored_time());
        // No call can read meanwhile, and the HTTP port can wait.
        if self.placement.is_with_sockets && self.placement.is_one_thread {
            self.publisher.withdraw();
        }
        let (state, store) = self.committer.draft();
        let has_room = store.write(|store| store.reserve_tick(tick_bytes(state)))?;
        if !has_room || self.stalled_at.is_some() {
            state.excuse_leases(now);
        }
        self.stalled_at = (!has_room).then_some(now);

        let remembered = state.remembered_replies();
        self.changes.clear();
        if has_room {
            state.advance(now, &mut self.changes);
        }
        // Followers forget replies only as commits come.
        let has_tidied = C::HAS_FOLLOWERS && state.remembered_replies() < remembered;
        let batch =
            turn.decide(&mut self.jobs, &mut Draft::new(state, &mut self.changes, store, has_room));
        store.check()?;

        let tick_is_due = has_room && state.next_expiry().is_some() && stored_time + tick <= now;
        let changes = batch.changes();
        let outcome = if !self.changes.is_empty() || tick_is_due || has_tidied {
            let outcome = self.committer.commit(&self.changes).await?;
            let took = clock.now().since(now);
            self.leases.commits.note(took);
            self.placement.note_commit(took);
            if outcome.is_ok() {
                self.metrics.observe(took, changes);
            }
            outcome
        } else if batch.has_calls() {
            self.committer.confirm().await?
        } else {
            Ok(())
        };
        self.publish();
        self.placement.note_batch(batch.has_calls_of_other_threads());
        batch.answer(outcome, self.placement.is_with_sockets.then_some(0));
        Ok(changes)
    }

    /// Stores the time up to now, so that a clean stop loses none of a delay's progress.
    pub(super) async fn close(mut self) -> Result<(), Error> {
        if let Some(clock) = self.committer.clock() {
            self.run_batch(Turn::at(clock.now()), clock, Duration::from_nanos(1)).await?;
        }
        self.committer.close().await
    }
}
