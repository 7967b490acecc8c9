//! The index's part of the volume's file, as redb's storage.
//!
//! redb writes as it opens, and cannot open what a crash left without repairing it. Those writes are
//! held in memory, so that a file that is refused, or opened for reading, stays as it was.

use std::{
    io::{self, ErrorKind},
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use redb::{BackendError, StorageBackend};

use super::{container::Container, tables::copy_overlap};

#[derive(Clone, Debug)]
pub struct IndexBackend {
    container: Arc<Container>,
    /// `None` once writes go to the file.
    held: Arc<RwLock<Option<Held>>>,
}

#[derive(Debug)]
struct Held {
    length: u64,
    writes: Vec<(u64, Vec<u8>)>,
}

impl IndexBackend {
    pub fn holding_writes(container: Arc<Container>) -> Self {
        let held = Held { length: container.index_length(), writes: Vec::new() };
        Self { container, held: Arc::new(RwLock::new(Some(held))) }
    }

    /// Makes the writes so far, in order, and lets the later ones through.
    pub fn let_writes_through(&self) -> io::Result<()> {
        let held = self.held_mut().take();
        let Some(Held { length, writes }) = held else { return Ok(()) };
        if length != self.container.index_length() {
            self.container.set_index_length(length)?;
        }
        let file = &self.container.file.0;
        for (offset, bytes) in writes {
            file.sync_data()?;
            self.container.write_index(offset, &bytes)?;
        }
        file.sync_data()
    }

    fn held(&self) -> RwLockReadGuard<'_, Option<Held>> {
        self.held.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn held_mut(&self) -> RwLockWriteGuard<'_, Option<Held>> {
        self.held.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for IndexBackend {
    fn len(&self) -> Result<u64, BackendError> {
        let held = self.held();
        Ok(held.as_ref().map_or_else(|| self.container.index_length(), |it| it.length))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset.saturating_add(out.len() as u64) > self.len()? {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        self.container.read_index(offset, out)?;
        if let Some(held) = &*self.held() {
            for (start, bytes) in &held.writes {
                copy_overlap((*start, bytes), (offset, out));
            }
        }
        Ok(())
    }

    /// The added part may hold old bytes, as any page that redb has freed does.
    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if let Some(held) = &mut *self.held_mut() {
            held.length = length;
            return Ok(());
        }
        Ok(self.container.set_index_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.held().is_none() {
            self.container.file.0.sync_data()?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        if let Some(held) = &mut *self.held_mut() {
            held.writes.push((offset, bytes.into()));
            return Ok(());
        }
        // A commit takes effect through redb's header, and its recovery cannot see torn blocks.
        if offset == 0 {
            self.container.sync_blocks()?;
        }
        Ok(self.container.write_index(offset, bytes)?)
    }
}
