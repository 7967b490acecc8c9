//! The data folder: locking it, telling what it holds, and making a store in it all or nothing.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::ErrorKind,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use super::{
    Disk, Error, Store, StoreId, Witness,
    disk::{self, JOURNAL_FILES, Missing, WITNESS_FILE},
    error::Context,
    files::{available, entry_names, remove, sync_path},
    sled_pages::{DB_FILE, Place, SledPages, TRIAL_PREFIX, is_sled_file},
};
use crate::ledger::State;

// While one of these exists, the store's other files are half made and were never served. They are
// two, so that a server never replaces an interrupted restore with a fresh ledger.
const CREATING: &str = "unfinished-create";
const RESTORING: &str = "unfinished-restore";

const REQUIRED_FILES: [&str; 4] = [WITNESS_FILE, JOURNAL_FILES[0], JOURNAL_FILES[1], DB_FILE];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access<'a> {
    Write,
    Read,
    /// Like `Read`, and a missing file counts as an empty one. The restore will write `into`.
    Salvage {
        into: &'a Path,
    },
}

impl Access<'_> {
    /// Where the copy that sled reads may go, best first. Only a server starts with the folder.
    fn places(self) -> Vec<Place> {
        match self {
            Self::Write => vec![Place::Folder, Place::Temporary],
            Self::Read => vec![Place::Temporary, Place::Folder],
            Self::Salvage { into } => {
                vec![Place::Temporary, Place::Destination(into.into()), Place::Folder]
            }
        }
    }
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
        for parent in path.ancestors().skip(1).take(absent) {
            sync_path(parent)?;
        }
        Self::lock(&path)
    }

    /// Whether a store, whole or damaged, has ever been finished here.
    pub fn has_store(&self) -> Result<bool, Error> {
        let names = entry_names(&self.path)?;
        let has = |name: &str| names.iter().any(|entry| entry == name);
        if !has(CREATING) && !has(RESTORING) {
            Ok(names.iter().any(|name| is_ours(name)))
        } else if self.has_commits()? {
            Ok(true)
        } else if has(RESTORING) {
            Err(Error::UnfinishedRestore)
        } else {
            Ok(false)
        }
    }

    /// A stray marker must never cost a store that has been used, so a witness that cannot be read
    /// is an error. One that is absent or not whole is how an unfinished store looks.
    fn has_commits(&self) -> Result<bool, Error> {
        let witness = match File::open(self.path.join(WITNESS_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            opened => opened.doing("open", WITNESS_FILE)?,
        };
        match Witness::read(&witness) {
            Err(Error::Damaged(_)) => Ok(false),
            label => Ok(label?.commit > 0),
        }
    }

    pub fn create(&self, state: &State, raft_state: Vec<u8>) -> Result<StoreId, Error> {
        self.write_store(state, raft_state, CREATING)
    }

    pub fn restore(&self, state: &State) -> Result<StoreId, Error> {
        self.write_store(state, Vec::new(), RESTORING)
    }

    fn write_store(
        &self,
        state: &State,
        raft_state: Vec<u8>,
        marker: &str,
    ) -> Result<StoreId, Error> {
        let mut names = entry_names(&self.path)?;
        let is_marker = |name: &String| name == CREATING || name == marker;
        let unfinished = names.iter().any(is_marker) && !self.has_commits()?;
        names.retain(|name| name != "lost+found" && name != marker);
        // A salvage that was killed leaves its copy of sled's files.
        let is_leftover = |name: &String| {
            name.starts_with(TRIAL_PREFIX) || unfinished && (is_ours(name) || is_marker(name))
        };
        if let Some(name) = names.iter().find(|name| !is_leftover(name)) {
            return Err(Error::NotEmpty(name.clone()));
        }
        self.make_file(marker)?;
        self.sync()?;
        for name in &names {
            remove(&self.path, name)?;
        }

        for name in REQUIRED_FILES {
            self.make_file(name)?;
        }
        let id = StoreId::random();
        Store::create(self.open_files(Access::Write)?, id, state, raft_state)?;
        self.sync()?;
        remove(&self.path, marker)?;
        self.sync().map(|()| id)
    }

    /// Removes group and other permissions from the store's files, which hold the signing keys.
    /// Copying the folder may have added some.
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
    pub fn disk(&self, access: Access<'_>) -> Result<Disk, Error> {
        if !self.has_store()? {
            return Err(Error::Absent);
        }
        if access == Access::Write {
            // A killed predecessor may not have synced the removal of its marker.
            self.sync()?;
        }
        self.open_files(access)
    }

    fn open_files(&self, access: Access<'_>) -> Result<Disk, Error> {
        let open = |name: &str| -> Result<Box<dyn disk::File>, Error> {
            let path = self.path.join(name);
            match File::options().read(true).write(access == Access::Write).open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => match access {
                    Access::Salvage { .. } => Ok(Box::new(Missing)),
                    _ => Err(Error::Damaged(format!("the file {name:?} is missing"))),
                },
                opened => Ok(Box::new(opened.doing("open", name)?)),
            }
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
            pages: Box::new(SledPages::new(&self.path, lock()?, access.places())),
            space: std::sync::Arc::new(move || available(rustix::fs::fstatvfs(&folder))),
        })
    }

    fn make_file(&self, name: &str) -> Result<(), Error> {
        let mut options = File::options();
        let options = options.write(true).create(true).mode(0o600);
        options.open(self.path.join(name)).map(drop).doing("create", name)
    }

    fn sync(&self) -> Result<(), Error> {
        self.lock.sync_all().doing("sync", "the folder")
    }
}

fn is_ours(name: &str) -> bool {
    REQUIRED_FILES.contains(&name) || is_sled_file(name)
}
