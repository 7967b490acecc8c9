//! What one change leaves for the next: when to sync, and when freed blocks may be used again.
//!
//! A block is never overwritten. One that a change drops is used again only once that change is
//! durable, and every reader that began before it has ended.

use std::{
    collections::VecDeque,
    io, mem,
    ops::Range,
    sync::{Arc, Weak},
};

use super::{
    container::Container,
    records::{Block, Time},
};

/// Few enough that the pages which these commits replace should fit in the reserve.
const MAX_UNSYNCED_COMMITS: u32 = 64;
/// A sync is due once this many bytes of dropped blocks wait for it to be used again.
const MAX_DROPPED_BYTES: u64 = 32 << 20;
/// The part of the vacant pages that is left for the copies that each commit makes.
const TURNOVER_BYTES: u64 = 256 << 10;

/// Held by each reader. A durable commit that drops blocks starts a new one.
pub struct Epoch;

pub struct Writer {
    container: Arc<Container>,
    /// The time of the change under way, or else of the last.
    pub now: Time,
    change: Change,
    /// What the index has on the disk and does not use, as far as that is known.
    vacant_bytes: u64,
    /// Whether nothing has been committed since that was counted.
    pub(super) is_counted: bool,
    unsynced: Unsynced,
    /// The blocks that only readers of each epoch, or of an earlier one, can see. Oldest first.
    in_sight: VecDeque<(Weak<Epoch>, Vec<Range<u64>>)>,
}

#[derive(Default)]
struct Change {
    written: Vec<Range<u64>>,
    dropped: Vec<Range<u64>>,
    index_bytes: u64,
}

#[derive(Default)]
struct Unsynced {
    commits: u32,
    dropped: Vec<Range<u64>>,
    index_bytes: u64,
}

/// Joins neighbours, as most of a long file's blocks are.
pub fn push_range(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == range.start => last.end = range.end,
        _ if range.is_empty() => {}
        _ => ranges.push(range),
    }
}

impl Writer {
    pub fn new(container: Arc<Container>) -> Self {
        let (now, change, unsynced, in_sight) = Default::default();
        Self { container, now, change, vacant_bytes: 0, is_counted: false, unsynced, in_sight }
    }

    /// Refuses unless the index has room for `bytes` more, after all that is still in its cache.
    pub fn claim_index(&mut self, bytes: u64) -> io::Result<()> {
        self.change.index_bytes += bytes;
        let all = self.unsynced.index_bytes + self.change.index_bytes;
        self.container.require_room_for_index(all, self.vacant_bytes)
    }

    pub(super) fn note_vacant(&mut self, bytes: u64) {
        self.vacant_bytes = bytes.saturating_sub(TURNOVER_BYTES);
    }

    /// For a delete of many objects, which takes room until it is committed. `copied_bytes` is all
    /// that it has touched so far.
    pub fn claim_copies(&self, copied_bytes: u64) -> io::Result<()> {
        let copied = copied_bytes.min(self.container.index_length());
        self.container.require_room_for_index(copied, self.vacant_bytes)
    }

    pub fn write_block(&mut self, bytes: &[u8]) -> io::Result<Block> {
        let block = self.container.write_block(bytes)?;
        push_range(&mut self.change.written, block.pages());
        Ok(block)
    }

    pub fn drop_pages(&mut self, pages: Range<u64>) {
        push_range(&mut self.change.dropped, pages);
    }

    pub(super) fn begin(&mut self) {
        // In case the last change panicked.
        self.abort();
        self.release_unseen();
        self.now = self.now.next();
    }

    pub(super) fn abort(&mut self) {
        self.container.release(mem::take(&mut self.change).written);
    }

    /// Called before the commit, since one that fails may have reached the disk all the same.
    /// Returns whether a sync is due.
    pub(super) fn commit(&mut self) -> bool {
        let (change, unsynced) = (mem::take(&mut self.change), &mut self.unsynced);
        self.is_counted = false;
        unsynced.commits += 1;
        unsynced.index_bytes += change.index_bytes;
        unsynced.dropped.extend(change.dropped);
        let dropped: u64 = unsynced.dropped.iter().map(|it| it.end - it.start).sum();
        unsynced.commits >= MAX_UNSYNCED_COMMITS || dropped >= MAX_DROPPED_BYTES
    }

    /// The index may still point to the blocks that the change dropped. The next open will know.
    pub(super) fn note_failed_commit(&mut self) {
        self.unsynced.dropped.clear();
    }

    /// `end_epoch` starts a new one, and returns the old.
    pub(super) fn note_sync(&mut self, end_epoch: impl FnOnce() -> Arc<Epoch>) {
        let Unsynced { dropped, index_bytes, .. } = mem::take(&mut self.unsynced);
        self.vacant_bytes = self.vacant_bytes.saturating_sub(index_bytes);
        if !dropped.is_empty() {
            let epoch = Arc::downgrade(&end_epoch());
            self.in_sight.push_back((epoch, dropped));
        }
        self.release_unseen();
    }

    pub(super) fn is_synced(&self) -> bool {
        self.unsynced.commits == 0
    }

    fn release_unseen(&mut self) {
        while let Some((_, pages)) = self.in_sight.pop_front_if(|it| it.0.strong_count() == 0) {
            self.container.release(pages);
        }
    }
}
