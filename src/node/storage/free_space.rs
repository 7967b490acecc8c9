//! The parts of the volume's file that hold nothing. This is not stored: each open works it out from
//! the index, so no crash can leak space.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

/// The greatest length of a file.
pub const END: u64 = i64::MAX as u64;

#[derive(Clone, Copy, Debug)]
struct Gap {
    end: u64,
    /// Whether it is known to take no room on the disk.
    is_hole: bool,
}

/// What lies beyond the file's end is one more gap, and the longest.
#[derive(Debug, Default)]
pub struct FreeSpace {
    by_start: BTreeMap<u64, Gap>,
    by_length: BTreeSet<(u64, u64)>,
    free_bytes: u64,
}

impl FreeSpace {
    /// `None` if two of `used` overlap, or one lies beyond any file.
    pub fn around(mut used: Vec<Range<u64>>) -> Option<Self> {
        used.sort_unstable_by_key(|range| range.start);
        let (mut free, mut start) = (Self::default(), 0);
        for range in used.into_iter().chain(std::iter::once(END..END)) {
            if range.start < start {
                return None;
            }
            free.insert(start, Gap { end: range.start, is_hole: false });
            start = range.end;
        }
        Some(free)
    }

    fn insert(&mut self, start: u64, gap: Gap) {
        if start < gap.end {
            self.by_start.insert(start, gap);
            self.by_length.insert((gap.end - start, start));
            self.free_bytes += gap.end - start;
        }
    }

    fn remove(&mut self, start: u64) -> Option<Gap> {
        let gap = self.by_start.remove(&start)?;
        self.by_length.remove(&(gap.end - start, start));
        self.free_bytes -= gap.end - start;
        Some(gap)
    }

    pub fn used_bytes(&self) -> u64 {
        END - self.free_bytes
    }

    /// Takes from the shortest gap that fits. What is left of that is the next to fit, so a file that is
    /// written in order mostly lies in order.
    pub fn take(&mut self, length: u64) -> Option<Range<u64>> {
        let &(_, start) = self.by_length.range((length, 0)..).next()?;
        let gap = self.remove(start)?;
        self.insert(start + length, gap);
        Some(start..start + length)
    }

    pub fn give_back(&mut self, Range { mut start, end }: Range<u64>) {
        if let Some((&before, gap)) = self.by_start.range(..start).next_back()
            && gap.end == start
        {
            self.remove(before);
            start = before;
        }
        let end = self.remove(end).map_or(end, |after| after.end);
        self.insert(start, Gap { end, is_hole: false });
    }

    /// The gaps of at least this length that may take room on the disk. They count as holes from now on.
    pub fn make_holes(&mut self, least_bytes: u64) -> Vec<Range<u64>> {
        let mut holes = Vec::new();
        for (_, start) in self.by_length.range((least_bytes, 0)..) {
            if let Some(gap @ Gap { is_hole: false, .. }) = self.by_start.get_mut(start) {
                gap.is_hole = true;
                holes.push(*start..gap.end);
            }
        }
        holes
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn nothing_is_taken_twice_and_gaps_are_joined_as_an_open_would_find_them() {
        let (mut rng, mut used) = (StdRng::seed_from_u64(1), Vec::new());
        let mut free = FreeSpace::around(Vec::new()).unwrap();
        for _ in 0..2000 {
            if used.is_empty() || rng.random_bool(0.55) {
                used.push(free.take(rng.random_range(1..=16)).unwrap());
            } else {
                free.give_back(used.swap_remove(rng.random_range(0..used.len())));
            }
            let found = FreeSpace::around(used.clone()).expect("no overlap");
            assert_eq!(
                (free.used_bytes(), &free.by_length),
                (found.used_bytes(), &found.by_length)
            );
        }
        assert!(FreeSpace::around(vec![0..5, 4..6]).is_none());
        assert!(FreeSpace::around(vec![0..5, END - 1..END + 1]).is_none());
    }
}
