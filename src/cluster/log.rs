//! Raft's log and vote, on the same store as a single server has.
//!
//! Each append is one synced record of the journal. A fold puts the state into sled, with the vote
//! and the entries that it does not cover, and that is what trims the log on disk. Memory holds
//! older entries too, for followers that are behind, so Raft's purge touches only memory.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    ops::RangeBounds,
    sync::{Arc, Mutex, MutexGuard},
};

use openraft::{
    AnyError, EntryPayload, LogIdOptionExt, LogState, RaftLogReader, StorageIOError,
    storage::{LogFlushed, RaftLogStorage},
};

use super::{
    Entry, LogId, StorageError, Types, Vote, lock,
    machine::Image,
    stored::{Annex, Identity, Record},
};
use crate::{
    engine::Pulse,
    store::{Error, Fold, Room, Store, codec},
};

/// One append holds this much, or a single entry.
const MAX_APPEND_BYTES: u64 = 1 << 20;

/// More than an entry takes, in memory or in a record.
pub fn bytes_of(entry: &Entry) -> u64 {
    128 + match &entry.payload {
        EntryPayload::Blank => 0,
        EntryPayload::Normal(commit) => commit.record.len() as u64,
        EntryPayload::Membership(membership) => codec::encoded(membership).len() as u64,
    }
}

pub struct Log {
    pub store: Store,
    pub identity: Option<Identity>,
    /// Why a write failed. Nothing is written after it.
    pub failure: Option<String>,
    pub pulse: Pulse,
    vote: Option<Vote>,
    purged: Option<LogId>,
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
}

impl Log {
    pub fn new(store: Store, annex: &Annex, entries: BTreeMap<u64, Entry>) -> Self {
        let (&Annex { identity, vote, .. }, purged) = (annex, annex.applied.entry);
        let bytes = entries.values().map(bytes_of).sum();
        Self {
            store,
            identity,
            failure: None,
            pulse: Pulse::default(),
            vote,
            purged,
            entries,
            bytes,
        }
    }

    pub fn last(&self) -> Option<LogId> {
        self.entries.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }

    /// Of the entries in memory.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The last index to purge, so that at most `bytes` are left.
    pub fn purge_point(&self, bytes: u64) -> Option<u64> {
        let mut kept = 0;
        let last = self.entries.values().rev().find(|entry| {
            kept += bytes_of(entry);
            kept > bytes
        });
        last.map(|entry| entry.log_id.index)
    }

    pub fn purge(&mut self, last: LogId) {
        let kept = self.entries.split_off(&last.index.saturating_add(1));
        self.bytes -=
            std::mem::replace(&mut self.entries, kept).values().map(bytes_of).sum::<u64>();
        self.purged = self.purged.max(Some(last));
    }

    /// Sets space aside for entries. A member whose disk cannot even be asked has none.
    pub fn reserve(&mut self, bytes: u64) -> Room {
        let _busy = self.pulse.busy();
        self.store.reserve(bytes).unwrap_or_else(|error| {
            self.failure.get_or_insert(error.to_string());
            Room::DiskFull
        })
    }

    /// `None` if entries that the image does not cover have been purged, as they are just before a
    /// snapshot is installed. Only the journal has them then.
    pub fn begin_fold(&mut self, image: Image) -> Result<Option<Fold>, Error> {
        if image.applied.entry.next_index() < self.purged.next_index() || self.failure.is_some() {
            return Ok(None);
        }
        let uncovered = self.entries.range(image.applied.entry.next_index()..);
        let mut annex = codec::encoded(&Annex {
            identity: self.identity,
            vote: self.vote,
            applied: image.applied,
        });
        uncovered.for_each(|(_, entry)| codec::encode(entry, &mut annex));
        let _busy = self.pulse.busy();
        self.store.begin_fold(image.state, annex).map(Some)
    }

    fn write(&mut self, record: &Record, bytes: u64) -> Result<(), Box<StorageError>> {
        let _busy = self.pulse.busy();
        let mut write = || match self.store.reserve_tick(bytes + 64)? {
            true => self.store.commit(record),
            false => Err(Error::NoSpace),
        };
        if self.failure.is_none() {
            self.failure = write().err().map(|error| error.to_string());
        }
        let failed =
            |why: &String| Box::new(StorageIOError::write_logs(AnyError::error(why)).into());
        self.failure.as_ref().map(failed).map_or(Ok(()), Err)
    }
}

/// Raft writes it on the server's thread, which blocks for each sync as a single server's does.
#[derive(Clone)]
pub struct SharedLog(Arc<Mutex<Log>>);

impl SharedLog {
    pub fn new(log: Log) -> Self {
        Self(Arc::new(Mutex::new(log)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Log> {
        lock(&self.0)
    }
}

impl RaftLogReader<Types> for SharedLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry>, StorageError> {
        Ok(self.lock().entries.range(range).map(|(_, entry)| entry.clone()).collect())
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<Entry>, StorageError> {
        let (log, mut bytes) = (self.lock(), 0);
        // A gap would be a purge that has overtaken the reader.
        let entries = (start..end).map_while(|index| log.entries.get(&index));
        let fitting = entries.take_while(|entry| {
            bytes += bytes_of(entry);
            entry.log_id.index == start || bytes <= MAX_APPEND_BYTES
        });
        Ok(fitting.cloned().collect())
    }
}

impl RaftLogStorage<Types> for SharedLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let log = self.lock();
        Ok(LogState { last_purged_log_id: log.purged, last_log_id: log.last() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Result<(), StorageError> {
        let mut log = self.lock();
        log.write(&Record::Vote(*vote), 0).map_err(|error| *error)?;
        log.vote = Some(*vote);
        Ok(())
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.lock().vote)
    }

    async fn append<I>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (mut log, entries) = (self.lock(), Vec::from_iter(entries));
        let bytes = entries.iter().map(bytes_of).sum();
        log.write(&Record::Append(entries.clone()), bytes).map_err(|error| *error)?;
        log.bytes += bytes;
        log.entries.extend(entries.into_iter().map(|entry| (entry.log_id.index, entry)));
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> Result<(), StorageError> {
        let mut log = self.lock();
        log.write(&Record::Truncate(first.index), 0).map_err(|error| *error)?;
        let void = log.entries.split_off(&first.index);
        log.bytes -= void.values().map(bytes_of).sum::<u64>();
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> Result<(), StorageError> {
        self.lock().purge(last);
        Ok(())
    }
}
