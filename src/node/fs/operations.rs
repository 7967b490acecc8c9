//! What can be done to a volume by path.

use std::{
    ffi::OsString,
    io::{self, ErrorKind, Read},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use super::{
    change::Edit,
    edit::FEW_OBJECTS,
    paths::{Last, Place, check_path, names},
};
use crate::node::{
    Attributes, Entry, Kind, Metadata, Volume, about, between,
    storage::{
        records::{CHUNK_BYTES, Object},
        store::Sync,
        tables::{Cursor, Snapshot},
    },
};

/// What a move or a copy does if its destination exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// It fails with `AlreadyExists`.
    Refuse,
    /// It deletes the destination. Only a directory replaces a directory, and only an empty one.
    Replace,
}

impl Volume {
    fn look<T>(
        &self,
        path: &Path,
        last: Last,
        read: impl FnOnce(&Snapshot, &Object) -> io::Result<T>,
    ) -> io::Result<T> {
        let tables = self.snapshot()?;
        tables.locate(path, last).and_then(|it| read(&tables, &it.found()?)).map_err(about(path))
    }

    fn change_at<T>(
        &self,
        path: &Path,
        last: Last,
        mut work: impl FnMut(&mut Edit<'_, '_>, Place) -> io::Result<T>,
    ) -> io::Result<T> {
        let changed = self.change(Sync::Now, |edit| work(edit, edit.tables.locate(path, last)?));
        changed.map_err(about(path))
    }

    /// The metadata of what the path leads to, through any symbolic links.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.look(path.as_ref(), Last::Follow, |_, object| Ok(Metadata::of(object)))
    }

    /// Like [`metadata`](Self::metadata), but of a link itself.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.look(path.as_ref(), Last::Keep, |_, object| Ok(Metadata::of(object)))
    }

    /// Sets the mode, user, group or times of what the path leads to.
    pub fn set_attributes(&self, path: impl AsRef<Path>, attributes: Attributes) -> io::Result<()> {
        self.change_at(path.as_ref(), Last::Follow, |edit, at| {
            edit.set(&mut at.found()?, attributes)
        })
    }

    /// Reads a whole file, as it stood at one moment.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        self.look(path.as_ref(), Last::Follow, |tables, file| {
            file.require(Kind::File)?;
            let (mut bytes, size) = (Vec::new(), file.size.try_into().unwrap_or(usize::MAX));
            bytes.try_reserve_exact(size)?;
            bytes.resize(size, 0);
            tables.read(file, 0, &mut bytes).map(|_| bytes)
        })
    }

    /// Makes a file, or replaces all that one holds, in one step.
    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.change_at(path.as_ref(), Last::Follow, |edit, place| {
            let mut file = edit.file(place)?;
            edit.resize(&mut file, 0)?;
            edit.write(&mut file, 0, bytes.as_ref())
        })
    }

    /// Like [`write`](Self::write) for any length, and sets the attributes in the same step. Returns
    /// the length. Other changes wait until `input` ends, so reading it must not change the volume.
    ///
    /// A full disk makes the volume look for room within itself, so a second try may fit.
    pub fn write_from(
        &self,
        path: impl AsRef<Path>,
        mut input: impl Read,
        attributes: Attributes,
    ) -> io::Result<u64> {
        self.change_at(path.as_ref(), Last::Follow, |edit, at| {
            edit.fill(at, &mut input, attributes)
        })
    }

    /// Makes a directory in one that exists.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.change_at(path.as_ref(), Last::Keep, |edit, at| {
            edit.create(&at, Kind::Directory).map(drop)
        })
    }

    /// Makes whichever directories of the path are missing.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.change(Sync::Now, |edit| edit.directories(path).map(drop)).map_err(about(path))
    }

    /// A directory's entries, in no particular order and without `.` and `..`. Each one that is
    /// there from start to end comes once, whatever changes meanwhile.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<ReadDir> {
        let cursor = self.look(path.as_ref(), Last::Follow, |_, it| Cursor::new(it, 0))?;
        Ok(ReadDir { volume: self.clone(), cursor: Some(cursor), page: Vec::new().into_iter() })
    }

    /// Makes a symbolic link. An absolute `target` starts at the volume's root.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let target = target.as_ref().as_os_str().as_bytes();
        self.change_at(link.as_ref(), Last::Keep, |edit, at| edit.symlink(&at, target).map(drop))
    }

    /// A link's target.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let target = self.look(path.as_ref(), Last::Keep, Snapshot::target)?;
        Ok(OsString::from_vec(target).into())
    }

    /// Gives one more name to anything but a directory. A symbolic link is not followed.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let (original, link) = (original.as_ref(), link.as_ref());
        let linked = self.change(Sync::Now, |edit| {
            let mut object = edit.tables.locate(original, Last::Keep)?.found()?;
            edit.link(&mut object, &edit.tables.locate(link, Last::Keep)?)
        });
        linked.map_err(between(original, link))
    }

    /// Deletes a name. It refuses a directory that has entries, and the last name of an open file.
    pub fn remove(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.change_at(path.as_ref(), Last::Keep, |edit, at| edit.remove(&at))
    }

    /// Deletes an object and all below it, or nothing if a file there is open.
    ///
    /// If the disk has no room for that as one change, it deletes a few objects at a time. A crash or
    /// an open file can then leave some.
    pub fn remove_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let remove = |most| {
            self.change_at(path.as_ref(), Last::Keep, |edit, at| edit.remove_some(&at, most))
        };
        match remove(u64::MAX) {
            Err(error) if error.kind() == ErrorKind::StorageFull => {
                while !remove(FEW_OBJECTS)? {}
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    /// Moves an object within the volume. It keeps its identity, and may be open.
    pub fn rename(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        existing: Existing,
    ) -> io::Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        let renamed = self.change(Sync::Now, |edit| {
            let [from, to] = [from, to].map(|path| edit.tables.locate(path, Last::Keep));
            edit.rename(&from?, &to?, existing)
        });
        renamed.map_err(between(from, to))
    }
}

