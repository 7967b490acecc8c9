//! `rm` and `mv`. Both work without the ledger, and tell it of what they delete if it answers.

use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use clap::Args;

use super::{
    is_outage, note,
    options::{Remote, VolumeFile},
    paths::{destination, is_directory},
};
use crate::{
    console::counted,
    node::{
        Existing, Kind, Volume, about,
        fs::paths::{Last, Place},
        refuse,
        storage::store::Sync,
    },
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
        && let Err(cause) = remote.attach_for_one_command(volume)
    {
        let handles = counted(unfreed, "handle");
        note(&match is_outage(&cause) {
            true => {
                format!("{handles} will be freed when the volume next reaches its ledger: {cause}")
            }
            false => format!(
                "{handles} could not be freed now, and the volume keeps a list of those: {cause}"
            ),
        });
    }
    Ok(())
}

impl Remove {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open()?;
        // In one change, so that a path that is refused stops all of it.
        let removed = volume.change(Sync::Now, |edit| {
            let find = |path: &PathBuf| edit.tables.locate(path, Last::Keep).map_err(about(path));
            let places = self.paths.iter().map(find).collect::<io::Result<Vec<Place>>>()?;
            places.iter().zip(&self.paths).try_for_each(|(place, path)| {
                // It is gone already if it was named twice, or lay below an earlier one.
                let removed = place.entry().and_then(|_| {
                    let Some(directory) = edit.tables.find(place.directory.handle.get())? else {
                        return Ok(());
                    };
                    match edit.tables.place(directory, &place.name)? {
                        Place { object: None, .. } => Ok(()),
                        place if self.recursive => edit.remove_all(&place),
                        place => edit.remove(&place),
                    }
                });
                removed.map_err(about(path))
            })
        });
        let removed = match removed {
            Err(error) if error.kind() == ErrorKind::StorageFull => self.remove_in_steps(&volume),
            outcome => outcome,
        };
        removed.map_err(hint(ErrorKind::DirectoryNotEmpty, "pass -r to delete all of it"))?;
        tell_ledger(&volume, &self.remote)
    }

    /// For a disk that has no room to delete all the paths as one change. Each gets a change of its
    /// own, which [`Volume::remove_all`] splits further if it must.
    fn remove_in_steps(&self, volume: &Volume) -> io::Result<()> {
        for path in &self.paths {
            match if self.recursive { volume.remove_all(path) } else { volume.remove(path) } {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

/// Refuses the moves that would lose a file, or do nothing, because both paths lead to that file.
fn refuse_same_file(volume: &Volume, from: &Path, to: &Path) -> io::Result<()> {
    let (Ok(moved), Ok(old)) = (volume.symlink_metadata(from), volume.symlink_metadata(to)) else {
        return Ok(());
    };
    if moved.id != old.id && volume.metadata(from).is_ok_and(|target| target.id == old.id) {
        refuse(ErrorKind::InvalidInput, "a link would replace its own target")
    } else if moved.id == old.id && moved.kind != Kind::Directory && moved.links > 1 {
        refuse(ErrorKind::InvalidInput, "both names are of the same file; use rm")
    } else {
        Ok(())
    }
}

impl Move {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open()?;
        let existing = if self.force { Existing::Replace } else { Existing::Refuse };
        let to = destination(&self.from, &self.to, is_directory(&volume, &self.to));
        refuse_same_file(&volume, &self.from, &to).map_err(about(&to))?;
        let moved = volume.rename(&self.from, to, existing);
        moved.map_err(hint(ErrorKind::AlreadyExists, "pass --force to replace it"))?;
        if self.force { tell_ledger(&volume, &self.remote) } else { Ok(()) }
    }
}
