//! The steps that make, name and delete objects.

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
        Attributes, Existing, Kind, damaged, refuse,
        storage::{
            records::{self, CHUNK_BYTES, Object, Time, entry_key, pair},
            store::Stored,
            tables::Cursor,
        },
    },
};

/// The most names that one object may have, as in ext4.
pub const MAX_LINKS: u32 = 65_000;
/// A generous estimate of what an object and its entry take in the index.
pub const OBJECT_BYTES: u64 = 1024;
/// An estimate of the index's pages that one delete copies.
const COPIED_BYTES: u64 = 16 << 10;
/// The volume's reserve has room for deleting this many at once.
pub const FEW_OBJECTS: u64 = 8;

impl Object {
    /// An object that has no name yet.
    pub fn new(id: Grant, kind: Kind, [uid, gid]: [u32; 2], now: Time) -> Self {
        let [handle, generation] = records::numbers(id);
        let mode = match kind {
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
            _ => 0o644,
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
            links: if kind == Kind::Directory { 2 } else { 0 },
            device: [0; 2],
            chunk_bytes: CHUNK_BYTES,
        }
    }
}

impl Edit<'_, '_> {
    /// Writes the object's record as it is.
    pub fn store(&mut self, object: &Object) -> io::Result<()> {
        self.tables.objects.insert(&object.key()[..], &*object.encode()).stored().map(drop)
    }

    /// Marks the object as changed now, and writes its record.
    pub fn save(&mut self, object: &mut Object) -> io::Result<()> {
        (object.changed, object.verifier) = (self.now, None);
        self.store(object)
    }

    pub fn set(&mut self, object: &mut Object, attributes: Attributes) -> io::Result<()> {
        attributes.apply(object);
        self.save(object)
    }

    /// Notes that a directory has gained or lost an entry of this kind.
    fn count_entry(&mut self, directory: NonZeroU64, kind: Kind, change: i32) -> io::Result<()> {
        let mut directory = self.tables.object(directory)?;
        directory.size = directory.size.saturating_add_signed(change.into());
        if kind == Kind::Directory && directory.links > 1 {
            directory.links = directory.links.saturating_add_signed(change).max(1);
        }
        directory.modified = self.now;
        self.save(&mut directory)
    }

    /// Notes a name gained or lost, other than the one in its `parent`. Returns false if it had none to lose.
    fn count_link(
        &mut self,
        object: &Object,
        directory: NonZeroU64,
        change: i32,
    ) -> io::Result<bool> {
        let (key, links) = (pair(object.handle.get(), directory.get()), &mut self.tables.links);
        let old = links.get(&key[..]).stored()?.map(|it| records::decode::<u32>(it.value()));
        match old.unwrap_or(Ok(0))?.checked_add_signed(change) {
            None => Ok(false),
            Some(0) => links.remove(&key[..]).stored().map(|_| true),
            Some(count) => links.insert(&key[..], &*records::encode(&count)).stored().map(|_| true),
        }
    }

    pub fn add_name(
        &mut self,
        directory: NonZeroU64,
        name: &[u8],
        object: &mut Object,
    ) -> io::Result<()> {
        if object.kind == Kind::Directory || object.links == 0 {
            object.parent = directory;
        } else {
            self.count_link(object, directory, 1)?;
        }
        if object.kind != Kind::Directory {
            object.links = object.links.saturating_add(1);
        }
        let (key, handle) = (entry_key(directory, name), records::encode(&object.handle));
        self.tables.entries.insert(&*key, &*handle).stored()?;
        self.save(object)?;
        self.count_entry(directory, object.kind, 1)
    }

    /// The caller saves or deletes the object.
    fn drop_name(
        &mut self,
        directory: NonZeroU64,
        name: &[u8],
        object: &mut Object,
    ) -> io::Result<()> {
        self.tables.entries.remove(&*entry_key(directory, name)).stored()?;
        if object.kind != Kind::Directory {
            object.links -= 1;
            if object.links > 0 && !self.count_link(object, directory, -1)? {
                object.parent = self.another_parent(object)?;
                self.count_link(object, object.parent, -1)?;
            }
        }
        self.count_entry(directory, object.kind, -1)
    }

    fn another_parent(&self, object: &Object) -> io::Result<NonZeroU64> {
        match self.tables.further_names(object)?.next() {
            Some(name) => name.map(|(directory, _)| directory),
            None => Err(damaged(format!("object {} miscounts its links", object.handle))),
        }
    }

    /// The identity of a new object, with the room for it.
    pub fn admit(&mut self) -> io::Result<Grant> {
        self.writer.claim_index(OBJECT_BYTES)?;
        self.new_id()
    }

    pub fn create(&mut self, place: &Place, kind: Kind) -> io::Result<Object> {
        self.clear(place, kind, Existing::Refuse)?;
        let &Object { handle: directory, uid, gid, .. } = &place.directory;
        let mut object = Object::new(self.admit()?, kind, [uid, gid], self.now);
        self.add_name(directory, &place.name, &mut object).map(|()| object)
    }

    pub fn symlink(&mut self, place: &Place, target: &[u8]) -> io::Result<Object> {
        check_path(target)?;
        let mut link = self.create(place, Kind::Symlink)?;
        self.write(&mut link, 0, target).map(|()| link)
    }

