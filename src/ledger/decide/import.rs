//! Importing: a ledger that is paused from its creation until all the handles in use are claimed.

use smallvec::smallvec;

use super::{Decision, Edits, check_name, check_visible, distinct};
use crate::ledger::{
    Actor, Basis, ImportStep, Ledger, Outcome, Refusal, format::change::Edit, lists::Import,
};

impl Ledger {
    /// The outcome is 1 if the import has finished, and 0 while it goes on.
    pub(super) fn decide_import(
        &self,
        fingerprint: u64,
        step: &ImportStep,
        owner: Option<&Actor>,
    ) -> Decision {
        let refuse = |why: &'static str| Err(Refusal::Import(self.name().into(), why));
        let (whole, going_on) = (Outcome::Number(1), Outcome::Number(0));
        let Some(Import { fingerprint: ours, moved_at_finish }) = self.header.import else {
            return refuse(
                "is not from an import; import under another name (--as), or delete it first",
            );
        };
        let is_finished = moved_at_finish.is_some();
        // As after a restore, any handle that is not claimed may have been freed a moment ago.
        let holding = Edit::Resume(Basis::Claimed);
        match step {
            ImportStep::Finish { hold: true } if is_finished => {
                let is_unused = moved_at_finish == Some(self.header.counters.moved());
                let holds = is_unused && !self.header.paused && self.free.handles() > 0;
                Ok((holds.then_some(holding).into_iter().collect(), whole))
            }
            _ if is_finished && fingerprint == ours => Ok((Edits::new(), whole)),
            ImportStep::Begin { ranges, delay, lists_handles } => {
                if !self.ranges().eq(distinct(ranges.iter().copied())?) {
                    return refuse(
                        "was imported with other ranges; check the alias, or delete it first",
                    );
                }
                match moved_at_finish {
                    Some(_) if !lists_handles => return Ok((Edits::new(), whole)),
                    // It may have handed out some of the handles that are now said to be in use.
                    Some(moved) if moved != self.header.counters.moved() => {
                        return refuse(
                            "was imported with another listing, and has been in use since; claim further handles with `claim`",
                        );
                    }
                    None if !lists_handles && fingerprint != ours => {
                        return refuse(
                            "is half way through an import with a listing; give that listing again",
                        );
                    }
                    _ => {}
                }
                if let Some(new) = owner.filter(|it| self.owners.named(&it.name).is_none()) {
                    check_name("owner", &new.name)?;
                    check_visible("owner", &new.name)?;
                }
                let delay = Edit::SetDelay { delay: *delay, shorten_waiting: false };
                Ok((smallvec![Edit::BeginImport(fingerprint), delay], going_on))
            }
            _ if fingerprint != ours => {
                refuse("has been taken over by another import; let that one finish")
            }
            ImportStep::Claim(extents) => {
                let extents = distinct(extents.iter().copied())?;
                self.check_covered(&extents)?;
                let mut edits = smallvec![Edit::Adopt(extents.clone())];
                self.give(&extents, owner.map(|it| self.party(&it.name)).transpose()?, &mut edits)?;
                Ok((edits, going_on))
            }
            ImportStep::Finish { hold: false } => Ok((smallvec![Edit::FinishImport], whole)),
            ImportStep::Finish { hold: true } => {
                Ok((smallvec![Edit::FinishImport, holding], whole))
            }
        }
    }
}
