//! Declaring a tree of objects, and making it in one step.

use std::{
    ffi::OsString,
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::change::Edit;
use crate::node::{
    Kind, Volume, about,
    storage::{names::check_name, records::Object, store::Sync},
};

/// What a directory is to hold. [`Volume::build`] makes it.
///
/// ```
/// use trove_ledger::node::Tree;
///
/// let site = Tree::new()
///     .file("index.html", "<h1>Hello</h1>")
///     .dir("images", Tree::new().file("logo.png", [0x89, b'P', b'N', b'G']))
///     .symlink("home.html", "index.html");
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Tree(Vec<(OsString, Item)>);

#[derive(Clone, Debug)]
enum Item {
    File(Vec<u8>),
    Directory(Tree),
    Symlink(PathBuf),
}

impl Tree {
    /// An empty tree.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file.
    pub fn file(self, name: impl Into<OsString>, bytes: impl Into<Vec<u8>>) -> Self {
        self.with(name.into(), Item::File(bytes.into()))
    }

    /// Adds a directory.
    pub fn dir(self, name: impl Into<OsString>, tree: Self) -> Self {
        self.with(name.into(), Item::Directory(tree))
    }

    /// Adds a symbolic link.
    pub fn symlink(self, name: impl Into<OsString>, target: impl Into<PathBuf>) -> Self {
        self.with(name.into(), Item::Symlink(target.into()))
    }

    fn with(mut self, name: OsString, item: Item) -> Self {
        self.0.push((name, item));
        self
    }

    /// Its files and links, each of which needs a handle. A directory may exist already.
    fn leaves(&self) -> u64 {
        let count = |(_, item): &(OsString, Item)| match item {
            Item::Directory(tree) => tree.leaves(),
            _ => 1,
        };
        self.0.iter().map(count).sum()
    }

    fn make(&self, edit: &mut Edit<'_, '_>, directory: &Object) -> io::Result<()> {
        self.0.iter().try_for_each(|(name, item)| {
            item.make(edit, directory.clone(), name.as_bytes()).map_err(about(name.as_ref()))
        })
    }
}

impl Item {
    fn make(&self, edit: &mut Edit<'_, '_>, parent: Object, name: &[u8]) -> io::Result<()> {
        check_name(name)?;
        match self {
            Self::Directory(tree) => {
                edit.directory(parent, name).and_then(|it| tree.make(edit, &it))
            }
            Self::File(bytes) => {
                let mut file = edit.create(&edit.tables.place(parent, name)?, Kind::File)?;
                edit.write(&mut file, 0, bytes)
            }
            Self::Symlink(target) => edit
                .symlink(&edit.tables.place(parent, name)?, target.as_os_str().as_bytes())
                .map(drop),
        }
    }
}

impl Volume {
    /// Makes all of `tree` in the directory `path`, or nothing. Missing directories are made, and
    /// those that exist are added to. A file or link that exists is refused.
    pub fn build(&self, path: impl AsRef<Path>, tree: &Tree) -> io::Result<()> {
        let path = path.as_ref();
        let built = self.reserve_handles(tree.leaves()).and_then(|()| {
            self.change(Sync::Now, |edit| {
                edit.directories(path).and_then(|it| tree.make(edit, &it))
            })
        });
        built.map_err(about(path))
    }
}
