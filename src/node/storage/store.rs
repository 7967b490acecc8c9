//! The index of a volume: making and opening it, and its transactions.

use std::{
    io::{self, ErrorKind},
    mem,
    ops::{Deref, Range},
    path::Path,
    sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard},
    thread,
    time::Duration,
};

use redb::{
    CompactionError, CompactionMode, Database, Durability, ReadTransaction, ReadableDatabase,
    ReadableTable, WriteTransaction,
};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    container::{Container, failed, is_full},
    disk::LockedFile,
    index_backend::IndexBackend,
    migrate,
    records::{
        self, BLOCKS, Block, Bytes, CHUNKS, DELETED, ENTRIES, FORMAT_VERSION, HEAD, LINKS, Label,
        OBJECTS,
    },
    writer::{Epoch, Writer, push_range},
};
use crate::{
    node::{damaged, lock, refuse},
    unfinished::PendingFile,
};

const CACHE_BYTES: usize = 64 << 20;
/// How long a compaction waits for readers to end.
const COMPACTION_WAIT_MILLIS: u32 = 100;

pub trait Stored<T> {
    /// Turns an error of redb into one of the volume.
    fn stored(self) -> io::Result<T>;
}

impl<T, E: Into<redb::Error>> Stored<T> for Result<T, E> {
    fn stored(self) -> io::Result<T> {
        self.map_err(|error| match error.into() {
            redb::Error::Corrupted(why) => damaged(why),
            redb::Error::Io(cause) if cause.kind() == ErrorKind::UnexpectedEof => damaged(cause),
            redb::Error::Io(cause) if cause.kind() == ErrorKind::InvalidData => not_a_volume(),
            redb::Error::TableDoesNotExist(_) | redb::Error::TableTypeMismatch(_) => not_a_volume(),
            redb::Error::Io(cause) if is_full(&cause) => io::Error::other(
                "the volume's disk has no room even for a delete; free some of it, and open the volume again",
            ),
            other => failed(other),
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
    epoch: Mutex<Arc<Epoch>>,
    pub container: Arc<Container>,
}

/// A snapshot of the index, which keeps the blocks that it points to from being used again.
pub struct Reading {
    transaction: ReadTransaction,
    pub(super) epoch: Arc<Epoch>,
    pub(super) container: Arc<Container>,
}

impl Deref for Reading {
    type Target = ReadTransaction;

    fn deref(&self) -> &ReadTransaction {
        &self.transaction
    }
}

/// When a commit becomes durable: before it returns, or with a later one.
#[derive(Clone, Copy, PartialEq)]
pub enum Sync {
    Now,
    Later,
}

fn open_on(backend: &IndexBackend, verify: bool) -> io::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(verify);
    builder.create_with_backend(backend.clone()).stored()
}

/// One of the volume's own records.
pub fn head<T: DeserializeOwned>(read: &ReadTransaction, key: &[u8]) -> io::Result<Option<T>> {
    let table = read.open_table(HEAD).stored()?;
    table.get(key).stored()?.map(|bytes| records::decode(bytes.value())).transpose()
}

pub fn set_head(write: &WriteTransaction, key: &[u8], value: &impl Serialize) -> io::Result<()> {
    write.open_table(HEAD).stored()?.insert(key, &*records::encode(value)).stored().map(drop)
}

/// Makes the tables that are missing, and names the format.
pub(super) fn set_format(write: &WriteTransaction) -> io::Result<()> {
    for table in [OBJECTS, ENTRIES, CHUNKS, BLOCKS, LINKS, DELETED] {
        write.open_table(table).stored()?;
    }
    set_head(write, records::FORMAT_KEY, &FORMAT_VERSION)
}

pub(super) fn used_pages(blocks: &impl ReadableTable<Bytes, Bytes>) -> io::Result<Vec<Range<u64>>> {
    let mut used = Vec::new();
    for record in blocks.iter().stored()? {
        push_range(&mut used, Block::decode(record.stored()?.1.value())?.pages());
    }
    Ok(used)
}

impl Store {
    /// The file has mode 0600, and gets its name only when it is whole.
    pub fn create(path: &Path, label: &Label) -> io::Result<()> {
        let new = PendingFile::beside(path)?;
        let container = Arc::new(Container::new(LockedFile(new.file.try_clone()?))?);
        container.find_free_space(Vec::new())?;
        let backend = IndexBackend::holding_writes(container.clone());
        backend.let_writes_through()?;
        let database = open_on(&backend, false)?;
        container.establish_reserve()?;
        container.require_reserve()?;
        let write = database.begin_write().stored()?;
        set_format(&write)?;
        set_head(&write, records::LABEL_KEY, label)?;
        write.commit().stored()?;
        database.close().stored()?;
        new.name_durably(path, false)
    }

    /// Verifies the index first, since redb trusts what it reads and may panic on damage. Blocks are
    /// verified as they are read. A file that is refused is left as it was.
    pub fn open(path: &Path, is_writable: bool) -> io::Result<(Self, Label)> {
        let (store, label) = Self::load(path, is_writable)?;
        if is_writable && let Err(cause) = migrate::finish(&store) {
            tracing::warn!(cause = cause.to_string(), "the move from format 1 is put off");
            drop(store);
            return Self::load(path, is_writable);
        }
        Ok((store, label))
    }

    fn load(path: &Path, is_writable: bool) -> io::Result<(Self, Label)> {
        let file = LockedFile::open(path, is_writable)?;
        if file.0.metadata()?.len() == 0 {
            let why = "the file is empty; if it never held a volume, remove it to have one made";
            return refuse(ErrorKind::InvalidData, why);
        }
        let container = Arc::new(Container::new(file)?);
        let backend = IndexBackend::holding_writes(container.clone());
        let database = open_on(&backend, true)?;
        let read = database.begin_read().stored()?;
        let version: u32 = head(&read, records::FORMAT_KEY)?.ok_or_else(not_a_volume)?;
        if !(1..=FORMAT_VERSION).contains(&version) {
            let why = format!(
                "it has format version {version}, and this release reads up to {FORMAT_VERSION}; use a newer one"
            );
            return refuse(ErrorKind::InvalidData, why);
        }
        let label = head(&read, records::LABEL_KEY)?.ok_or_else(not_a_volume)?;
        if is_writable {
            container.find_free_space(match version {
                1 => Vec::new(),
                _ => used_pages(&read.open_table(BLOCKS).stored()?)?,
            })?;
            backend.let_writes_through()?;
        }
        drop(read);
        // For a reader, this too stays in memory.
        if version == 1 {
            migrate::begin(&database)?;
        }
        if is_writable {
            container.establish_reserve()?;
        }
        let writer = is_writable.then(|| Mutex::new(Writer::new(container.clone())));
        let (database, epoch) = (RwLock::new(database), Mutex::new(Arc::new(Epoch)));
        Ok((Self { database, writer, epoch, container }, label))
    }

    fn database(&self) -> RwLockReadGuard<'_, Database> {
        self.database.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn file(&self) -> &LockedFile {
        &self.container.file
    }

    /// Takes a snapshot, which blocks no other reader or writer.
    pub fn read(&self) -> io::Result<Reading> {
        // The epoch first, so that it is no newer than the snapshot.
        let (epoch, container) = (lock(&self.epoch).clone(), self.container.clone());
        Ok(Reading { transaction: self.database().begin_read().stored()?, epoch, container })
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
        let mut write = self.database().begin_write().stored()?;
        writer.begin();
        let value = work(&write, &mut writer).inspect_err(|_| writer.abort())?;
        let syncs = writer.commit() || sync == Sync::Now;
        if !syncs {
            write.set_durability(Durability::None).stored()?;
        }
        write.commit().stored().inspect_err(|_| writer.note_failed_commit())?;
        if syncs {
            writer.note_sync(|| mem::replace(&mut lock(&self.epoch), Arc::new(Epoch)));
        }
        Ok(value)
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> io::Result<()> {
        let is_synced = lock(self.writer()?).is_synced();
        if is_synced { Ok(()) } else { self.write(Sync::Now, |_, _| Ok(())) }
    }

    /// Finds the room of what has been replaced or deleted. That takes a step for each page of the
    /// index, so it is for a full disk.
    pub fn find_room(&self) -> io::Result<()> {
        self.sync()?;
        let (mut writer, container) = (lock(self.writer()?), &self.container);
        if writer.is_counted {
            return Ok(());
        }
        let length = container.index_length();
        let (used, on_disk) =
            (self.used_index_bytes()?, length.saturating_sub(container.index_holes(length)?));
        let vacant = on_disk.saturating_sub(used);
        // Compacting fills the holes that lie below the pages in use.
        let is_safe = container.index_holes(used)? <= self.file().room()?.available_bytes / 2;
        let compacts = vacant > on_disk / 4 && is_safe;
        let has_compacted = compacts && self.compact()?;
        writer.note_vacant(if has_compacted { 0 } else { vacant });
        writer.is_counted = has_compacted == compacts;
        Ok(())
    }

    /// Gives the index's vacant pages back to the disk, and holds up readers meanwhile. Returns false
    /// if one of those is in its way.
    pub(super) fn compact(&self) -> io::Result<bool> {
        let mut database = self.database.write().unwrap_or_else(PoisonError::into_inner);
        for _ in 0..COMPACTION_WAIT_MILLIS {
            match database.compact(CompactionMode::Balanced) {
                Err(CompactionError::TransactionInProgress) => {
                    thread::sleep(Duration::from_millis(1))
                }
                outcome => return outcome.stored().map(|_| true),
            }
        }
        Ok(false)
    }

    pub(super) fn used_index_bytes(&self) -> io::Result<u64> {
        let stats = self.database().begin_write().stored()?.stats().stored()?;
        Ok(stats.allocated_pages() * stats.page_size() as u64)
    }
}
