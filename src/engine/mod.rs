//! The single writer: it applies a batch of requests, commits them together, and only then replies.
//!
//! [`Engine`] is the logic, with time passed in. [`Writer`] runs it against the real clock.

mod admission;
mod background;
mod batch;
mod clock;
mod draft;
mod leases;
mod queue;
mod scheduler;
mod writer;

#[cfg(test)]
mod simulator;

pub use {
    background::{Background, Pulse, Watchdog, lower_priority},
    batch::{Batch, BatchMeters},
    clock::{Clock, TICK, next_tick, next_wake},
    draft::Draft,
    leases::{LeaseWatch, let_sockets_catch_up},
    queue::{Origin, Queue, Recipient},
    scheduler::Jobs,
    writer::Writer,
};

use crate::{
    ledger::{Change, LedgerTime, Outcome, Refusal, State},
    store::{self, Checkpointer, Fold, Folded, Recovered, Room, Store, StoreId},
};

/// Why a call got no answer from the rules, or a refusal from them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(
        "the server's disk is full (under {} MiB free), so it takes no changes; free some space",
        store::MIN_FREE_BYTES >> 20
    )]
    DiskFull,
    #[error("the server is overloaded: {0}; try again shortly")]
    Overloaded(&'static str),
    #[error("the server is stopping; try again with the same request id")]
    Stopping,
    #[error(
        "the cluster has no leader, or this member cannot reach it; try again shortly, and see `trove-ledger cluster status`"
    )]
    NoLeader,
    #[error("the cluster lost its leader during the call; try again with the same request id")]
    LeaderLost,
    #[error("the call's deadline passed; try again with the same request id, and allow more time")]
    Expired,
}

impl Failure {
    pub const UNREAD: Self = Self::Overloaded("this connection has too much unread or unsent");
}

pub type Reply = Result<Outcome, Failure>;

/// What a read sees: a store between two batches, when all of it is on stable storage.
pub trait Durable {
    fn state(&self) -> &State;
    fn store_id(&self) -> StoreId;
    fn commits(&self) -> u64;
    fn stored_time(&self) -> LedgerTime;
    fn free_bytes(&self) -> Option<u64>;
    fn unfolded_bytes(&self) -> u64;

    /// The time to show. A follower's state has only that of the last commit.
    fn now(&self) -> LedgerTime {
        self.state().now()
    }
}

pub struct Engine {
    state: State,
    store: Store,
    stored_time: LedgerTime,
    /// Set when not even the time could be stored: the disk is full, and time stands still.
    stalled_at: Option<LedgerTime>,
    changes: Vec<Change>,
    /// Busy during disk work alone, so that a long change is not taken for a hung disk.
    pulse: Pulse,
}

impl Durable for Engine {
    fn state(&self) -> &State {
        &self.state
    }

    fn store_id(&self) -> StoreId {
        self.store.id()
    }

    fn commits(&self) -> u64 {
        self.store.commits()
    }

    fn stored_time(&self) -> LedgerTime {
        self.stored_time
    }

    fn free_bytes(&self) -> Option<u64> {
        self.store.free_bytes()
    }

    fn unfolded_bytes(&self) -> u64 {
        self.store.unfolded_bytes()
    }
}

impl Engine {
    pub fn new(recovered: Recovered) -> Result<(Self, Checkpointer), store::Error> {
        let (store, checkpointer, mut state) = Store::resume(recovered)?;
        let stored_time = state.now();
        // Owners need a while to find the server again.
        state.excuse_leases(stored_time);
        Ok((
            Self {
                state,
                store,
                stored_time,
                stalled_at: None,
                changes: Vec::new(),
                pulse: Pulse::default(),
            },
            checkpointer,
        ))
    }

    /// Does the rotations that are due at `now`, lets `decide` add to them, and returns its result
    /// once all is durable. After an error memory is ahead of the disk, and the engine must be
    /// dropped.
    pub fn run_batch<T>(
        &mut self,
        now: LedgerTime,
        decide: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<T, store::Error> {
        let busy = self.pulse.busy();
        let was_stalled = self.stalled_at.is_some();
        self.stalled_at =
            (!self.store.reserve_tick(draft::tick_bytes(&self.state))?).then_some(now);
        drop(busy);
        if was_stalled || self.stalled_at.is_some() {
            self.state.excuse_leases(now);
        }
        if self.stalled_at.is_none() {
            self.state.advance(now, &mut self.changes);
        }

        let mut failure = None;
        let mut reserve = |bytes| {
            let _busy = self.pulse.busy();
            self.store.reserve(bytes).unwrap_or_else(|error| {
                failure = Some(error);
                Room::DiskFull
            })
        };
        let mut draft = Draft::new(&mut self.state, &mut self.changes, &mut reserve);
        if self.stalled_at.is_some() {
            draft.stand_still();
        }
        let decided = decide(&mut draft);
        failure.map_or(Ok(()), Err)?;

        let tick_is_due = self.next_tick().is_some_and(|tick| tick <= self.state.now());
        if !self.changes.is_empty() || tick_is_due && self.stalled_at.is_none() {
            self.commit()?;
        }
        Ok(decided)
    }

    fn commit(&mut self) -> Result<(), store::Error> {
        let _busy = self.pulse.busy();
        self.store.commit(&(self.state.now(), &self.changes))?;
        self.stored_time = self.state.now();
        self.changes.clear();
        Ok(())
    }

    fn next_tick(&self) -> Option<LedgerTime> {
        next_tick(&self.state, self.stored_time)
    }

    /// When to run a batch even if no request has come.
    pub fn next_wake(&self, next_lapse: Option<LedgerTime>) -> Option<LedgerTime> {
        let stalled = self.stalled_at.map(|stalled_at| stalled_at + TICK);
        stalled.or_else(|| next_wake(&self.state, self.stored_time, next_lapse))
    }

    fn begin_fold(&mut self) -> Result<Fold, store::Error> {
        self.store.begin_fold(self.state.snapshot(), Vec::new())
    }

    /// Work for the checkpointer, if it is time. Report the result to `end_fold`.
    pub fn begin_due_fold(&mut self) -> Result<Option<Fold>, store::Error> {
        let _busy = self.pulse.busy();
        self.store.fold_is_due().then(|| self.begin_fold()).transpose()
    }

    pub fn end_fold(&mut self, folded: Folded) -> Result<(), store::Error> {
        let _busy = self.pulse.busy();
        self.store.end_fold(folded)
    }

    /// Stores the time up to `now`, and returns a fold of whatever is still only in the journal.
    pub fn close(&mut self, now: LedgerTime) -> Result<Option<Fold>, store::Error> {
        self.run_batch(now, |_| ())?;
        if self.next_tick().is_some() && self.stalled_at.is_none() && self.stored_time < now {
            self.commit()?;
        }
        let _busy = self.pulse.busy();
        self.store.witness().sync()?;
        self.store.has_more_to_fold().then(|| self.begin_fold()).transpose()
    }
}
