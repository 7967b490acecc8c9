//! The writer's one seam: how a batch becomes durable.

use super::{Clock, Failure, SharedStore};
use crate::{
    ledger::{Change, LedgerTime, Snapshot, State},
    store::{Error, StoreId, backup},
};

/// What a read sees: a store between two batches, when all of it is on stable storage.
pub trait Durable {
    fn state(&self) -> &State;
    fn store(&self) -> &SharedStore;
    /// The id that clients know.
    fn store_id(&self) -> StoreId;
    fn commits(&self) -> u64;
    fn stored_time(&self) -> LedgerTime;

    /// The time to show. A follower's state has only that of the last commit.
    fn now(&self) -> LedgerTime {
        self.state().now()
    }

    /// What a backup that is taken now holds.
    fn backup(&self) -> (backup::Origin, Snapshot) {
        let (store, commits, unix_nanos) = (self.store_id(), self.commits(), backup::unix_nanos());
        (backup::Origin { store, commits, unix_nanos }, self.state().snapshot())
    }
}

/// `Ok(Err(_))` is a batch that a member could not serve, and has taken back. After `Err(_)` memory
/// is ahead of the disk, and the committer must be dropped.
pub type Committed = Result<Result<(), Failure>, Error>;

/// Owns the state, and makes its changes durable: in the local journal, or as a Raft entry.
pub trait Committer: Durable + Sized {
    /// Work of its own, which comes between two batches.
    type Event;
    /// Whether other servers learn that time has passed only from commits.
    const HAS_FOLLOWERS: bool;

    /// Does what has to come before the next batch. False once it is to close.
    async fn prepare(&mut self) -> Result<bool, Error> {
        Ok(true)
    }

    /// `None` while it may not decide anything.
    fn clock(&self) -> Option<Clock>;

    /// Dropping this future loses nothing.
    async fn next_event(&mut self) -> Self::Event;

    async fn handle(&mut self, event: Self::Event) -> Result<(), Error>;

    /// Lets every call that has arrived reach the queue. False if some may be out of reach.
    fn hear_all(&self) -> impl Future<Output = bool> + Send + use<Self>;

    /// The state to decide on, and where to set space aside. What is done to it counts only once it
    /// is committed.
    fn draft(&mut self) -> (&mut State, &SharedStore);

    /// `changes` are all that were made to the draft.
    async fn commit(&mut self, changes: &[Change]) -> Committed;

    /// Makes sure that the state is the latest, for a batch that has changed nothing.
    async fn confirm(&mut self) -> Committed;

    /// Folds everything into sled, unless the disk is too full. The journal holds it either way.
    async fn close(self) -> Result<(), Error>;
}
