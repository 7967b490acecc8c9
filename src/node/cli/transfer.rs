//! What `put` and `get` share. Each looks at all of a tree before it changes anything, and then copies
//! it one whole file at a time.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use indicatif::{HumanBytes, ProgressBar};

use crate::{
    console::{counted, progress},
    node::{Kind, about, refuse},
};

/// One object to copy.
pub struct Item {
    pub from: PathBuf,
    pub to: PathBuf,
    pub kind: Kind,
    pub size: u64,
    pub mode: u32,
    pub modified: SystemTime,
    /// What is at `to` already.
    pub found: Option<Kind>,
}

/// Like `top.join(path)`, but with no trailing `/` if `path` is empty.
pub fn below(top: &Path, path: &Path) -> PathBuf {
    if path == Path::new("") { top.into() } else { top.join(path) }
}

pub fn kind_of(metadata: &fs::Metadata) -> Option<Kind> {
    let kinds = [
        (metadata.is_file(), Kind::File),
        (metadata.is_dir(), Kind::Directory),
        (metadata.is_symlink(), Kind::Symlink),
    ];
    kinds.into_iter().find_map(|(is_it, kind)| is_it.then_some(kind))
}

pub fn is_same_file(a: &fs::Metadata, b: &fs::Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

/// Notes what is in each item's way, and refuses what may not be replaced.
pub fn survey(
    items: &mut [Item],
    force: bool,
    look: impl Fn(&Path) -> io::Result<Kind>,
) -> io::Result<()> {
    items.iter_mut().try_for_each(|item| {
        item.found = match look(&item.to) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found?),
        };
        let why = match (item.kind, item.found) {
            (_, None) | (Kind::Directory, Some(Kind::Directory)) => return Ok(()),
            (Kind::Directory, _) => "it exists, and is not a directory",
            (_, Some(Kind::Directory)) => "it exists, and is a directory",
            _ if force => return Ok(()),
            _ => "it exists; pass --force to replace it",
        };
        refuse(ErrorKind::AlreadyExists, why).map_err(about(&item.to))
    })
}

/// New directories get their modes and times last, in `finish`. Filling one changes its time, and may
/// need rights that its mode does not give.
pub fn copy_all(
    items: &[Item],
    copy: impl Fn(&Item, &ProgressBar) -> io::Result<()>,
    finish: impl Fn(&Item) -> io::Result<()>,
) -> io::Result<()> {
    let of_kind = |kind: Kind| items.iter().filter(move |item| item.kind == kind);
    let total = of_kind(Kind::File).fold(0, |sum: u64, item| sum.saturating_add(item.size));
    let bar = progress("copying", "{wide_bar} {bytes}/{total_bytes} {prefix}", Some(total));
    for (done, item) in items.iter().enumerate() {
        bar.set_prefix(format!("{done}/{} objects", items.len()));
        copy(item, &bar)?;
    }
    of_kind(Kind::Directory).rev().filter(|item| item.found.is_none()).try_for_each(finish)?;
    let (objects, bytes) = (counted(items.len() as u64, "object"), HumanBytes(bar.position()));
    drop(bar);
    writeln!(io::stdout(), "copied {objects}, {bytes}")
}
