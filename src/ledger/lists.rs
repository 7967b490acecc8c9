//! One ledger: its four lists, and the edits that move handles between them.

use std::{mem, num::NonZeroU64, time::Duration};

use itertools::Either;
use serde::{Deserialize, Serialize};

use super::{
    Basis, LedgerTime,
    change::{Edit, LedgerId},
    free::FreeList,
    stats::Meter,
    stored::StoredOrder,
    waiting::WaitingList,
};
use crate::extent::{Extent, ExtentList, Generation, Handle, List, Order, Run};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub delay: Duration,
    #[serde(with = "StoredOrder")]
    pub order: Order,
    /// Zero stands for a quarter of the handles plus one, and follows the ranges as they change.
    pub cutoff: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { delay: Duration::from_secs(360), order: Order::default(), cutoff: 0 }
    }
}

/// Counts over a ledger's life. The totals are wide because one call can move 2^64 - 1 handles.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub rotations: u64,
    pub allocated: u128,
    pub freed: u128,
}

/// Everything about a ledger but its lists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub id: LedgerId,
    pub name: String,
    pub settings: Settings,
    /// A paused ledger neither allocates nor rotates.
    pub paused: bool,
    /// The ranges were changed while it was paused, so its free list no longer tells which
    /// handles the lost server would have taken first.
    pub reshaped: bool,
    /// Above every generation that a free handle has had.
    pub generation: NonZeroU64,
    pub counters: Counters,
}

#[derive(Clone)]
pub struct Ledger {
    pub(super) header: Header,
    pub(super) ranges: ExtentList,
    pub(super) free: FreeList,
    /// Tagged with generations.
    pub(super) allocated: ExtentList,
    pub(super) recently_freed: WaitingList,
    pub(super) overflow: WaitingList,
    pub(super) meter: Meter,
}

impl Ledger {
    pub(super) fn new(header: Header, now: LedgerTime) -> Self {
        Self {
            header,
            ranges: ExtentList::default(),
            free: FreeList::default(),
            allocated: ExtentList::default(),
            recently_freed: WaitingList::default(),
            overflow: WaitingList::default(),
            meter: Meter::new(now),
        }
    }

    pub fn name(&self) -> &str {
        &self.header.name
    }

    pub fn generation(&self) -> Generation {
        Generation(self.header.generation)
    }

    pub fn ranges(&self) -> impl Iterator<Item = Extent> {
        self.ranges.iter().map(|run| run.extent)
    }

    /// The part of one list that meets `window`, lowest first. Tags are generations, or 0.
    pub fn runs(&self, list: List, window: Extent) -> impl Iterator<Item = Run> {
        let extents = match list {
            List::Free => {
                let extents = self.free.walk(window, Order::LowestFirst);
                return Either::Left(extents.map(|extent| Run { extent, tag: 0 }));
            }
            List::Allocated => &self.allocated,
            List::RecentlyFreed => &self.recently_freed.extents,
            List::Overflow => &self.overflow.extents,
        };
        Either::Right(extents.ascending(window))
    }

    /// The list that `handle` is on and, if it is allocated, its generation.
    pub fn resolve(&self, handle: Handle) -> Option<(List, Option<Generation>)> {
        [List::Allocated, List::Free, List::RecentlyFreed, List::Overflow].into_iter().find_map(
            |list| {
                self.runs(list, handle.into()).next().map(|run| (list, Generation::new(run.tag)))
            },
        )
    }

    pub(super) fn cutoff(&self) -> u64 {
        match self.header.settings.cutoff {
            0 => self.ranges.handles() / 4 + 1,
            cutoff => cutoff,
        }
    }

    /// How many more handles the recently-freed list takes before it is sealed.
    pub(super) fn room_before_overflow(&self, now: LedgerTime) -> u64 {
        let list = &self.recently_freed;
        // Without the age rule, a trickle of frees would put the expiry off for ever.
        let aged =
            !list.extents.is_empty() && now >= list.stamps.oldest + self.header.settings.delay;
        if aged || !self.overflow.extents.is_empty() {
            return 0;
        }
        self.cutoff().saturating_sub(list.extents.handles())
    }

    pub(super) fn next_rotation(&self) -> Option<LedgerTime> {
        self.recently_freed.expiry(self.header.settings.delay).filter(|_| !self.header.paused)
    }

    /// When all the handles now waiting will have served their delay.
    pub(super) fn last_expiry(&self) -> Option<LedgerTime> {
        let delay = self.header.settings.delay;
        self.recently_freed.expiry(delay).max(self.overflow.expiry(delay))
    }

