//! The model of one ledger's four lists.

use std::time::Duration;

use itertools::Itertools;

use super::{HANDLES, objects::Objects};
use crate::{
    extent::{Extent, Generation, Grant, List, Named, Order},
    ledger::{Action, Basis, Ledger, LedgerTime, Outcome, Settings, Shape},
};

#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub list: Option<List>,
    /// The last generation that it was allocated with, under any ledger of this name.
    pub generation: u64,
    pub freed_at: LedgerTime,
    /// Promise 3: not handed out before this, and free by `deadline`.
    pub earliest: LedgerTime,
    pub deadline: Option<LedgerTime>,
    /// In use or waiting when a ledger of this name was deleted.
    pub held: bool,
    pub is_reserved: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Stamps {
    pub oldest: LedgerTime,
    pub newest: LedgerTime,
    pub owed: LedgerTime,
}

/// The model of one ledger name, which outlives the deletion of a ledger.
#[derive(Clone, Default)]
pub struct Book {
    pub base: u64,
    pub slots: [Slot; HANDLES],
    pub settings: Option<Settings>,
    pub paused: bool,
    pub reshaped: bool,
    pub generation: u64,
    pub recent: Stamps,
    pub overflow: Stamps,
    pub held_until: LedgerTime,
    /// The 2T bound is off until the waiting lists drain, as after a change of the delay.
    pub disturbed: bool,
    pub objects: Objects,
}

impl Book {
    pub fn on(&self, list: List) -> Vec<usize> {
        self.slots.iter().positions(|slot| slot.list == Some(list)).collect()
    }

    pub fn waiting(&self) -> Vec<usize> {
        [self.on(List::RecentlyFreed), self.on(List::Overflow)].concat()
    }

    pub fn indexes(&self, extents: impl IntoIterator<Item = Extent>) -> Vec<usize> {
        let handles = extents.into_iter().flat_map(Extent::handles);
        handles.map(|handle| (handle.get() - self.base) as usize).sorted().collect()
    }

    /// The slots of a request's extents, if there are some, none twice, and all are as `wanted`.
    pub fn named(
        &self,
        extents: &[Extent],
        wanted: impl Fn(Option<List>) -> bool,
    ) -> Option<Vec<usize>> {
        let indexes = self.indexes(extents.iter().copied());
        let fits = indexes.iter().all(|&index| wanted(self.slots[index].list));
        (fits && !indexes.is_empty() && indexes.iter().all_unique()).then_some(indexes)
    }

    pub fn runs(&self, indexes: Vec<usize>, tagged: bool) -> Vec<(Extent, u64)> {
        let single = |index: usize| {
            let handle = self.base + index as u64;
            (
                Extent { first: handle, last: handle },
                self.slots[index].generation * u64::from(tagged),
            )
        };
        let join = |a: (Extent, u64), b: (Extent, u64)| match a.0.join(b.0) {
            Some(both) if a.1 == b.1 => Ok((both, a.1)),
            _ => Err((a, b)),
        };
        indexes.into_iter().map(single).coalesce(join).collect()
    }

    pub fn granted(&self, indexes: Vec<usize>) -> Outcome {
        let grant = |(extent, tag)| Grant::new(extent, Generation::new(tag).unwrap());
        Outcome::Granted(self.runs(indexes, true).into_iter().map(grant).collect())
    }

    pub fn delay(&self) -> Duration {
        self.settings.unwrap().delay
    }

    pub fn expiry(&self, list: List) -> Option<LedgerTime> {
        let stamps = if list == List::Overflow { self.overflow } else { self.recent };
        (!self.on(list).is_empty()).then(|| stamps.owed.max(stamps.newest + self.delay()))
    }

    pub fn disturb(&mut self) {
        self.disturbed = true;
        for slot in &mut self.slots {
            slot.deadline = None;
        }
    }

