//! The data folder: locking it, telling what it holds, and making a store in it all or nothing.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::ErrorKind,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use super::{
    Disk, Error, Store, StoreId, Witness,
    disk::{self, JOURNAL_FILES, WITNESS_FILE},
    error::Context,
    sled_pages::{DB_FILE, SledPages, TRIAL_FOLDER, is_sled_file},
};
use crate::ledger::State;

// While one of these exists, the store's other files are half made and were never served. They are
// two, so that a server never replaces an interrupted restore with a fresh ledger.
const CREATING: &str = "unfinished-create";
const RESTORING: &str = "unfinished-restore";

const REQUIRED_FILES: [&str; 4] = [WITNESS_FILE, JOURNAL_FILES[0], JOURNAL_FILES[1], DB_FILE];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Write,
    Read,
    /// Like `Read`, and a missing file counts as an empty one.
    Salvage,
}

/// A folder that no other trove-ledger can use while this value lives.
pub struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, Error> {
        let lock = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(Error::Absent),
            opened => opened.doing("open", "the folder")?,
        };
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Error::InUse),
            locked => locked.doing("lock", "the folder").map(|()| Self { path: path.into(), lock }),
        }
    }

    /// Like `lock`, and first makes the folder if it is absent.
    pub fn make(path: &Path) -> Result<Self, Error> {
        let path = std::path::absolute(path).doing("find", "the folder")?;
        let absent = path.ancestors().take_while(|folder| !folder.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path).doing("make", "the folder")?;
        path.ancestors().skip(1).take(absent).try_for_each(sync_path)?;
        Self::lock(&path)
    }

    /// Whether a store, whole or damaged, has ever been finished here.
    pub fn has_store(&self) -> Result<bool, Error> {
        let names = entry_names(&self.path)?;
        let has = |name: &str| names.iter().any(|entry| entry == name);
        if self.has_commits() {
            Ok(true)
        } else if has(RESTORING) {
            Err(Error::UnfinishedRestore)
        } else {
            Ok(!has(CREATING) && names.iter().any(|name| is_ours(name)))
        }
    }

    /// A stray marker must never cost a store that has been used.
    fn has_commits(&self) -> bool {
        let witness = File::open(self.path.join(WITNESS_FILE));
        witness.is_ok_and(|file| Witness::read(&file).is_ok_and(|label| label.commit > 0))
    }

    pub fn create(&self, state: &State, annex: Vec<u8>) -> Result<StoreId, Error> {
        self.write_store(state, annex, CREATING)
    }

    pub fn restore(&self, state: &State) -> Result<StoreId, Error> {
        self.write_store(state, Vec::new(), RESTORING)
    }

    fn write_store(&self, state: &State, annex: Vec<u8>, marker: &str) -> Result<StoreId, Error> {
        let mut names = entry_names(&self.path)?;
        let is_marker = |name: &String| name == CREATING || name == marker;
        let unfinished = names.iter().any(is_marker) && !self.has_commits();
        names.retain(|name| name != "lost+found" && name != marker);
        if let Some(name) =
            names.iter().find(|name| !(unfinished && (is_ours(name) || is_marker(name))))
        {
            return Err(Error::NotEmpty(name.clone()));
        }
        self.make_file(marker)?;
        self.sync()?;
        names.iter().try_for_each(|name| self.remove(name))?;

        REQUIRED_FILES.into_iter().try_for_each(|name| self.make_file(name))?;
        let id = StoreId::random();
        Store::create(self.open_files(Access::Write)?, id, state, annex)?;
        self.sync()?;
        self.remove(marker)?;
        self.sync().map(|()| id)
    }

    /// Takes from everyone but their owner the files that hold the signing keys, which a copy of
    /// the folder may have opened up.
    pub fn make_private(&self) -> Result<(), Error> {
        for name in REQUIRED_FILES {
            let path = self.path.join(name);
            let mode = fs::metadata(&path).doing("look at", name)?.permissions().mode();
            if mode & 0o077 != 0 {
                fs::set_permissions(&path, Permissions::from_mode(mode & 0o700))
                    .doing("restrict", name)?;
            }
        }
        Ok(())
    }

    /// The files of the store that is here.
    pub fn disk(&self, access: Access) -> Result<Disk, Error> {
        if !self.has_store()? {
            return Err(Error::Absent);
        }
        if access == Access::Write {
            self.remove(TRIAL_FOLDER)?;
            // A killed predecessor may not have synced the removal of its marker.
            self.sync()?;
        }
        self.open_files(access)
    }

    fn open_files(&self, access: Access) -> Result<Disk, Error> {
        let open = |name: &str| -> Result<Box<dyn disk::File>, Error> {
            let mut options = File::options();
            let file = match options
                .read(true)
                .write(access == Access::Write)
                .open(self.path.join(name))
            {
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                Err(_) if access == Access::Salvage => tempfile::tempfile(),
                Err(_) => return Err(Error::Damaged(format!("the file {name:?} is missing"))),
                Ok(file) => Ok(file),
            };
            Ok(Box::new(file.doing("open", name)?))
        };
        let witness = open(WITNESS_FILE)?;
        // A newer format may have other files, and must be named as that rather than as damage.
        if let Err(newer @ Error::NewerFormat(_)) = Witness::read(&*witness) {
            return Err(newer);
        }
        open(DB_FILE)?;
        // The writer and the checkpointer each keep the lock, for as long as they can write.
        let lock = || self.lock.try_clone().doing("open", "the folder");
        let folder = lock()?;
        Ok(Disk {
            witness,
            journals: [open(JOURNAL_FILES[0])?, open(JOURNAL_FILES[1])?],
            pages: Box::new(SledPages::new(&self.path, lock()?, access == Access::Write)),
            space: Box::new(move || available(rustix::fs::fstatvfs(&folder))),
        })
    }

    fn make_file(&self, name: &str) -> Result<(), Error> {
        let mut options = File::options();
        let options = options.write(true).create(true).mode(0o600);
        options.open(self.path.join(name)).map(drop).doing("create", name)
    }

    fn remove(&self, name: &str) -> Result<(), Error> {
        let path = self.path.join(name);
        match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.doing("remove", name),
        }
    }

    fn sync(&self) -> Result<(), Error> {
        self.lock.sync_all().doing("sync", "the folder")
    }
}

fn is_ours(name: &str) -> bool {
    REQUIRED_FILES.contains(&name) || is_sled_file(name)
}

pub(super) fn entry_names(folder: &Path) -> Result<Vec<String>, Error> {
    let entries = fs::read_dir(folder).doing("list", "the folder")?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    names.collect::<std::io::Result<_>>().doing("list", "the folder")
}

pub(super) fn sync_path(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|file| file.sync_all()).doing("sync", &format!("{path:?}"))
}

pub(super) fn free_bytes(folder: &Path) -> Result<u64, Error> {
    available(rustix::fs::statvfs(folder))
}

fn available(volume: rustix::io::Result<rustix::fs::StatVfs>) -> Result<u64, Error> {
    let volume = volume.doing("measure", "the free space")?;
    // Some file systems report no size at all.
    Ok(if volume.f_blocks == 0 {
        u64::MAX
    } else {
        volume.f_bavail.saturating_mul(volume.f_frsize)
    })
}
