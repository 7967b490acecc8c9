//! Who may act as an owner, and the requests that are about owners.

use std::time::Duration;

use smallvec::smallvec;

use super::{
    Context, Decision, Edits, check_delay, check_name, check_visible, distinct, done, first_missing,
};
use crate::{
    extent::{Extent, Named, count_handles, rehearsal::suspects},
    ledger::{
        Actor, Ledger, Outcome, Owner, OwnerAction, OwnerState, Refusal,
        format::change::{Edit, Extents},
        objects::owners::{MAX_OWNERS, OwnerId},
    },
};

/// A renewal must be able to wait out a stall that is too short for the engine to notice.
const MIN_LEASE: Duration = Duration::from_secs(1);

/// An owner that a request names. It comes to exist with the first edit that needs it.
#[derive(Clone, Copy)]
pub struct Party<'a> {
    pub name: &'a str,
    pub id: OwnerId,
    pub known: Option<&'a Owner>,
}

impl Party<'_> {
    fn held(self) -> u64 {
        self.known.map_or(0, |owner| owner.handles.handles())
    }

    /// How many of `wanted` more handles its quota allows. A refusal if that is under `needed`.
    pub fn allow(self, wanted: u64, needed: u64) -> Result<u64, Refusal> {
        let Some(quota) = self.known.and_then(|owner| owner.record.quota) else {
            return Ok(wanted);
        };
        match quota.saturating_sub(self.held()) {
            room if room >= needed => Ok(room.min(wanted)),
            _ => Err(Refusal::Quota { owner: self.name.into(), quota, held: self.held(), wanted }),
        }
    }

    fn parts_of(self, extent: Extent) -> impl Iterator<Item = Extent> {
        self.known.into_iter().flat_map(move |owner| owner.handles.untagged_in(extent))
    }
}

impl Ledger {
    pub fn owner(&self, name: &str) -> Result<&Owner, Refusal> {
        self.owners.named(name).ok_or_else(|| Refusal::NoSuchOwner(name.into()))
    }

    pub(super) fn party<'a>(&'a self, name: &'a str) -> Result<Party<'a>, Refusal> {
        let known = self.owners.named(name);
        if known.is_none() {
            check_name("owner", name)?;
        }
        Ok(Party { name, id: known.map_or(self.owners.next_id, |owner| owner.record.id), known })
    }

    /// Refuses any incarnation but the owner's present one.
    pub(super) fn acting<'a>(&'a self, actor: &'a Actor) -> Result<Party<'a>, Refusal> {
        let (party, given) = (self.party(&actor.name)?, actor.incarnation);
        match party.known.map_or(OwnerState::Unstarted, |owner| owner.record.state) {
            OwnerState::Unstarted if given == 0 => Ok(party),
            OwnerState::Started { incarnation, .. } if incarnation == given => Ok(party),
            OwnerState::Lapsed => Err(Refusal::LeaseLost(actor.name.clone())),
            state => Err(Refusal::StaleIncarnation { owner: actor.name.clone(), given, state }),
        }
    }

    /// Like `acting`, for a call that only a started owner can make.
    pub(super) fn started<'a>(&'a self, actor: &'a Actor) -> Result<Party<'a>, Refusal> {
        if actor.incarnation == 0 { Err(Refusal::Zero("incarnation")) } else { self.acting(actor) }
    }

    /// Like `acting`, for a call that takes handles from an owner, which an operator may force.
    fn overseen<'a>(&'a self, actor: &'a Actor) -> Result<Party<'a>, Refusal> {
        let party = if actor.is_forced { self.party(&actor.name) } else { self.acting(actor) }?;
        self.owner(party.name).map(|_| party)
    }

    /// The edit that makes `party` exist, if it does not.
    fn enrol(&self, party: Party<'_>) -> Result<Edits, Refusal> {
        match party.known {
            Some(_) => Ok(Edits::new()),
            None if self.owners.count() < MAX_OWNERS => {
                check_visible("owner", party.name)?;
                Ok(smallvec![Edit::AddOwner(party.name.into())])
            }
            None => Err(Refusal::Limit("owners", MAX_OWNERS as u64, "delete one first")),
        }
    }

    /// Adds the edits that give `extents` to `party`, if there is one.
    pub(super) fn give(
        &self,
        extents: &[Extent],
        party: Option<Party<'_>>,
        edits: &mut Edits,
    ) -> Result<(), Refusal> {
        if let Some(party) = party {
            edits.extend(self.enrol(party)?);
            edits.push(Edit::Own(Some(party.id), extents.into()));
        }
        Ok(())
    }

    /// Checks that the handles are allocated as named and, if there is a `party`, that it has them.
    pub(super) fn check_held(&self, named: Named, party: Option<Party<'_>>) -> Result<(), Refusal> {
        self.check_allocated(named)?;
        let Some(party) = party else { return Ok(()) };
        let Some(handle) = first_missing(named.extent, party.parts_of(named.extent)) else {
            return Ok(());
        };
        let holder = self.owners.of_handle(handle).map(|owner| owner.record.name.clone());
        Err(Refusal::NotOwner { handle, owner: party.name.into(), holder })
    }