    pub fn rotate(&mut self, now: LedgerTime) {
        while !self.paused && self.expiry(List::RecentlyFreed).is_some_and(|expiry| expiry <= now) {
            for slot in &mut self.slots {
                if slot.list == Some(List::RecentlyFreed) {
                    assert!(now >= slot.earliest, "promise 3: free again too early");
                    assert!(slot.deadline.is_none_or(|by| now <= by), "promise 3: free too late");
                    slot.list = Some(List::Free);
                } else if slot.list == Some(List::Overflow) {
                    slot.list = Some(List::RecentlyFreed);
                }
            }
            self.recent = std::mem::take(&mut self.overflow);
            self.generation += 1;
        }
        let waiting = self.waiting();
        let overdue = |&index: &usize| self.slots[index].deadline.is_some_and(|by| by <= now);
        assert!(!waiting.iter().any(overdue), "promise 3: still waiting after twice the delay");
        self.disturbed &= !waiting.is_empty();
    }

    /// The list that the next freed handle goes on.
    pub fn intake(&self, now: LedgerTime) -> List {
        let count = self.on(List::RecentlyFreed).len() as u64;
        let aged = count > 0 && now >= self.recent.oldest + self.delay();
        let sealed = count >= self.cutoff() || aged || !self.on(List::Overflow).is_empty();
        if sealed { List::Overflow } else { List::RecentlyFreed }
    }

    pub fn enter(&mut self, index: usize, list: List, now: LedgerTime) -> &mut Stamps {
        let was_empty = self.on(list).is_empty();
        self.slots[index].list = Some(list);
        let stamps = if list == List::Overflow { &mut self.overflow } else { &mut self.recent };
        (stamps.oldest, stamps.newest) = (if was_empty { now } else { stamps.oldest }, now);
        stamps
    }

    pub fn take(&mut self, indexes: &[usize]) {
        for &index in indexes {
            let slot = &mut self.slots[index];
            assert_ne!(slot.list, Some(List::Allocated), "promise 1: a second holder");
            assert!(self.generation > slot.generation, "promise 5: a generation came again");
            (slot.list, slot.generation) = (Some(List::Allocated), self.generation);
        }
    }

    pub fn hand_out(&mut self, indexes: Vec<usize>, now: LedgerTime) -> Outcome {
        assert!(indexes.iter().all(|&i| now >= self.slots[i].earliest), "promise 3: reused early");
        self.take(&indexes);
        self.granted(indexes)
    }

    pub fn forget_empty_lists(&mut self) {
        if self.on(List::RecentlyFreed).is_empty() {
            self.recent = Stamps::default();
        }
        if self.on(List::Overflow).is_empty() {
            self.overflow = Stamps::default();
        }
    }

    /// The slots of these handles, if they are allocated as named.
    pub fn live(&self, handles: &[Named]) -> Option<Vec<usize>> {
        let is_live = |named: &Named| {
            let matches =
                |i: usize| named.generation.is_none_or(|g| g.get() == self.slots[i].generation);
            self.indexes([named.extent]).into_iter().all(matches)
        };
        let extents = handles.iter().map(|named| named.extent).collect_vec();
        self.named(&extents, |list| list == Some(List::Allocated))
            .filter(|_| handles.iter().all(is_live))
    }

    /// Every route to freeing a handle ends here.
    pub fn start_delay(&mut self, indexes: &[usize], splits_at_cutoff: bool, now: LedgerTime) {
        let (delay, mut list) = (self.delay(), self.intake(now));
        let punctual = !self.disturbed && !self.paused;
        for &index in indexes {
            self.enter(index, list, now);
            self.objects.slots[index] = Default::default();
            let slot = &mut self.slots[index];
            (slot.freed_at, slot.earliest) = (now, now + delay);
            slot.deadline = punctual.then(|| now + delay * 2);
            if splits_at_cutoff && self.on(List::RecentlyFreed).len() as u64 >= self.cutoff() {
                list = List::Overflow;
            }
        }
    }

    pub fn free_in_order(&self) -> Vec<usize> {
        let mut free = self.on(List::Free);
        free.retain(|&index| !self.slots[index].is_reserved);
        if self.settings.unwrap().order == Order::HighestFirst {
            free.reverse();
        }
        free
    }

