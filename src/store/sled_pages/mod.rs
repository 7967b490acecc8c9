//! Pages in sled, with a guard for each way that sled 0.34 can lose data or evidence.

mod cache;
mod copy;
mod opening;
mod trial;

use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub use {
    copy::{Place, TRIAL_PREFIX},
    opening::{DB_FILE, is_sled_file},
};
use {
    opening::{SEGMENT_BYTES, io_error, is_unfinished},
    trial::Trial,
};

use super::{
    disk::{File as _, Pages, StoredPages, is_out_of_space},
    error::{Context, Error},
    files::{entry_names, free_bytes, sync_path},
    shortage::require_file_size,
};

/// sled takes `sync_file_range` for a sync, and overwrites a segment once it has moved the live
/// data out and written one more whole segment. A real sync has to come in between, and this many
/// operations, with the node rewrites they set off, write less than a segment.
const OPERATIONS_PER_SYNC: u32 = 4;

/// Blocks kept allocated past the end of sled's log: its writes hang or fail for good on a full
/// disk.
const RESERVE_BYTES: u64 = 2 * SEGMENT_BYTES;

pub struct SledPages {
    folder: PathBuf,
    /// Where the copy that is read may go, best first.
    places: Vec<Place>,
    /// Opened at the first write, so that a server can start on a full disk.
    open: Option<Open>,
    unsynced: u32,
    _lock: fs::File,
}

struct Open {
    db: sled::Db,
    /// Our own descriptor of sled's log, to sync it.
    log: fs::File,
}

impl SledPages {
    pub fn new(folder: &Path, lock: fs::File, places: Vec<Place>) -> Self {
        Self { folder: folder.into(), places, open: None, unsynced: 0, _lock: lock }
    }

    fn open(&mut self) -> Result<&Open, Error> {
        let open = match self.open.take() {
            Some(open) => open,
            None => Open::new(&self.folder)?,
        };
        Ok(self.open.insert(open))
    }

    fn wrote(&mut self, key: u64) -> Result<(), Error> {
        cache::look_up(&self.open()?.db, key).map_err(io_error).doing("read", DB_FILE)?;
        self.unsynced += 1;
        if self.unsynced == OPERATIONS_PER_SYNC { self.sync() } else { Ok(()) }
    }
}

impl Open {
    fn new(folder: &Path) -> Result<Self, Error> {
        for name in entry_names(folder)?.iter().filter(|name| is_unfinished(name)) {
            fs::remove_file(folder.join(name)).doing("remove", name)?;
        }
        let log =
            fs::File::options().write(true).open(folder.join(DB_FILE)).doing("open", DB_FILE)?;
        // sled's lock outlives its last handle for a moment, so wait for any earlier one to go.
        log.lock().and_then(|()| log.unlock()).doing("lock", DB_FILE)?;
        let db = opening::open(folder).map_err(io_error).doing("open", DB_FILE)?;
        for name in entry_names(folder)?.iter().filter(|name| is_sled_file(name)) {
            sync_path(&folder.join(name))?;
        }
        sync_path(folder)?;
        Ok(Self { db, log })
    }

    fn reserve(&self) -> io::Result<()> {
        // Allocating blocks past the end of a file is not subject to the limit, but using them is.
        require_file_size(self.log.size()? + RESERVE_BYTES)?;
        self.allocate_ahead()
    }

    #[cfg(target_os = "linux")]
    fn allocate_ahead(&self) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        match fallocate(&self.log, FallocateFlags::KEEP_SIZE, self.log.size()?, RESERVE_BYTES) {
            Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
            allocated => Ok(allocated?),
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn allocate_ahead(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Pages for SledPages {
    /// Reads a copy, because opening a damaged log makes sled overwrite what it cannot parse.
    fn stored(&mut self) -> Result<StoredPages, Error> {
        copy::open_copy(&self.folder, &self.places, Trial::open)
    }

    fn reserve(&mut self) -> Result<bool, Error> {
        if self.unsynced > 0 {
            return Ok(true);
        }
        if free_bytes(&self.folder)? < RESERVE_BYTES {
            return Ok(false);
        }
        match self.open().and_then(|open| open.reserve().doing("extend", DB_FILE)) {
            Err(Error::Io { cause, .. }) if is_out_of_space(&cause) => Ok(false),
            reserved => reserved.map(|()| true),
        }
    }

    fn put(&mut self, key: u64, bytes: &[u8]) -> Result<(), Error> {
        self.open()?
            .db
            .insert(key.to_be_bytes(), bytes)
            .map_err(io_error)
            .doing("write", DB_FILE)?;
        self.wrote(key)
    }

    fn remove(&mut self, key: u64) -> Result<(), Error> {
        self.open()?.db.remove(key.to_be_bytes()).map_err(io_error).doing("write", DB_FILE)?;
        self.wrote(key)
    }

    fn sync(&mut self) -> Result<(), Error> {
        let open = self.open()?;
        // `flush` alone does not survive a power cut, and `flush_async` can deadlock.
        open.db.flush().map_err(io_error).doing("flush", DB_FILE)?;
        open.log.sync_data().doing("sync", DB_FILE)?;
        self.unsynced = 0;
        Ok(())
    }
}
