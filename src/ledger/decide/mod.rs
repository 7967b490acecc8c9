//! Deciding a request against one ledger: a refusal, or the edits that carry it out.
//!
//! Nothing here alters the ledger, which is why a refused request changes nothing.

mod bindings;
mod exports;
mod handles;
mod import;
mod names;
mod owners;
mod ranges;
mod reconcile;
mod selection;

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

pub use self::names::{check_name, check_visible};
use super::{
    Action, Basis, Ledger, LedgerTime, Outcome, OwnerAction, Refusal, Request,
    format::change::{Edit, Extents},
};
use crate::{
    extent::{Extent, ExtentList, coalesced},
    token::Keyring,
};

const MAX_DELAY: Duration = Duration::from_secs(3650 * 24 * 3600);

type Edits = SmallVec<[Edit; 2]>;
type Decision = Result<(Edits, Outcome), Refusal>;

/// What a decision needs from outside its ledger.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub now: LedgerTime,
    pub next_incarnation: u64,
    pub keys: Option<&'a Keyring>,
}

pub fn check_delay(delay: Duration) -> Result<(), Refusal> {
    if delay > MAX_DELAY { Err(Refusal::DelayTooLong(delay)) } else { Ok(()) }
}

/// Sorts and coalesces a request's extents, of which there must be some and none named twice.
pub fn distinct(extents: impl IntoIterator<Item = Extent>) -> Result<Extents, Refusal> {
    let mut extents: Extents = extents.into_iter().collect();
    extents.sort_unstable();
    match extents.windows(2).find(|pair| pair[0].last >= pair[1].first) {
        Some(pair) => Err(Refusal::Overlap(pair[0], pair[1])),
        None if extents.is_empty() => Err(Refusal::NoExtents),
        None => Ok(coalesced(extents).collect()),
    }
}

/// The lowest handle of `extent` that `parts`, its ascending pieces on some list, leave out.
fn first_missing(extent: Extent, parts: impl Iterator<Item = Extent>) -> Option<u64> {
    let mut next = extent.first;
    for part in parts {
        if part.first > next {
            break;
        }
        if part.last == extent.last {
            return None;
        }
        next = part.last + 1;
    }
    Some(next)
}

/// The first handle of `extents` that is not on `list`.
fn first_outside(list: &ExtentList, extents: &[Extent]) -> Option<u64> {
    extents.iter().find_map(|&extent| first_missing(extent, list.untagged_in(extent)))
}

fn done(edit: Edit) -> Decision {
    Ok((smallvec![edit], Outcome::Done))
}

impl Ledger {
    /// For a creation or deletion this only refuses; `State` makes those changes itself.
    pub(in crate::ledger) fn decide(&self, request: &Request, context: Context<'_>) -> Decision {
        let acting = || request.owner.as_ref().map(|actor| self.acting(actor)).transpose();
        match &request.action {
            Action::Claim { adopt: false, .. }
            | Action::Delete { force: false }
            | Action::Resume(_)
            | Action::Owner(OwnerAction::Reconcile { .. })
                if self.is_importing() =>
            {
                Err(Refusal::Importing)
            }
            // A paused ledger does not know yet which of its free handles are in use.
            Action::Claim { adopt: false, .. } | Action::Delete { force: false }
                if self.header.paused =>
            {
                Err(Refusal::Paused)
            }
            Action::Allocate(selection, signing) => {
                self.decide_allocate(selection, signing.as_ref(), acting()?, context)
            }
            Action::Free(handles) => self.decide_free(handles, acting()?, context.now),
            Action::Claim { extents, adopt: false } => self.decide_claim(extents, acting()?),
            Action::Claim { extents, adopt: true } => {
                self.decide_adopt(extents, acting()?, context.now)
            }
            Action::AddRanges(ranges) => self.decide_add_ranges(ranges),
            Action::RemoveRanges(ranges) => self.decide_remove_ranges(ranges),
            Action::Reserve(ranges) => self.decide_reserve(ranges),
            Action::Unreserve(ranges) => self.decide_unreserve(ranges),
            &Action::Update { delay, cutoff, shorten_waiting } => {
                let delay = delay.unwrap_or(self.header.settings.delay);
                check_delay(delay)?;
                let mut edits: Edits = smallvec![Edit::SetDelay { delay, shorten_waiting }];
                edits.extend(cutoff.map(Edit::SetCutoff));
                Ok((edits, Outcome::Done))
            }
            Action::Resume(Basis::Margin(0)) => Err(Refusal::Zero("margin")),
            Action::Resume(_) if !self.header.paused => Err(Refusal::NotPaused),
            Action::Resume(Basis::Margin(_)) if self.header.reshaped => Err(Refusal::Reshaped),
            Action::Resume(Basis::Margin(_)) if !self.owners.owned().is_empty() => {
                Err(Refusal::Owned)
            }
            Action::Resume(basis) => done(Edit::Resume(*basis)),
            Action::Owner(action) => self.decide_owner(action, request.owner.as_ref(), context),
            Action::Binding(action) => self.decide_binding(action, acting()?, context),
            Action::Export(name, action) => self.decide_export(name, action),
            Action::Import(fingerprint, step) => {
                self.decide_import(*fingerprint, step, request.owner.as_ref())
            }
            Action::Create { .. } => Err(Refusal::LedgerExists(self.name().into())),
            Action::Delete { force: false } if !self.allocated.is_empty() => {
                Err(Refusal::InUse(self.allocated.handles()))
            }
            Action::Delete { .. }
            | Action::RotateKey(_)
            | Action::RetireKey(_)
            | Action::Upgrade(_)
            | Action::Session(_) => Ok((Edits::new(), Outcome::Done)),
        }
    }

    /// A copy as it would be after `edits`.
    fn trial(&self, edits: &[Edit], now: LedgerTime) -> Self {
        let mut after = self.clone();
        for edit in edits {
            after.apply(edit, now);
        }
        after
    }
}
