//! Making and opening a volume, and the parts that an open one is made of.

use std::{
    fmt,
    io::{self, ErrorKind},
    num::NonZeroU64,
    path::Path,
    sync::{Arc, Mutex, OnceLock},
    time::SystemTime,
};

use rustix::process::{getegid, geteuid};

use super::{
    Kind, about,
    fs::open_files::OpenFiles,
    handles::keeper::Keeper,
    storage::{
        records::{Label, OBJECTS, Object, ROOT_KEY},
        store::{self, Store, Stored, Sync},
        tables::Snapshot,
    },
};
use crate::Grant;

/// A file system in one file. Clones share it, and any number of threads may use it at once.
///
/// Each call is atomic, and durable when it returns. Only the writes of a [`File`](super::File)
/// wait for a flush to be durable. Readers block nobody, and changes run one at a time.
///
/// It is closed when the last clone and the last open file are dropped. That waits up to 2 s for the
/// ledger to take back the unused handles.
#[derive(Clone)]
pub struct Volume(pub(super) Arc<Shared>);

pub(super) struct Shared {
    /// Declared before `store`, which it still uses while it is dropped.
    pub keeper: OnceLock<Keeper>,
    pub store: Arc<Store>,
    pub label: Label,
    root: OnceLock<NonZeroU64>,
    pub attaching: Mutex<()>,
    open_files: OpenFiles,
}

impl Volume {
    /// Opens a volume for reading and writing, which no other program then can. It makes no new
    /// objects until it is [attached](Self::attach) to its ledger.
    ///
    /// This verifies the volume's index, and refuses a damaged one. The bytes of files are verified
    /// as they are read. A volume of format 1 becomes one of format 2, which release 0.1 cannot open.
    pub fn open(file: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_as(file.as_ref(), true)
    }

    /// Like [`open`](Self::open), but shared with other readers. The file is never written, also
    /// if a crash left it.
    pub fn open_read_only(file: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_as(file.as_ref(), false)
    }

    fn open_as(file: &Path, is_writable: bool) -> io::Result<Self> {
        let (store, label) = Store::open(file, is_writable).map_err(about(file))?;
        let root = store.read().and_then(|it| store::head(&it, ROOT_KEY)).map_err(about(file))?;
        Ok(Self(Arc::new(Shared {
            keeper: OnceLock::new(),
            store: Arc::new(store),
            label,
            root: root.map_or_else(OnceLock::new, |root: NonZeroU64| root.into()),
            attaching: Mutex::default(),
            open_files: OpenFiles::default(),
        })))
    }

    /// The name of the ledger that its handles are from.
    pub fn ledger(&self) -> &str {
        &self.0.label.ledger
    }

    /// The name of the owner that holds its handles on that ledger.
    pub fn owner(&self) -> &str {
        &self.0.label.owner
    }

    pub(super) fn store(&self) -> &Store {
        &self.0.store
    }

    pub(super) fn open_files(&self) -> &OpenFiles {
        &self.0.open_files
    }

    pub(super) fn root(&self) -> io::Result<NonZeroU64> {
        let why = "the making of this volume was cut short; attach it to its ledger to finish that";
        self.0.root.get().copied().ok_or_else(|| io::Error::new(ErrorKind::NotConnected, why))
    }

    pub(super) fn root_id(&self) -> io::Result<Grant> {
        Ok(self.snapshot()?.object(self.root()?)?.id())
    }

    /// Stores the root of a new volume, which belongs to this process's user and group.
    pub(super) fn store_root(&self, id: Grant) -> io::Result<()> {
        let user = [geteuid().as_raw(), getegid().as_raw()];
        let root = Object::new(id, Kind::Directory, user, SystemTime::now().into());
        self.store().write(Sync::Now, |write, _| {
            let mut objects = write.open_table(OBJECTS).stored()?;
            objects.insert(&root.key()[..], &*root.encode()).stored()?;
            store::set_head(write, ROOT_KEY, &root.handle)
        })?;
        self.0.root.get_or_init(|| root.handle);
        Ok(())
    }

    pub(super) fn keeper(&self) -> io::Result<&Keeper> {
        let why = "this needs the ledger, and the volume is not attached to it";
        self.0.keeper.get().ok_or_else(|| io::Error::new(ErrorKind::NotConnected, why))
    }

    /// Whether the ledger has refused it for good, as when a newer copy has been started.
    pub(super) fn is_shut_out(&self) -> bool {
        self.0.keeper.get().is_some_and(Keeper::is_shut_out)
    }

    pub(super) fn snapshot(&self) -> io::Result<Snapshot> {
        Snapshot::of(&self.store().read()?, self.root()?)
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume")
            .field("ledger", &self.ledger())
            .field("owner", &self.owner())
            .finish()
    }
}
