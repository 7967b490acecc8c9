//! Counting what a volume holds, and checking that it all fits together.

use std::{io, os::unix::fs::MetadataExt};

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata};

use super::{
    records::{self, CHUNK_BYTES, DELETED, Object},
    store::Stored,
    tables::{Cursor, Snapshot},
};
use crate::node::{Kind, Space, Volume, damaged};

fn require(is_sound: bool, object: &Object, fault: &str) -> io::Result<()> {
    is_sound.then_some(()).ok_or_else(|| damaged(format!("object {} {fault}", object.handle)))
}

/// Returns how many chunks it has.
fn check_object(tables: &Snapshot, object: &Object) -> io::Result<u64> {
    let (mut chunks, mut stored, mut entries) = (0, 0, 0);
    tables.each_chunk(object, [0, u64::MAX], |index, bytes| {
        let length = bytes.len() as u64;
        (chunks, stored) = (chunks + 1, stored + length);
        let end = index.saturating_mul(CHUNK_BYTES).saturating_add(length);
        let fits = object.kind != Kind::Directory && length <= CHUNK_BYTES && end <= object.size;
        require(fits, object, "has bytes beyond its end")
    })?;
    require(stored == object.stored, object, "has lost or gained bytes")?;
    if let Ok(mut cursor) = Cursor::new(object, 0) {
        while let page @ [_, ..] = &tables.page(&mut cursor)?[..] {
            entries += page.len() as u64;
            let is_in_place = page.iter().all(|child| child.cookie == records::cookie(&child.name));
            require(is_in_place, object, "has an entry that cannot be looked up")?;
        }
        require(entries == object.size, object, "has lost or gained entries")?;
    }
    Ok(chunks)
}

impl Volume {
    /// Counts the objects and their bytes, which takes a step for each.
    pub fn space(&self) -> io::Result<Space> {
        self.count(&self.store().read()?)
    }

    fn count(&self, read: &ReadTransaction) -> io::Result<Space> {
        let file = self.store().file.0.metadata()?;
        let mut space = Space {
            file_bytes: file.len(),
            disk_bytes: file.blocks() * 512,
            available_bytes: self.store().file.available_bytes()?,
            unfreed_handles: read.open_table(DELETED).stored()?.len().stored()?,
            ..Space::default()
        };
        for record in Snapshot::of(read, self.root()?)?.objects.iter().stored()? {
            let object: Object = records::decode(record.stored()?.1.value())?;
            space.data_bytes = space.data_bytes.saturating_add(object.stored);
            *match object.kind {
                Kind::File => &mut space.files,
                Kind::Directory => &mut space.directories,
                Kind::Symlink => &mut space.symlinks,
            } += 1;
        }
        Ok(space)
    }

    /// Checks that the objects make one tree, that each has the entries or bytes that it should, and
    /// that nothing else is stored. Opening the volume has verified its checksums.
    pub fn check(&self) -> io::Result<Space> {
        let read = self.store().read()?;
        let tables = Snapshot::of(&read, self.root()?)?;
        let (root, mut handles) = (tables.object(tables.root)?, std::collections::HashSet::new());
        require(root.kind == Kind::Directory, &root, "is the root, and not a directory")?;
        let mut chunks = check_object(&tables, &root)?;
        tables.walk(&root, |_, child| {
            require(handles.insert(child.object.handle), &child.object, "has two names")?;
            check_object(&tables, &child.object).map(|more| chunks += more)
        })?;
        let named = handles.len() as u64;
        for (what, table, reached) in [
            ("objects", &tables.objects, named + 1),
            ("entries", &tables.entries, named),
            ("chunks", &tables.chunks, chunks),
        ] {
            let all = table.len().stored()?;
            if all != reached {
                return Err(damaged(format!("the root leads to {reached} of its {all} {what}")));
            }
        }
        for entry in read.open_table(DELETED).stored()?.iter().stored()? {
            let (handle, generation, _) = records::split(entry.stored()?.0.value())?;
            if let Some(object) = tables.find(handle)? {
                require(object.generation.get() != generation, &object, "is listed as deleted")?;
            }
        }
        self.count(&read)
    }
}
