//! The steps that changes are made of.

use std::{
    io::{self, ErrorKind},
    num::NonZeroU64,
};

use redb::ReadableTable;

use super::{
    change::Edit,
    paths::{Place, check_path},
};
use crate::{
    Grant,
    node::{
        Attributes, Existing, Kind, refuse,
        storage::{
            records::{self, CHUNK_BYTES, Object, Time, entry_key, pair},
            store::Stored,
            tables::Cursor,
        },
    },
};

pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// Generous for an object and its entry.
const OBJECT_BYTES: u64 = 1024;

impl Object {
    pub fn new(id: Grant, kind: Kind, [uid, gid]: [u32; 2], now: Time) -> Self {
        let [handle, generation] = records::numbers(id);
        let mode = match kind {
            Kind::File => 0o644,
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
        };
        let [accessed, modified, changed] = [now; 3];
        let (parent, size, stored, verifier) = (handle, 0, 0, None);
        Self {
            handle,
            generation,
            parent,
            kind,
            size,
            stored,
            mode,
            uid,
            gid,
            accessed,
            modified,
            changed,
            verifier,
        }
    }
}

/// The end of `length` bytes at `offset`, if a file may be that long.
fn end_of(offset: u64, length: usize) -> io::Result<u64> {
    match offset.checked_add(length as u64) {
        Some(end @ ..=MAX_FILE_BYTES) => Ok(end),
        _ => refuse(ErrorKind::FileTooLarge, format!("a file has at most {MAX_FILE_BYTES} bytes")),
    }
}

impl Edit<'_, '_> {
    pub fn save(&mut self, object: &mut Object) -> io::Result<()> {
        object.changed = self.now;
        let key = object.handle.get().to_be_bytes();
        self.tables.objects.insert(&key[..], &*records::encode(object)).stored().map(drop)
    }

    pub fn set(&mut self, object: &mut Object, attributes: Attributes) -> io::Result<()> {
        attributes.apply(object);
        self.save(object)
    }

    /// Notes that a directory has gained or lost an entry.
    pub fn count_entry(&mut self, directory: NonZeroU64, change: i64) -> io::Result<()> {
        let old = self.tables.object(directory)?;
        let size = old.size.saturating_add_signed(change);
        self.save(&mut Object { size, modified: self.now, ..old })
    }

    /// Leaves the directory's own record as it is.
    pub fn enter(
        &mut self,
        directory: NonZeroU64,
        name: &[u8],
        object: &mut Object,
    ) -> io::Result<()> {
        object.parent = directory;
        let (key, handle) = (entry_key(directory, name), records::encode(&object.handle));
        self.tables.entries.insert(&*key, &*handle).stored()?;
        self.save(object)
    }

    fn leave(&mut self, name: &[u8], object: &Object) -> io::Result<()> {
        self.tables.entries.remove(&*entry_key(object.parent, name)).stored()?;
        self.count_entry(object.parent, -1)
    }

    /// The identity of a new object, with the room for it.
    pub fn admit(&mut self) -> io::Result<Grant> {
        self.claim_room(OBJECT_BYTES)?;
        self.new_id()
    }

    pub fn create(&mut self, place: &Place, kind: Kind) -> io::Result<Object> {
        self.clear(place, kind, Existing::Refuse)?;
        let &Object { handle: directory, uid, gid, .. } = &place.directory;
        let mut object = Object::new(self.admit()?, kind, [uid, gid], self.now);
        self.enter(directory, &place.name, &mut object)?;
        self.count_entry(directory, 1).map(|()| object)
    }

    pub fn symlink(&mut self, place: &Place, target: &[u8]) -> io::Result<Object> {
        check_path(target)?;
        let mut link = self.create(place, Kind::Symlink)?;
        self.write(&mut link, 0, target).map(|()| link)
    }

    /// The file that is there, or else a new one.
    pub fn file(&mut self, place: Place) -> io::Result<Object> {
        match place.object {
            Some(object) => object.require(Kind::File).map(|()| object),
            None => self.create(&place, Kind::File),
        }
    }

    pub fn put_chunk(&mut self, object: &Object, index: u64, bytes: &[u8]) -> io::Result<()> {
        self.claim_room(bytes.len() as u64 + OBJECT_BYTES)?;
        self.tables.chunks.insert(&pair(object.handle.get(), index)[..], bytes).stored().map(drop)
    }

    fn chunk(&self, object: &Object, index: u64) -> io::Result<Vec<u8>> {
        let chunk = self.tables.chunks.get(&pair(object.handle.get(), index)[..]).stored()?;
        Ok(chunk.map_or(Vec::new(), |bytes| bytes.value().into()))
    }

