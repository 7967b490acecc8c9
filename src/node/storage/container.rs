//! Sharing the volume's file between the index and the blocks, and keeping both within the disk.
//!
//! A block that finds no room fails only the change that wanted it. But redb fails for good if a
//! write of its own does. So the file has a reserve, which holds nothing and takes room on the disk,
//! and which is given up bit by bit when the index finds the disk full. Deletes live on that.

use std::{
    borrow::Cow,
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    disk::LockedFile,
    free_space::FreeSpace,
    layout::Layout,
    records::{Block, PAGE_BYTES},
};
use crate::node::{damaged, lock};

const MIN_RESERVE_BYTES: u64 = 256 << 10;
const MAX_RESERVE_BYTES: u64 = 1 << 20;
/// Small, since whatever has filled the disk may take what the index does not.
const RESERVE_STEP_BYTES: u64 = 32 << 10;
/// When this much is freed at once, the long gaps go back to the disk. Others do once that is full.
const LARGE_RELEASE_BYTES: u64 = 16 << 20;
const LONG_GAP_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub struct Container {
    pub file: LockedFile,
    /// Replaced under the lock of `space`. Readers never wait for that one.
    layout: Mutex<Arc<Layout>>,
    space: Mutex<FileSpace>,
    has_unsynced_blocks: AtomicBool,
}

#[derive(Debug, Default)]
struct FileSpace {
    /// Empty until [`Container::find_free_space`].
    free: FreeSpace,
    /// How much of the reserve has been given up. `None` if that is unknown, as after an open.
    spent_bytes: Option<u64>,
    cannot_punch: bool,
}

fn full() -> io::Error {
    io::Error::new(ErrorKind::StorageFull, "the volume's disk is full; delete something")
}

pub fn failed(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("the volume has failed; open it again: {cause}"))
}

