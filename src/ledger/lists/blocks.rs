//! Finding one unbroken block on the free list, without reading the shorter extents.

use super::free::FreeList;
use crate::extent::{Extent, ExtentList, Order};

/// While a rotated list is being merged, this many extents are searched as they will be afterwards.
const EXACT_EXTENTS: usize = 256;

/// What is looked for.
#[derive(Clone, Copy)]
pub struct Block {
    /// At least 1.
    pub count: u64,
    /// A power of two.
    pub align: u64,
    pub order: Order,
}

impl Block {
    /// Its place at the near end of `free`, if it fits there.
    fn within(self, free: Extent) -> Option<Extent> {
        let first = match self.order {
            Order::LowestFirst => free.first.checked_next_multiple_of(self.align)?,
            Order::HighestFirst => free.last.checked_sub(self.count - 1)? & !(self.align - 1),
        };
        let last = first.checked_add(self.count - 1)?;
        (free.first <= first && last <= free.last).then_some(Extent { first, last })
    }

    fn first_in(self, list: &ExtentList, window: Extent) -> Option<Extent> {
        list.walk_long(window, self.order, self.count).find_map(|free| self.within(free))
    }
}

impl FreeList {
    /// Too low while a block lies in several parts; exact once merged.
    pub fn longest(&self) -> u64 {
        self.parts().map(ExtentList::longest).max().unwrap_or(0)
    }

    pub fn longest_in(&self, window: Extent) -> u64 {
        match self.is_merged() {
            true => self.parts().map(|part| part.longest_in(window)).max(),
            false => self.walk(window, Order::LowestFirst).map(Extent::count).max(),
        }
        .unwrap_or(0)
    }

    /// The first block in the ledger's order, or possibly a later one while the list is being
    /// merged. `None` is always right: before giving up, it reads every extent, in case a block
    /// lies in several parts.
    pub fn find(&self, block: Block, window: Extent) -> Option<Extent> {
        let in_one_part = || {
            let found = self.parts().filter_map(|part| block.first_in(part, window));
            if block.order == Order::LowestFirst { found.min() } else { found.max() }
        };
        if self.is_merged() {
            return in_one_part();
        }
        let mut all = self.walk(window, block.order).map(|free| block.within(free));
        let near = all.by_ref().take(EXACT_EXTENTS).flatten().next();
        near.or_else(in_one_part).or_else(|| all.flatten().next())
    }

    /// The extents that `find` has to look at in vain: those that are long enough, but badly aligned.
    /// `None` if it may read them all.
    pub fn misses(&self, block: Block, window: Extent) -> Option<impl Iterator<Item = Extent>> {
        let sure = block.count.saturating_add(block.align - 1);
        let has_sure =
            |part: &ExtentList| part.walk_long(window, block.order, sure).next().is_some();
        (self.is_merged() || self.parts().any(has_sure)).then(|| {
            self.parts().flat_map(move |part| {
                let long = part.walk_long(window, block.order, block.count);
                long.take_while(move |&free| block.within(free).is_none())
            })
        })
    }
}
