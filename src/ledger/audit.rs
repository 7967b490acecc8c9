//! The invariants of a state, checked in full on everything that is read from a file.

use itertools::Itertools;

use super::{Ledger, MAX_LEDGERS, State, decide::check_delay};
use crate::extent::{Extent, List};

/// Leaves 2^62 rotations before a generation could wrap.
const MAX_GENERATION: u64 = 3 << 62;

/// Stored data that decodes, yet is no state that the rules could have made.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistency(String);

impl Inconsistency {
    pub(super) fn new(what: impl Into<String>) -> Self {
        Self(what.into())
    }
}

impl State {
    /// Takes time in proportion to the number of extents.
    pub fn audit(&self) -> Result<(), Inconsistency> {
        let deleted = || self.deleted.iter();
        if self.ledgers.len() > MAX_LEDGERS || deleted().count() > MAX_LEDGERS {
            return Err(Inconsistency::new("there are too many ledgers"));
        }
        if deleted().any(|(_, remains)| remains.generation > MAX_GENERATION)
            || self.deleted.generation_floor > MAX_GENERATION
        {
            return Err(Inconsistency::new("a deleted ledger has an impossible generation"));
        }
        for ledger in self.ledgers.values() {
            self.audit_ledger(ledger).map_err(|fault| {
                Inconsistency::new(format!("in ledger {:?}, {fault}", ledger.name()))
            })?;
        }
        Ok(())
    }

    fn audit_ledger(&self, ledger: &Ledger) -> Result<(), String> {
        let header = &ledger.header;
        let generation = header.generation.get();
        let (sooner, later) = (&ledger.recently_freed, &ledger.overflow);
        let faults = [
            (header.id >= self.next_id, "the id has not been given out yet"),
            (check_delay(header.settings.delay).is_err(), "the reuse delay is too long"),
            (ledger.ranges.is_empty(), "there are no ranges"),
            (generation > MAX_GENERATION, "the generation is impossible"),
            (
                ledger.allocated.iter().any(|run| !(1..=generation).contains(&run.tag)),
                "a handle has a generation that was never issued",
            ),
            (
                sooner.stamps.newest.max(later.stamps.newest) > self.now,
                "a waiting list is stamped in the future",
            ),
            (
                !header.paused && sooner.extents.is_empty() && !later.extents.is_empty(),
                "the overflow list is in use without the recently-freed list",
            ),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|&(found, _)| found) {
            return Err(fault.into());
        }

        let lists = List::ALL.map(|list| ledger.runs(list, Extent::ALL).map(|run| run.extent));
        let touching = |a: Extent, b: Extent| a.join(b).filter(|_| a.last < b.first).ok_or((a, b));
        let covered = lists.into_iter().kmerge().coalesce(touching);
        if let Some(pair) = covered
            .zip_longest(ledger.ranges())
            .find(|pair| pair.as_ref().both().is_none_or(|(covered, range)| covered != range))
        {
            return Err(format!("the four lists do not cover {} exactly once", pair.into_right()));
        }
        // The free list joins its parts as it is read, which would hide an overlap between them.
        let listed: u128 = ledger.sizes().iter().map(|size| u128::from(size.handles)).sum();
        if listed != ledger.ranges.handles().into() {
            return Err(format!(
                "the lists hold {listed} handles, not {}",
                ledger.ranges.handles()
            ));
        }
        Ok(())
    }
}