    /// Gives it one more name.
    pub fn link(&mut self, object: &mut Object, place: &Place) -> io::Result<()> {
        self.clear(place, object.kind, Existing::Refuse)?;
        if object.kind == Kind::Directory {
            return refuse(ErrorKind::IsADirectory, "a directory has only one name");
        } else if object.links >= MAX_LINKS {
            return refuse(ErrorKind::TooManyLinks, format!("it has {MAX_LINKS} names already"));
        }
        self.writer.claim_index(OBJECT_BYTES)?;
        self.add_name(place.directory.handle, &place.name, object)
    }

    /// The file that is there, or else a new one.
    pub fn file(&mut self, place: Place) -> io::Result<Object> {
        match place.object {
            Some(object) => object.require(Kind::File).map(|()| object),
            None => self.create(&place, Kind::File),
        }
    }

    /// Removes a name, unless it is of a directory that has entries. An object goes with its last name.
    pub fn remove(&mut self, place: &Place) -> io::Result<()> {
        self.unlink(place.directory.handle, &place.name, place.entry()?.clone())
    }

    fn unlink(&mut self, directory: NonZeroU64, name: &[u8], mut object: Object) -> io::Result<()> {
        if object.kind == Kind::Directory && object.size > 0 {
            return refuse(ErrorKind::DirectoryNotEmpty, "the directory is not empty");
        }
        self.deletes += 1;
        if self.deletes > FEW_OBJECTS {
            self.writer.claim_copies(self.deletes * COPIED_BYTES)?;
        }
        self.drop_name(directory, name, &mut object)?;
        if object.kind != Kind::Directory && object.links > 0 {
            return self.save(&mut object);
        }
        self.retire_id(object.id())?;
        self.drop_chunks(&mut object, 0)?;
        self.tables.objects.remove(&object.key()[..]).stored().map(drop)
    }

    /// On a full disk, this refuses a tree of more than a few objects.
    pub fn remove_all(&mut self, place: &Place) -> io::Result<()> {
        self.remove_some(place, u64::MAX).map(drop)
    }

    /// Deletes up to `most` objects of a tree, from below. Returns whether it is gone.
    pub fn remove_some(&mut self, place: &Place, most: u64) -> io::Result<bool> {
        let mut doomed = vec![(place.directory.handle, place.name.clone(), place.entry()?.handle)];
        let mut removed = 0;
        while let Some((directory, name, handle)) = doomed.pop() {
            let object = self.tables.object(handle)?;
            let page = match Cursor::new(&object, 0) {
                Ok(mut cursor) => self.tables.page(&mut cursor)?,
                Err(_) => Vec::new(),
            };
            if page.is_empty() {
                if removed == most {
                    return Ok(false);
                }
                self.unlink(directory, &name, object)?;
                removed += 1;
            } else if let Some(lost) = page.iter().find(|it| it.cookie != records::cookie(&it.name))
            {
                // It could never be removed, and this would never end.
                return Err(damaged(format!("object {} is out of its place", lost.object.handle)));
            } else {
                doomed.push((directory, name, handle));
                doomed.extend(page.into_iter().map(|it| (handle, it.name, it.object.handle)));
            }
        }
        Ok(true)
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
                self.remove(place)
            }
        }
    }

    pub fn rename(&mut self, from: &Place, to: &Place, existing: Existing) -> io::Result<()> {
        let mut object = from.entry()?.clone();
        if self.tables.is_within(&to.directory, object.handle)? {
            return refuse(ErrorKind::InvalidInput, "a directory cannot move into itself");
        }
        let is_same = to.object.as_ref().is_some_and(|it| it.handle == object.handle);
        if is_same && existing == Existing::Replace {
            return Ok(());
        }
        // A client renames a file to delete it while it is open, so this is refused as late as can be.
        if to.object.is_none() && to.name.len() > from.name.len() {
            self.tables.container.require_reserve()?;
        }
        self.clear(to, object.kind, existing)?;
        self.drop_name(from.directory.handle, &from.name, &mut object)?;
        self.add_name(to.directory.handle, &to.name, &mut object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::{
        Volume,
        storage::{
            records::{Label, grant},
            store::{Store, Sync},
        },
    };

    #[test]
    fn a_file_takes_65_000_names_and_another_only_after_it_has_lost_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("v");
        let label = Label { id: [0; 16], ledger: "default".into(), owner: "v".into() };
        Store::create(&path, &label).unwrap();
        let volume = Volume::open(&path).unwrap();
        volume.store_root(grant(1, 1).unwrap()).unwrap();
        // In one change, since each would wait for a sync.
        let linked = volume.change(Sync::Now, |edit| {
            let root = edit.tables.object(edit.tables.root)?;
            let mut file = Object::new(grant(2, 1).unwrap(), Kind::File, [0; 2], edit.now);
            edit.add_name(root.handle, b"0", &mut file)?;
            for n in 1..65_000 {
                let place = edit.tables.place(root.clone(), n.to_string().as_bytes())?;
                edit.link(&mut file, &place)?;
            }
            Ok(())
        });
        linked.unwrap();

        assert_eq!(volume.hard_link("0", "more").unwrap_err().kind(), ErrorKind::TooManyLinks);
        volume.rename("1", "renamed", Existing::Refuse).unwrap();
        volume.remove("2").unwrap();
        volume.hard_link("0", "more").unwrap();
        assert_eq!(volume.metadata("more").unwrap().links, 65_000);
        assert_eq!(volume.check().unwrap().files, 1);
    }
}
