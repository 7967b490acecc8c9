//! Copying trees, and moving them between volumes.

use std::{
    io::{self, ErrorKind},
    num::NonZeroU64,
    path::Path,
    sync::{Arc, Mutex},
};

use super::{change::Edit, paths::Last};
use crate::node::{
    Existing, Kind, Volume, between, lock, refuse,
    storage::{records::Object, store::Sync, tables::Snapshot},
};

/// A move takes its turn in two volumes, so two in opposite directions could wait for each other.
static MOVING: Mutex<()> = Mutex::new(());

impl Volume {
    /// Copies an object and all below it, as they stood at one moment, with their modes and times.
    /// Symbolic links are copied as links. Each copy has an identity of its own, so two names of one
    /// file give two files.
    pub fn copy(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        existing: Existing,
    ) -> io::Result<()> {
        self.copy_to(from, self, to, existing)
    }

    /// Like [`copy`](Self::copy), into another volume.
    pub fn copy_to(
        &self,
        from: impl AsRef<Path>,
        other: &Self,
        to: impl AsRef<Path>,
        existing: Existing,
    ) -> io::Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        let copied =
            self.reserve_for(from, other).and_then(|()| self.paste(from, other, to, existing));
        copied.map_err(between(from, to))
    }

    /// Copies to another volume and then deletes here, with no other change here in between. A crash
    /// can leave the objects in both, and never in neither.
    pub fn move_to(
        &self,
        from: impl AsRef<Path>,
        other: &Self,
        to: impl AsRef<Path>,
        existing: Existing,
    ) -> io::Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        if self.is(other) {
            return self.rename(from, to, existing);
        }
        let moved = self.reserve_for(from, other).and_then(|()| {
            let _turn = lock(&MOVING);
            self.change(Sync::Now, |edit| {
                // The copy reads a snapshot, which does not have this until it is committed.
                edit.remove_all(&edit.tables.locate(from, Last::Keep)?)?;
                edit.forbid_repeat();
                self.paste(from, other, to, existing)
            })
        });
        moved.map_err(between(from, to))
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Stocks the pool of `other` first, so that a long copy is not undone for want of a handle.
    fn reserve_for(&self, from: &Path, other: &Self) -> io::Result<()> {
        let (source, mut count) = (self.snapshot()?, 1);
        source.walk(&source.locate(from, Last::Keep)?.found()?, |_, _| {
            count += 1;
            Ok(())
        })?;
        other.reserve_handles(count)
    }

    fn paste(&self, from: &Path, other: &Self, to: &Path, existing: Existing) -> io::Result<()> {
        other.change(Sync::Now, |edit| {
            let source = self.snapshot()?;
            let top = source.locate(from, Last::Keep)?.found()?;
            let place = edit.tables.locate(to, Last::Keep)?;
            let is_onto = place.object.as_ref().is_some_and(|it| it.handle == top.handle);
            if self.is(other) && (is_onto || source.is_within(&place.directory, top.handle)?) {
                return refuse(
                    ErrorKind::InvalidInput,
                    "nothing can be copied onto or into itself",
                );
            }
            edit.clear(&place, top.kind, existing)?;
            let first = edit.copy_one(&source, &top, place.directory.handle, &place.name)?;
            let mut above = vec![(first, top.modified)];
            source.walk(&top, |depth, child| {
                above.truncate(depth + 1);
                let (parent, modified) = above[depth];
                let copy = edit.copy_one(&source, &child.object, parent, &child.name)?;
                above.push((copy, child.object.modified));
                edit.store(&Object { modified, ..edit.tables.object(parent)? })
            })
        })
    }
}

impl Edit<'_, '_> {
    /// Returns the copy's handle. A directory's copy is empty.
    fn copy_one(
        &mut self,
        source: &Snapshot,
        original: &Object,
        directory: NonZeroU64,
        name: &[u8],
    ) -> io::Result<NonZeroU64> {
        let &Object { kind, mode, uid, gid, accessed, modified, device, chunk_bytes, .. } =
            original;
        let size = if kind == Kind::Directory { 0 } else { original.size };
        let new = Object::new(self.admit()?, kind, [uid, gid], self.now);
        let mut copy = Object { size, mode, accessed, modified, device, chunk_bytes, ..new };
        source.each_chunk(original, [0, u64::MAX], |index, chunk| {
            self.put_chunk(&mut copy, index, &source.bytes(&chunk)?)
        })?;
        self.add_name(directory, name, &mut copy).map(|()| copy.handle)
    }
}
