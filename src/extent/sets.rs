//! Operations on whole extent lists, in one pass each.

use itertools::Itertools;

use super::{Extent, ExtentList, ListBuilder, Run, without};

/// One edit of a list costs about as much as copying this many of its extents.
const EXTENTS_PER_EDIT: u64 = 16;

impl ExtentList {
    /// `runs` must ascend without overlap.
    pub fn from_ascending(runs: impl IntoIterator<Item = Run>) -> Self {
        let mut builder = ListBuilder::default();
        for run in runs.into_iter().coalesce(|a, b| a.join(b).ok_or((a, b))) {
            let added = builder.push(run);
            assert!(added || !cfg!(test), "the runs ascend");
        }
        builder.finish()
    }

    /// Its extents, lowest first. Neighbours with different tags stay apart.
    pub fn untagged(&self) -> impl Iterator<Item = Extent> {
        self.iter().map(|run| run.extent)
    }

    pub fn tag_of(&self, handle: u64) -> Option<u64> {
        let extent = Extent::new(handle, handle).ok()?;
        self.ascending(extent).next().map(|run| run.tag)
    }

    /// The handles that both have, at a cost that follows the shorter list.
    pub fn common<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Extent> {
        let (few, many) =
            if self.extents() < other.extents() { (self, other) } else { (other, self) };
        few.untagged().flat_map(|extent| many.ascending(extent)).map(|run| run.extent)
    }

    /// Removes whichever handles of `other` are here.
    pub fn subtract(&mut self, other: &Self) {
        if other.extents() < self.extents() / EXTENTS_PER_EDIT {
            other.untagged().for_each(|extent| self.remove(extent));
        } else if !self.is_empty() {
            *self = Self::from_ascending(without(self.iter(), other.untagged()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subtraction_is_right_for_every_pair_of_small_lists_at_both_ends_of_the_range() {
        for base in [1, u64::MAX - 6] {
            let list = |bits: u8, tag: fn(u64) -> u64| {
                ExtentList::from_ascending((0..7).filter(|bit| bits >> bit & 1 == 1).map(|bit| {
                    Run { extent: Extent { first: base + bit, last: base + bit }, tag: tag(bit) }
                }))
            };
            for (a, b) in itertools::iproduct!(0..128, 0..128) {
                let mut found = list(a, |bit| bit / 3);
                found.subtract(&list(b, |_| 0));
                assert!(found.iter().eq(list(a & !b, |bit| bit / 3).iter()), "{a:b} less {b:b}");
            }
        }
    }
}