    /// `free` is in the ledger's order.
    fn first_block(&self, free: &[usize], count: usize, align: u64) -> Option<Vec<usize>> {
        let is_block = |indexes: &&[usize]| {
            let (&lowest, &highest) = indexes.iter().minmax().into_option().unwrap();
            highest - lowest + 1 == count && (self.base + lowest as u64).is_multiple_of(align)
        };
        free.windows(count.max(1)).find(is_block).map(Vec::from)
    }

    fn reserve(&mut self, ranges: &[Extent], is_reserved: bool) -> Option<()> {
        for index in self.named(ranges, |list| list.is_some())? {
            self.slots[index].is_reserved = is_reserved;
        }
        Some(())
    }

    pub fn assert_reserved_match(&self, ledger: &Ledger) {
        let mut indexes = self.slots.iter().positions(|slot| slot.is_reserved).collect_vec();
        assert_eq!(self.indexes(ledger.reserved().untagged()), indexes);
        indexes.retain(|&index| self.slots[index].list == Some(List::Free));
        assert_eq!(self.indexes(ledger.unclaimed().untagged()), indexes);
    }

    pub fn add(&mut self, indexes: Vec<usize>, now: LedgerTime) {
        for index in indexes {
            self.slots[index].list = Some(List::Free);
        }
        let (list, until) = (self.intake(now), self.held_until);
        for index in self.on(List::Free) {
            if self.slots[index].held && now < until {
                let stamps = self.enter(index, list, now);
                stamps.owed = stamps.owed.max(until);
                self.disturb();
            }
        }
    }

