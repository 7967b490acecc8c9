//! What the commands do with paths: finding a destination, and walking a tree in the order of its names.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::node::{Entry, Kind, Metadata, Volume};

/// Whether the path leads to a directory, through any symbolic links.
pub fn is_directory(volume: &Volume, path: &Path) -> bool {
    volume.metadata(path).is_ok_and(|it| it.kind == Kind::Directory)
}

/// As for `cp` and `mv`: under its own name if `to` is a directory or ends in `/`, and else as `to`.
/// A source that ends in `.` stands for what it holds.
pub fn destination(from: &Path, to: &Path, is_to_directory: bool) -> PathBuf {
    let ends_with = |path: &Path, end: &[u8]| path.as_os_str().as_encoded_bytes().ends_with(end);
    match from.file_name().filter(|_| !ends_with(from, b"/.")) {
        Some(name) if is_to_directory || ends_with(to, b"/") => to.join(name),
        _ => to.into(),
    }
}

/// Visits the entries of `top` by their paths from there, each directory before what it holds.
pub fn walk(
    volume: &Volume,
    top: &Path,
    is_recursive: bool,
    mut visit: impl FnMut(&Path, &Metadata) -> io::Result<()>,
) -> io::Result<()> {
    let last_first = |below: &Path| -> io::Result<Vec<(PathBuf, Metadata)>> {
        let mut entries = volume.read_dir(top.join(below))?.collect::<io::Result<Vec<Entry>>>()?;
        entries.sort_unstable_by(|a, b| b.name.cmp(&a.name));
        Ok(entries.into_iter().map(|entry| (below.join(entry.name), entry.metadata)).collect())
    };
    let mut left = last_first(Path::new(""))?;
    while let Some((path, metadata)) = left.pop() {
        visit(&path, &metadata)?;
        if is_recursive && metadata.kind == Kind::Directory {
            left.extend(last_first(&path)?);
        }
    }
    Ok(())
}
