//! Raft's log and vote, on the same store as a single server has.
//!
//! Each append is one synced record of the journal. A fold puts the state into sled, with the vote
//! and the entries that it does not cover, and that is what trims the log on disk. Memory holds
//! older entries too, for followers that are behind, so Raft's purge touches only memory.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    mem,
    ops::RangeBounds,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use openraft::{
    AnyError, EntryPayload, LogIdOptionExt, LogState, RaftLogReader, StorageIOError,
    storage::{LogFlushed, RaftLogStorage},
};
use tokio::task::JoinError;

use super::{
    format::{HardState, Identity, Record},
    state_machine::MemberSnapshot,
};
use crate::{
    cluster::{Entry, LogId, StorageError, Types, Vote},
    engine::{SLOW_COMMIT, SharedStore},
    ledger::FormatVersion,
    store::{Error, Fold, Room, Witness, codec},
    sync::lock,
    timings::Timings,
};

/// One append holds this much, or a single entry.
const MAX_APPEND_BYTES: u64 = 1 << 20;
/// One write that takes this long is enough for the next few to be made on another thread.
const STALLED_WRITE: Duration = Duration::from_millis(20);

/// An upper bound on what an entry takes, in memory or in a record.
pub fn bytes_of(entry: &Entry) -> u64 {
    128 + match &entry.payload {
        EntryPayload::Blank => 0,
        EntryPayload::Normal(commit) => commit.record.len() as u64,
        EntryPayload::Membership(membership) => codec::encoded(membership).len() as u64,
    }
}

/// The log as memory has it. Except for a purge, it is altered only under the store's lock.
struct Memory {
    vote: Option<Vote>,
    purged: Option<LogId>,
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
    /// The index of an entry that raises the format, and the format before it.
    upgrade: Option<(u64, FormatVersion)>,
}

/// The index of the first of `entries` that raises the format, and the format that it sets.
fn find_upgrade<'a>(
    entries: impl IntoIterator<Item = &'a Entry>,
    format: FormatVersion,
) -> Option<(u64, FormatVersion)> {
    if format == FormatVersion::NEWEST {
        return None;
    }
    entries.into_iter().find_map(|entry| match &entry.payload {
        EntryPayload::Normal(it) => Some((entry.log_id.index, codec::upgrade_in(&it.record)?)),
        _ => None,
    })
}

/// Raft writes it on the server's thread, which is fastest. But a slow disk would then keep the
/// member from answering reads and the other members, so its writes go to another thread.
#[derive(Clone)]
pub struct RaftLog {
    store: SharedStore,
    witness: Arc<Witness>,
    memory: Arc<Mutex<Memory>>,
    syncs: Arc<Mutex<Timings>>,
}

impl RaftLog {
    /// `format` is that of the state which the entries follow.
    pub fn open(
        store: SharedStore,
        stored: &HardState,
        entries: BTreeMap<u64, Entry>,
        format: FormatVersion,
    ) -> Result<Self, Error> {
        let found = find_upgrade(entries.values(), format);
        store.write(|store| store.set_format(found.map_or(format, |(_, raised)| raised)))?;
        let upgrade = found.map(|(index, _)| (index, format));
        let (bytes, purged) = (entries.values().map(bytes_of).sum(), stored.applied.entry);
        let memory = Memory { vote: stored.vote, purged, entries, bytes, upgrade };
        let witness = store.lock().witness().clone();
        Ok(Self { store, witness, memory: Arc::new(Mutex::new(memory)), syncs: Arc::default() })
    }

    pub fn store(&self) -> &SharedStore {
        &self.store
    }

    /// The store's format as of the last entry, whether or not that has been committed.
    pub fn format(&self) -> FormatVersion {
        self.witness.format()
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        lock(&self.memory)
    }

    pub fn last(&self) -> Option<LogId> {
        let memory = self.memory();
        memory.entries.last_key_value().map(|(_, entry)| entry.log_id).or(memory.purged)
    }

    /// As it is on stable storage.
    pub fn vote(&self) -> Option<Vote> {
        self.memory().vote
    }

    pub fn purged(&self) -> Option<LogId> {
        self.memory().purged
    }

    /// The size of the entries in memory.
    pub fn bytes(&self) -> u64 {
        self.memory().bytes
    }

    /// The last index to purge, so that at most `bytes` are left.
    pub fn purge_point(&self, bytes: u64) -> Option<u64> {
        let (memory, mut kept) = (self.memory(), 0);
        let last = memory.entries.values().rev().find(|entry| {
            kept += bytes_of(entry);
            kept > bytes
        });
        last.map(|entry| entry.log_id.index)
    }

