//! Listing, removing and syncing files, and measuring free space, with errors that name the step.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use super::error::{Context, Error};

/// Removes a file or a whole folder, if it is there.
pub fn remove(folder: &Path, name: &str) -> Result<(), Error> {
    let path = folder.join(name);
    let removed = fs::symlink_metadata(&path).and_then(|entry| {
        if entry.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }
    });
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.doing("remove", name),
    }
}

pub fn entry_names(folder: &Path) -> Result<Vec<String>, Error> {
    let entries = fs::read_dir(folder).doing("list", "the folder")?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    names.collect::<io::Result<_>>().doing("list", "the folder")
}

pub fn sync_path(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|file| file.sync_all()).doing("sync", &format!("{path:?}"))
}

pub fn free_bytes(folder: &Path) -> Result<u64, Error> {
    available(rustix::fs::statvfs(folder))
}

pub fn available(volume: rustix::io::Result<rustix::fs::StatVfs>) -> Result<u64, Error> {
    let volume = volume.doing("measure", "the free space")?;
    // Some file systems report no size at all.
    Ok(if volume.f_blocks == 0 {
        u64::MAX
    } else {
        volume.f_bavail.saturating_mul(volume.f_frsize)
    })
}
