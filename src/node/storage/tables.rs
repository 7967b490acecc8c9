//! Reading objects, entries and bytes, in a snapshot or in a change that is under way.

use std::{
    io::{self, ErrorKind},
    num::NonZeroU64,
    ops::Bound,
};

use redb::{ReadOnlyTable, ReadTransaction, ReadableTable};

use super::{
    disk::copy_overlap,
    names::check_name,
    records::{self, Bytes, CHUNK_BYTES, CHUNKS, ENTRIES, OBJECTS, Object, pair},
    store::Stored,
};
use crate::{
    Grant,
    node::{Kind, damaged, refuse},
};

/// How many entries a listing reads at a time.
const PAGE_ENTRIES: usize = 128;

pub struct Tables<T> {
    pub objects: T,
    pub entries: T,
    pub chunks: T,
    pub root: NonZeroU64,
}

pub type Snapshot = Tables<ReadOnlyTable<Bytes, Bytes>>;

pub struct Child {
    pub cookie: u64,
    pub name: Vec<u8>,
    pub object: Object,
}

/// A place in a directory's listing, which holds whatever is added or removed meanwhile.
#[derive(Debug)]
pub struct Cursor {
    pub directory: Grant,
    /// The key that the next entry comes after.
    after: Vec<u8>,
}

impl Cursor {
    pub fn new(directory: &Object, first_cookie: u64) -> io::Result<Self> {
        directory.require(Kind::Directory)?;
        let after = pair(directory.handle.get(), first_cookie).into();
        Ok(Self { directory: directory.id(), after })
    }
}

impl Object {
    pub fn require(&self, kind: Kind) -> io::Result<()> {
        match (kind, self.kind) {
            _ if kind == self.kind => Ok(()),
            (Kind::Directory, _) => refuse(ErrorKind::NotADirectory, "not a directory"),
            (Kind::File, Kind::Directory) => refuse(ErrorKind::IsADirectory, "it is a directory"),
            (Kind::File, _) => refuse(ErrorKind::InvalidInput, "it is not a regular file"),
            (Kind::Symlink, _) => refuse(ErrorKind::InvalidInput, "it is not a symbolic link"),
        }
    }
}

impl Snapshot {
    pub fn of(read: &ReadTransaction, root: NonZeroU64) -> io::Result<Self> {
        let open = |table| read.open_table(table).stored();
        Ok(Self { objects: open(OBJECTS)?, entries: open(ENTRIES)?, chunks: open(CHUNKS)?, root })
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Tables<T> {
    pub fn find(&self, handle: u64) -> io::Result<Option<Object>> {
        let Some(bytes) = self.objects.get(&handle.to_be_bytes()[..]).stored()? else {
            return Ok(None);
        };
        let object: Object = records::decode(bytes.value())?;
        if object.handle.get() != handle || object.is_root() != (object.handle == self.root) {
            return Err(damaged(format!("object {handle} is out of its place")));
        }
        Ok(Some(object))
    }

    /// One that another record names.
    pub fn object(&self, handle: NonZeroU64) -> io::Result<Object> {
        self.find(handle.get())?.ok_or_else(|| damaged(format!("object {handle} is missing")))
    }

    /// One that a caller names, which may have been deleted since.
    pub fn live(&self, id: Grant) -> io::Result<Object> {
        match self.find(id.first().get())? {
            Some(object) if object.id() == id => Ok(object),
            _ => refuse(ErrorKind::StaleNetworkFileHandle, "it has been deleted"),
        }
    }

    /// Holding each object to one parent, and the root to none, is what ends every walk down.
    fn named_by(&self, directory: u64, entry: &[u8]) -> io::Result<Object> {
        let object = self.object(records::decode(entry)?)?;
        if object.parent.get() != directory || object.is_root() {
            return Err(damaged(format!("object {} has another parent", object.handle)));
        }
        Ok(object)
    }

    pub fn child(&self, directory: NonZeroU64, name: &[u8]) -> io::Result<Option<Object>> {
        let entry = self.entries.get(&*records::entry_key(directory, name)).stored()?;
        entry.map(|entry| self.named_by(directory.get(), entry.value())).transpose()
    }

    /// The next entries. There are none at the end, or once the directory has been deleted.
    pub fn page(&self, cursor: &mut Cursor) -> io::Result<Vec<Child>> {
        let (directory, mut page) = (cursor.directory.first().get(), Vec::new());
        if self.find(directory)?.is_none_or(|it| it.id() != cursor.directory) {
            return Ok(page);
        }
        let later = self.entries.range((Bound::Excluded(&*cursor.after), Bound::Unbounded));
        for entry in later.stored()?.take(PAGE_ENTRIES) {
            let (key, value) = entry.stored()?;
            let (found_in, cookie, name) = records::split(key.value())?;
            if found_in != directory {
                break;
            }
            // Before it can be joined to a path outside the volume.
            check_name(name).map_err(damaged)?;
            let object = self.named_by(directory, value.value())?;
            page.push(Child { cookie, name: name.into(), object });
            cursor.after = key.value().into();
        }
        Ok(page)
    }

    /// Everything below `top`, each directory before what it holds. Its own entries have depth 0.
    pub fn walk(
        &self,
        top: &Object,
        mut visit: impl FnMut(usize, &Child) -> io::Result<()>,
    ) -> io::Result<()> {
        let level = |object: &Object| Some((Cursor::new(object, 0).ok()?, Vec::<Child>::new()));
        let mut levels = Vec::from_iter(level(top));
        while let Some((cursor, page)) = levels.last_mut() {
            if page.is_empty() {
                *page = self.page(cursor)?;
            }
            match page.pop() {
                Some(child) => {
                    visit(levels.len() - 1, &child)?;
                    levels.extend(level(&child.object));
                }
                None => drop(levels.pop()),
            }
        }
        Ok(())
    }

    /// Whether `object` is `top`, or lies below it.
    pub fn is_within(&self, object: &Object, top: &Object) -> io::Result<bool> {
        let mut at = object.clone();
        for _ in 0..self.objects.len().stored()? {
            if at.handle == top.handle || at.is_root() {
                return Ok(at.handle == top.handle);
            }
            at = self.object(at.parent)?;
        }
        Err(damaged(format!("object {} is its own ancestor", at.handle)))
    }

    /// Passes the index and the bytes of each chunk that it has from `first` to `last`.
    pub fn each_chunk(
        &self,
        object: &Object,
        [first, last]: [u64; 2],
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let [first, last] = [first, last].map(|index| pair(object.handle.get(), index));
        self.chunks.range(&first[..]..=&last[..]).stored()?.try_for_each(|chunk| {
            let (key, bytes) = chunk.stored()?;
            take(records::split(key.value())?.1, bytes.value())
        })
    }

    /// Fills as much of `out` as the object reaches, and returns how much that is.
    pub fn read(&self, object: &Object, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let length = object.size.saturating_sub(offset).min(out.len() as u64);
        let out = &mut out[..length as usize];
        if length > 0 {
            out.fill(0);
            let indexes = [offset, offset + length - 1].map(|at| at / CHUNK_BYTES);
            self.each_chunk(object, indexes, |index, bytes| {
                copy_overlap((index * CHUNK_BYTES, bytes), (offset, out));
                Ok(())
            })?;
        }
        Ok(out.len())
    }
}
