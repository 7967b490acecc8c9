//! The free list, which takes in a rotated list at once and merges it in slices afterwards.
//!
//! A rotated list's handles are free from the moment it is taken in: every read here sees the
//! union. Merging only tidies memory, so it is not recorded and no request waits for it.

use std::mem;

use itertools::{Either, Itertools};

use crate::{
    extent::{Extent, ExtentList, Order},
    sizes,
};

/// Reads slow down with each unmerged list, so one more than this is merged on the spot.
const MAX_UNMERGED: usize = 8;

#[derive(Clone, Default)]
pub struct FreeList {
    merged: ExtentList,
    unmerged: Vec<ExtentList>,
}

impl From<ExtentList> for FreeList {
    fn from(merged: ExtentList) -> Self {
        Self { merged, unmerged: Vec::new() }
    }
}

impl FreeList {
    fn parts(&self) -> impl Iterator<Item = &ExtentList> {
        self.unmerged.iter().chain([&self.merged])
    }

    pub fn handles(&self) -> u64 {
        self.parts().map(ExtentList::handles).fold(0, u64::saturating_add)
    }

    /// Too high while neighbours sit in different parts; exact once merged.
    pub fn extents(&self) -> u64 {
        self.parts().map(ExtentList::extents).sum()
    }

    pub fn is_merged(&self) -> bool {
        self.unmerged.is_empty()
    }

    /// The coalesced extents that meet `window`, cut to fit it.
    pub fn walk(&self, window: Extent, order: Order) -> impl Iterator<Item = Extent> {
        if self.is_merged() {
            return Either::Left(self.merged.walk(window, order).map(|run| run.extent));
        }
        let parts = self.parts().map(move |part| part.walk(window, order).map(|run| run.extent));
        let sooner = move |a: &Extent, b: &Extent| (a < b) == (order == Order::LowestFirst);
        Either::Right(parts.kmerge_by(sooner).coalesce(|a, b| a.join(b).ok_or((a, b))))
    }

    pub fn insert(&mut self, extent: Extent) {
        self.merged.insert(extent);
    }

    pub fn remove(&mut self, extent: Extent) {
        self.merged.remove(extent);
        self.unmerged.iter_mut().for_each(|part| part.remove(extent));
    }

    pub fn take_in(&mut self, mut list: ExtentList) {
        if list.extents() > self.merged.extents() {
            mem::swap(&mut list, &mut self.merged);
        }
        if list.extents() <= sizes::MERGE_SLICE_EXTENTS.get() as u64
            || self.unmerged.len() == MAX_UNMERGED
        {
            self.merged.absorb(list);
        } else {
            self.unmerged.push(list);
        }
    }

    pub fn merge_slice(&mut self) {
        let Some(part) = self.unmerged.last_mut() else { return };
        let mut reached = None;
        for run in part.iter().take(sizes::MERGE_SLICE_EXTENTS.get()) {
            self.merged.insert(run.extent);
            reached = Some(run.extent.last);
        }
        if let Some(last) = reached {
            part.remove(Extent { first: 1, last });
        }
        if part.is_empty() {
            self.unmerged.pop();
        }
    }

    pub fn into_list(mut self) -> ExtentList {
        self.unmerged.into_iter().for_each(|part| self.merged.absorb(part));
        self.merged
    }
}
