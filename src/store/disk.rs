//! What the store asks of a disk. The simulator supplies another one behind the same traits.

use std::{collections::BTreeSet, fs, io, os::unix::fs::FileExt, sync::Arc};

use super::Error;

pub const WITNESS_FILE: &str = "witness";
pub const JOURNAL_FILES: [&str; 2] = ["journal-a", "journal-b"];

pub struct Disk {
    pub witness: Box<dyn File>,
    pub journals: [Box<dyn File>; 2],
    pub pages: Box<dyn Pages>,
    pub space: Space,
}

/// Tells how many bytes are free.
pub type Space = Arc<dyn Fn() -> Result<u64, Error> + Send + Sync>;

/// Until `sync` returns, a power cut may keep any of the sectors written and lose the others.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size: u64) -> io::Result<()>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Makes what a read returns the same as what is on stable storage.
    ///
    /// A killed process leaves writes in the cache that still need syncing. A failed sync leaves
    /// writes there that Linux marks clean and will never store, so the cache has to go as well.
    fn settle(&self) -> io::Result<()>;
}

/// Numbered pages. Until `sync` returns, a power cut may undo the latest writes.
pub trait Pages: Send {
    /// Everything that is on stable storage. Alters nothing, however damaged the pages are.
    fn stored(&mut self) -> Result<StoredPages, Error>;
    /// Sets aside space for the next `put` or `remove`. False if the disk is too full.
    fn reserve(&mut self) -> Result<bool, Error>;
    fn put(&mut self, key: u64, bytes: &[u8]) -> Result<(), Error>;
    fn remove(&mut self, key: u64) -> Result<(), Error>;
    fn sync(&mut self) -> Result<(), Error>;
}

/// Holds memory and disk space until it is dropped.
pub struct StoredPages {
    pub keys: BTreeSet<u64>,
    pub read: ReadPages,
}

/// Returns one page for each key, in order. One that is not there is empty.
pub type ReadPages = Box<dyn FnMut(&[u64]) -> Result<Vec<Vec<u8>>, Error>>;

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn settle(&self) -> io::Result<()> {
        match self.sync_data() {
            // Read-only media have nothing to sync, and some say so with an error.
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            synced => synced?,
        }
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed)?;
        Ok(())
    }
}

/// Stands in for a file that a salvaged store lacks. It reads as empty.
pub struct Missing;

impl File for Missing {
    fn size(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        Ok(0)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn settle(&self) -> io::Result<()> {
        Ok(())
    }
}

pub fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Reads a file onwards from an offset.
pub struct FileReader<'a>(pub &'a dyn File, pub u64);

impl io::Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read_at(buffer, self.1)?;
        self.1 += count as u64;
        Ok(count)
    }
}
