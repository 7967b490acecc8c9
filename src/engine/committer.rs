//! How a batch becomes durable, which is all that a single server's writer and a member's differ in.

use super::{Clock, Failure, SharedStore, View};
use crate::{
    ledger::{Change, LedgerTime, State},
    store::Error,
};

/// `Ok(Err(_))` is a batch that a member could not serve, and has taken back. After `Err(_)` memory
/// is ahead of the disk, and the committer must be dropped.
pub type Committed = Result<Result<(), Failure>, Error>;

/// What [`Committer::prepare`] has done to the state.
#[derive(PartialEq)]
pub enum Prepared {
    Unchanged,
    /// The last view is out of date.
    Changed,
    Closing,
}

/// Owns the state, and makes its changes durable: in the local journal, or as a Raft entry.
pub trait Committer: Sized {
    /// Work of its own, which comes between two batches.
    type Event;
    /// Whether other servers learn that time has passed only from commits.
    const HAS_FOLLOWERS: bool;

    fn state(&self) -> &State;
    fn store(&self) -> &SharedStore;
    fn stored_time(&self) -> LedgerTime;

    /// Only between two batches.
    fn view(&self) -> View;

    /// Does what has to come before the next batch.
    async fn prepare(&mut self) -> Result<Prepared, Error>;

    /// `None` while it may not decide anything, as on a follower.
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
