//! What can go wrong with a store or a backup. The caller adds which one it was.

use std::io;

use super::shortage::Shortage;
use crate::ledger::{FormatVersion, Inconsistency};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {}", Shortage::explain(.cause))]
    Io { action: String, cause: io::Error },
    #[error(
        "the store is damaged: {0}. It has been left as it is. Restore into an empty folder: \
         `trove-ledger restore --from-store` salvages what can be read, and \
         `trove-ledger restore FILE` takes a backup (see docs/recovery.md)"
    )]
    Damaged(String),
    #[error(
        "nothing can be salvaged: {0}; restore a backup, or if there is none run \
         `trove-ledger restore --blank` (see docs/recovery.md)"
    )]
    BeyondSalvage(String),
    #[error("the backup is damaged: {0}; use another copy or an older backup")]
    DamagedBackup(String),
    #[error(
        "it has format version {0}, and this trove-ledger reads up to version {newest}; \
         use a newer trove-ledger",
        newest = FormatVersion::NEWEST
    )]
    NewerFormat(FormatVersion),
    #[error("another trove-ledger is using this folder; stop it first, or use another folder")]
    InUse,
    #[error("there is no store here; check the path, and that its volume is mounted")]
    Absent,
    #[error("the folder holds {0:?}, and a store is only made in an empty one; use another folder")]
    NotEmpty(String),
    #[error("a restore into this folder was interrupted; run `trove-ledger restore` again")]
    UnfinishedRestore,
    #[error("there is too little free space to write a store; free some, or use another volume")]
    NoSpace,
    /// A write has failed before, with this error.
    #[error("{0}")]
    Failed(String),
    #[error(
        "the store is read from a copy that takes {} KiB, and no place can take it: tried {}; make \
         room in one of those, or set TMPDIR to a folder that this user can write to",
        .bytes.div_ceil(1024),
        .tried.join(", then ")
    )]
    NoPlaceForCopy { bytes: u64, tried: Vec<String> },
    /// The store is sound, but not the one that the server's options describe.
    #[error("{0}")]
    Membership(String),
}

impl Error {
    pub(super) fn shortage(&self) -> Option<Shortage> {
        match self {
            Self::Io { cause, .. } => Shortage::of(cause),
            _ => None,
        }
    }
}

impl From<Inconsistency> for Error {
    fn from(inconsistency: Inconsistency) -> Self {
        match inconsistency {
            Inconsistency::Broken(what) => Self::Damaged(what),
            Inconsistency::NewerFormat(version) => Self::NewerFormat(version),
        }
    }
}

pub trait Context<T> {
    /// Names what was being done, as in "cannot `verb` `object`".
    fn doing(self, verb: &str, object: &str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing(self, verb: &str, object: &str) -> Result<T, Error> {
        self.map_err(|cause| Error::Io { action: format!("{verb} {object}"), cause: cause.into() })
    }
}
