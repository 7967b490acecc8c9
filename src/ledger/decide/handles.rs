//! Allocating, claiming, adopting and freeing handles.

use smallvec::smallvec;

use super::{Context, Decision, Edits, distinct, first_missing, first_outside, owners::Party};
use crate::{
    extent::{
        Extent, Grant, Handle, List, MAX_EXTENTS, Named, Order, count_handles, rehearsal::suspects,
    },
    ledger::{
        Grants, Ledger, LedgerTime, Outcome, Refusal, Selection, Signed, Signing,
        format::{
            change::{Edit, Extents},
            stored::AsRun,
        },
    },
};

impl Ledger {
    /// What allocating `selection` would give.
    pub fn peek(&self, selection: &Selection, now: LedgerTime) -> Result<Grants, Refusal> {
        Ok(self.stamped(&self.select(selection, now)?))
    }

    fn stamped(&self, extents: &[Extent]) -> Grants {
        extents.iter().map(|&extent| Grant::new(extent, self.generation())).collect()
    }

    fn grant(
        &self,
        extents: Extents,
        party: Option<Party<'_>>,
    ) -> Result<(Edits, Grants), Refusal> {
        let (mut edits, grants) = (Edits::new(), self.stamped(&extents));
        self.give(&extents, party, &mut edits)?;
        edits.insert(0, Edit::Take(extents));
        Ok((edits, grants))
    }

    pub(super) fn decide_allocate(
        &self,
        selection: &Selection,
        signing: Option<&Signing>,
        party: Option<Party<'_>>,
        context: Context<'_>,
    ) -> Decision {
        let signer =
            signing.map(|it| self.signer(context.keys, it, selection.count)).transpose()?;
        let (edits, grants) = self.take_selected(selection, party, context.now)?;
        let outcome = match signer {
            Some(it) => Outcome::Signed(Box::new(Signed { tokens: it.sign(&grants), grants })),
            None => Outcome::Granted(grants),
        };
        Ok((edits, outcome))
    }

    pub(super) fn take_selected(
        &self,
        selection: &Selection,
        party: Option<Party<'_>>,
        now: LedgerTime,
    ) -> Result<(Edits, Grants), Refusal> {
        let Some(owner) = party else { return self.grant(self.select(selection, now)?, None) };
        let count = owner.allow(selection.count, selection.needed())?;
        self.grant(self.select(&Selection { count, ..selection.clone() }, now)?, party)
    }

    pub(super) fn decide_claim(&self, named: &[Extent], party: Option<Party<'_>>) -> Decision {
        let extents = self.all_free(named)?;
        let count = count_handles(extents.iter().copied());
        if let Some(party) = party {
            party.allow(count, count)?;
        }
        self.grant(extents, party).map(|(edits, grants)| (edits, Outcome::Granted(grants)))
    }

    pub(super) fn decide_free(
        &self,
        handles: &[Named],
        party: Option<Party<'_>>,
        now: LedgerTime,
    ) -> Decision {
        let extents = distinct(handles.iter().map(|named| named.extent))?;
        self.check_all_held(handles, party)?;

        let freed = count_handles(extents.iter().copied());
        let mut room = self.room_before_overflow(now);
        let (mut recent, mut overflow) = (Extents::new(), Extents::new());
        for extent in extents {
            let (fits, rest) = extent.split(room, Order::LowestFirst);
            room = room.saturating_sub(extent.count());
            recent.extend(fits);
            overflow.extend(rest);
        }
        let mut edits = Edits::new();
        if !recent.is_empty() {
            edits.push(Edit::Free(recent));
        }
        if !overflow.is_empty() {
            edits.push(Edit::FreeToOverflow(overflow));
        }
        Ok((edits, Outcome::Number(freed)))
    }

    /// Takes a few look-ups however many extents it spans, so that refusals stay cheap.
    pub(in crate::ledger) fn check_allocated(
        &self,
        Named { extent, generation }: Named,
    ) -> Result<(), Refusal> {
        let mut runs = self.allocated.ascending(extent).peekable();
        if runs.peek().is_none_or(|run| run.extent != extent) {
            let others = [List::Free, List::RecentlyFreed, List::Overflow];
            let listed = others.into_iter().filter_map(|list| self.runs(list, extent).next());
            let outside = first_missing(extent, self.ranges.untagged_in(extent));
            if let Some(handle) = listed.map(|run| run.extent.first).chain(outside).min() {
                return Err(Refusal::NotAllocated { handle, list: self.list_of(handle) });
            }
        }
        // Neighbouring runs differ in generation, so this looks at two at the most.
        let Some(given) = generation else { return Ok(()) };
        match runs.find(|run| run.tag != given.get()) {
            Some(run) => {
                Err(Refusal::StaleGeneration { handle: run.extent.first, given, live: run.tag })
            }
            None => Ok(()),
        }
    }

    /// The handles are in use whatever the ledger thinks, so neither a quota nor an owner from
    /// before the restore stands in the way.
    pub(super) fn decide_adopt(
        &self,
        named: &[Extent],
        party: Option<Party<'_>>,
        now: LedgerTime,
    ) -> Decision {
        let extents = distinct(named.iter().copied())?;
        if !self.header.paused {
            return Err(Refusal::NotPaused);
        }
        self.check_covered(&extents)?;
        if let Some(party) = party {
            let mut confirmed = extents.iter().flat_map(|&extent| self.owners.confirmed(extent));
            if let Some((extent, other)) = confirmed.find(|it| it.1.record.id != party.id) {
                let (owner, holder) = (party.name.into(), Some(other.record.name.clone()));
                return Err(Refusal::NotOwner { handle: extent.first, owner, holder });
            }
        }
        // The reply mixes kept generations with new ones, so it is read from an edited copy.
        let mut edits: Edits = smallvec![Edit::Adopt(extents.clone())];
        let after = self.trial(&edits, now);
        let runs = extents.iter().flat_map(|&extent| after.allocated.ascending(extent));
        let grants: Grants = runs.filter_map(Grant::from_run).take(MAX_EXTENTS + 1).collect();
        if grants.len() > MAX_EXTENTS {
            return Err(Refusal::ReplyTooLarge(count_handles(extents)));
        }
        self.give(&extents, party, &mut edits)?;
        Ok((edits, Outcome::Granted(grants)))
    }

    pub(super) fn check_covered(&self, extents: &[Extent]) -> Result<(), Refusal> {
        let outside = first_outside(&self.ranges, extents);
        outside.map_or(Ok(()), |handle| Err(Refusal::NotFree { handle, list: None }))
    }

    /// `named` as a request's extents, each handle of which must be free or unclaimed.
    pub(super) fn all_free(&self, named: &[Extent]) -> Result<Extents, Refusal> {
        let extents = distinct(named.iter().copied())?;
        let gap = |extent: Extent| first_missing(extent, self.free.walk_all(extent));
        let fails = |extent| gap(extent).is_some();
        let missing = suspects((&extents, |it| it), self.free.all_parts(), fails).find_map(gap);
        match missing {
            Some(handle) => Err(Refusal::NotFree { handle, list: self.list_of(handle) }),
            None => Ok(extents),
        }
    }

    fn list_of(&self, handle: u64) -> Option<List> {
        self.resolve(Handle::new(handle)?).map(|(list, _)| list)
    }
}
