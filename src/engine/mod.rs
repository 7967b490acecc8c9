//! The single writer: it applies a batch of requests, commits them together, and only then replies.
//!
//! [`Engine`] is the logic, with time passed in. [`Writer`] runs it against the real clock.

mod background;
mod queue;
mod writer;

#[cfg(test)]
mod simulator;

use std::time::Duration;

pub use {
    background::{Watchdog, lower_priority},
    queue::Queue,
    writer::{BatchMeters, Writer},
};

use self::background::Pulse;
use crate::{
    ledger::{BYTES_PER_WEIGHT, Change, LedgerTime, Outcome, Refusal, Request, Snapshot, State},
    store::{self, Checkpointer, Fold, Folded, Recovered, Room, Store, StoreId, backup},
};

/// How often time is stored while something waits. A crash loses at most this much progress.
pub const TICK: Duration = Duration::from_millis(500);

/// While a lease runs there is a batch at every tick, so a longer gap is a stall of the server.
const STALL: Duration = Duration::from_millis(650);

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
}

pub type Reply = Result<Outcome, Failure>;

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

    /// Between batches, all of it is on stable storage.
    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn store_id(&self) -> StoreId {
        self.store.id()
    }

    pub fn commits(&self) -> u64 {
        self.store.commits()
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.store.free_bytes()
    }

    pub fn unfolded_bytes(&self) -> u64 {
        self.store.unfolded_bytes()
    }

    pub fn stored_time(&self) -> LedgerTime {
        self.stored_time
    }

    pub fn backup(&self, unix_nanos: u64) -> (backup::Origin, Snapshot) {
        let origin = backup::Origin { store: self.store_id(), commits: self.commits(), unix_nanos };
        (origin, self.state.snapshot())
    }

    /// Does what is due at `now`, then the requests, and returns their replies once they are
    /// durable. After an error memory is ahead of the disk, and the engine must be dropped.
    pub fn run_batch(
        &mut self,
        now: LedgerTime,
        requests: &[Request],
    ) -> Result<Vec<Reply>, store::Error> {
        // Three rotations and a lapse for each ledger, at 7 bytes each and 9 for the time.
        let tick_bytes = 64 + 40 * self.state.ledger_count() as u64;
        let bytes = |request: &Request| (384 + BYTES_PER_WEIGHT * request.weight()) as u64;
        let busy = self.pulse.busy();
        let room = match requests {
            [] => Room::Enough,
            _ => self.store.reserve(tick_bytes + requests.iter().map(bytes).sum::<u64>())?,
        };
        let was_stalled = self.stalled_at.is_some();
        self.stalled_at = (!self.store.reserve_tick(tick_bytes)?).then_some(now);
        drop(busy);
        if was_stalled || room != Room::Enough || now.since(self.state.now()) > STALL {
            self.state.excuse_leases(now);
        }
        if self.stalled_at.is_none() {
            self.state.advance(now, &mut self.changes);
        }

        let mut answer = |request: &Request| -> Reply {
            let refusal = match room {
                Room::Enough => return Ok(self.state.execute(request, &mut self.changes)?),
                Room::DiskFull => Failure::DiskFull,
                Room::Backlog => Failure::Overloaded("its disk has fallen behind"),
            };
            // A change that was made must not be reported as refused on a retry.
            Ok(self.state.recall(request).ok_or(refusal)??)
        };
        let replies = requests.iter().map(&mut answer).collect();

        let tick_is_due = self.next_tick().is_some_and(|tick| tick <= self.state.now());
        if !self.changes.is_empty() || tick_is_due && self.stalled_at.is_none() {
            self.commit()?;
        }
        Ok(replies)
    }

    fn commit(&mut self) -> Result<(), store::Error> {
        let _busy = self.pulse.busy();
        self.store.commit(self.state.now(), &self.changes)?;
        self.stored_time = self.state.now();
        self.changes.clear();
        Ok(())
    }

    /// `None` while nothing waits: an idle store writes nothing.
    fn next_tick(&self) -> Option<LedgerTime> {
        self.state.next_expiry().map(|_| self.stored_time + TICK)
    }

    /// When to run a batch even if no request has come.
    pub fn next_wake(&self) -> Option<LedgerTime> {
        if let Some(stalled_at) = self.stalled_at {
            return Some(stalled_at + TICK);
        }
        [self.next_tick(), self.state.next_expiry(), self.state.next_tidying()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Work for the checkpointer, if it is time. Report the result to `end_fold`.
    pub fn begin_due_fold(&mut self) -> Result<Option<Fold>, store::Error> {
        let _busy = self.pulse.busy();
        if self.store.fold_is_due() { self.store.begin_fold(&self.state) } else { Ok(None) }
    }

    pub fn end_fold(&mut self, folded: Folded) -> Result<(), store::Error> {
        let _busy = self.pulse.busy();
        self.store.end_fold(folded)
    }

    /// Stores the time up to `now`, and returns a fold of whatever is still only in the journal.
    pub fn close(&mut self, now: LedgerTime) -> Result<Option<Fold>, store::Error> {
        self.run_batch(now, &[])?;
        if self.next_tick().is_some() && self.stalled_at.is_none() && self.stored_time < now {
            self.commit()?;
        }
        let _busy = self.pulse.busy();
        self.store.witness().sync()?;
        self.store.begin_fold(&self.state)
    }
}