impl Edit<'_, '_> {
    pub fn fill(
        &mut self,
        place: Place,
        input: &mut dyn Read,
        attributes: Attributes,
    ) -> io::Result<u64> {
        let (mut file, mut chunk) = (self.file(place)?, Vec::with_capacity(CHUNK_BYTES as usize));
        self.resize(&mut file, 0)?;
        self.forbid_repeat();
        while input.take(CHUNK_BYTES).read_to_end(&mut chunk)? > 0 {
            let end = file.size;
            self.write(&mut file, end, &chunk)?;
            chunk.clear();
        }
        self.set(&mut file, attributes).map(|()| file.size)
    }

    /// The directory of this name in `parent`, made if nothing is there.
    pub fn directory(&mut self, parent: Object, name: &[u8]) -> io::Result<Object> {
        let place = self.tables.place(parent.clone(), name)?;
        if place.object.is_none() {
            return self.create(&place, Kind::Directory);
        }
        let found = self.tables.locate_from(parent, name, Last::Follow)?.object;
        found.filter(|it| it.kind == Kind::Directory).ok_or_else(|| {
            let why = format!("{:?} exists, and is not a directory", String::from_utf8_lossy(name));
            io::Error::new(ErrorKind::AlreadyExists, why)
        })
    }

    pub fn directories(&mut self, path: &Path) -> io::Result<Object> {
        let path = path.as_os_str().as_bytes();
        check_path(path)?;
        names(path)
            .try_fold(self.tables.object(self.tables.root)?, |at, name| self.directory(at, name))
    }
}

/// The entries of a directory. It ends after an error.
#[derive(Debug)]
pub struct ReadDir {
    volume: Volume,
    cursor: Option<Cursor>,
    page: std::vec::IntoIter<Entry>,
}

impl Iterator for ReadDir {
    type Item = io::Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.len() == 0 {
            let mut cursor = self.cursor.take()?;
            let page = match self.volume.snapshot().and_then(|tables| tables.page(&mut cursor)) {
                Ok(page) => page,
                Err(error) => return Some(Err(error)),
            };
            self.cursor = Some(cursor).filter(|_| !page.is_empty());
            let entries = page.into_iter().map(|child| Entry {
                name: OsString::from_vec(child.name),
                metadata: Metadata::of(&child.object),
            });
            self.page = entries.collect::<Vec<Entry>>().into_iter();
        }
        self.page.next().map(Ok)
    }
}
