//! What each edit does to a ledger. Stored commits are replayed through this, so it never changes.

use std::mem;

use super::{Import, waiting::WaitingList};
use crate::{
    extent::{Extent, ExtentList, Generation, Handles, List, Named, excluding},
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
            Edit::Take(extents) => self.take(&extents[..].into()),
            Edit::Free(extents) => self.start_delay(extents, List::RecentlyFreed, now),
            Edit::FreeToOverflow(extents) => self.start_delay(extents, List::Overflow, now),
            Edit::Rotate => {
                let expired = mem::replace(&mut self.recently_freed, mem::take(&mut self.overflow));
                self.free.take_in(expired.extents);
                self.header.counters.rotations = self.header.counters.rotations.saturating_add(1);
                self.next_generation();
            }
            Edit::Adopt(extents) => self.adopt(&extents[..].into()),
            Edit::AddRanges(extents) => {
                self.header.reshaped = self.header.paused && !self.ranges.is_empty();
                let ranges = extents[..].into();
                self.ranges.insert_all(&ranges, 0);
                self.free.insert(&ranges);
            }
            Edit::RemoveRanges(extents) => {
                self.header.reshaped = self.header.paused;
                let ranges = extents[..].into();
                self.ranges.remove_all(&ranges);
                self.free.remove(&ranges);
                self.free.unreserve(&ranges);
            }
            Edit::Reserve(extents) => {
                self.header.reshaped = self.header.paused;
                self.free.reserve(&extents[..].into());
            }
            Edit::Unreserve(extents) => {
                self.header.reshaped = self.header.paused;
                self.free.unreserve(&extents[..].into());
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
            Edit::Own(to, extents) => self.owners.assign(&extents[..].into(), *to),
            &Edit::OwnAll { from, to } => {
                let handles = self.owners.take_all(from);
                if let Some(to) = to {
                    self.owners.give_all(to, handles);
                }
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
            &Edit::Lapse { excused_at } => self.lapse(usize::MAX, excused_at, now),
            &Edit::LapseFirst { count, excused_at } => self.lapse(count as usize, excused_at, now),
            &Edit::Reconcile { owner, window, ref kept } => {
                let leaked = self.unaccounted(owner, window, kept);
                if let Some(unconfirmed) = self.owners.unconfirmed_mut(owner) {
                    unconfirmed.remove_all(&[window][..].into());
                }
                self.owners.take(owner, &Handles::from(&leaked));
                self.start_delay_of_all(leaked, now);
            }
            Edit::Reinstate(owner, handles) => {
                for &named in handles {
                    self.reinstate(*owner, named);
                }
            }
            &Edit::FreeOwned(owner) => {
                let handles = self.owners.take_all(owner);
                self.start_delay_of_all(handles, now);
            }
            Edit::FreeAll => {
                self.owners.end_all();
                self.owners.set_owned(ExtentList::default());
                self.bindings = Bindings::default();
                let mut handles = ExtentList::default();
                handles.insert_all(&Handles::from(&self.allocated), 0);
                self.start_delay_of_all(handles, now);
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
                if let Some(import) = &mut self.header.import {
                    import.moved_at_finish = Some(moved);
                }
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

    fn take(&mut self, handles: &Handles<'_>) {
        self.take_as(handles, self.header.generation.get());
    }

    fn take_as(&mut self, handles: &Handles<'_>, generation: u64) {
        self.free.remove(handles);
        self.allocated.insert_all(handles, generation);
        let total = &mut self.header.counters.allocated;
        *total = total.saturating_add(handles.count().into());
        self.meter.reserved.allocated += self.reserved_among(handles);
    }

    fn reserved_among(&self, handles: &Handles<'_>) -> u128 {
        if self.reserved().is_empty() {
            0
        } else {
            self.reserved().within(handles).handles().into()
        }
    }

    /// The handles must have no owner.
    fn deallocate(&mut self, handles: &Handles<'_>) {
        self.allocated.remove_all(handles);
        self.bindings.remove_all(handles);
        let total = &mut self.header.counters.freed;
        *total = total.saturating_add(handles.count().into());
        self.meter.reserved.freed += self.reserved_among(handles);
    }

    fn start_delay(&mut self, extents: &[Extent], on: List, now: LedgerTime) {
        if extents.is_empty() {
            return;
        }
        let handles = extents.into();
        self.owners.assign(&handles, None);
        self.deallocate(&handles);
        let list = if on == List::Overflow { &mut self.overflow } else { &mut self.recently_freed };
        list.entering(now).insert_all(&handles, 0);
    }

    /// Frees a list of any length, whose handles have no owner. It is not split at the cutoff.
    fn start_delay_of_all(&mut self, handles: ExtentList, now: LedgerTime) {
        if !handles.is_empty() {
            self.deallocate(&Handles::from(&handles));
            self.open_list(now).entering(now).absorb(handles);
        }
    }

    /// The waiting list that takes new entries.
    fn open_list(&mut self, now: LedgerTime) -> &mut WaitingList {
        let is_sealed = self.room_before_overflow(now) == 0;
        if is_sealed { &mut self.overflow } else { &mut self.recently_freed }
    }

    /// Deals with the first `count` of the leases that have run out.
    fn lapse(&mut self, count: usize, excused_at: LedgerTime, now: LedgerTime) {
        let overdue = self.owners.overdue(now).take(count).map(|owner| owner.record.id);
        for owner in Vec::from_iter(overdue) {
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
    ) -> ExtentList {
        let Some(owner) = self.owners.get(owner) else { return ExtentList::default() };
        let mut unaccounted = owner.unconfirmed.within(&[window][..].into());
        unaccounted.remove_all(&kept.into());
        unaccounted
    }

    fn reinstate(&mut self, owner: OwnerId, Named { extent: window, generation }: Named) {
        let Some(generation) = generation.map(Generation::get) else {
            self.owners.assign_unconfirmed(window, Some(owner));
            return;
        };
        let allocated = self.allocated.clone();
        let lives = |wanted: fn(&u64, &u64) -> bool| {
            let runs = allocated.ascending(window).filter(move |run| wanted(&run.tag, &generation));
            runs.map(|run| run.extent)
        };
        for extent in excluding([window], lives(u64::ge)) {
            // An owner that has confirmed an earlier generation must start again and reconcile.
            let misled: Vec<OwnerId> =
                self.owners.confirmed(extent).map(|it| it.1.record.id).collect();
            for id in misled.into_iter().filter(|&id| id != owner) {
                self.owners.end(id);
            }
            let handles = Handles::Few(&[extent]);
            self.owners.assign(&handles, None);
            self.recently_freed.remove(&handles);
            self.overflow.remove(&handles);
            self.bindings.remove_all(&handles);
            self.take_as(&handles, generation);
        }
        for extent in excluding([window], lives(u64::gt)) {
            self.owners.assign_unconfirmed(extent, Some(owner));
        }
    }

    fn adopt(&mut self, handles: &Handles<'_>) {
        let mut taken = self.recently_freed.extents.within(handles);
        taken.absorb(self.overflow.extents.within(handles));
        if !taken.is_empty() {
            // One of them may have been freed at the current generation.
            self.next_generation();
        }
        taken.absorb(self.free.within(handles));
        if !taken.is_empty() {
            let taken = Handles::List(taken);
            self.recently_freed.remove(&taken);
            self.overflow.remove(&taken);
            self.take(&taken);
        }
        // An owner from before the restore could otherwise reconcile them away from their user.
        for extent in self.owners.owned().within(handles).untagged() {
            self.owners.assign_unconfirmed(extent, None);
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
                list.entering(now).absorb(self.free.take_all());
            }
            // The lost server took its handles from the same end of this free list, or from the
            // waiting lists once they had rotated.
            Basis::Margin(mut count) => {
                let waiting = mem::take(list).extents;
                let order = self.header.settings.order;
                self.next_generation();
                let taken = self.free.walk(Extent::ALL, order).map_while(|extent| {
                    extent.split(count, order).0.inspect(|taken| count -= taken.count())
                });
                self.take(&Handles::List(ExtentList::from_extents(taken.collect())));
                self.take(&Handles::List(waiting));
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
        let handles = self.free.within(&held.into());
        if !handles.is_empty() {
            self.free.remove(&Handles::from(&handles));
            let list = self.open_list(now);
            list.entering(now).absorb(handles);
            list.stamps.not_before = list.stamps.not_before.max(until);
        }
    }
}
