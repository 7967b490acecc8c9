//! Counting what a volume holds, and checking that it all fits together.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ffi::OsStr,
    io,
    num::NonZeroU64,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::PathBuf,
};

use redb::{ReadableTable, ReadableTableMetadata};

use super::{
    records::{self, DELETED, Object},
    store::{self, Reading, Stored},
    tables::{Cursor, Snapshot},
};
use crate::node::{Kind, Space, Volume, damaged};

const MAX_DAMAGED_FILES_NAMED: usize = 20;

fn require(is_sound: bool, object: &Object, fault: &str) -> io::Result<()> {
    if is_sound { Ok(()) } else { Err(damaged(format!("object {} {fault}", object.handle))) }
}

/// What a walk from the root has found.
#[derive(Default)]
struct Reached {
    objects: HashSet<NonZeroU64>,
    entries: u64,
    chunks: u64,
    /// For each object of several names, how many it has in each directory.
    names: HashMap<NonZeroU64, BTreeMap<NonZeroU64, u32>>,
    damaged_files: u64,
    damaged_paths: Vec<PathBuf>,
}

impl Reached {
    /// Returns whether its bytes match their checksums.
    fn check_object(&mut self, tables: &Snapshot, object: &Object) -> io::Result<bool> {
        let (mut stored, mut is_intact) = (0, true);
        tables.each_chunk(object, [0, u64::MAX], |index, chunk| {
            let length = chunk.length();
            (self.chunks, stored) = (self.chunks + 1, stored + length);
            is_intact &= tables.bytes(&chunk).is_ok();
            let end = index.saturating_mul(object.chunk_bytes).saturating_add(length);
            let has_bytes = matches!(object.kind, Kind::File | Kind::Symlink);
            let fits = has_bytes && length <= object.chunk_bytes && end <= object.size;
            require(fits, object, "has bytes beyond its end")
        })?;
        require(stored == object.stored, object, "has lost or gained bytes")?;
        if let Ok(mut cursor) = Cursor::new(object, 0) {
            let (mut entries, mut links) = (0, 2);
            while let page @ [_, ..] = &tables.page(&mut cursor)?[..] {
                entries += page.len() as u64;
                links += page.iter().filter(|it| it.object.kind == Kind::Directory).count() as u64;
                let is_in_place = page.iter().all(|it| it.cookie == records::cookie(&it.name));
                require(is_in_place, object, "has an entry that cannot be looked up")?;
            }
            require(entries == object.size, object, "has lost or gained entries")?;
            require([1, links].contains(&object.links.into()), object, "miscounts its links")?;
        }
        Ok(is_intact)
    }

    fn walk(&mut self, tables: &Snapshot, root: &Object) -> io::Result<()> {
        self.check_object(tables, root)?;
        let mut above = vec![(root.handle, b"/".to_vec())];
        tables.walk(root, |depth, child| {
            let object = &child.object;
            above.truncate(depth + 1);
            above.push((object.handle, child.name.clone()));
            self.entries += 1;
            let is_first = self.objects.insert(object.handle);
            if object.kind != Kind::Directory && object.links > 1 {
                *self.names.entry(object.handle).or_default().entry(above[depth].0).or_default() +=
                    1;
            } else {
                require(is_first, object, "has two names")?;
            }
            if is_first && !self.check_object(tables, object)? {
                self.damaged_files += 1;
                if self.damaged_paths.len() < MAX_DAMAGED_FILES_NAMED {
                    let path = above.iter().map(|(_, name)| OsStr::from_bytes(name));
                    self.damaged_paths.push(path.collect());
                }
            }
            Ok(())
        })
    }

    /// Returns how many records of links there should be.
    fn check_names(&self, tables: &Snapshot) -> io::Result<u64> {
        let mut records = 0;
        for (&handle, found) in &self.names {
            let object = tables.object(handle)?;
            let mut listed: BTreeMap<_, _> =
                tables.further_names(&object)?.collect::<io::Result<_>>()?;
            records += listed.len() as u64;
            let in_parent = listed.entry(object.parent).or_default();
            *in_parent = in_parent.saturating_add(1);
            let agree = listed == *found && found.values().sum::<u32>() == object.links;
            require(agree, &object, "miscounts its links")?;
        }
        Ok(records)
    }
}

impl Volume {
    /// Counts the objects and their bytes. This reads the record of every object.
    pub fn space(&self) -> io::Result<Space> {
        self.count(&self.store().read()?)
    }

    fn count(&self, read: &Reading) -> io::Result<Space> {
        let file = self.store().file().0.metadata()?;
        let mut space = Space {
            file_bytes: file.len(),
            disk_bytes: file.blocks() * 512,
            available_bytes: self.store().file().room()?.available_bytes,
            unfreed_handles: read.open_table(DELETED).stored()?.len().stored()?,
            ..Space::default()
        };
        for record in Snapshot::of(read, self.root()?)?.objects.iter().stored()? {
            let object = Object::decode(record.stored()?.1.value())?;
            space.data_bytes = space.data_bytes.saturating_add(object.stored);
            *match object.kind {
                Kind::File => &mut space.files,
                Kind::Directory => &mut space.directories,
                Kind::Symlink => &mut space.symlinks,
                _ => &mut space.special_files,
            } += 1;
        }
        Ok(space)
    }

    /// Reads all of the volume. It checks that the objects make one tree, that each has the entries
    /// or bytes that it should, and that nothing else is stored. The error names damaged files.
    pub fn check(&self) -> io::Result<Space> {
        let read = self.store().read()?;
        let tables = Snapshot::of(&read, self.root()?)?;
        let (root, mut reached) = (tables.object(tables.root)?, Reached::default());
        require(root.kind == Kind::Directory, &root, "is the root, and not a directory")?;
        reached.walk(&tables, &root)?;
        let [objects, entries, inline, blocks, links] =
            [&tables.objects, &tables.entries, &tables.chunks, &tables.blocks, &tables.links]
                .map(|table| table.len().stored());
        for (what, all, reached) in [
            ("objects", objects?, reached.objects.len() as u64 + 1),
            ("entries", entries?, reached.entries),
            ("chunks", inline? + blocks?, reached.chunks),
            ("links", links?, reached.check_names(&tables)?),
        ] {
            if all != reached {
                return Err(damaged(format!("the root leads to {reached} of its {all} {what}")));
            }
        }
        tables.container.free_space_around(store::used_pages(&tables.blocks)?)?;
        for entry in read.open_table(DELETED).stored()?.iter().stored()? {
            let (handle, generation, _) = records::split(entry.stored()?.0.value())?;
            if let Some(object) = tables.find(handle)? {
                require(object.generation.get() != generation, &object, "is listed as deleted")?;
            }
        }
        if let Reached { damaged_files: count @ 1.., damaged_paths: paths, .. } = reached {
            return Err(damaged(format!(
                "bytes fail their checksums in {count} of its files, among them {paths:?}; replace or delete those"
            )));
        }
        self.count(&read)
    }
}