pub fn is_full(error: &io::Error) -> bool {
    use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

fn full_or_failed(error: io::Error) -> io::Error {
    if is_full(&error) { full() } else { failed(error) }
}

impl Container {
    pub fn new(file: LockedFile) -> io::Result<Self> {
        let layout = Mutex::new(Arc::new(Layout::load(&file.0)?));
        Ok(Self { file, layout, space: Mutex::default(), has_unsynced_blocks: false.into() })
    }

    fn layout(&self) -> Arc<Layout> {
        lock(&self.layout).clone()
    }

    /// `used` is the pages of all blocks. Fails if they overlap each other or the index.
    pub fn free_space_around(&self, mut used: Vec<Range<u64>>) -> io::Result<FreeSpace> {
        used.extend(self.layout().ranges());
        FreeSpace::around(used).ok_or_else(|| damaged("two things have one place in its file"))
    }

    /// Must be called before anything is added to the file.
    pub fn find_free_space(&self, used: Vec<Range<u64>>) -> io::Result<()> {
        let free = self.free_space_around(used)?;
        lock(&self.space).free = free;
        Ok(())
    }

    /// Must be called before any block is written. It saves the layout, without which an open would
    /// take the block for a part of the index.
    pub fn establish_reserve(&self) -> io::Result<()> {
        let mut space = lock(&self.space);
        if self.layout().reserve.is_empty() {
            let bytes =
                (self.file.room()?.total_bytes / 16).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES);
            let reserve = self.take_range(&mut space, bytes.next_multiple_of(PAGE_BYTES))?;
            self.save(Layout { reserve, ..Layout::clone(&self.layout()) })?;
        }
        // On a full disk, what is left of it has to do.
        self.fill_reserve(&mut space)
            .or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
    }

    fn save(&self, mut layout: Layout) -> io::Result<()> {
        layout.save(&self.file.0)?;
        *lock(&self.layout) = Arc::new(layout);
        Ok(())
    }

    /// A part of the file for the layout, which takes no room on the disk until it is written.
    fn take_range(&self, space: &mut FileSpace, bytes: u64) -> io::Result<Range<u64>> {
        if !self.layout().is_saved() {
            self.save(Layout::clone(&self.layout()))?;
        }
        let range = space.free.take(bytes).ok_or_else(full)?;
        if self.file.0.metadata()?.len() < range.end {
            self.file.0.set_len(range.end)?;
        }
        Ok(range)
    }

    /// The room that the volume may still take on the disk, plus what it has taken and does not use.
    pub fn available_bytes(&self) -> io::Result<u64> {
        let used = lock(&self.space).free.used_bytes().saturating_sub(self.index_holes(u64::MAX)?);
        let on_disk = self.file.0.metadata()?.blocks() * 512;
        Ok(self.file.room()?.usable_bytes() + on_disk.saturating_sub(used))
    }

    /// Returns whether there were any to punch.
    fn punch_holes(&self, space: &mut FileSpace, least_bytes: u64) -> bool {
        let holes = space.free.make_holes(least_bytes);
        for hole in &holes {
            space.cannot_punch |= self.file.deallocate(hole).is_err();
        }
        !holes.is_empty()
    }

    /// Punches every gap, and returns whether there were any. It syncs, since some file systems count
    /// a hole as free only once it is durable.
    fn give_gaps_back(&self, space: &mut FileSpace) -> io::Result<bool> {
        let were_any = self.punch_holes(space, 0);
        if were_any {
            self.file.0.sync_all().map_err(failed)?;
        }
        Ok(were_any)
    }

    fn fill_reserve(&self, space: &mut FileSpace) -> io::Result<()> {
        while space.spent_bytes != Some(0) {
            match self.file.allocate(&self.layout().reserve) {
                Ok(()) => space.spent_bytes = Some(0),
                Err(error) if is_full(&error) && self.give_gaps_back(space)? => {}
                Err(error) => {
                    // Some of it may be back.
                    space.spent_bytes = None;
                    return Err(full_or_failed(error));
                }
            }
        }
        Ok(())
    }

    fn has_room(&self, space: &mut FileSpace, bytes: u64) -> io::Result<bool> {
        self.fill_reserve(space)?;
        let fits = || Ok::<_, io::Error>(self.file.room()?.usable_bytes() >= bytes);
        Ok(fits()? || (self.give_gaps_back(space)? && fits()?))
    }

    /// Frees pages that neither the durable index nor any reader's snapshot points to.
    pub fn release(&self, ranges: Vec<Range<u64>>) {
        let bytes: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let mut space = lock(&self.space);
        for range in ranges {
            space.free.give_back(range);
        }
        if bytes >= LARGE_RELEASE_BYTES {
            self.punch_holes(&mut space, LONG_GAP_BYTES);
        }
    }

    fn take_pages(&self, bytes: u64) -> io::Result<Range<u64>> {
        let mut space = lock(&self.space);
        let has_room = self.has_room(&mut space, bytes)?;
        if !has_room && !space.cannot_punch {
            return Err(full());
        }
        let pages = space.free.take(bytes).ok_or_else(full)?;
        // A gap that could not be given back has its room still.
        if !has_room && pages.end > self.file.0.metadata()?.len() {
            space.free.give_back(pages);
            return Err(full());
        }
        Ok(pages)
    }

    pub fn write_block(&self, bytes: &[u8]) -> io::Result<Block> {
        // Whole pages, so that the system need not first read what it overwrites.
        let (mut padded, size) =
            (Cow::from(bytes), bytes.len().next_multiple_of(PAGE_BYTES as usize));
        if size > bytes.len() {
            padded.to_mut().resize(size, 0);
        }
        let pages = self.take_pages(size as u64)?;
        if let Err(error) = self.file.0.write_all_at(&padded, pages.start) {
            self.release(vec![pages]);
            return Err(full_or_failed(error));
        }
        self.has_unsynced_blocks.store(true, SeqCst);
        Ok(Block::of(pages.start, bytes))
    }

    /// `out` has the block's length.
    pub fn read_block(&self, block: &Block, out: &mut [u8]) -> io::Result<()> {
        let at = block.offset;
        match self.file.0.read_exact_at(out, at) {
            Ok(()) if xxh3_64(out) == block.checksum => Ok(()),
            Ok(()) => Err(damaged(format!("the block at byte {at} fails its checksum"))),
            Err(cause) => Err(damaged(format!("the block at byte {at} cannot be read: {cause}"))),
        }
    }

    /// Must be called before a commit that points to the new blocks can reach the disk.
    pub fn sync_blocks(&self) -> io::Result<()> {
        if self.has_unsynced_blocks.swap(false, SeqCst) { self.file.0.sync_data() } else { Ok(()) }
    }
}