    pub fn execute_on_lists(&mut self, action: &Action, now: LedgerTime) -> Option<Outcome> {
        if matches!(action, Action::Create { .. }) == self.settings.is_some() {
            return None;
        }
        match action {
            Action::Claim { adopt: false, .. } | Action::Delete { force: false } if self.paused => {
                return None;
            }
            Action::Resume(Basis::Margin(_))
                if self.reshaped || self.objects.slots.iter().any(|it| it.owner.is_some()) =>
            {
                return None;
            }
            Action::Create { ranges, reserved, settings, paused } => {
                let indexes = self.named(ranges, |_| true)?;
                (self.settings, self.paused, self.reshaped) = (Some(*settings), *paused, false);
                self.generation += 1;
                self.add(indexes, now);
                if !reserved.is_empty() {
                    self.reserve(reserved, true)?;
                }
            }
            Action::Allocate(selection, _) => {
                let within = self.indexes(selection.within.iter().copied());
                let mut free = self.free_in_order();
                free.retain(|index| within.is_empty() || within.contains(index));
                if let Shape::Block { align } = selection.shape {
                    free = self.first_block(&free, selection.count as usize, align)?;
                }
                free.truncate(selection.count as usize);
                let enough =
                    selection.shape == Shape::Partial || free.len() as u64 == selection.count;
                return (enough && !free.is_empty() && !self.paused)
                    .then(|| self.hand_out(free, now));
            }
            Action::Claim { extents, adopt: false } => {
                let indexes = self.named(extents, |list| list == Some(List::Free))?;
                return Some(self.hand_out(indexes, now));
            }
            Action::Claim { extents, adopt: true } => {
                let indexes = self.named(extents, |list| list.is_some()).filter(|_| self.paused)?;
                self.generation += u64::from(self.waiting().iter().any(|i| indexes.contains(i)));
                let held = self.on(List::Allocated);
                self.take(&indexes.iter().copied().filter(|i| !held.contains(i)).collect_vec());
                self.forget_empty_lists();
                let doubtful = indexes.iter().copied().filter(|&i| self.confirmed_by(i).is_none());
                self.give(&doubtful.collect_vec(), None)?;
                return Some(self.granted(indexes));
            }
            Action::Free(handles) => {
                let indexes = self.live(handles)?;
                self.start_delay(&indexes, true, now);
                return Some(Outcome::Number(indexes.len() as u64));
            }
            Action::Owner(_)
            | Action::Binding(_)
            | Action::Export(..)
            | Action::Import(..)
            | Action::RotateKey(_)
            | Action::RetireKey(_)
            | Action::Upgrade(_)
            | Action::Session(_) => unreachable!(),
            Action::Reserve(ranges) => self.reserve(ranges, true)?,
            Action::Unreserve(ranges) => self.reserve(ranges, false)?,
            Action::AddRanges(ranges) => self.add(self.named(ranges, |list| list.is_none())?, now),
            Action::RemoveRanges(ranges) => {
                let indexes = self.named(ranges, |list| list == Some(List::Free))?;
                if indexes.len() as u64 == self.total() {
                    return None;
                }
                self.reserve(ranges, false)?;
                for index in indexes {
                    self.slots[index].list = None;
                }
            }
            &Action::Update { delay, cutoff, shorten_waiting } => {
                let owed =
                    |list| self.expiry(list).filter(|_| !shorten_waiting).unwrap_or_default();
                (self.recent.owed, self.overflow.owed) =
                    (owed(List::RecentlyFreed), owed(List::Overflow));
                let old = self.settings?;
                let (delay, cutoff) = (delay.unwrap_or(old.delay), cutoff.unwrap_or(old.cutoff));
                self.settings = Some(Settings { delay, cutoff, ..old });
                for index in self.waiting() {
                    let slot = &mut self.slots[index];
                    let owed = if shorten_waiting { LedgerTime::START } else { slot.earliest };
                    slot.earliest = owed.max(slot.freed_at + delay);
                }
                if delay != old.delay {
                    self.disturb();
                }
            }
            Action::Delete { force } => {
                let allocated = self.on(List::Allocated);
                if !force && !allocated.is_empty() {
                    return None;
                }
                let freed_until = now + self.delay();
                let ends = [
                    self.expiry(List::RecentlyFreed),
                    self.expiry(List::Overflow),
                    (!allocated.is_empty()).then_some(freed_until),
                ];
                for slot in &mut self.slots {
                    if slot.list == Some(List::Allocated) {
                        (slot.freed_at, slot.earliest) = (now, freed_until);
                    }
                    let in_use = slot.list.take().is_some_and(|list| list != List::Free);
                    slot.is_reserved = false;
                    slot.held = in_use || slot.held && now < self.held_until;
                }
                self.held_until = ends.into_iter().flatten().fold(self.held_until, Ord::max);
                (self.settings, self.recent, self.overflow, self.objects) = Default::default();
            }
            Action::Resume(Basis::Margin(0)) => return None,
            Action::Resume(_) if !self.paused => return None,
            &Action::Resume(basis) => {
                let owed = self.recent.owed.max(std::mem::take(&mut self.overflow).owed);
                self.paused = false;
                self.disturb();
                if let Basis::Margin(count) = basis {
                    self.generation += 1;
                    let free = self.free_in_order().into_iter().take(count as usize);
                    self.take(&free.chain(self.waiting()).collect_vec());
                    self.recent = Stamps::default();
                } else {
                    let earliest = now + self.delay();
                    for index in [self.on(List::Free), self.waiting()].concat() {
                        let slot = &mut self.slots[index];
                        (slot.list, slot.freed_at) = (Some(List::RecentlyFreed), now);
                        slot.earliest = slot.earliest.max(earliest);
                    }
                    self.recent = Stamps { oldest: now, newest: now, owed };
                }
            }
        }
        self.reshaped |= matches!(
            action,
            Action::AddRanges(_)
                | Action::RemoveRanges(_)
                | Action::Reserve(_)
                | Action::Unreserve(_)
        );
        Some(Outcome::Done)
    }

    pub fn total(&self) -> u64 {
        self.slots.iter().filter(|slot| slot.list.is_some()).count() as u64
    }

    pub fn cutoff(&self) -> u64 {
        Some(self.settings.unwrap().cutoff).filter(|&n| n > 0).unwrap_or(self.total() / 4 + 1)
    }
}
