//! The witness: a small file that names the last commit.
//!
//! A journal that has lost its tail looks like one that ends there, and sled opens a damaged log as
//! an older one. Only a record kept elsewhere can tell. It is written after each commit's sync, so
//! it is never ahead of the truth, and synced about once a second.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, Ordering},
};

use super::{
    Error, StoreId,
    disk::{File, FileReader, WITNESS_FILE},
    error::Context,
    label::{LABEL_BYTES, Label},
};

const MAGIC: &[u8; 8] = b"TROVEWIT";

pub struct Witness {
    file: Box<dyn File>,
    store: StoreId,
    unsynced: AtomicBool,
}

impl Witness {
    pub(super) fn new(file: Box<dyn File>, store: StoreId) -> Self {
        Self { file, store, unsynced: AtomicBool::new(false) }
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
        let bytes = Label { store: self.store, commit }.encode(MAGIC);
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
