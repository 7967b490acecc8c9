//! Copying sled's files to the first place that can take them.

use std::{
    env, fs, io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::opening::{DB_FILE, SEGMENT_BYTES, is_sled_file, is_unfinished};
use crate::store::{
    disk::File as _,
    error::{Context, Error},
    files::{entry_names, free_bytes, remove},
    shortage::Shortage,
};
use crate::unfinished::Scratch;

/// The copy's name in the store's own folder, whose lock keeps it to one process.
const TRIAL_FOLDER: &str = "trial";
/// How its name begins anywhere else.
pub const TRIAL_PREFIX: &str = "trove-ledger-trial-";

/// The folder of a copy, which holds the signing keys. It is removed when this is dropped.
pub struct CopyFolder {
    folder: TempDir,
    _scratch: Scratch,
}

impl CopyFolder {
    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

pub enum Place {
    /// The store's own.
    Folder,
    Temporary,
    /// The last resort, since it takes memory while the store is read.
    SharedMemory,
    /// Where a restore will write. It need not exist yet.
    Destination(PathBuf),
}

impl Place {
    fn path(&self, store: &Path) -> PathBuf {
        match self {
            Self::Folder => store.into(),
            Self::Temporary => env::temp_dir(),
            Self::SharedMemory => "/dev/shm".into(),
            Self::Destination(path) => {
                path.ancestors().find(|path| path.exists()).unwrap_or(Path::new(".")).into()
            }
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Folder => "the data folder",
            Self::Temporary => "TMPDIR",
            Self::SharedMemory => "shared memory",
            Self::Destination(_) => "the destination",
        }
    }

    fn make_folder(&self, within: &Path) -> Result<CopyFolder, Error> {
        let mut builder = tempfile::Builder::new();
        builder.permissions(fs::Permissions::from_mode(0o700));
        if let Self::Folder = self {
            remove(within, TRIAL_FOLDER)?;
            builder.prefix(TRIAL_FOLDER).rand_bytes(0);
        } else {
            builder.prefix(TRIAL_PREFIX);
        }
        let (folder, _scratch) =
            Scratch::make(|| builder.tempdir_in(within)).doing("make", "a folder")?;
        Ok(CopyFolder { folder, _scratch })
    }
}

/// Calls `open` with a copy of sled's files in `store`, in one place after another until it works
/// or fails for a reason that another place would not change.
pub fn open_copy<T>(
    store: &Path,
    places: &[Place],
    open: impl Fn(CopyFolder) -> Result<T, Error>,
) -> Result<T, Error> {
    let originals = Originals::open(store)?;
    let mut tried = Vec::new();
    for place in places.iter().chain([&Place::SharedMemory]) {
        let path = place.path(store);
        let refusal = match place.make_folder(&path) {
            Ok(copy) => match originals.copy_to(copy.path()).and_then(|()| open(copy)) {
                Err(error) if error.shortage() == Some(Shortage::Space) => error,
                opened => return opened,
            },
            Err(error) => error,
        };
        let why = match refusal {
            Error::Io { cause, .. } => cause.to_string(),
            other => other.to_string(),
        };
        tried.push(format!("{} {path:?} ({why})", place.name()));
    }
    Err(Error::NoPlaceForCopy { bytes: originals.room, tried })
}

struct Originals {
    files: Vec<(String, fs::File)>,
    /// What a copy takes once sled has opened it.
    room: u64,
}

impl Originals {
    fn open(folder: &Path) -> Result<Self, Error> {
        let mut names = entry_names(folder)?;
        names.retain(|name| is_sled_file(name) && !is_unfinished(name) && name != "blobs");
        let (mut files, mut room) = (Vec::new(), 0_u64);
        for name in names {
            let file = fs::File::open(folder.join(&name)).doing("open", &name)?;
            file.settle().doing("sync", &name)?;
            let bytes = file.size().doing("measure", &name)?;
            // sled fills up the log's last segment, and writes a new table of its nodes.
            room = room.saturating_add(match name.as_str() {
                DB_FILE => bytes.next_multiple_of(SEGMENT_BYTES) + bytes / 128 + (64 << 10),
                _ => bytes,
            });
            files.push((name, file));
        }
        Ok(Self { files, room })
    }

    fn copy_to(&self, folder: &Path) -> Result<(), Error> {
        // Asked first, so as not to fill a volume that others are using.
        let free = free_bytes(folder)?;
        if free < self.room {
            let why = format!("too little free space: {} KiB", free >> 10);
            return Err(io::Error::new(io::ErrorKind::StorageFull, why)).doing("copy", DB_FILE);
        }
        for (name, original) in &self.files {
            // Not `fs::copy`, which would keep a read-only mode that sled cannot open.
            let copied = fs::File::create(folder.join(name)).and_then(|mut copy| {
                io::Seek::rewind(&mut &*original)?;
                io::copy(&mut &*original, &mut copy)
            });
            copied.doing("copy", &format!("{name} to {folder:?}"))?;
        }
        Ok(())
    }
}
