//! One ledger: its four lists, and what is attached to its allocated handles.

pub mod blocks;
pub mod counters;
pub mod edits;
pub mod free;
pub mod stats;
pub mod waiting;

use std::{num::NonZeroU64, time::Duration};

use itertools::Either;
use serde::{Deserialize, Serialize};

use self::{
    counters::{Counters, Meter},
    free::FreeList,
    waiting::WaitingList,
};
use super::{
    LedgerTime,
    format::stored::StoredOrder,
    objects::{bindings::Bindings, exports::Exports, owners::Owners},
};
use crate::extent::{Extent, ExtentList, Generation, Handle, List, Order, Run};

/// Numbers a ledger for as long as it lives. Never used twice in a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LedgerId(pub u64);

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

/// The import that made a ledger.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Import {
    pub fingerprint: u64,
    /// `Counters::moved` when it became whole. `None` until then.
    pub moved_at_finish: Option<u128>,
}

/// Everything about a ledger but its lists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub id: LedgerId,
    pub name: String,
    pub settings: Settings,
    /// A paused ledger neither allocates nor rotates.
    pub paused: bool,
    /// The ranges, or which are reserved, were changed while it was paused, so its free list no
    /// longer tells which handles the lost server would have taken first.
    pub reshaped: bool,
    /// Above every generation that a free handle has had.
    pub generation: NonZeroU64,
    pub counters: Counters,
    pub import: Option<Import>,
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
    pub(super) owners: Owners,
    pub(super) bindings: Bindings,
    pub(super) exports: Exports,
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
            owners: Owners::default(),
            bindings: Bindings::default(),
            exports: Exports::default(),
            meter: Meter::new(now),
        }
    }

    pub fn name(&self) -> &str {
        &self.header.name
    }

    pub fn generation(&self) -> Generation {
        Generation(self.header.generation)
    }

    pub(super) fn is_importing(&self) -> bool {
        self.header.import.is_some_and(|import| import.moved_at_finish.is_none())
    }

    pub fn owners(&self) -> &Owners {
        &self.owners
    }

    pub fn bindings(&self) -> &Bindings {
        &self.bindings
    }

    pub fn exports(&self) -> &Exports {
        &self.exports
    }

    pub fn range_count(&self) -> u64 {
        self.ranges.extents()
    }

    pub fn ranges(&self) -> impl Iterator<Item = Extent> {
        self.ranges.untagged()
    }

    /// The part of one list that meets `window`, lowest first. Tags are generations, or 0.
    /// Reserved handles that nobody holds count as free here.
    pub fn runs(&self, list: List, window: Extent) -> impl Iterator<Item = Run> {
        let extents = match list {
            List::Free => {
                let extents = self.free.walk_all(window);
                return Either::Left(extents.map(|extent| Run { extent, tag: 0 }));
            }
            List::Allocated => &self.allocated,
            List::RecentlyFreed => &self.recently_freed.extents,
            List::Overflow => &self.overflow.extents,
        };
        Either::Right(extents.ascending(window))
    }

    /// Like `runs`, as callers are shown it: only what can be allocated is free.
    pub fn listing(&self, list: List, window: Extent) -> impl Iterator<Item = Run> {
        if list != List::Free {
            return Either::Left(self.runs(list, window));
        }
        Either::Right(
            self.free.walk(window, Order::LowestFirst).map(|extent| Run { extent, tag: 0 }),
        )
    }

    /// The ranges that only a claim can take.
    pub fn reserved(&self) -> &ExtentList {
        self.free.reserved()
    }

    /// The handles of those that a claim can take now.
    pub fn unclaimed(&self) -> &ExtentList {
        self.free.unclaimed()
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

    pub fn next_rotation(&self) -> Option<LedgerTime> {
        self.recently_freed.expiry(self.header.settings.delay).filter(|_| !self.header.paused)
    }

    /// When all the handles now waiting will have served their delay.
    pub(super) fn last_expiry(&self) -> Option<LedgerTime> {
        let delay = self.header.settings.delay;
        self.recently_freed.expiry(delay).max(self.overflow.expiry(delay))
    }

    /// When the first of its leases runs out.
    pub(super) fn next_lapse(&self) -> Option<LedgerTime> {
        self.owners.next_expiry().map(|(time, _)| time)
    }
}
