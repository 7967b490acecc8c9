//! Which free handles an allocation gets.

use itertools::Itertools;
use smallvec::smallvec;

use crate::{
    extent::{Extent, ExtentList, MAX_EXTENTS, Order, coalesced, excluding},
    ledger::{
        Ledger, LedgerTime, Refusal, Selection, Shape, format::change::Extents,
        lists::blocks::Block,
    },
};

impl Ledger {
    /// The ranges that a selection searches, in the ledger's order.
    pub(in crate::ledger) fn windows(&self, selection: &Selection) -> Extents {
        let sorted: Extents = selection.within.iter().copied().sorted_unstable().collect();
        let mut windows: Extents =
            if sorted.is_empty() { smallvec![Extent::ALL] } else { coalesced(sorted).collect() };
        if self.header.settings.order == Order::HighestFirst {
            windows.reverse();
        }
        windows
    }

    pub(super) fn select(
        &self,
        selection: &Selection,
        now: LedgerTime,
    ) -> Result<Extents, Refusal> {
        let &Selection { count, shape, .. } = selection;
        if count == 0 {
            return Err(Refusal::Zero("count"));
        }
        if self.header.paused {
            return Err(if self.is_importing() { Refusal::Importing } else { Refusal::Paused });
        }
        let (windows, order) = (self.windows(selection), self.header.settings.order);
        let wait = |missing: u64| self.wait_for(missing, &windows).map(|time| time.since(now));
        if let Shape::Block { align } = shape {
            let block = Block { count, align, order };
            if let Some(found) = windows.iter().find_map(|&window| self.free.find(block, window)) {
                return Ok(smallvec![found]);
            }
            let largest = windows.iter().map(|&window| self.free.longest_in(window)).max();
            let unallocated = self.ranges.handles().saturating_sub(self.allocated.handles());
            let (largest, retry_after) =
                (largest.unwrap_or(0), wait(1).filter(|_| count <= unallocated));
            return Err(Refusal::NoBlock { wanted: count, align, largest, retry_after });
        }

        let needed = selection.needed();
        let exhausted = |free: u64| Refusal::Exhausted {
            wanted: count,
            free,
            retry_after: wait(needed - free),
        };
        if selection.within.is_empty() && self.free.handles() < needed {
            return Err(exhausted(self.free.handles()));
        }

        let (mut taken, mut found) = (Extents::new(), 0);
        for extent in windows.iter().flat_map(|&window| self.free.walk(window, order)) {
            if taken.len() == MAX_EXTENTS {
                return if shape == Shape::Partial {
                    Ok(taken)
                } else {
                    Err(Refusal::ReplyTooLarge(count))
                };
            }
            taken.extend(extent.split(count - found, order).0);
            found = count.min(found.saturating_add(extent.count()));
            if found == count {
                break;
            }
        }
        if found < needed { Err(exhausted(found)) } else { Ok(taken) }
    }

    /// The rotation that frees `missing` handles in `windows`, or else the last that frees any.
    fn wait_for(&self, missing: u64, windows: &[Extent]) -> Option<LedgerTime> {
        let has = |list: &ExtentList, wanted: u64| {
            if windows == [Extent::ALL] && self.reserved().is_empty() {
                return list.handles() >= wanted;
            }
            let mut found = 0;
            let unreserved = windows.iter().flat_map(|&window| {
                excluding(list.untagged_in(window), self.reserved().untagged_in(window))
            });
            unreserved.take(MAX_EXTENTS).any(|extent| {
                found += extent.count();
                found >= wanted
            })
        };
        let (sooner, later) = (&self.recently_freed.extents, &self.overflow.extents);
        if !has(sooner, missing) && has(later, 1) {
            self.last_expiry()
        } else {
            self.next_rotation().filter(|_| has(sooner, 1))
        }
    }
}
