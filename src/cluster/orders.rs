//! What Raft asks of the writer's thread, which owns the state.

use openraft::{
    AnyError, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageIOError,
    storage::RaftStateMachine,
};
use tokio::sync::{mpsc, oneshot};

use super::{
    Entry, LogId, Membership, Raft, Roster, StorageError, Types,
    machine::Image,
    stored::{Applied, Identity},
};
use crate::ledger::State;

type Done<T = ()> = oneshot::Sender<T>;

pub enum Order {
    Apply(Vec<Entry>, Done),
    GetImage(Done<Image>),
    /// Done once it is on stable storage, as the next is.
    Install(Box<Image>, Done),
    /// With a membership, this member's state founds the cluster.
    Enlist(Identity, Option<Membership>, Done),
    Start(Raft),
    Close,
}

/// Each sender waits for its answer, so only a few orders are ever queued.
#[derive(Clone)]
pub struct Orders(pub mpsc::UnboundedSender<Order>);

impl Orders {
    pub async fn ask<T>(&self, order: impl FnOnce(Done<T>) -> Order) -> Result<T, StorageError> {
        let (done, answer) = oneshot::channel();
        drop(self.0.send(order(done)));
        let stopped =
            |_| StorageIOError::write_state_machine(AnyError::error("it has stopped")).into();
        answer.await.map_err(stopped)
    }
}

impl From<Image> for Snapshot<Types> {
    fn from(image: Image) -> Self {
        let Applied { entry, roster, .. } = image.applied.clone();
        let snapshot_id = entry.map(|id| id.to_string()).unwrap_or_default();
        let meta = SnapshotMeta { last_log_id: entry, last_membership: roster, snapshot_id };
        Self { meta, snapshot: Box::new(image) }
    }
}

/// An image costs next to nothing, so none is kept: each snapshot is of the state as it is then.
impl RaftSnapshotBuilder<Types> for Orders {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        self.ask(Order::GetImage).await.map(Into::into)
    }
}

impl RaftStateMachine<Types> for Orders {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, Roster), StorageError> {
        let applied = self.ask(Order::GetImage).await?.applied;
        Ok((applied.entry, applied.roster))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<()>, StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = Vec::from_iter(entries);
        let replies = vec![(); entries.len()];
        self.ask(|done| Order::Apply(entries, done)).await.map(|()| replies)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Image>, StorageError> {
        Ok(Box::new(Image { applied: Applied::default(), state: State::default().snapshot() }))
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<u64, super::Seat>,
        image: Box<Image>,
    ) -> Result<(), StorageError> {
        self.ask(|done| Order::Install(image, done)).await
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let snapshot = self.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}
