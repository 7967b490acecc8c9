//! Reading objects, entries and bytes, in a snapshot or in a change that is under way.

use std::{
    io::{self, ErrorKind},
    num::NonZeroU64,
    ops::Bound,
    sync::Arc,
};

use redb::{ReadOnlyTable, ReadableTable, Table, WriteTransaction};

use super::{
    container::Container,
    names::check_name,
    records::{self, BLOCKS, Block, Bytes, CHUNKS, ENTRIES, LINKS, OBJECTS, Object, pair},
    store::{Reading, Stored},
    writer::Epoch,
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
    pub blocks: T,
    pub links: T,
    pub root: NonZeroU64,
    pub container: Arc<Container>,
    _epoch: Option<Arc<Epoch>>,
}

pub enum Chunk<'a> {
    Inline(&'a [u8]),
    Block(Block),
}

impl Chunk<'_> {
    pub fn length(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Block(block) => block.length,
        }
    }
}

/// Copies the part of `bytes` that overlaps `out`, each of which lies at its own offset.
pub fn copy_overlap((start, bytes): (u64, &[u8]), (offset, out): (u64, &mut [u8])) {
    let skip = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
    let from = bytes.get(skip(offset.saturating_sub(start))..).unwrap_or_default();
    let to = out.get_mut(skip(start.saturating_sub(offset))..).unwrap_or_default();
    let length = from.len().min(to.len());
    to[..length].copy_from_slice(&from[..length]);
}

pub type Snapshot = Tables<ReadOnlyTable<Bytes, Bytes>>;

pub struct Child {
    pub cookie: u64,
    pub name: Vec<u8>,
    pub object: Object,
}

/// A position in a directory's listing, which stays valid while entries are added and removed.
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
            _ => refuse(ErrorKind::InvalidInput, "it is not a symbolic link"),
        }
    }
}

impl Snapshot {
    pub fn of(read: &Reading, root: NonZeroU64) -> io::Result<Self> {
        let (container, epoch) = (read.container.clone(), read.epoch.clone());
        Self::open(|table| read.open_table(table).stored(), root, container, Some(epoch))
    }
}

