//! `rm` and `mv`.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
};

use clap::Args;

use super::{
    note,
    options::{Remote, VolumeFile, destination},
};
use crate::{
    console::counted,
    node::{Existing, Kind, Volume},
};

#[derive(Args)]
pub struct Remove {
    /// What to delete
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Delete directories with all that they hold
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    volume: VolumeFile,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub struct Move {
    /// What to move
    from: PathBuf,
    /// Its new name, or a directory to move it into
    to: PathBuf,
    /// Replace what has that name
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    volume: VolumeFile,
    #[command(flatten)]
    remote: Remote,
}

fn hint(kind: ErrorKind, advice: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| match error.kind() == kind {
        true => io::Error::new(kind, format!("{error}; {advice}")),
        false => error,
    }
}

/// The deletes are done and durable, so a failure here is only worth a note.
fn tell_ledger(volume: &Volume, remote: &Remote) -> io::Result<()> {
    let unfreed = volume.space()?.unfreed_handles;
    if unfreed > 0
        && let Err(cause) = remote.connect().and_then(|client| volume.attach(&client))
    {
        note(&format!(
            "{} will be freed when the volume next reaches its ledger: {cause}",
            counted(unfreed, "handle")
        ));
    }
    Ok(())
}

impl Remove {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open()?;
        // So that a misspelt path stops it before anything is deleted.
        self.paths.iter().try_for_each(|path| volume.symlink_metadata(path).map(drop))?;
        let removed = self.paths.iter().try_for_each(|path| {
            match if self.recursive { volume.remove_all(path) } else { volume.remove(path) } {
                // It was named twice, or lay below an earlier one.
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                other => {
                    other.map_err(hint(ErrorKind::DirectoryNotEmpty, "pass -r to delete all of it"))
                }
            }
        });
        removed.and(tell_ledger(&volume, &self.remote))
    }
}

impl Move {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open()?;
        let is_directory = volume.metadata(&self.to).is_ok_and(|it| it.kind == Kind::Directory);
        let existing = if self.force { Existing::Replace } else { Existing::Refuse };
        let moved =
            volume.rename(&self.from, destination(&self.from, &self.to, is_directory), existing);
        moved.map_err(hint(ErrorKind::AlreadyExists, "pass --force to replace it"))?;
        if self.force { tell_ledger(&volume, &self.remote) } else { Ok(()) }
    }
}
