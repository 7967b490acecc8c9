//! What Raft asks of the writer's thread, which owns the state.

use std::sync::Arc;

use openraft::{
    AnyError, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageIOError,
    storage::RaftStateMachine,
};
use tokio::sync::{mpsc, oneshot};

use super::{
    format::{Applied, Identity, MemberInfo},
    state_machine::MemberSnapshot,
};
use crate::{
    cluster::{
        Entry, LogId, Membership, StorageError, StoredMembership, Types, committer::Consensus,
    },
    ledger::{FormatVersion, State},
};

type Done<T = ()> = oneshot::Sender<T>;

/// How this member's state founds the cluster.
pub struct Founding {
    pub membership: Membership,
    /// What the state's format is raised to.
    pub format: FormatVersion,
}

pub enum Command {
    Apply(Vec<Entry>, Done),
    GetSnapshot(Done<MemberSnapshot>),
    /// Done once the snapshot is on stable storage.
    Install(Box<MemberSnapshot>, Done),
    /// Done once the identity is on stable storage.
    Join(Identity, Option<Founding>, Done),
    /// Done once no batch is under way.
    FinishBatch(Done),
    Start(Arc<dyn Consensus>),
    Close,
}

/// Each sender waits for its answer, so only a few commands are ever queued.
#[derive(Clone)]
pub struct Commands(pub mpsc::UnboundedSender<Command>);

impl Commands {
    pub fn send(&self, command: Command) {
        // If the writer has stopped, dropping the command tells whoever waits for it.
        drop(self.0.send(command));
    }

    pub async fn ask<T>(
        &self,
        command: impl FnOnce(Done<T>) -> Command,
    ) -> Result<T, StorageError> {
        let (done, answer) = oneshot::channel();
        self.send(command(done));
        let stopped =
            |_| StorageIOError::write_state_machine(AnyError::error("it has stopped")).into();
        answer.await.map_err(stopped)
    }
}

impl From<MemberSnapshot> for Snapshot<Types> {
    fn from(snapshot: MemberSnapshot) -> Self {
        let Applied { entry, membership, .. } = snapshot.applied.clone();
        let snapshot_id = entry.map(|id| id.to_string()).unwrap_or_default();
        let meta = SnapshotMeta { last_log_id: entry, last_membership: membership, snapshot_id };
        Self { meta, snapshot: Box::new(snapshot) }
    }
}

/// A snapshot costs next to nothing, so none is kept: each is of the state as it is then.
impl RaftSnapshotBuilder<Types> for Commands {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        self.ask(Command::GetSnapshot).await.map(Into::into)
    }
}

impl RaftStateMachine<Types> for Commands {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, StoredMembership), StorageError> {
        let applied = self.ask(Command::GetSnapshot).await?.applied;
        Ok((applied.entry, applied.membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<()>, StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = Vec::from_iter(entries);
        let replies = vec![(); entries.len()];
        self.ask(|done| Command::Apply(entries, done)).await.map(|()| replies)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<MemberSnapshot>, StorageError> {
        Ok(Box::new(MemberSnapshot {
            applied: Applied::default(),
            state: State::default().snapshot(),
        }))
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<u64, MemberInfo>,
        snapshot: Box<MemberSnapshot>,
    ) -> Result<(), StorageError> {
        self.ask(|done| Command::Install(snapshot, done)).await
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let snapshot = self.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}
