//! From format 1 to format 2, within the same file.
//!
//! Every record of format 1 is one of format 2 as well, so one small commit changes the format. The
//! rest is done in steps that a crash or a full disk may cut short. The volume works without them,
//! and each open for writing goes on with them.

use std::{collections::HashMap, io, num::NonZeroU64, ops::Bound};

use redb::{Database, ReadableTable};

use super::{
    records::{
        self, BLOCKS, CHUNK_BYTES, CHUNKS, HEAD, MAX_INLINE_BYTES, MIGRATING_KEY, OBJECTS, Object,
        PAGE_BYTES,
    },
    store::{self, Store, Stored, Sync},
};
use crate::node::Kind;

/// How many directories or chunks one commit converts.
const RECORDS_PER_COMMIT: usize = 256;
const MAX_ROUNDS: u32 = 64;

pub fn begin(database: &Database) -> io::Result<()> {
    let write = database.begin_write().stored()?;
    store::set_format(&write)?;
    store::set_head(&write, MIGRATING_KEY, &())?;
    write.commit().stored()
}

pub fn finish(store: &Store) -> io::Result<()> {
    if store::head::<()>(&*store.read()?, MIGRATING_KEY)?.is_none() {
        return Ok(());
    }
    tracing::info!("moving the volume from format 1, which reads and writes all of it");
    count_links(store)?;
    // Each round moves what the disk has room for, and then gets as much back by compacting.
    for round in 0..MAX_ROUNDS {
        // Compacting fills the holes that lie below the pages in use.
        let (used, room) = (store.used_index_bytes()?, store.file().room()?.usable_bytes());
        let Some(room) = room.checked_sub(store.container.index_holes(used)?) else {
            break;
        };
        // Each round reads all that is left, so many small rounds would take too long.
        if round > 0 && room < used / 16 {
            break;
        }
        let is_done = move_chunks(store, room / 2)?;
        store.compact()?;
        if is_done {
            return store.write(Sync::Now, |write, _| {
                write.open_table(HEAD).stored()?.remove(MIGRATING_KEY).stored().map(drop)
            });
        }
    }
    tracing::warn!("the disk has too little room to finish the move, so starts stay slow");
    Ok(())
}

fn count_links(store: &Store) -> io::Result<()> {
    let (mut uncounted, mut subdirectories) = (Vec::new(), HashMap::<NonZeroU64, u32>::new());
    for record in store.read()?.open_table(OBJECTS).stored()?.iter().stored()? {
        let object = Object::decode(record.stored()?.1.value())?;
        if object.kind == Kind::Directory {
            *subdirectories.entry(object.parent).or_default() += u32::from(!object.is_root());
            if object.links == 1 {
                uncounted.push(object);
            }
        }
    }
    for directories in uncounted.chunks_mut(RECORDS_PER_COMMIT) {
        store.write(Sync::Now, |write, _| {
            let mut objects = write.open_table(OBJECTS).stored()?;
            for directory in directories {
                directory.links = 2 + subdirectories.get(&directory.handle).unwrap_or(&0);
                objects.insert(&directory.key()[..], &*directory.encode()).stored()?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// Moves long chunks to blocks, as far as `room` goes. Returns whether those were all.
fn move_chunks(store: &Store, mut room: u64) -> io::Result<bool> {
    let mut after = Vec::new();
    loop {
        let end = store.write(Sync::Now, |write, writer| {
            let mut chunks = write.open_table(CHUNKS).stored()?;
            let (mut moved, mut end) = (Vec::new(), Some(true));
            for record in chunks.range((Bound::Excluded(&*after), Bound::Unbounded)).stored()? {
                let (key, bytes) = record.stored()?;
                let length = bytes.value().len() as u64;
                if length <= MAX_INLINE_BYTES as u64 || length > CHUNK_BYTES {
                    continue;
                }
                let needed = length.next_multiple_of(PAGE_BYTES);
                if moved.len() == RECORDS_PER_COMMIT || needed > room {
                    end = (needed > room).then_some(false);
                    break;
                }
                room -= needed;
                moved.push((key.value().to_vec(), writer.write_block(bytes.value())?));
            }
            let mut blocks = write.open_table(BLOCKS).stored()?;
            for (key, block) in moved {
                chunks.remove(&*key).stored()?;
                blocks.insert(&*key, &*records::encode(&block)).stored()?;
                after = key;
            }
            Ok(end)
        })?;
        if let Some(has_moved_all) = end {
            return Ok(has_moved_all);
        }
    }
}
