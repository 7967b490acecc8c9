//! What each edit does to a ledger. Stored commits are replayed through this, so it never changes.

use std::mem;

use super::Import;
use crate::{
    extent::{Extent, ExtentList, Generation, List, Named, Run, without},
    ledger::{
        Basis, Ledger, LedgerTime, OwnerState,
        format::change::Edit,
        objects::{
            bindings::Bindings,
            owners::{Lease, OwnerId},
        },
    },
};

impl Ledger {
    /// Never panics, even on an edit that no rule would decide: edits also come from files.
    pub(in crate::ledger) fn apply(&mut self, edit: &Edit, now: LedgerTime) {
        self.meter.observe(self.header.counters, now);
        match edit {
            Edit::Take(extents) => extents.iter().for_each(|&extent| self.take(extent)),
            Edit::Free(extents) => self.start_delay(extents, List::RecentlyFreed, now),
            Edit::FreeToOverflow(extents) => self.start_delay(extents, List::Overflow, now),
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
                    self.free.unreserve(extent);
                }
            }
            Edit::Reserve(extents) => {
                self.header.reshaped = self.header.paused;
                extents.iter().for_each(|&extent| self.free.reserve(extent));
            }
            Edit::Unreserve(extents) => {
                self.header.reshaped = self.header.paused;
                extents.iter().for_each(|&extent| self.free.unreserve(extent));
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

            Edit::AddOwner(name) => self.owners.add(name),
            Edit::Own(to, extents) => extents.iter().for_each(|&it| self.owners.assign(it, *to)),
            &Edit::OwnAll { from, to } => {
                let handles = self.owners.take_all(from);
                to.into_iter().for_each(|to| self.owners.give_all(to, handles.clone()));
            }
            &Edit::SetQuota(owner, quota) => self.owners.set_quota(owner, quota),
            &Edit::Start { owner, incarnation, lease } => {
                let lease = lease.map(|term| Lease { term, expires: now + term });
                self.owners.set_state(owner, OwnerState::Started { incarnation, lease });
                let held = self.owners.get(owner).map(|owner| owner.handles.clone());
                if let Some((unconfirmed, held)) = self.owners.unconfirmed_mut(owner).zip(held) {
                    *unconfirmed = held;
                }
            }
            &Edit::Renew(owner) => self.owners.renew(owner, now),
            &Edit::Heard(owner, at) => self.owners.set_heard(owner, Some(at)),
            &Edit::End(owner) => self.owners.end(owner),
            &Edit::Lapse { excused_at } => self.lapse(excused_at, now),
            &Edit::Reconcile { owner, window, ref kept } => {
                let leaked = ExtentList::from_ascending(self.unaccounted(owner, window, kept));
                self.owners.unconfirmed_mut(owner).into_iter().for_each(|it| it.remove(window));
                self.owners.take(owner, &leaked);
                self.start_delay_of_all(leaked, now);
            }
            Edit::Reinstate(owner, handles) => {
                handles.iter().for_each(|&it| self.reinstate(*owner, it))
            }
            &Edit::FreeOwned(owner) => {
                let handles = self.owners.take_all(owner);
                self.start_delay_of_all(handles, now);
            }
            Edit::FreeAll => {
                self.owners.end_all();
                self.owners.set_owned(ExtentList::default());
                self.bindings = Bindings::default();
                let handles = self.allocated.untagged().map(|extent| Run { extent, tag: 0 });
                self.start_delay_of_all(ExtentList::from_ascending(handles), now);
            }
            &Edit::DeleteOwner(owner) => self.owners.remove(owner),

            Edit::Bind(it) => self.bindings.alter(it.handle.get(), Some(it), None),
            &Edit::SetReferences(handle, count) => {
                self.bindings.alter(handle.get(), None, Some(count))
            }
            Edit::PutExport(export) => self.exports.put(*export.clone()),
            &Edit::DeleteExport(number) => self.exports.remove(number),

            &Edit::BeginImport(fingerprint) => {
                self.header.import = Some(Import { fingerprint, moved_at_finish: None });
                self.header.paused = true;
            }
            Edit::FinishImport => {
                let moved = self.header.counters.moved();
                self.header.import.iter_mut().for_each(|it| it.moved_at_finish = Some(moved));
                (self.header.paused, self.header.reshaped) = (false, false);
                // Claiming may have emptied the one list and not the other.
                if self.recently_freed.extents.is_empty() {
                    self.recently_freed = mem::take(&mut self.overflow);
                }
            }
        }
    }

    fn next_generation(&mut self) {
        self.header.generation = self.header.generation.saturating_add(1);
    }

    fn take(&mut self, extent: Extent) {
        self.take_as(extent, self.header.generation.get());
    }

    fn take_as(&mut self, extent: Extent, generation: u64) {
        self.free.remove(extent);
        self.allocated.insert_tagged(extent, generation);
        let total = &mut self.header.counters.allocated;
        *total = total.saturating_add(extent.count().into());
        self.meter.reserved.allocated += self.reserved_among(extent);
    }

    fn reserved_among(&self, window: Extent) -> u128 {
        if self.reserved().is_empty() {
            return 0;
        }
        self.reserved().ascending(window).map(|run| u128::from(run.extent.count())).sum()
    }

    fn count_freed(&mut self, handles: u64) {
        self.header.counters.freed = self.header.counters.freed.saturating_add(handles.into());
    }

    fn start_delay(&mut self, extents: &[Extent], on: List, now: LedgerTime) {
        for &extent in extents {
            self.allocated.remove(extent);
            self.owners.assign(extent, None);
            self.bindings.remove([extent]);
            self.count_freed(extent.count());
            self.meter.reserved.freed += self.reserved_among(extent);
            let list =
                if on == List::Overflow { &mut self.overflow } else { &mut self.recently_freed };
            list.entering(now).insert(extent);
        }
    }

    /// Frees a list of any length, whose handles have no owner. It is not split at the cutoff.
    fn start_delay_of_all(&mut self, handles: ExtentList, now: LedgerTime) {
        if handles.is_empty() {
            return;
        }
        self.allocated.subtract(&handles);
        self.bindings.remove(handles.untagged());
        self.count_freed(handles.handles());
        let reserved = self.reserved().iter().flat_map(|run| handles.ascending(run.extent));
        self.meter.reserved.freed += reserved.map(|it| u128::from(it.extent.count())).sum::<u128>();
        let sealed = self.room_before_overflow(now) == 0;
        let list = if sealed { &mut self.overflow } else { &mut self.recently_freed };
        list.entering(now).absorb(handles);
    }

    fn lapse(&mut self, excused_at: LedgerTime, now: LedgerTime) {
        while let Some((_, owner)) = self.owners.next_expiry().filter(|&(time, _)| time <= now) {
            self.owners.renew(owner, excused_at);
            let lease = self.owners.get(owner).and_then(|owner| owner.record.state.lease());
            if lease.is_none_or(|lease| lease.expires <= now) {
                self.owners.set_state(owner, OwnerState::Lapsed);
                self.header.counters.lapses = self.header.counters.lapses.saturating_add(1);
                let handles = self.owners.take_all(owner);
                self.start_delay_of_all(handles, now);
            }
        }
    }

    /// The owner's unconfirmed handles in `window` that are not among `kept`.
    pub(in crate::ledger) fn unaccounted(
        &self,
        owner: OwnerId,
        window: Extent,
        kept: &[Extent],
    ) -> impl Iterator<Item = Run> {
        let owner = self.owners.get(owner).into_iter();
        without(owner.flat_map(move |it| it.unconfirmed.ascending(window)), kept.iter().copied())
    }

    fn reinstate(&mut self, owner: OwnerId, Named { extent: window, generation }: Named) {
        let Some(generation) = generation.map(Generation::get) else {
            return self.owners.assign_unconfirmed(window, Some(owner));
        };
        let (all, allocated) = ([Run { extent: window, tag: 0 }], self.allocated.clone());
        let lives = |wanted: fn(&u64, &u64) -> bool| {
            let runs = allocated.ascending(window).filter(move |run| wanted(&run.tag, &generation));
            runs.map(|run| run.extent)
        };
        for Run { extent, .. } in without(all, lives(u64::ge)) {
            // Whoever was told that an earlier life is its own has to start again, and learn
            // better.
            let misled: Vec<OwnerId> =
                self.owners.confirmed(extent).map(|it| it.1.record.id).collect();
            misled.into_iter().filter(|&id| id != owner).for_each(|id| self.owners.end(id));
            self.owners.assign(extent, None);
            self.recently_freed.remove(extent);
            self.overflow.remove(extent);
            self.bindings.remove([extent]);
            self.take_as(extent, generation);
        }
        without(all, lives(u64::gt))
            .for_each(|run| self.owners.assign_unconfirmed(run.extent, Some(owner)));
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
        // An owner from before the restore could otherwise reconcile them away from their user.
        extents.iter().for_each(|&extent| self.owners.assign_unconfirmed(extent, None));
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
                list.entering(now).absorb(self.free.take_all());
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
    pub(in crate::ledger) fn hold_back(
        &mut self,
        held: &ExtentList,
        until: LedgerTime,
        now: LedgerTime,
    ) {
        let sealed = self.room_before_overflow(now) == 0;
        let list = if sealed { &mut self.overflow } else { &mut self.recently_freed };
        let free = self.free.clone();
        for extent in held.iter().flat_map(|run| free.walk_all(run.extent)) {
            self.free.remove(extent);
            list.entering(now).insert(extent);
            list.stamps.not_before = list.stamps.not_before.max(until);
        }
    }
}
