//! Writing a file that only its owner can read, and that gets its name only once it is whole.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap::Args;
use tempfile::NamedTempFile;

use crate::cli::{Failure, Result};

#[derive(Args)]
pub struct Destination {
    /// Where to write it
    pub file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub struct NewFile<'a> {
    destination: &'a Destination,
    folder: File,
    partial: NamedTempFile,
}

impl Destination {
    fn failed(&self, error: impl Into<io::Error>) -> Failure {
        Failure::Other(format!("cannot write {:?}: {}", self.file, error.into()))
    }

    pub fn begin(&self) -> Result<NewFile<'_>> {
        let path = &self.file;
        if !self.force && path.exists() {
            return Err(Failure::Other(format!(
                "{path:?} exists; choose another name, or pass --force"
            )));
        }
        let begin = || -> io::Result<NewFile<'_>> {
            let absolute = std::path::absolute(path)?;
            let parent = absolute.parent().unwrap_or(&absolute);
            let folder = File::open(parent)?;
            let partial = tempfile::Builder::new().prefix(".partial-").tempfile_in(parent)?;
            Ok(NewFile { destination: self, folder, partial })
        };
        begin().map_err(|error| self.failed(error))
    }
}

impl NewFile<'_> {
    pub fn write(&mut self, bytes: &[u8]) -> Result {
        self.partial.write_all(bytes).map_err(|error| self.destination.failed(error))
    }

    /// Returns where the file can be read until it has its name.
    pub fn sync(&self) -> Result<&Path> {
        self.partial.as_file().sync_all().map_err(|error| self.destination.failed(error))?;
        Ok(self.partial.path())
    }

    pub fn finish(self) -> Result {
        self.sync()?;
        let Self { destination: to, folder, partial } = self;
        let named =
            if to.force { partial.persist(&to.file) } else { partial.persist_noclobber(&to.file) };
        named
            .map_err(io::Error::from)
            .and_then(|_| folder.sync_all())
            .map_err(|error| to.failed(error))
    }
}
