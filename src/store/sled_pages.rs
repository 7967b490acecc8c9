//! Pages in sled, with a guard for each way that sled 0.34 can lose data or evidence.

use std::{
    collections::HashMap,
    fs, io, panic,
    path::{Path, PathBuf},
    sync::{Once, mpsc},
    thread,
    time::Duration,
};

use super::{
    Error,
    disk::{File as _, Pages, is_out_of_space},
    error::Context,
    folder::{entry_names, free_bytes, sync_path},
};

pub const DB_FILE: &str = "db";
/// Where a server puts the copy that it reads.
pub const TRIAL_FOLDER: &str = "trial";
const TRIAL_THREAD: &str = "sled-trial";

/// Part of the format: sled refuses to open with another.
const SEGMENT_BYTES: usize = 1 << 20;
/// sled takes `sync_file_range` for a sync, and overwrites a segment once it has moved the live
/// data out and written one more whole segment. A real sync has to come in between, and this many
/// operations, with the node rewrites they set off, write less than a segment.
const OPERATIONS_PER_SYNC: u32 = 4;

/// Blocks kept allocated past the end of sled's log: its writes hang or fail for good on a full
/// disk.
const RESERVE_BYTES: u64 = 2 * SEGMENT_BYTES as u64;

pub fn is_sled_file(name: &str) -> bool {
    [DB_FILE, "conf", "blobs"].contains(&name) || name.starts_with("snap.")
}

/// Left by a crash while sled was opening. It would block the next opening.
fn is_unfinished(name: &str) -> bool {
    name.starts_with("snap.") && name.ends_with(".generating")
}

pub struct SledPages {
    folder: PathBuf,
    may_write: bool,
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

fn config(folder: &Path) -> sled::Config {
    // No background flusher: it would move data about between our syncs. sled also reclaims space
    // as it writes, and its file levels off at the same size without one.
    sled::Config::new()
        .path(folder)
        .segment_size(SEGMENT_BYTES)
        .cache_capacity(1 << 20)
        .flush_every_ms(None)
}

impl SledPages {
    pub fn new(folder: &Path, lock: fs::File, may_write: bool) -> Self {
        Self { folder: folder.into(), may_write, open: None, unsynced: 0, _lock: lock }
    }

    fn open(&mut self) -> Result<&Open, Error> {
        let open = match self.open.take() {
            Some(open) => open,
            None => Open::new(&self.folder)?,
        };
        Ok(self.open.insert(open))
    }

    fn wrote(&mut self) -> Result<(), Error> {
        self.unsynced += 1;
        if self.unsynced == OPERATIONS_PER_SYNC { self.sync() } else { Ok(()) }
    }

    /// Copies sled's files to a folder that is removed on drop.
    fn copy(&self) -> Result<tempfile::TempDir, Error> {
        let mut names = entry_names(&self.folder)?;
        names.retain(|name| is_sled_file(name) && !is_unfinished(name) && name != "blobs");
        let mut bytes = 0;
        for name in &names {
            let file = fs::File::open(self.folder.join(name)).doing("open", name)?;
            file.settle().doing("sync", name)?;
            bytes += file.size().doing("measure", name)?;
        }
        let mut builder = tempfile::Builder::new();
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let roomy = free_bytes(&self.folder)? > bytes + (16 << 20);
        let copy = if self.may_write && roomy {
            builder.prefix(TRIAL_FOLDER).rand_bytes(0).tempdir_in(&self.folder)
        } else {
            builder.prefix("trove-ledger-").tempdir()
        };
        let copy = copy.doing("make", "a temporary folder (set TMPDIR to choose where)")?;
        for name in &names {
            // Not `fs::copy`, which would keep a read-only mode that sled cannot open.
            let copied = fs::File::open(self.folder.join(name)).and_then(|mut from| {
                io::copy(&mut from, &mut fs::File::create(copy.path().join(name))?)
            });
            copied.doing("copy", &format!("{name} to {:?}", copy.path()))?;
        }
        Ok(copy)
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
        let db = config(folder).open().doing("open", DB_FILE)?;
        for name in entry_names(folder)?.iter().filter(|name| is_sled_file(name)) {
            sync_path(&folder.join(name))?;
        }
        sync_path(folder)?;
        Ok(Self { db, log })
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
    fn read_all(&mut self) -> Result<HashMap<u64, Vec<u8>>, Error> {
        let copy = self.copy()?;
        let path = copy.path().to_owned();
        let bytes = fs::metadata(path.join(DB_FILE)).map_or(0, |metadata| metadata.len());
        let damaged = |how: &str| Error::Damaged(format!("sled's files (db, conf, snap.*) {how}"));

        hide_trial_panics();
        let (sender, receiver) = mpsc::channel();
        let trial = thread::Builder::new().name(TRIAL_THREAD.into());
        trial.spawn(move || sender.send(read_pages(&path))).doing("start", "a thread")?;
        match receiver.recv_timeout(Duration::from_secs(60 + (bytes >> 20))) {
            Ok(Ok(pages)) => Ok(pages),
            Ok(Err(sled::Error::Io(cause))) if cause.raw_os_error().is_some() => {
                Err(cause).doing("read", &format!("a copy of sled's files in {:?}", copy.path()))
            }
            Ok(Err(sled::Error::Corruption { .. })) => Err(damaged("fail sled's checksums")),
            Ok(Err(error)) => Err(damaged(&format!("cannot be read ({:?})", error.to_string()))),
            Err(mpsc::RecvTimeoutError::Disconnected) => Err(damaged("contradict each other")),
            Err(mpsc::RecvTimeoutError::Timeout) => Err(damaged("make sled hang")),
        }
    }

    fn reserve(&mut self) -> Result<bool, Error> {
        if self.unsynced > 0 {
            return Ok(true);
        }
        if free_bytes(&self.folder)? < RESERVE_BYTES {
            return Ok(false);
        }
        match self.open().and_then(|open| open.allocate_ahead().doing("extend", DB_FILE)) {
            Err(Error::Io { cause, .. }) if is_out_of_space(&cause) => Ok(false),
            reserved => reserved.map(|()| true),
        }
    }

    fn put(&mut self, key: u64, bytes: &[u8]) -> Result<(), Error> {
        self.open()?.db.insert(key.to_be_bytes(), bytes).doing("write", DB_FILE)?;
        self.wrote()
    }

    fn remove(&mut self, key: u64) -> Result<(), Error> {
        self.open()?.db.remove(key.to_be_bytes()).doing("write", DB_FILE)?;
        self.wrote()
    }

    fn sync(&mut self) -> Result<(), Error> {
        let open = self.open()?;
        // `flush` alone does not survive a power cut, and `flush_async` can deadlock.
        open.db.flush().doing("flush", DB_FILE)?;
        open.log.sync_data().doing("sync", DB_FILE)?;
        self.unsynced = 0;
        Ok(())
    }
}

fn read_pages(folder: &Path) -> sled::Result<HashMap<u64, Vec<u8>>> {
    let db = config(folder).open()?;
    let page = |entry: sled::Result<(sled::IVec, sled::IVec)>| {
        let (key, value) = entry?;
        let key =
            key[..].try_into().map_err(|_| sled::Error::Unsupported("a foreign key".into()))?;
        Ok((u64::from_be_bytes(key), value.to_vec()))
    };
    db.iter().map(page).collect()
}

/// sled asserts on some damaged files. The operator gets our message for that, not a backtrace.
fn hide_trial_panics() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if thread::current().name() != Some(TRIAL_THREAD) {
                report(info);
            }
        }));
    });
}