    pub(super) fn check_all_held(
        &self,
        handles: &[Named],
        party: Option<Party<'_>>,
    ) -> Result<(), Refusal> {
        let owners = party.and_then(|party| party.known).map(|owner| &owner.handles);
        let check = |named| self.check_held(named, party);
        let lists = [&self.allocated].into_iter().chain(owners);
        suspects((handles, |it| it.extent), lists, |it| check(it).is_err()).try_for_each(check)
    }

    pub(super) fn decide_owner(
        &self,
        action: &OwnerAction,
        actor: Option<&Actor>,
        context: Context<'_>,
    ) -> Decision {
        let required = actor.ok_or(Refusal::BadName("owner", String::new()));
        match action {
            &OwnerAction::Start { lease } => {
                if let Some(term) = lease.filter(|&it| it < MIN_LEASE || check_delay(it).is_err()) {
                    return Err(Refusal::BadLease(term));
                }
                let (party, incarnation) = (self.party(&required?.name)?, context.next_incarnation);
                let mut edits = self.enrol(party)?;
                edits.push(Edit::Start { owner: party.id, incarnation, lease });
                Ok((edits, Outcome::Number(incarnation)))
            }
            OwnerAction::Reconcile { in_use, window } => {
                self.decide_reconcile(self.started(required?)?, in_use, *window, context.now)
            }
            OwnerAction::Renew => {
                let party = self.started(required?)?;
                let lease = party.known.and_then(|owner| owner.record.state.lease());
                let edits = lease.map(|_| Edit::Renew(party.id)).into_iter().collect();
                Ok((edits, Outcome::Renewed(lease.map(|lease| lease.term))))
            }
            OwnerAction::Transfer { handles: Some(handles), to } => {
                let from = actor.map(|actor| self.overseen(actor)).transpose()?;
                let extents = distinct(handles.iter().map(|named| named.extent))?;
                self.check_all_held(handles, from)?;
                self.decide_transfer(extents, to.as_deref())
            }
            OwnerAction::Transfer { handles: None, to } => {
                self.decide_take_all(required?, |from| {
                    let gained = if to.as_deref() == Some(from.name) { 0 } else { from.held() };
                    let (mut edits, to) = self.receiver(to.as_deref(), |_| gained)?;
                    edits.push(Edit::OwnAll { from: from.id, to });
                    Ok(edits)
                })
            }
            OwnerAction::ReleaseAll => match actor {
                Some(actor) => {
                    self.decide_take_all(actor, |it| Ok(smallvec![Edit::FreeOwned(it.id)]))
                }
                None => Ok((smallvec![Edit::FreeAll], Outcome::Number(self.allocated.handles()))),
            },
            &OwnerAction::SetQuota(quota) => {
                let party = self.party(&required?.name)?;
                let mut edits = self.enrol(party)?;
                edits.push(Edit::SetQuota(party.id, quota));
                Ok((edits, Outcome::Done))
            }
            OwnerAction::Delete => match self.owner(&required?.name)? {
                Owner { record, handles, .. } if !handles.is_empty() => {
                    Err(Refusal::OwnerInUse(record.name.clone(), handles.handles()))
                }
                owner => done(Edit::DeleteOwner(owner.record.id)),
            },
        }
    }

    /// Takes all of an owner's handles. Its incarnation ends, so that its pools stop giving them
    /// out.
    fn decide_take_all(
        &self,
        actor: &Actor,
        take: impl FnOnce(Party<'_>) -> Result<Edits, Refusal>,
    ) -> Decision {
        let party = self.overseen(actor)?;
        let mut edits = take(party)?;
        edits.push(Edit::End(party.id));
        Ok((edits, Outcome::Number(party.held())))
    }

    fn decide_transfer(&self, extents: Extents, to: Option<&str>) -> Decision {
        let count = count_handles(extents.iter().copied());
        let gained = |to: Party<'_>| {
            count - to.known.map_or(0, |it| it.handles.within(&extents[..].into()).handles())
        };
        let (mut edits, to) = self.receiver(to, gained)?;
        edits.push(Edit::Own(to, extents));
        Ok((edits, Outcome::Number(count)))
    }

    /// Checks that an owner can be given more handles, and makes it exist.
    fn receiver(
        &self,
        name: Option<&str>,
        gained: impl FnOnce(Party<'_>) -> u64,
    ) -> Result<(Edits, Option<OwnerId>), Refusal> {
        let Some(name) = name else { return Ok((Edits::new(), None)) };
        let party = self.party(name)?;
        // Nothing would ever free them.
        if party.known.is_some_and(|owner| owner.record.state == OwnerState::Lapsed) {
            return Err(Refusal::ReceiverLapsed(name.into()));
        }
        let gained = gained(party);
        party.allow(gained, gained)?;
        Ok((self.enrol(party)?, Some(party.id)))
    }
}