    pub fn purge_to(&self, last: LogId) {
        let memory = &mut *self.memory();
        let kept = memory.entries.split_off(&last.index.saturating_add(1));
        memory.bytes -= mem::replace(&mut memory.entries, kept).values().map(bytes_of).sum::<u64>();
        memory.purged = memory.purged.max(Some(last));
    }

    /// `None` if entries that the snapshot does not cover have been purged, as they are just before
    /// a later one is installed. Only the journal has them then.
    pub fn begin_fold(
        &self,
        identity: Option<Identity>,
        MemberSnapshot { applied, state }: MemberSnapshot,
    ) -> Result<Option<Fold>, Error> {
        self.store.write(|store| {
            let (memory, uncovered) = (self.memory(), applied.entry.next_index());
            if uncovered < memory.purged.next_index() {
                return Ok(None);
            }
            let mut raft_state =
                codec::encoded(&HardState { identity, vote: memory.vote, applied });
            for (_, entry) in memory.entries.range(uncovered..) {
                codec::encode(entry, &mut raft_state);
            }
            store.begin_fold(state, raft_state).map(Some)
        })
    }

    pub fn syncs(&self) -> Timings {
        *lock(&self.syncs)
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let syncs = self.syncs();
        if syncs.longest() < STALLED_WRITE && syncs.shortest() < SLOW_COMMIT {
            return work(self);
        }
        let log = self.clone();
        match tokio::task::spawn_blocking(move || work(&log))
            .await
            .map_err(JoinError::try_into_panic)
        {
            Ok(done) => done,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is being shut down, and this task with it.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    /// Sets space aside for entries.
    pub async fn reserve(&self, bytes: u64) -> Room {
        self.on_disk(move |log| log.store.reserve(bytes)).await
    }

    async fn save(&self, record: Record) -> Result<(), StorageError> {
        let start = Instant::now();
        let written = self.on_disk(|log| log.write(record)).await;
        lock(&self.syncs).note(start.elapsed());
        written.map_err(|error| StorageIOError::write_logs(AnyError::error(error)).into())
    }

    /// Returns once the record is on stable storage.
    pub fn write(&self, record: Record) -> Result<(), Error> {
        let bytes = match &record {
            Record::Append(entries) => entries.iter().map(bytes_of).sum(),
            Record::Vote(_) | Record::Truncate(_) => 0,
        };
        self.store.write(|store| {
            if !store.reserve_tick(bytes + 64)? {
                return Err(Error::NoSpace);
            }
            if let Record::Append(entries) = &record
                && let Some((index, raised)) = find_upgrade(entries, self.format())
            {
                self.memory().upgrade = Some((index, self.format()));
                store.allow_format(raised)?;
            }
            store.commit(&record)?;
            let memory = &mut *self.memory();
            match record {
                Record::Vote(vote) => memory.vote = Some(vote),
                Record::Append(entries) => {
                    memory.bytes += bytes;
                    memory.entries.extend(entries.into_iter().map(|it| (it.log_id.index, it)));
                }
                Record::Truncate(first) => {
                    memory.bytes -=
                        memory.entries.split_off(&first).values().map(bytes_of).sum::<u64>();
                    // A snapshot may have brought the upgrade since, and then has purged its entry.
                    let is_void = |it: &mut (u64, _)| it.0 >= first.max(memory.purged.next_index());
                    if let Some((_, before)) = memory.upgrade.take_if(is_void) {
                        store.set_format(before)?;
                    }
                }
            }
            Ok(())
        })
    }
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry>, StorageError> {
        Ok(self.memory().entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry>, StorageError> {
        let (log, mut bytes) = (self.memory(), 0);
        // A gap would be a purge that has overtaken the reader.
        let entries = (start..end).map_while(|index| log.entries.get(&index));
        let fitting = entries.take_while(|entry| {
            bytes += bytes_of(entry);
            entry.log_id.index == start || bytes <= MAX_APPEND_BYTES
        });
        Ok(fitting.cloned().collect())
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        Ok(LogState { last_purged_log_id: self.purged(), last_log_id: self.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Result<(), StorageError> {
        self.save(Record::Vote(*vote)).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.memory().vote)
    }

    async fn append<I>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let record = Record::Append(Vec::from_iter(entries));
        self.save(record).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> Result<(), StorageError> {
        self.save(Record::Truncate(first.index)).await
    }

    async fn purge(&mut self, last: LogId) -> Result<(), StorageError> {
        self.purge_to(last);
        Ok(())
    }
}