    /// Never panics, even on an edit that no rule would decide: edits also come from files.
    pub(super) fn apply(&mut self, edit: &Edit, now: LedgerTime) {
        self.meter.observe(self.header.counters, now);
        match edit {
            Edit::Take(extents) => extents.iter().for_each(|&extent| self.take(extent)),
            Edit::Release(extents) => self.release(extents, List::RecentlyFreed, now),
            Edit::ReleaseToOverflow(extents) => self.release(extents, List::Overflow, now),
            Edit::Rotate => {
                let expired = mem::replace(&mut self.recently_freed, mem::take(&mut self.overflow));
                self.free.take_in(expired.extents);
                self.header.counters.rotations = self.header.counters.rotations.saturating_add(1);
                self.next_generation();
            }
            Edit::Adopt(extents) => self.adopt(extents),
            Edit::AddRanges(extents) => {
                self.header.reshaped = self.header.paused && !self.ranges.is_empty();
                for &extent in extents {
                    self.ranges.insert(extent);
                    self.free.insert(extent);
                }
            }
            Edit::RemoveRanges(extents) => {
                self.header.reshaped = self.header.paused;
                for &extent in extents {
                    self.ranges.remove(extent);
                    self.free.remove(extent);
                }
            }
            &Edit::SetDelay { delay, shorten_waiting } => {
                let old = mem::replace(&mut self.header.settings.delay, delay);
                for list in [&mut self.recently_freed, &mut self.overflow] {
                    let owed = list.expiry(old).filter(|_| !shorten_waiting);
                    list.stamps.not_before = owed.unwrap_or_default();
                }
            }
            Edit::SetCutoff(cutoff) => self.header.settings.cutoff = *cutoff,
            Edit::Resume(basis) => self.resume(*basis, now),
        }
    }

    fn next_generation(&mut self) {
        self.header.generation = self.header.generation.saturating_add(1);
    }

    fn take(&mut self, extent: Extent) {
        self.free.remove(extent);
        self.allocated.insert_tagged(extent, self.header.generation.get());
        let total = &mut self.header.counters.allocated;
        *total = total.saturating_add(extent.count().into());
    }

    fn release(&mut self, extents: &[Extent], to: List, now: LedgerTime) {
        let list = if to == List::Overflow { &mut self.overflow } else { &mut self.recently_freed };
        for &extent in extents {
            self.allocated.remove(extent);
            list.entering(now).insert(extent);
            let total = &mut self.header.counters.freed;
            *total = total.saturating_add(extent.count().into());
        }
    }

    fn adopt(&mut self, extents: &[Extent]) {
        let on = |ledger: &Self, list: List| -> Vec<Extent> {
            extents.iter().flat_map(|&window| ledger.runs(list, window)).map(|r| r.extent).collect()
        };
        let waiting = [on(self, List::RecentlyFreed), on(self, List::Overflow)].concat();
        if !waiting.is_empty() {
            // One of them may have been freed at the current generation.
            self.next_generation();
        }
        for extent in on(self, List::Free).into_iter().chain(waiting) {
            self.recently_freed.remove(extent);
            self.overflow.remove(extent);
            self.take(extent);
        }
    }

    fn resume(&mut self, basis: Basis, now: LedgerTime) {
        (self.header.paused, self.header.reshaped) = (false, false);
        let overflow = mem::take(&mut self.overflow);
        let list = &mut self.recently_freed;
        list.extents.absorb(overflow.extents);
        list.stamps.not_before = list.stamps.not_before.max(overflow.stamps.not_before);
        match basis {
            Basis::Claimed => {
                list.stamps.oldest = now;
                list.entering(now).absorb(mem::take(&mut self.free).into_list());
            }
            // The lost server took its handles from the same end of this free list, or from the
            // waiting lists once they had rotated.
            Basis::Margin(mut count) => {
                let waiting = mem::take(list).extents;
                let (free, order) = (self.free.clone(), self.header.settings.order);
                self.next_generation();
                for extent in free.walk(Extent::ALL, order) {
                    let Some(taken) = extent.split(count, order).0 else { break };
                    count -= taken.count();
                    self.take(taken);
                }
                waiting.iter().for_each(|run| self.take(run.extent));
            }
        }
    }

    /// Makes the free handles among `held` wait until `until`, and for this ledger's delay.
    pub(super) fn hold_back(&mut self, held: &ExtentList, until: LedgerTime, now: LedgerTime) {
        let sealed = self.room_before_overflow(now) == 0;
        let list = if sealed { &mut self.overflow } else { &mut self.recently_freed };
        let free = self.free.clone();
        for extent in held.iter().flat_map(|run| free.walk(run.extent, Order::LowestFirst)) {
            self.free.remove(extent);
            list.entering(now).insert(extent);
            list.stamps.not_before = list.stamps.not_before.max(until);
        }
    }
}
