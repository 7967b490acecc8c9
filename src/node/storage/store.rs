//! The redb database in a volume's file: making and opening it, and its transactions.

use std::{
    io::{self, ErrorKind},
    path::Path,
    sync::{Mutex, PoisonError, RwLock, RwLockReadGuard},
};

use redb::{
    CompactionError, CompactionMode, Database, Durability, ReadTransaction, ReadableDatabase,
    ReadableTable, StorageBackend, WriteTransaction,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    disk::{Direct, LockedFile, Overlay},
    records::{self, CHUNKS, DELETED, ENTRIES, FORMAT_VERSION, HEAD, Label, OBJECTS},
};
use crate::node::{damaged, lock, refuse};
use crate::unfinished::PendingFile;

const CACHE_BYTES: u64 = 64 << 20;
/// redb fails for good on a full disk, so this much is left for deletes and for its own pages.
const SPARE_BYTES: u64 = 8 << 20;
/// The pages that a commit replaces are reused only after a sync.
const MAX_UNSYNCED_BYTES: u64 = 32 << 20;

pub trait Stored<T> {
    /// With the error as the volume gives it.
    fn stored(self) -> io::Result<T>;
}

impl<T, E: Into<redb::Error>> Stored<T> for Result<T, E> {
    fn stored(self) -> io::Result<T> {
        self.map_err(|error| match error.into() {
            redb::Error::Corrupted(why) => damaged(why),
            redb::Error::Io(cause) if cause.kind() == ErrorKind::UnexpectedEof => damaged(cause),
            redb::Error::Io(cause) if cause.kind() == ErrorKind::InvalidData => not_a_volume(),
            redb::Error::TableDoesNotExist(_) | redb::Error::TableTypeMismatch(_) => not_a_volume(),
            other => io::Error::other(format!("the volume has failed; open it again: {other}")),
        })
    }
}

fn not_a_volume() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "this is not a volume, or its start is damaged")
}

pub struct Store {
    /// Locked for writing only to compact it.
    database: RwLock<Database>,
    /// Held for each change. `None` if the volume is read-only.
    writer: Option<Mutex<Writer>>,
    /// After `database`, which must be closed while this is locked.
    pub file: LockedFile,
}

/// What the changes so far mean for the next.
pub struct Writer {
    unsynced_bytes: u64,
    /// Whether something may have been removed since the last compaction.
    pub may_shrink: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sync {
    Now,
    Later,
}

fn open_on(backend: impl StorageBackend, verify: bool) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES as usize).set_check_integrity_on_open(verify);
    builder.create_with_backend(backend).stored()
}

pub fn head<T: DeserializeOwned>(read: &ReadTransaction, key: &[u8]) -> io::Result<Option<T>> {
    let table = read.open_table(HEAD).stored()?;
    table.get(key).stored()?.map(|bytes| records::decode(bytes.value())).transpose()
}

pub fn set_head(write: &WriteTransaction, key: &[u8], value: &impl Serialize) -> io::Result<()> {
    write.open_table(HEAD).stored()?.insert(key, &*records::encode(value)).stored().map(drop)
}

impl Store {
    /// The file has mode 0600, and gets its name only when it is whole.
    pub fn create(path: &Path, label: &Label) -> io::Result<()> {
        let new = PendingFile::beside(path)?;
        let database = open_on(Direct(new.file.try_clone()?), false)?;
        let write = database.begin_write().stored()?;
        set_head(&write, records::FORMAT_KEY, &FORMAT_VERSION)?;
        set_head(&write, records::LABEL_KEY, label)?;
        for table in [OBJECTS, ENTRIES, CHUNKS, DELETED] {
            write.open_table(table).stored()?;
        }
        write.commit().stored()?;
        database.close().stored()?;
        new.name_durably(path, false)
    }

    /// Verifies every page first, since redb trusts what it reads and may panic on damage. A file
    /// that is refused is left as it was.
    pub fn open(path: &Path, is_writable: bool) -> io::Result<(Self, Label)> {
        let file = LockedFile::open(path, is_writable)?;
        if file.0.metadata()?.len() == 0 {
            let why = "the file is empty; if it never held a volume, remove it to have one made";
            return refuse(ErrorKind::InvalidData, why);
        }
        let mut database = open_on(Overlay::new(&file)?, true)?;
        let read = database.begin_read().stored()?;
        let version: u32 = head(&read, records::FORMAT_KEY)?.ok_or_else(not_a_volume)?;
        if version != FORMAT_VERSION {
            let why = format!(
                "it has format version {version}, and this release reads {FORMAT_VERSION}; use a newer one"
            );
            return refuse(ErrorKind::InvalidData, why);
        }
        let label = head(&read, records::LABEL_KEY)?.ok_or_else(not_a_volume)?;
        drop(read);
        if is_writable {
            drop(database);
            database = open_on(Direct(file.0.try_clone()?), false)?;
        }
        let writer =
            is_writable.then(|| Mutex::new(Writer { unsynced_bytes: 0, may_shrink: true }));
        Ok((Self { database: RwLock::new(database), writer, file }, label))
    }

    fn database(&self) -> RwLockReadGuard<'_, Database> {
        self.database.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// A snapshot, which holds up no other reader or writer.
    pub fn read(&self) -> io::Result<ReadTransaction> {
        self.database().begin_read().stored()
    }

    pub fn writer(&self) -> io::Result<&Mutex<Writer>> {
        let why = "the volume was opened read-only";
        self.writer.as_ref().ok_or_else(|| io::Error::new(ErrorKind::ReadOnlyFilesystem, why))
    }

    /// Commits what `work` does, or nothing if it fails.
    pub fn write<T>(
        &self,
        sync: Sync,
        work: impl FnOnce(&WriteTransaction, &mut Writer) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut writer = lock(self.writer()?);
        let (mut write, before) = (self.database().begin_write().stored()?, writer.unsynced_bytes);
        let value = work(&write, &mut writer).inspect_err(|_| {
            writer.may_shrink |= writer.unsynced_bytes > before;
            writer.unsynced_bytes = before;
        })?;
        if sync == Sync::Later && writer.unsynced_bytes < MAX_UNSYNCED_BYTES {
            write.set_durability(Durability::None).stored()?;
        } else {
            writer.unsynced_bytes = 0;
        }
        write.commit().stored().map(|()| value)
    }

    /// Refuses unless the disk has room for `bytes` more, after all that is still in the cache.
    pub fn claim(&self, writer: &mut Writer, bytes: u64) -> io::Result<()> {
        let unsynced = writer.unsynced_bytes.saturating_add(bytes);
        if self.file.available_bytes()? < SPARE_BYTES + unsynced.min(CACHE_BYTES) {
            return refuse(ErrorKind::StorageFull, "the volume's disk is full; delete something");
        }
        writer.unsynced_bytes = unsynced;
        Ok(())
    }

    /// Gives the free space inside the file back to the disk. Returns whether there may have been any.
    pub fn shrink(&self) -> io::Result<bool> {
        let mut writer = lock(self.writer()?);
        if !writer.may_shrink {
            return Ok(false);
        }
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        match database.compact(CompactionMode::Balanced) {
            // A reader has a snapshot. The next refusal tries again.
            Err(CompactionError::TransactionInProgress) => Ok(false),
            compacted => compacted.stored().map(|_| std::mem::take(&mut writer.may_shrink)),
        }
    }
}