impl<'t> Tables<Table<'t, Bytes, Bytes>> {
    pub fn to_change(
        write: &'t WriteTransaction,
        root: NonZeroU64,
        container: Arc<Container>,
    ) -> io::Result<Self> {
        Self::open(|table| write.open_table(table).stored(), root, container, None)
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Tables<T> {
    fn open(
        open: impl Fn(records::Definition) -> io::Result<T>,
        root: NonZeroU64,
        container: Arc<Container>,
        _epoch: Option<Arc<Epoch>>,
    ) -> io::Result<Self> {
        let (objects, entries, links) = (open(OBJECTS)?, open(ENTRIES)?, open(LINKS)?);
        let (chunks, blocks) = (open(CHUNKS)?, open(BLOCKS)?);
        Ok(Self { objects, entries, chunks, blocks, links, root, container, _epoch })
    }

    pub fn find(&self, handle: u64) -> io::Result<Option<Object>> {
        let Some(bytes) = self.objects.get(&handle.to_be_bytes()[..]).stored()? else {
            return Ok(None);
        };
        let object = Object::decode(bytes.value())?;
        if object.handle.get() != handle || object.is_root() != (object.handle == self.root) {
            return Err(damaged(format!("object {handle} is out of its place")));
        }
        Ok(Some(object))
    }

    /// An object that another record names, so that its absence is damage.
    pub fn object(&self, handle: NonZeroU64) -> io::Result<Object> {
        self.find(handle.get())?.ok_or_else(|| damaged(format!("object {handle} is missing")))
    }

    /// An object that a caller names, which may have been deleted since.
    pub fn live(&self, id: Grant) -> io::Result<Object> {
        match self.find(id.first().get())? {
            Some(object) if object.id() == id => Ok(object),
            _ => refuse(ErrorKind::StaleNetworkFileHandle, "it has been deleted"),
        }
    }

    /// The object that an entry names. A directory must have only this parent, and the root none, so
    /// that no walk of a damaged volume can loop.
    fn named_by(&self, directory: u64, entry: &[u8]) -> io::Result<Object> {
        let object = self.object(records::decode(entry)?)?;
        let has_more_names = object.kind != Kind::Directory && object.links > 1;
        if (object.parent.get() != directory && !has_more_names) || object.is_root() {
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

    /// Each directory that names the object, and how often. One name in its `parent` is not counted.
    pub fn further_names(
        &self,
        object: &Object,
    ) -> io::Result<impl Iterator<Item = io::Result<(NonZeroU64, u32)>>> {
        let [first, last] = [0, u64::MAX].map(|directory| pair(object.handle.get(), directory));
        Ok(self.links.range(&first[..]..=&last[..]).stored()?.map(|record| {
            let (key, count) = record.stored()?;
            let directory = NonZeroU64::new(records::split(key.value())?.1)
                .ok_or_else(|| damaged("a link has no directory"))?;
            Ok((directory, records::decode(count.value())?))
        }))
    }

    /// Whether `object` is `top`, or has a name below it.
    pub fn is_within(&self, object: &Object, top: NonZeroU64) -> io::Result<bool> {
        if object.handle == top || self.leads_up_to(object.parent, top)? {
            return Ok(true);
        }
        for name in self.further_names(object)? {
            let (directory, _) = name?;
            if self.leads_up_to(directory, top)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn leads_up_to(&self, mut directory: NonZeroU64, top: NonZeroU64) -> io::Result<bool> {
        for _ in 0..self.objects.len().stored()? {
            if directory == top || directory == self.root {
                return Ok(directory == top);
            }
            directory = self.object(directory)?.parent;
        }
        Err(damaged(format!("object {directory} is its own ancestor")))
    }

    /// Passes each chunk that it has from `first` to `last`, with its index, in no particular order.
    pub fn each_chunk(
        &self,
        object: &Object,
        [first, last]: [u64; 2],
        mut take: impl FnMut(u64, Chunk<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let [first, last] = [first, last].map(|index| pair(object.handle.get(), index));
        for record in self.chunks.range(&first[..]..=&last[..]).stored()? {
            let (key, bytes) = record.stored()?;
            take(records::split(key.value())?.1, Chunk::Inline(bytes.value()))?;
        }
        for record in self.blocks.range(&first[..]..=&last[..]).stored()? {
            let (key, block) = record.stored()?;
            take(records::split(key.value())?.1, Chunk::Block(Block::decode(block.value())?))?;
        }
        Ok(())
    }

    /// A chunk's bytes. Those of a block are verified against its checksum.
    pub fn bytes(&self, chunk: &Chunk<'_>) -> io::Result<Vec<u8>> {
        match chunk {
            Chunk::Inline(bytes) => Ok(bytes.to_vec()),
            Chunk::Block(block) => {
                let mut bytes = vec![0; block.length as usize];
                self.container.read_block(block, &mut bytes).map(|()| bytes)
            }
        }
    }

    /// Fills as much of `out` as the object reaches, and returns how much that is.
    pub fn read(&self, object: &Object, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let length = object.size.saturating_sub(offset).min(out.len() as u64);
        let out = &mut out[..length as usize];
        if length == 0 {
            return Ok(0);
        }
        out.fill(0);
        let indexes = [offset, offset + length - 1].map(|at| at / object.chunk_bytes);
        self.each_chunk(object, indexes, |index, chunk| {
            let start = index * object.chunk_bytes;
            if let (Chunk::Block(block), Some(skip)) = (&chunk, start.checked_sub(offset))
                && let Some(part) = out.get_mut(skip as usize..(skip + block.length) as usize)
            {
                return self.container.read_block(block, part);
            }
            copy_overlap((start, &self.bytes(&chunk)?), (offset, out));
            Ok(())
        })?;
        Ok(out.len())
    }
}