/// What the index needs of the file.
impl Container {
    pub fn index_length(&self) -> u64 {
        self.layout().length
    }

    /// How much of its first `bytes` takes no room on the disk.
    pub fn index_holes(&self, bytes: u64) -> io::Result<u64> {
        self.layout().locate(0..bytes).iter().map(|place| self.file.hole_bytes(place)).sum()
    }

    /// Refuses unless the reserve is whole.
    pub fn require_reserve(&self) -> io::Result<()> {
        self.fill_reserve(&mut lock(&self.space))
    }

    /// Refuses unless the index can grow by `bytes`, given that it has `vacant_bytes` on the disk.
    pub fn require_room_for_index(&self, bytes: u64, vacant_bytes: u64) -> io::Result<()> {
        // redb may prefer a hole to a vacant page, so those count only while little harm can come of it.
        let fits = self.has_room(&mut lock(&self.space), bytes)?
            || (bytes <= vacant_bytes && self.file.room()?.has_half_its_spare());
        if fits { Ok(()) } else { Err(full()) }
    }

    /// Its segments grow by half at least, and are cut only to a quarter, so that they stay few.
    pub fn set_index_length(&self, length: u64) -> io::Result<()> {
        let (mut space, old) = (lock(&self.space), self.layout());
        let (stored, mut unneeded) = (old.stored_bytes(), Vec::new());
        let mut layout = Layout { length, ..Layout::clone(&old) };
        if length > stored {
            let growth = (length - stored).max(stored / 2).next_multiple_of(PAGE_BYTES);
            layout.push(self.take_range(&mut space, growth)?)?;
        } else if length < stored / 4 {
            unneeded = layout.cut((2 * length).next_multiple_of(PAGE_BYTES));
        }
        self.save(layout)?;
        for place in old.locate(length..old.length) {
            space.cannot_punch |= self.file.deallocate_within(&place).is_err();
        }
        for range in unneeded {
            space.free.give_back(range);
        }
        Ok(())
    }

    pub fn read_index(&self, offset: u64, mut out: &mut [u8]) -> io::Result<()> {
        for place in self.layout().locate(offset..offset + out.len() as u64) {
            let piece;
            (piece, out) = out.split_at_mut((place.end - place.start) as usize);
            self.file.0.read_exact_at(piece, place.start)?;
        }
        out.fill(0);
        Ok(())
    }

    pub fn write_index(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        for place in self.layout().locate(offset..offset + bytes.len() as u64) {
            let piece;
            (piece, bytes) = bytes.split_at((place.end - place.start) as usize);
            while let Err(error) = self.file.0.write_all_at(piece, place.start) {
                if !is_full(&error) || !self.spend_reserve()? {
                    return Err(error);
                }
            }
        }
        if bytes.is_empty() { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    /// Returns whether there was anything left to give back to the disk.
    fn spend_reserve(&self) -> io::Result<bool> {
        let (mut space, reserve) = (lock(&self.space), self.layout().reserve.clone());
        let spent = space.spent_bytes.unwrap_or(0);
        let start = reserve.start + spent;
        if start >= reserve.end {
            return self.give_gaps_back(&mut space);
        }
        space.spent_bytes = Some(spent + RESERVE_STEP_BYTES);
        self.file.deallocate_within(&(start..reserve.end.min(start + RESERVE_STEP_BYTES)))?;
        self.file.0.sync_all().map(|()| true)
    }
}
