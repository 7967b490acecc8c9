//! A storage node's volume: a whole file system in one file, whose objects are named by a ledger.
//!
#![cfg_attr(feature = "server", doc = "```")]
#![cfg_attr(not(feature = "server"), doc = "```ignore")]
//! use std::{io::Write, path::Path};
//!
//! use trove_ledger::{client::blocking::Client, node::{Existing, OpenOptions, Tree, Volume}};
//!
//! # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
//! # let folder = tempfile::tempdir()?;
//! # let file = folder.path().join("node.volume");
//! let ledger = Client::connect(&address)?.default_ledger();
//! let volume = Volume::create(file, &ledger, None)?;
//!
//! let home = Path::new("/home");
//! volume.build(home, &Tree::new().dir("logs", Tree::new().file("today", "one\n")))?;
//! let mut log = OpenOptions::new().append(true).open(&volume, home.join("logs/today"))?;
//! log.write_all(b"two\n")?;
//! log.flush()?;
//! volume.rename(home.join("logs"), "/archive", Existing::Refuse)?;
//! assert_eq!(volume.read("/archive/today")?, b"one\ntwo\n");
//!
//! let id = volume.metadata("/archive/today")?.id;
//! assert_eq!(ledger.resolve(id.first())?.owner.as_deref(), Some(volume.owner()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Paths are std's, and start at the volume's root whether or not they begin with `/`. Errors are
//! std's too, with the kinds that a file system gives, and these:
//!
//! | kind | means |
//! |---|---|
//! | `ResourceBusy` | the file is open, or another process has the volume |
//! | `NotConnected` | a new object needs a handle and the ledger is out of reach, or it has shut this copy of the volume out |
//! | `QuotaExceeded` | the ledger, or the owner's quota, has no more handles |
//! | `InvalidData` | the volume is damaged, is of a newer format, or does not match the ledger |
//! | `Other` | the disk has failed, and the volume must be opened again |
//!
//! This module calls the ledger only through [`client`](crate::client).

#[doc(hidden)]
pub mod cli;
mod fs;
mod handles;
mod nfs;
mod storage;
mod volume;

use std::{io, path::Path};

#[cfg(all(any(test, fuzzing), feature = "server"))]
pub(crate) use nfs::fuzz;

use crate::sync::lock;

pub use {
    fs::{
        file::{File, OpenOptions},
        metadata::{Attributes, Entry, Metadata, Space},
        operations::{Existing, ReadDir},
        tree::Tree,
    },
    storage::records::Kind,
    volume::Volume,
};

fn refuse<T>(kind: io::ErrorKind, why: impl Into<String>) -> io::Result<T> {
    Err(io::Error::new(kind, why.into()))
}

fn damaged(why: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the volume is damaged: {why}"))
}

/// Unlike `spawn_blocking`, this does not hold up the runtime's shutdown.
async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work())))?;
    outcome.await.map_err(io::Error::other)?
}

/// An error with its context, such as the paths at fault, before its text.
#[derive(Debug, thiserror::Error)]
#[error("{0}: {1}")]
struct About(String, io::Error);

fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), About(format!("{path:?}"), error))
}

fn between(from: &Path, to: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), About(format!("{from:?} to {to:?}"), error))
}