    pub fn write(&mut self, object: &mut Object, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let (end, mut rest) = (end_of(offset, bytes.len())?, bytes);
        while !rest.is_empty() {
            let at = end - rest.len() as u64;
            let (index, start) = (at / CHUNK_BYTES, (at % CHUNK_BYTES) as usize);
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(CHUNK_BYTES as usize - start));
            let mut chunk = self.chunk(object, index)?;
            let (had, has) = (chunk.len(), chunk.len().max(start + piece.len()));
            if piece.len() == has {
                self.put_chunk(object, index, piece)?;
            } else {
                chunk.resize(has, 0);
                chunk[start..][..piece.len()].copy_from_slice(piece);
                self.put_chunk(object, index, &chunk)?;
            }
            object.stored = object.stored.saturating_add((has - had) as u64);
        }
        (object.size, object.modified) = (object.size.max(end), self.now);
        self.save(object)
    }

    /// Growing makes a hole, which takes no space.
    pub fn resize(&mut self, object: &mut Object, size: u64) -> io::Result<()> {
        end_of(size, 0)?;
        if size < object.size {
            let (index, kept) = (size / CHUNK_BYTES, (size % CHUNK_BYTES) as usize);
            let mut last = self.chunk(object, index)?;
            last.truncate(kept);
            self.cut(object, index)?;
            if !last.is_empty() {
                // No room is claimed, so that this works on a full disk.
                self.tables
                    .chunks
                    .insert(&pair(object.handle.get(), index)[..], &*last)
                    .stored()?;
                object.stored += last.len() as u64;
            }
        }
        (object.size, object.modified) = (size, self.now);
        self.save(object)
    }

    /// Removes its chunks from `first` on.
    fn cut(&mut self, object: &mut Object, first: u64) -> io::Result<()> {
        self.note_freed_room();
        let [first, last] = [first, u64::MAX].map(|index| pair(object.handle.get(), index));
        let removed = self.tables.chunks.retain_in(&first[..]..=&last[..], |_, bytes| {
            object.stored = object.stored.saturating_sub(bytes.len() as u64);
            false
        });
        removed.stored()
    }

    /// A file, a link or an empty directory.
    pub fn remove(&mut self, name: &[u8], object: &Object) -> io::Result<()> {
        if object.kind == Kind::Directory && object.size > 0 {
            return refuse(ErrorKind::DirectoryNotEmpty, "the directory is not empty");
        }
        self.retire_id(object.id())?;
        self.cut(&mut object.clone(), 0)?;
        self.tables.objects.remove(&object.handle.get().to_be_bytes()[..]).stored()?;
        self.leave(name, object)
    }

    pub fn remove_all(&mut self, place: &Place) -> io::Result<()> {
        let mut doomed = vec![(place.name.clone(), place.entry()?.handle)];
        while let Some((name, handle)) = doomed.pop() {
            let object = self.tables.object(handle)?;
            let page = match Cursor::new(&object, 0) {
                Ok(mut cursor) => self.tables.page(&mut cursor)?,
                Err(_) => Vec::new(),
            };
            if page.is_empty() {
                self.remove(&name, &object)?;
            } else {
                doomed.push((name, handle));
                doomed.extend(page.into_iter().map(|child| (child.name, child.object.handle)));
            }
        }
        Ok(())
    }

    /// Makes way for an object of this kind.
    pub fn clear(&mut self, place: &Place, kind: Kind, existing: Existing) -> io::Result<()> {
        match (&place.object, existing) {
            (None, _) => Ok(()),
            (Some(_), Existing::Refuse) => refuse(ErrorKind::AlreadyExists, "it already exists"),
            (Some(old), Existing::Replace) => {
                if kind == Kind::Directory {
                    old.require(Kind::Directory)?;
                } else if old.kind == Kind::Directory {
                    old.require(Kind::File)?;
                }
                self.remove(&place.name, place.entry()?)
            }
        }
    }

    pub fn rename(&mut self, from: &Place, to: &Place, existing: Existing) -> io::Result<()> {
        let mut object = from.entry()?.clone();
        if self.tables.is_within(&to.directory, &object)? {
            return refuse(ErrorKind::InvalidInput, "a directory cannot move into itself");
        }
        let is_same = to.object.as_ref().is_some_and(|it| it.handle == object.handle);
        if is_same && existing == Existing::Replace {
            return Ok(());
        }
        self.clear(to, object.kind, existing)?;
        self.leave(&from.name, &object)?;
        self.enter(to.directory.handle, &to.name, &mut object)?;
        self.count_entry(to.directory.handle, 1)
    }
}
