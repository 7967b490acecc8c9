//! Reconciling: an owner states what it uses, and the rest of what it held at its start is freed.

use itertools::Itertools;
use smallvec::smallvec;

use super::{Context, Decision, Edits, distinct, owners::Party};
use crate::{
    extent::{Extent, MAX_EXTENTS, Named, coalesced, excluding, rehearsal::suspects},
    ledger::{
        Actor, Ledger, LedgerTime, Outcome, OwnerAction, Reconciled, Refusal, Request, Sample,
        calls::request::LISTED_EXTENTS,
        format::change::{Edit, Extents},
        objects::owners::OwnerId,
    },
};

fn sample(extents: impl Iterator<Item = Extent>, limit: usize) -> Sample {
    let mut sample = Sample::default();
    for extent in coalesced(extents) {
        sample.handles += extent.count();
        if sample.extents.len() < limit {
            sample.extents.push(extent);
        }
    }
    sample
}

impl Ledger {
    /// What reconciling would give. With incarnation 0, what it would give after a start.
    pub(in crate::ledger) fn preview(
        &self,
        request: &Request,
        context: Context<'_>,
    ) -> Result<Outcome, Refusal> {
        let Some(actor) = request.owner.as_ref().filter(|actor| actor.incarnation == 0) else {
            return Ok(self.decide(request, context)?.1);
        };
        let (start, _) =
            self.decide_owner(&OwnerAction::Start { lease: None }, Some(actor), context)?;
        let owner = Some(Actor { incarnation: context.next_incarnation, ..actor.clone() });
        self.trial(&start, context.now).preview(&Request { owner, ..request.clone() }, context)
    }

    pub(super) fn decide_reconcile(
        &self,
        party: Party<'_>,
        in_use: &[Named],
        window: Extent,
        now: LedgerTime,
    ) -> Decision {
        let stated = match in_use {
            [] => Extents::new(),
            _ => distinct(in_use.iter().map(|named| named.extent))?,
        };
        if let Some(&extent) = stated.iter().find(|it| it.join(window) != Some(window)) {
            return Err(Refusal::OutsideWindow(extent, window));
        }
        let in_use =
            in_use.iter().copied().sorted_unstable_by_key(|named| named.extent).collect_vec();
        let mut edits =
            if self.header.paused { self.adoption(party.id, &in_use)? } else { Edits::new() };
        let after = self.trial(&edits, now);
        let owner = after.owners.get(party.id).map(|owner| &owner.handles);
        let lists = [&after.allocated].into_iter().chain(owner);
        let is_amiss = |named| after.not_held(party.id, named).next().is_some();
        let amiss = suspects((&in_use, |it| it.extent), lists, is_amiss);
        // The owner must stop using these, so they are as good as not stated. Each can cut a
        // stated extent in two, and the limit keeps the commit within the size of a record.
        let stale = amiss.clone().flat_map(|named| after.stale_unconfirmed(party.id, named));
        let kept: Extents = excluding(stated, coalesced(stale).take(MAX_EXTENTS)).collect();

        let limit = in_use.len() + LISTED_EXTENTS;
        let missing = amiss.flat_map(|named| after.not_held(party.id, named));
        let freed = after.unaccounted(party.id, window, &kept);
        let reconciled = Reconciled {
            freed: Sample {
                handles: freed.handles(),
                extents: freed.untagged().take(limit).collect(),
            },
            missing: sample(missing, limit),
        };
        edits.push(Edit::Reconcile { owner: party.id, window, kept });
        Ok((edits, Outcome::Reconciled(Box::new(reconciled))))
    }

    /// A paused ledger may come from an old backup, so it adopts what an owner says that it uses.
    fn adoption(&self, owner: OwnerId, in_use: &[Named]) -> Result<Edits, Refusal> {
        for &Named { extent, generation } in in_use {
            if let Some(given) = generation.filter(|&given| given > self.generation()) {
                return Err(Refusal::NeverIssued { handle: extent.first, given });
            }
            self.check_covered(&[extent])?;
        }
        let bare =
            in_use.iter().filter(|named| named.generation.is_none()).map(|named| named.extent);
        Ok(smallvec![Edit::Adopt(bare.collect()), Edit::Reinstate(owner, in_use.into())])
    }

    /// The parts of `named` that are the owner's and unconfirmed, with another generation.
    fn stale_unconfirmed(&self, owner: OwnerId, named: Named) -> impl Iterator<Item = Extent> {
        let owner = self.owners.get(owner).filter(|_| named.generation.is_some()).into_iter();
        let unconfirmed = owner.flat_map(move |it| it.unconfirmed.ascending(named.extent));
        let lives = unconfirmed.flat_map(|run| self.allocated.ascending(run.extent));
        let stale = lives.filter(move |run| named.generation.is_some_and(|it| it.get() != run.tag));
        stale.map(|run| run.extent)
    }

    /// The parts of `named` that the owner does not hold with that generation.
    fn not_held(&self, owner: OwnerId, named: Named) -> impl Iterator<Item = Extent> {
        let owned = self.owners.owned().ascending(named.extent).filter(move |it| it.tag == owner.0);
        let lives = owned.flat_map(|run| self.allocated.ascending(run.extent));
        let held = lives.filter(move |run| named.generation.is_none_or(|it| it.get() == run.tag));
        excluding([named.extent], held.map(|run| run.extent))
    }
}
