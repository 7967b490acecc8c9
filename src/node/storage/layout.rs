//! Where the index and the reserve lie in the volume's file.
//!
//! redb sees one run of bytes, which is stored as a few segments with blocks between them. The list
//! of those is kept twice in the file's first page, of which redb uses only the first 320 bytes.

use std::{
    fs,
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::FileExt,
};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::{free_space::FreeSpace, records};
use crate::node::{damaged, refuse};

const SLOT_OFFSETS: [u64; 2] = [1024, 2560];
const SLOT_BYTES: usize = 1536;
/// As many as fit in a slot, and more than any index needs.
const MAX_SEGMENTS: usize = 80;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Layout {
    /// Rises with each save, so the slot with the higher one is newer.
    pub(super) sequence: u64,
    /// The index's length, as redb has set it.
    pub length: u64,
    /// Holds nothing, and keeps room on the disk.
    pub reserve: Range<u64>,
    pub(super) segments: Vec<Range<u64>>,
}

impl Layout {
    /// In a file that has no list, as in format 1, the index is all of it.
    pub fn load(file: &fs::File) -> io::Result<Self> {
        let length = file.metadata()?.len();
        let slots = SLOT_OFFSETS.iter().filter_map(|&offset| Self::read_slot(file, offset));
        let Some(layout) = slots.max_by_key(|it| it.sequence) else {
            let segments = Vec::from_iter((length > 0).then_some(0..length));
            return Ok(Self { sequence: 0, length, reserve: 0..0, segments });
        };
        let fits = layout.ranges().all(|it| it.start < it.end && it.end <= length)
            && FreeSpace::around(layout.ranges().collect()).is_some()
            && layout.segments.len() <= MAX_SEGMENTS
            && layout.length <= layout.stored_bytes();
        if fits { Ok(layout) } else { Err(damaged("its file is cut short")) }
    }

    pub fn is_saved(&self) -> bool {
        self.sequence > 0
    }

    fn read_slot(file: &fs::File, offset: u64) -> Option<Self> {
        let mut slot = [0; SLOT_BYTES];
        file.read_exact_at(&mut slot, offset).ok()?;
        let (checksum, record) = slot.split_first_chunk()?;
        let is_whole = u64::from_be_bytes(*checksum) == xxh3_64(record);
        records::decode_start(record).filter(|_| is_whole).map(|(layout, _)| layout)
    }

    /// It is durable on return. One slot is whole at any moment.
    pub fn save(&mut self, file: &fs::File) -> io::Result<()> {
        self.sequence = self.sequence.saturating_add(1);
        let mut record = records::encode(self);
        record.resize(SLOT_BYTES - size_of::<u64>(), 0);
        let slot = [&xxh3_64(&record).to_be_bytes()[..], &record].concat();
        for offset in SLOT_OFFSETS {
            // The first sync makes the file's length durable, and the second the first slot.
            file.sync_data()?;
            file.write_all_at(&slot, offset)?;
        }
        Ok(())
    }

    /// The parts of the file that the index and the reserve take.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let reserve = Some(&self.reserve).filter(|it| **it != (0..0));
        self.segments.iter().chain(reserve).cloned()
    }

    /// How much of the index has a place in the file.
    pub fn stored_bytes(&self) -> u64 {
        self.segments.iter().map(|it| it.end - it.start).sum()
    }

    /// The places in the file of a range of the index, as far as it has any.
    pub fn locate(&self, Range { start, end }: Range<u64>) -> SmallVec<[Range<u64>; 2]> {
        let (mut places, mut first) = (SmallVec::new(), 0);
        for segment in &self.segments {
            let next = first + (segment.end - segment.start);
            let (from, to) = (start.max(first), end.min(next));
            if from < to {
                places.push(segment.start + (from - first)..segment.start + (to - first));
            }
            first = next;
        }
        places
    }

    pub fn push(&mut self, segment: Range<u64>) -> io::Result<()> {
        if let Some(last) = self.segments.last_mut().filter(|it| it.end == segment.start) {
            last.end = segment.end;
        } else if self.segments.len() < MAX_SEGMENTS {
            self.segments.push(segment);
        } else {
            return refuse(ErrorKind::StorageFull, "the volume's index is full; delete something");
        }
        Ok(())
    }

    /// Keeps places for the first `bytes`, and returns the others.
    pub fn cut(&mut self, bytes: u64) -> Vec<Range<u64>> {
        let rest = self.locate(bytes..u64::MAX).to_vec();
        self.segments = self.locate(0..bytes).to_vec();
        rest
    }
}
