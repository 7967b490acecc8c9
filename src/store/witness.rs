//! The witness: a small file that names the last commit.
//!
//! A journal that has lost its tail looks like one that ends there, and sled opens a damaged log as
//! an older one. Only a record kept elsewhere can tell. It is written after each commit's sync, so
//! it is never ahead of the truth, and synced about once a second.
//!
//! It also names the format version, and is read first. That is raised, and synced, *before* anything
//! of a newer format is written, so an older release never meets what it would take for damage.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, AtomicU32, Ordering},
};

use super::{
    Error, StoreId,
    disk::{File, FileReader, WITNESS_FILE},
    error::Context,
    label::{LABEL_BYTES, Label},
};
use crate::ledger::FormatVersion;

const MAGIC: &[u8; 8] = b"TROVEWIT";

pub struct Witness {
    file: Box<dyn File>,
    store: StoreId,
    format: AtomicU32,
    unsynced: AtomicBool,
}

impl Witness {
    pub(super) fn new(file: Box<dyn File>, store: StoreId, format: FormatVersion) -> Self {
        Self { file, store, format: format.0.into(), unsynced: AtomicBool::new(false) }
    }

    /// Nothing in the store is of a newer format than this.
    pub fn format(&self) -> FormatVersion {
        FormatVersion(self.format.load(Ordering::Acquire))
    }

    /// Returns once the version is on stable storage.
    pub(super) fn set_format(&self, format: FormatVersion, commit: u64) -> Result<(), Error> {
        if self.format.swap(format.0, Ordering::AcqRel) == format.0 {
            return Ok(());
        }
        self.record(commit)?;
        // Not `sync`, which would not wait for one that another thread has begun.
        self.file.sync().doing("sync", WITNESS_FILE)
    }

    pub(super) fn read(file: &dyn File) -> Result<Label, Error> {
        file.settle().doing("sync", WITNESS_FILE)?;
        let mut bytes = Vec::new();
        let mut reader = FileReader(file, 0).take(LABEL_BYTES as u64 + 1);
        reader.read_to_end(&mut bytes).doing("read", WITNESS_FILE)?;
        Label::decode(&bytes, MAGIC)?.ok_or_else(|| {
            Error::Damaged(format!("the file {WITNESS_FILE:?} is cut short or fails its checksum"))
        })
    }

    pub(super) fn record(&self, commit: u64) -> Result<(), Error> {
        let bytes = Label { format: self.format(), store: self.store, commit }.encode(MAGIC);
        self.file.write_at(&bytes, 0).doing("write", WITNESS_FILE)?;
        self.unsynced.store(true, Ordering::Release);
        Ok(())
    }

    /// Does nothing if nothing was recorded since the last time.
    pub fn sync(&self) -> Result<(), Error> {
        if self.unsynced.swap(false, Ordering::AcqRel) {
            self.file.sync().doing("sync", WITNESS_FILE)?;
        }
        Ok(())
    }
}
