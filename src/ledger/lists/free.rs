//! The free list, which takes in a rotated list at once and merges it in slices afterwards.
//!
//! A rotated list's handles are free from the moment it is taken in: every read here sees the
//! union. Merging only tidies memory, so it is not recorded and no request waits for it.
//!
//! The free handles of reserved ranges are kept apart, as *unclaimed*. Only `walk_all` sees them.

use std::mem;

use itertools::{Either, Itertools};

use crate::{
    extent::{Extent, ExtentList, Handles, Order, coalesced},
    sizes,
};

/// Reads slow down with each unmerged list, so one more than this is merged on the spot.
const MAX_UNMERGED: usize = 8;

#[derive(Clone, Default)]
pub struct FreeList {
    merged: ExtentList,
    unmerged: Vec<ExtentList>,
    /// The ranges, wherever their handles are.
    reserved: ExtentList,
    unclaimed: ExtentList,
}

impl From<ExtentList> for FreeList {
    fn from(merged: ExtentList) -> Self {
        Self { merged, ..Self::default() }
    }
}

impl FreeList {
    pub(super) fn parts(&self) -> impl Iterator<Item = &ExtentList> {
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
        Either::Right(coalesced(parts.kmerge_by(sooner)))
    }

    /// Like `walk`, lowest first, and with the unclaimed handles.
    pub fn walk_all(&self, window: Extent) -> impl Iterator<Item = Extent> {
        let open = self.walk(window, Order::LowestFirst);
        if self.unclaimed.is_empty() {
            return Either::Left(open);
        }
        Either::Right(coalesced(open.merge(self.unclaimed.untagged_in(window))))
    }

    pub fn reserved(&self) -> &ExtentList {
        &self.reserved
    }

    pub fn unclaimed(&self) -> &ExtentList {
        &self.unclaimed
    }

    /// The lists that `walk_all` reads.
    pub fn all_parts(&self) -> impl Iterator<Item = &ExtentList> {
        [&self.merged, &self.unclaimed].into_iter().chain(&self.unmerged)
    }

    /// Those of `handles` that are here, unclaimed ones too.
    pub fn within(&self, handles: &Handles<'_>) -> ExtentList {
        let mut found = ExtentList::default();
        for part in self.all_parts() {
            found.absorb(part.within(handles));
        }
        found
    }

    pub fn reserve(&mut self, ranges: &Handles<'_>) {
        self.reserved.insert_all(ranges, 0);
        let moved = self.within(ranges);
        self.remove(ranges);
        self.unclaimed.absorb(moved);
    }

    pub fn unreserve(&mut self, ranges: &Handles<'_>) {
        self.reserved.remove_all(ranges);
        self.merged.absorb(self.unclaimed.within(ranges));
        self.unclaimed.remove_all(ranges);
    }

    pub fn insert(&mut self, handles: &Handles<'_>) {
        self.merged.insert_all(handles, 0);
        let reserved = Handles::List(self.reserved.within(handles));
        self.merged.remove_all(&reserved);
        self.unclaimed.insert_all(&reserved, 0);
    }

    pub fn remove(&mut self, handles: &Handles<'_>) {
        self.merged.remove_all(handles);
        for part in &mut self.unmerged {
            part.remove_all(handles);
        }
        if !self.unclaimed.is_empty() {
            self.unclaimed.remove_all(handles);
        }
    }

    pub fn take_in(&mut self, mut list: ExtentList) {
        if !self.reserved.is_empty() {
            let reserved = Handles::from(&self.reserved);
            self.unclaimed.absorb(list.within(&reserved));
            list.remove_all(&reserved);
        }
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

    /// Empties it, of the unclaimed handles too.
    pub fn take_all(&mut self) -> ExtentList {
        let mut all = mem::take(&mut self.merged);
        for part in self.unmerged.drain(..).chain([mem::take(&mut self.unclaimed)]) {
            all.absorb(part);
        }
        all
    }
}
